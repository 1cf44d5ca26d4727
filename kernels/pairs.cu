// Pair counts from bit planes (see pack.cu), and the links and sums that follow from them.
//
// A block owns a TILE x TILE square of pairs, and a thread REACH x REACH of them, whose counts
// accumulate in its registers over all replicates. The planes of the square's items pass through
// shared memory, where each word is read by a whole row or column of threads.
//
// A launch covers the squares from pair (top, left) on, both multiples of TILE. If `symmetric`,
// squares below the diagonal do nothing, and those above it also write their mirror image.

constexpr int SIDE = 16;
constexpr int REACH = TILE / SIDE;

static_assert(TILE == 64, "a row of a tile is one 64-bit word of links");
static_assert(SIDE * SIDE == BLOCK && BLOCK >= 2 * TILE, "the threads must cover the tile");
static_assert(SLOTS >= 33, "the planes of the longest label must fit");

// Once the counting is over, results pass through the same memory, in order to change owners.
union Exchange {
    struct {
        unsigned int rows[SLOTS][TILE], cols[SLOTS][TILE];
    } words;
    int results[TILE][TILE + 1];  // The padding puts the rows in different banks.
};
static_assert(sizeof(Exchange) == EXCHANGE_BYTES, "the host sizes shared memory");

struct Planes {
    const unsigned int* words;  // [n_planes][n_words][n_items]
    int n_items;
    int first;  // The square's first item.
};

struct Counts {
    int together[REACH][REACH];
    int present[REACH][REACH];
};

// A thread's items lie SIDE apart, so a warp reads consecutive banks and writes consecutive counts.
__device__ __forceinline__ int own_row(int i) { return threadIdx.x / SIDE + i * SIDE; }
__device__ __forceinline__ int own_col(int j) { return threadIdx.x % SIDE + j * SIDE; }

template <class Action>
__device__ __forceinline__ void for_own_pairs(Action act) {
#pragma unroll
    for (int i = 0; i < REACH; ++i) {
#pragma unroll
        for (int j = 0; j < REACH; ++j) act(i, j);
    }
}

// Copies the planes of `count` words, for the square's items. Items past the end read as undrawn.
__device__ __forceinline__ void stage(unsigned int (*staged)[TILE], Planes planes, int first_word,
                                      int count, int n_words, int n_planes) {
    for (int at = threadIdx.x; at < count * n_planes * TILE; at += BLOCK) {
        const int slot = at / TILE, item = planes.first + at % TILE;
        const long long line = (long long)(slot % n_planes) * n_words + first_word + slot / n_planes;
        staged[slot][at % TILE] = item < planes.n_items ? planes.words[line * planes.n_items + item] : 0u;
    }
}

__device__ __forceinline__ Counts count_square(Planes rows, Planes cols, int n_words, int n_planes,
                                               int has_noise) {
    auto& words = shared_as<Exchange>().words;
    const int words_per_stage = SLOTS / n_planes;
    Counts counts = {};

    for (int first_word = 0; first_word < n_words; first_word += words_per_stage) {
        const int count = lesser(n_words - first_word, words_per_stage);
        stage(words.rows, rows, first_word, count, n_words, n_planes);
        stage(words.cols, cols, first_word, count, n_words, n_planes);
        __syncthreads();  // Staged words are read by other threads.

#pragma unroll 1
        for (int drawn = 0; drawn < count * n_planes; drawn += n_planes) {
            const int clustered = drawn + has_noise;
            unsigned int agree[REACH][REACH];
            for_own_pairs([&](int i, int j) {
                counts.present[i][j] += __popc(words.rows[drawn][own_row(i)] & words.cols[drawn][own_col(j)]);
                agree[i][j] = words.rows[clustered][own_row(i)] & words.cols[clustered][own_col(j)];
            });
#pragma unroll 1
            for (int digit = clustered + 1; digit < drawn + n_planes; ++digit) {
                for_own_pairs([&](int i, int j) {
                    agree[i][j] &= ~(words.rows[digit][own_row(i)] ^ words.cols[digit][own_col(j)]);
                });
            }
            for_own_pairs([&](int i, int j) { counts.together[i][j] += __popc(agree[i][j]); });
        }
        __syncthreads();  // The next stage, or the results, overwrite them.
    }
    return counts;
}

// `value_of(i, j)` goes to the square at `rows` and `cols` of a matrix.
template <class Value>
__device__ __forceinline__ void write_square(int* matrix, Planes rows, Planes cols, Value value_of) {
    for_own_pairs([&](int i, int j) {
        const int row = rows.first + own_row(i), col = cols.first + own_col(j);
        if (row < rows.n_items && col < cols.n_items) matrix[(long long)row * cols.n_items + col] = value_of(i, j);
    });
}

