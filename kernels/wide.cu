// The assignment of lloyd.cu for wide rows, from products that cuBLAS makes on tensor cores.
//
// Rows and centres are rounded to float16, so a product only puts a score within a known range. A
// centre whose range lies above another's is not the nearest. Where several centres are left, they
// are scored again as scoring.cuh scores them. So the labels are those of lloyd.cu, bit for bit,
// in whatever order cuBLAS adds.
//
// With x' and c' as rounded, a product's score differs from that of scoring.cuh by at most:
//
//   |x - x'| |c| + |x'| |c - c'|                for the rounding, by Cauchy and Schwarz
//   width * PRODUCT_ERROR * |x'| |c'|           for cuBLAS's sums in float32
//   (width + 4) / 2^24 * (|x| |c| + |c|^2 / 2)  for the sums of scoring.cuh, and those below
//
// The kernels take a block of rows, and the centres of the live fits in the order of `live`.
//
//   halves     [points][half_width]: float16 bits of HALF_SCALE times the point, padded with zeros
//   measures   [points][4]: a Measure each
//   products   [n_live][n_clusters][n_block_tiles * TILE_ROWS]

// For the rounding of the bound itself, and for errors of errors, up to the widest rows allowed.
constexpr float MARGIN = 1.02f;
// Added to each length. It outweighs whatever a device loses by flushing tiny floats to zero.
constexpr float TINY_LENGTH = 1e-12f;
constexpr float ABOVE_ALL_SCORES = 3e38f;

struct __align__(16) Measure {
    float length;    // No less than the point's norm, rounded or not.
    float residual;  // No less than its distance from the rounded point.
    float half_norm, half_norm_error;  // Of centres only.
};

struct __align__(8) HalfQuad {
    unsigned short at[4];
};

__device__ __forceinline__ float score_error(int width) { return (width + 4) * 0x1p-24f; }

// To the nearest float16. What would be denormal becomes zero, so no device can flush it unnoticed.
__device__ __forceinline__ float rounded_to_half(float value) {
    const unsigned int bits = __float_as_uint(value);
    return fabsf(value) < 0x1p-14f ? 0.f : __uint_as_float((bits + 0x1000) & 0xffffe000);
}

// NVRTC has float16 only through a header. The exponent's bias falls from 127 to 15.
__device__ __forceinline__ unsigned short half_bits(float rounded) {
    const unsigned int bits = __float_as_uint(rounded), magnitude = bits & 0x7fffffff;
    return magnitude ? (bits >> 16 & 0x8000) | ((magnitude >> 13) - (112 << 10)) : 0;
}

// The warp rounds one point.
__device__ __forceinline__ Measure round_point(const float* point, int width, unsigned short* halves,
                                               int half_width) {
    float norm = 0, residual = 0;
    for (int feature = 4 * own_lane(); feature < half_width; feature += 4 * 32) {
        const Quad values = feature < width ? quad_at(point + feature) : Quad{};
        HalfQuad packed;
#pragma unroll
        for (int i = 0; i < 4; ++i) {
            const float value = values.at[i] * HALF_SCALE, rounded = rounded_to_half(value);
            packed.at[i] = half_bits(rounded);
            norm = fmaf(value, value, norm);
            residual = fmaf(value - rounded, value - rounded, residual);
        }
        *reinterpret_cast<HalfQuad*>(halves + feature) = packed;
    }
    residual = sqrtf(warp_sum(residual)) * (1 / HALF_SCALE) + TINY_LENGTH;
    return {sqrtf(warp_sum(norm)) * (1 / HALF_SCALE) + residual, residual, 0, 0};
}

// A warp owns a row. Rounding a block afresh in each pass spares a second copy of the data.
extern "C" __global__ void __launch_bounds__(BLOCK)
round_rows(const float* __restrict__ rows, int width, int first_tile, int n_block_tiles, int half_width,
           unsigned short* __restrict__ halves, float* __restrict__ measures) {
    for (long long row = own_warp(); row < n_block_tiles * TILE_ROWS; row += n_warps()) {
        const float* point = rows + ((long long)first_tile * TILE_ROWS + row) * width;
        const Measure measure = round_point(point, width, halves + row * half_width, half_width);
        if (own_lane() == 0) reinterpret_cast<Measure*>(measures)[row] = measure;
    }
}

// A warp owns a centre of a live fit. As the first kernel of a pass, it also empties `survivors`.
extern "C" __global__ void __launch_bounds__(BLOCK)
round_centres(const float* __restrict__ centres, const float* __restrict__ centre_norms, int width,
              int n_clusters, const int* __restrict__ live, int* __restrict__ survivors, int half_width,
              unsigned short* __restrict__ halves, float* __restrict__ measures) {
    if (blockIdx.x == 0 && threadIdx.x == 0) survivors[0] = 0;
    for (int place = own_warp(); place < live[0] * n_clusters; place += n_warps()) {
        const long long centre = (long long)live[1 + place / n_clusters] * n_clusters + place % n_clusters;
        unsigned short* own_halves = halves + (long long)place * half_width;
        Measure measure = round_point(centres + centre * width, width, own_halves, half_width);
        measure.half_norm = centre_norms[centre];
        measure.half_norm_error = MARGIN * score_error(width) * measure.half_norm;
        if (own_lane() == 0) reinterpret_cast<Measure*>(measures)[place] = measure;
    }
}

struct Range {
    float low, high;
};

// How the bound of one row grows with a centre's measures.
struct Doubt {
    float per_length, per_residual;

