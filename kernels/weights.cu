// What k-means needs before it starts: the rows' norms, and each replicate's weight on each row.
//
//   rows      [n_tiles * TILE_ROWS][width]; those past the last item are zero
//   weights   [n_replicates][n_tiles * TILE_ROWS]: how often a replicate holds each item

// A warp owns a row.
extern "C" __global__ void __launch_bounds__(BLOCK)
measure_rows(const float* __restrict__ rows, int n_rows, int width, float* __restrict__ half_norms) {
    for (long long row = own_warp(); row < n_rows; row += n_warps()) {
        double norm = 0;
        for (int feature = own_lane(); feature < width; feature += 32) {
            const double value = rows[row * width + feature];
            norm += value * value;
        }
        norm = warp_sum(norm);
        if (own_lane() == 0) half_norms[row] = norm / 2;
    }
}

struct Wide {
    unsigned long long high, low;
};

__device__ __forceinline__ Wide operator+(Wide left, Wide right) {
    const unsigned long long low = left.low + right.low;
    return {left.high + right.high + (low < left.low), low};
}

__device__ __forceinline__ Wide operator*(Wide left, Wide right) {
    const unsigned long long crossed = left.high * right.low + left.low * right.high;
    return {__umul64hi(left.low, right.low) + crossed, left.low * right.low};
}

// O'Neill's PCG64, as NumPy has it.
struct Stream {
    Wide state, increment;

    // Two steps of x -> ax + b are one of x -> a^2 x + (a + 1)b, so a jump takes log(n_steps) time.
    __device__ __forceinline__ void advance(long long n_steps) {
        Wide factor = {0x2360ed051fc65da4ull, 0x4385df649fccf645ull}, term = increment;
        for (; n_steps; n_steps /= 2) {
            if (n_steps % 2) state = state * factor + term;
            term = term * factor + term, factor = factor * factor;
        }
    }

    __device__ __forceinline__ unsigned long long output() const {
        const unsigned long long folded = state.high ^ state.low, turn = state.high >> 58;
        return folded >> turn | folded << (64 - turn) % 64;
    }
};

// The very draws of NumPy's Generator.integers. Each output gives two candidates, low half first,
// of which Lemire's rule rejects a few. A block owns a replicate, and a thread jumps to its slice of
// the candidates. Then the block goes on for as many more as were rejected, until none is.
//
//   streams   [n_replicates][4]: state and increment, high word first
//   weights   must be zero
extern "C" __global__ void __launch_bounds__(BLOCK)
draw_bootstraps(const unsigned long long* __restrict__ streams, int n_items, int n_draws, int n_tiles,
                int* __restrict__ weights) {
    int& n_rejected = shared_as<int>();
    const unsigned long long* words = streams + 4ll * blockIdx.x;
    int* own = weights + (long long)blockIdx.x * n_tiles * TILE_ROWS;
    const unsigned int biased_below = (1ull << 32) % n_items;

    long long first = 0;
    for (int n_wanted = n_draws; n_wanted;) {
        if (threadIdx.x == 0) n_rejected = 0;
        __syncthreads();  // Every thread adds to the count.
        const long long span = divide_up(n_wanted, BLOCK), begin = first + threadIdx.x * span;
        const long long end = lesser(begin + span, first + n_wanted);
        Stream stream = {{words[0], words[1]}, {words[2], words[3]}};
        if (begin < end) stream.advance(begin / 2 + 1);
        for (long long candidate = begin; candidate < end; ++candidate) {
            const unsigned int half = stream.output() >> candidate % 2 * 32;
            const unsigned long long product = (unsigned long long)half * n_items;
            if ((unsigned int)product >= biased_below) atomicAdd(own + (product >> 32), 1);
            else atomicAdd(&n_rejected, 1);
            if (candidate % 2) stream.advance(1);
        }
        __syncthreads();  // The count is whole.
        first += n_wanted, n_wanted = n_rejected;
        __syncthreads();  // Every thread has read the count.
    }
}

// A warp owns one tile of one replicate.
//
//   tile_weights, tile_norms   [n_replicates][n_tiles]: the sums of weight, and of weight * |x|^2
//   drawn                      [n_replicates][n_tiles * TILE_ROWS / 32]: a bit for each item
extern "C" __global__ void __launch_bounds__(BLOCK)
weigh_tiles(const int* __restrict__ weights, const float* __restrict__ half_norms, int n_replicates,
            int n_tiles, double* __restrict__ tile_weights, double* __restrict__ tile_norms,
            unsigned int* __restrict__ drawn) {
    for (long long task = own_warp(); task < (long long)n_replicates * n_tiles; task += n_warps()) {
        double total = 0, norms = 0;
        for (int row = own_lane(); row < TILE_ROWS; row += 32) {
            const int weight = weights[task * TILE_ROWS + row];
            total += weight, norms += 2.0 * weight * half_norms[task % n_tiles * TILE_ROWS + row];
            const unsigned int bits = __ballot_sync(ALL_LANES, weight > 0);
            if (own_lane() == 0) drawn[(task * TILE_ROWS + row) / 32] = bits;
        }
        total = warp_sum(total), norms = warp_sum(norms);
        if (own_lane() == 0) tile_weights[task] = total, tile_norms[task] = norms;
    }
}