// The mirror image is turned in shared memory, so that its writes are coalesced too.
__device__ __forceinline__ void write_counts(int* matrix, Planes rows, Planes cols,
                                             const int (&counts)[REACH][REACH], bool is_mirrored) {
    write_square(matrix, rows, cols, [&](int i, int j) { return counts[i][j]; });
    if (!is_mirrored) return;
    auto& results = shared_as<Exchange>().results;
    for_own_pairs([&](int i, int j) { results[own_row(i)][own_col(j)] = counts[i][j]; });
    __syncthreads();  // The mirror image has other owners.
    write_square(matrix, cols, rows, [&](int i, int j) { return results[own_col(j)][own_row(i)]; });
    __syncthreads();  // The other matrix overwrites the results.
}

//   together, present   [n_rows][n_cols]
extern "C" __global__ void __launch_bounds__(BLOCK, BLOCKS_PER_SM)
accumulate_counts(const unsigned int* __restrict__ row_words, int n_rows,
                  const unsigned int* __restrict__ col_words, int n_cols, int n_words, int n_planes,
                  int has_noise, int top, int left, int symmetric, int* __restrict__ together,
                  int* __restrict__ present) {
    const Planes rows = {row_words, n_rows, top + (int)blockIdx.y * TILE};
    const Planes cols = {col_words, n_cols, left + (int)blockIdx.x * TILE};
    if (symmetric && cols.first < rows.first) return;
    const Counts counts = count_square(rows, cols, n_words, n_planes, has_noise);
    write_counts(together, rows, cols, counts.together, symmetric && cols.first > rows.first);
    write_counts(present, rows, cols, counts.present, symmetric && cols.first > rows.first);
}

// Sets a pair's bit when together >= needed[present], and stores no count.
//
//   links   [n_rows][ceil(n_cols / TILE)]
extern "C" __global__ void __launch_bounds__(BLOCK, BLOCKS_PER_SM)
emit_links(const unsigned int* __restrict__ row_words, int n_rows,
           const unsigned int* __restrict__ col_words, int n_cols, int n_words, int n_planes,
           int has_noise, int top, int left, int symmetric, const int* __restrict__ needed,
           unsigned long long* __restrict__ links) {
    const Planes rows = {row_words, n_rows, top + (int)blockIdx.y * TILE};
    const Planes cols = {col_words, n_cols, left + (int)blockIdx.x * TILE};
    if (symmetric && cols.first < rows.first) return;
    const Counts counts = count_square(rows, cols, n_words, n_planes, has_noise);

    auto& linked = shared_as<Exchange>().results;
    for_own_pairs([&](int i, int j) {
        const bool inside = rows.first + own_row(i) < n_rows && cols.first + own_col(j) < n_cols;
        linked[own_row(i)][own_col(j)] = inside && counts.together[i][j] >= needed[counts.present[i][j]];
    });
    __syncthreads();  // A word gathers the bits of SIDE threads.

    const int line = threadIdx.x % TILE;
    const long long stride = divide_up(n_cols, TILE);
    unsigned long long word = 0;
    if (threadIdx.x < TILE && rows.first + line < n_rows) {
        for (int col = 0; col < TILE; ++col) word |= (unsigned long long)linked[line][col] << col;
        links[(rows.first + line) * stride + cols.first / TILE] = word;
    } else if (threadIdx.x / TILE == 1 && symmetric && cols.first > rows.first && cols.first + line < n_cols) {
        for (int row = 0; row < TILE; ++row) word |= (unsigned long long)linked[row][line] << row;
        links[(cols.first + line) * stride + rows.first / TILE] = word;
    }
}

// Adds up each item's consensus, together / present, with the others that it was drawn with. The
// terms are rounded down to multiples of 1 / CONSENSUS_UNIT, so their order does not matter. Both
// triangles are counted, as a sum along columns would cost more than it saves.
//
//   sums   [2][n_items]: the consensus, and the number of those others
extern "C" __global__ void __launch_bounds__(BLOCK, BLOCKS_PER_SM)
sum_consensus(const unsigned int* __restrict__ words, int n_items, int n_words, int n_planes,
              int has_noise, int top, int left, unsigned long long* sums) {
    const Planes rows = {words, n_items, top + (int)blockIdx.y * TILE};
    const Planes cols = {words, n_items, left + (int)blockIdx.x * TILE};
    const Counts counts = count_square(rows, cols, n_words, n_planes, has_noise);

#pragma unroll
    for (int i = 0; i < REACH; ++i) {
        const int row = rows.first + own_row(i);
        unsigned long long total = 0, n_others = 0;
#pragma unroll
        for (int j = 0; j < REACH; ++j) {
            if (counts.present[i][j] == 0 || row == cols.first + own_col(j)) continue;
            total += (long long)((double)counts.together[i][j] / counts.present[i][j] * CONSENSUS_UNIT);
            ++n_others;
        }
#pragma unroll
        for (int step = SIDE / 2; step; step /= 2) {
            total += __shfl_xor_sync(ALL_LANES, total, step);
            n_others += __shfl_xor_sync(ALL_LANES, n_others, step);
        }
        if (own_col(0) == 0 && n_others) atomicAdd(sums + row, total), atomicAdd(sums + n_items + row, n_others);
    }
}