    __device__ __forceinline__ static Doubt of(Measure row, int width) {
        const float of_sums = width * PRODUCT_ERROR + score_error(width);
        return {MARGIN * fmaf(of_sums, row.length, row.residual), MARGIN * row.length};
    }

    __device__ __forceinline__ Range range(float product, Measure centre) const {
        const float score = fmaf(-product, 1 / (HALF_SCALE * HALF_SCALE), centre.half_norm);
        const float bound =
            fmaf(per_length, centre.length, fmaf(per_residual, centre.residual, centre.half_norm_error));
        return {score - bound, score + bound};
    }
};

// One fit's centres, and their products with a tile.
struct Rivals {
    const float* positions;
    const Measure* measures;
    const float* products;
    long long pitch;
    int count, width;

    __device__ __forceinline__ Range range(int centre, int row, Doubt doubt) const {
        return doubt.range(products[centre * pitch + row], measures[centre]);
    }

    // The first nearest, in float32, of the centres whose range reaches down to `ceiling`. Lanes find
    // their next rival apart, so that they can score side by side.
    __device__ __forceinline__ int settle(const float* point, int row, Doubt doubt, float ceiling) const {
        int nearest = 0, first = -32;
        float least = ABOVE_ALL_SCORES;
        for (unsigned int open = 0;; open &= open - 1) {
            while (!open && (first += 32) < count) {
#pragma unroll 4
                for (int c = 0; c < lesser(32, count - first); ++c) {
                    open |= (unsigned int)(range(first + c, row, doubt).low <= ceiling) << c;
                }
            }
            if (!open) return nearest;
            const long long centre = first + __ffs(open) - 1;
            const float score = score_of(point, positions + centre * width, measures[centre].half_norm, width);
            if (score < least) least = score, nearest = centre;
        }
    }
};

// As assign_rows of lloyd.cu. A warp owns one tile of one live fit, and a lane REACH of its rows.
// Neighbouring warps have the same tile, so they find its rows in the cache.
extern "C" __global__ void __launch_bounds__(BLOCK, BLOCKS_PER_SM)
assign_by_products(const float* __restrict__ rows, int n_tiles, int width, const int* __restrict__ weights,
                   int n_starts, int pass, int n_clusters, const float* __restrict__ centres,
                   Label* __restrict__ labels, long long* sums, const int* __restrict__ live,
                   int first_tile, int n_block_tiles, const float* __restrict__ row_measures,
                   const float* __restrict__ centre_measures, const float* __restrict__ products) {
    const int lane = own_lane(), n_live = live[0];
    const long long pitch = n_block_tiles * TILE_ROWS;
    for (int task = own_warp(); task < n_block_tiles * n_live; task += n_warps()) {
        const long long place = task % n_live, fit = live[1 + place];
        const int first_row = task / n_live * TILE_ROWS, tile = first_tile + task / n_live;
        const float* points = rows + (long long)tile * TILE_ROWS * width;
        const Measure* measures = reinterpret_cast<const Measure*>(row_measures) + first_row;
        const Rivals rivals = {centres + fit * n_clusters * width,
                               reinterpret_cast<const Measure*>(centre_measures) + place * n_clusters,
                               products + place * n_clusters * pitch + first_row, pitch, n_clusters, width};
        Label* own_labels = labels + (fit * n_tiles + tile) * TILE_ROWS + lane;

        Moves moves;
        Doubt doubts[REACH];
        float lowest[REACH], second[REACH], ceiling[REACH];
#pragma unroll
        for (int r = 0; r < REACH; ++r) {
            moves.from[r] = pass ? own_labels[32 * r] : NO_CLUSTER, moves.to[r] = 0;
            doubts[r] = Doubt::of(measures[lane + 32 * r], width);
            lowest[r] = second[r] = ceiling[r] = ABOVE_ALL_SCORES;
        }
#pragma unroll 4
        for (int c = 0; c < n_clusters; ++c) {
#pragma unroll
            for (int r = 0; r < REACH; ++r) {
                const Range range = rivals.range(c, lane + 32 * r, doubts[r]);
                ceiling[r] = fminf(ceiling[r], range.high);
                second[r] = fminf(second[r], fmaxf(lowest[r], range.low));
                if (range.low < lowest[r]) lowest[r] = range.low, moves.to[r] = c;
            }
        }

        unsigned int near_ties = 0;
#pragma unroll
        for (int r = 0; r < REACH; ++r) near_ties |= (second[r] <= ceiling[r]) << r;
        // Arrays in registers take no variable index, so the tied row is picked out by comparing.
        for (; near_ties; near_ties &= near_ties - 1) {
            const int tied = __ffs(near_ties) - 1, row = lane + 32 * tied;
            float its_ceiling = 0;
#pragma unroll
            for (int r = 0; r < REACH; ++r) its_ceiling = r == tied ? ceiling[r] : its_ceiling;
            const Doubt doubt = Doubt::of(measures[row], width);
            const int nearest = rivals.settle(points + row * width, row, doubt, its_ceiling);
#pragma unroll
            for (int r = 0; r < REACH; ++r) moves.to[r] = r == tied ? nearest : moves.to[r];
        }

        const long long replicate = (int)fit / n_starts;
        relabel(moves, own_labels, weights + (replicate * n_tiles + tile) * TILE_ROWS + lane);
        move_rows({sums + fit * n_clusters * (width + 1), false}, {points, width, width}, moves);
    }
}
