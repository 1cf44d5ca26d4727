// Scores rows against centres, for many fits at once. Seeding and Lloyd's algorithm both use it.
//
// All fits read the same rows. So a block stages a tile of rows once, and each of its warps scores
// it for a fit of its own, from any replicate. A lane owns REACH rows, 32 apart, and keeps their
// scores for GROUP centres in registers. Undrawn rows are scored too, which spares a gather and
// gives every item a label.
//
// A score is |c|^2 / 2 - x.c: half the squared distance, less half the row's squared norm.

// The padding puts the quads that eight neighbouring lanes read into different banks.
constexpr int PITCH = CHUNK + 4;
constexpr int QUADS_AHEAD = TILE_ROWS * CHUNK / 4 / BLOCK;
// Enough that blocks which get one share more than the others do not finish much later.
constexpr int SHARES_PER_BLOCK = 8;

static_assert(CHUNK == 32, "a lane stages one feature of each centre");

struct __align__(16) Staged {
    float rows[TILE_ROWS][PITCH];
    float centres[WARPS][GROUP][CHUNK];
    float half_norms[WARPS][GROUP];
};
static_assert(sizeof(Staged) == STAGED_BYTES, "the host sizes shared memory");

// The same value, which all lanes must share. It keeps the compiler from working out addresses
// outside the loop that needs them, as the scoring has no registers to spare for that.
__device__ __forceinline__ int made_afresh(int value) { return __shfl_sync(ALL_LANES, value, 0); }

// A share is WARPS fits and a span of tiles. The fewer the fits, the more finely the rows are cut.
// Neighbouring shares have the same tiles, so the blocks that run together find them in the cache.
// A launch takes the tiles from `begin` to `end`, so that the host can keep it short.
struct Shares {
    int begin, end, n_teams, span, count;

    __device__ Shares(int n_fits, int begin, int end) : begin(begin), end(end), n_teams(divide_up(n_fits, WARPS)) {
        span = divide_up(end - begin, divide_up(SHARES_PER_BLOCK * gridDim.x, n_teams));
        count = n_teams * divide_up(end - begin, span);
    }
    __device__ int place(int share) const { return share % n_teams * WARPS + threadIdx.x / 32; }
    __device__ int first_tile(int share) const { return begin + share / n_teams * span; }
    __device__ int end_tile(int share) const { return lesser(first_tile(share) + span, end); }
};

struct Centres {
    const float* positions;   // [count][width]
    const float* half_norms;  // [count]
    int count;
};

// One block's way through a span of tiles. All its threads must call `score` for each tile in turn,
// and in a tile for each group of centres. Rows wider than CHUNK pass through a chunk at a time.
struct Sweep {
    const float* rows;
    int width, first_tile, end_tile;
    Quad ahead[QUADS_AHEAD];  // The next chunk is on its way while this one is scored.

    __device__ __forceinline__ Sweep(const float* rows, int width, int first_tile, int end_tile)
        : rows(rows), width(width), first_tile(first_tile), end_tile(end_tile), ahead{} {
        fetch(first_tile, 0);
    }

    __device__ __forceinline__ bool is_wide() const { return width > CHUNK; }

    __device__ __forceinline__ void fetch(long long tile, int first_feature) {
        const int feature = first_feature + threadIdx.x * 4 % CHUNK;
        if (feature >= width) return;
        const float* quad = rows + (tile * TILE_ROWS + threadIdx.x * 4 / CHUNK) * width + feature;
#pragma unroll
        for (int i = 0; i < QUADS_AHEAD; ++i) {
            if (i) quad += (long long)width * (BLOCK * 4 / CHUNK);
            ahead[i] = quad_at(quad);
        }
    }

    __device__ __forceinline__ void stage_rows() {
        Staged& staged = shared_as<Staged>();
        __syncthreads();  // Other warps may still read the last chunk.
#pragma unroll
        for (int i = 0; i < QUADS_AHEAD; ++i) {
            const int at = (threadIdx.x + i * BLOCK) * 4;
            *reinterpret_cast<Quad*>(&staged.rows[at / CHUNK][at % CHUNK]) = ahead[i];
        }
        __syncthreads();  // Every warp reads the whole chunk.
    }

    // The last centre fills up the last group. Its copies tie with it, and so are never nearest.
    __device__ __forceinline__ void stage_centres(Centres centres, int first_centre, int first_feature) {
        Staged& staged = shared_as<Staged>();
        const int lane = own_lane(), warp = threadIdx.x / 32;
        first_centre = made_afresh(first_centre);
        const int feature = lesser(first_feature + lane, width - 1);
        __syncwarp();  // Other lanes may still read the last centres.
        const float* position = centres.positions + (long long)first_centre * width + feature;
#pragma unroll
        for (int c = 0; c < GROUP; ++c) {
            staged.centres[warp][c][lane] = *position;
            if (first_centre + c + 1 < centres.count) position += width;
        }
        if (lane < GROUP) {
            staged.half_norms[warp][lane] = centres.half_norms[lesser(first_centre + lane, centres.count - 1)];
        }
        __syncwarp();  // Every lane reads all the centres.
    }

    // A warp with no fit only helps to stage the rows.
    __device__ __forceinline__ void score(float (&scores)[REACH][GROUP], int tile, bool has_fit,
                                          Centres centres, int first_centre) {
        const Staged& staged = shared_as<Staged>();
        const int lane = own_lane(), warp = threadIdx.x / 32;
        for (int first = 0; first < width; first += CHUNK) {
            if (is_wide() || first_centre == 0) {
                stage_rows();
                const bool has_chunk = first + CHUNK < width;
                const bool stays = has_chunk || (is_wide() && first_centre + GROUP < centres.count);
                if (stays || tile + 1 < end_tile) fetch(tile + !stays, has_chunk ? first + CHUNK : 0);
            }
            if (!has_fit) continue;
            if (is_wide() || centres.count > GROUP || tile == first_tile) {
                stage_centres(centres, first_centre, first);
            }
            if (first == 0) {
#pragma unroll
                for (int c = 0; c < GROUP; ++c) {
#pragma unroll
                    for (int r = 0; r < REACH; ++r) scores[r][c] = staged.half_norms[warp][c];
                }
            }
            const int n_features = lesser(width - first, CHUNK);
#pragma unroll 1
            for (int feature = 0; feature < n_features; feature += 4) {
                Quad x[REACH];
#pragma unroll
                for (int r = 0; r < REACH; ++r) x[r] = quad_at(&staged.rows[lane + 32 * r][feature]);
#pragma unroll
                for (int c = 0; c < GROUP; ++c) {
                    const Quad centre = quad_at(&staged.centres[warp][c][feature]);
#pragma unroll
                    for (int i = 0; i < 4; ++i) {
#pragma unroll
                        for (int r = 0; r < REACH; ++r) {
                            scores[r][c] = fmaf(-x[r].at[i], centre.at[i], scores[r][c]);
                        }
                    }
                }
            }
        }
    }
};
