// Greedy weighted k-means++ (Arthur and Vassilvitskii 2007), for many fits at once.
//
// Each round draws a few trial rows in proportion to their weighted squared distance from the
// centres so far, and keeps the trial that leaves least of this *potential*. Potentials are summed
// over fixed tiles in a fixed order, so neither the grid nor the batch changes a bit of them.
//
// Fit f is start `first_start + f % n_starts` of replicate `f / n_starts`.
//
//   slots        [n_fits][GROUP][width]: the latest winner, then this round's trials
//   closest      [n_fits][n_tiles * TILE_ROWS]: half the squared distance to the nearest centre
//   potentials   [n_fits][TRIALS][n_tiles]: what each trial would leave

constexpr int TRIALS = GROUP - 1;

__device__ __forceinline__ float half_distance(float score, float half_norm) {
    return fmaxf(score + half_norm, 0.f);
}

// Admits the latest winner to `closest`, and measures the trials. See scoring.cuh for who owns what.
extern "C" __global__ void __launch_bounds__(BLOCK, BLOCKS_PER_SM)
measure_trials(const float* __restrict__ rows, const float* __restrict__ half_norms, int n_tiles,
               int width, const int* __restrict__ weights, int n_fits, int n_starts, int round,
               const float* __restrict__ slots, const float* __restrict__ slot_norms,
               float* __restrict__ closest, float* __restrict__ potentials, int first_tile, int end_tile) {
    const Shares shares(n_fits, first_tile, end_tile);
    for (int share = blockIdx.x; share < shares.count; share += gridDim.x) {
        const bool has_fit = shares.place(share) < n_fits;
        const long long fit = has_fit ? shares.place(share) : 0, replicate = (int)fit / n_starts;
        const Centres centres = {slots + fit * GROUP * width, slot_norms + fit * GROUP, GROUP};
        Sweep sweep(rows, width, shares.first_tile(share), shares.end_tile(share));
        for (int tile = sweep.first_tile; tile < sweep.end_tile; ++tile) {
            float* own = closest + (fit * n_tiles + tile) * TILE_ROWS + own_lane();
            float before[REACH], norms[REACH], scores[REACH][GROUP];
            int weight[REACH];
#pragma unroll
            for (int r = 0; r < REACH; ++r) {  // Asked for now, to arrive during the scoring.
                const int row = own_lane() + 32 * r;
                before[r] = has_fit && round ? own[32 * r] : 0.f;
                norms[r] = half_norms[(long long)tile * TILE_ROWS + row];
                weight[r] = weights[(replicate * n_tiles + tile) * TILE_ROWS + row];
            }
            sweep.score(scores, tile, has_fit, centres, 0);
            if (!has_fit) continue;
#pragma unroll
            for (int r = 0; r < REACH; ++r) {
                const float distance = half_distance(scores[r][0], norms[r]);
                if (round == 0 || distance < before[r]) own[32 * r] = before[r] = distance;
            }
#pragma unroll
            for (int trial = 0; trial < TRIALS; ++trial) {
                float left = 0;
#pragma unroll
                for (int r = 0; r < REACH; ++r) {
                    const float distance = half_distance(scores[r][1 + trial], norms[r]);
                    left = fmaf((float)weight[r], fminf(before[r], distance), left);
                }
                left = warp_sum(left);
                if (own_lane() == 0) potentials[(fit * TRIALS + trial) * n_tiles + tile] = left;
            }
        }
    }
}

// One step of Steele, Lea and Flood's SplitMix64, from `key + word`.
__device__ __forceinline__ unsigned long long hashed(unsigned long long key, unsigned long long word) {
    key += word + 0x9e3779b97f4a7c15ull;
    key = (key ^ key >> 30) * 0xbf58476d1ce4e5b9ull;
    key = (key ^ key >> 27) * 0x94d049bb133111ebull;
    return key ^ key >> 31;
}

// The warp draws an index below `count`, in proportion to `mass_of`. Each step cuts what is left in
// 32 parts and keeps one. If every mass is zero, it gives 0.
template <class Mass>
__device__ __forceinline__ int draw_index(int count, unsigned long long random_bits, Mass mass_of) {
    const int lane = own_lane();
    double target = (random_bits >> 11) * 0x1p-53;
    int first = 0;
    for (bool is_whole = true; count > 1; is_whole = false) {
        const int span = divide_up(count, 32);
        double own = 0;
        for (int at = lane * span; at < lesser((lane + 1) * span, count); ++at) own += mass_of(first + at);
        double through = own;
#pragma unroll
        for (int step = 1; step < 32; step *= 2) {
            const double earlier = __shfl_sync(ALL_LANES, through, (lane + 32 - step) % 32);
            if (lane >= step) through += earlier;
        }
        if (is_whole) target *= __shfl_sync(ALL_LANES, through, 31);
        const unsigned int filled = __ballot_sync(ALL_LANES, own > 0);
        const unsigned int past = filled & __ballot_sync(ALL_LANES, through > target);
        // Rounding may carry the target beyond the last part that has any mass.
        const int part = past ? __ffs(past) - 1 : 31 - __clz(filled | 1);
        target -= __shfl_sync(ALL_LANES, through - own, part);
        first += part * span, count = lesser(span, count - part * span);
    }
    return first;
}

__device__ __forceinline__ void copy_row(float* to, const float* from, int width) {
    for (int feature = own_lane(); feature < width; feature += 32) to[feature] = from[feature];
}

// A warp owns a fit. It makes the best trial of the last round a centre, and draws this round's.
// Round 0 draws one row by weight alone for all slots, and round `n_clusters` draws none.
//
//   centres, centre_norms   [n_fits][n_clusters][width], [n_fits][n_clusters]
//   norms                   [n_fits]: the sum of weight * |x|^2, which Lloyd's algorithm needs
extern "C" __global__ void __launch_bounds__(BLOCK, BLOCKS_PER_SM)
choose_trials(const float* __restrict__ rows, const float* __restrict__ half_norms, int n_tiles,
              int width, const int* __restrict__ weights, int n_fits, int n_starts, int round,
              float* slots, float* slot_norms, const float* __restrict__ closest,
              const float* __restrict__ potentials, const double* __restrict__ tile_weights,
              const double* __restrict__ tile_norms, const unsigned long long* __restrict__ seeds,
              int first_start, int n_clusters, float* centres, float* centre_norms,
              double* __restrict__ norms) {
    const int lane = own_lane();
    for (int number = own_warp(); number < n_fits; number += n_warps()) {
        const long long fit = number, replicate = number / n_starts;
        const int* weight = weights + replicate * n_tiles * TILE_ROWS;
        const unsigned long long key =
            hashed(hashed(hashed(0, seeds[replicate]), first_start + number % n_starts), round);
        const auto fill_slot = [&](int slot, const float* row, float half_norm) {
            copy_row(slots + (fit * GROUP + slot) * width, row, width);
            if (lane == 0) slot_norms[fit * GROUP + slot] = half_norm;
        };

        if (round == 0) {
            double total = 0;
            for (int tile = lane; tile < n_tiles; tile += 32) total += tile_norms[replicate * n_tiles + tile];
            total = warp_sum(total);
            if (lane == 0) norms[fit] = total;
            long long row = TILE_ROWS * (long long)draw_index(n_tiles, hashed(key, 0), [&](int tile) {
                return tile_weights[replicate * n_tiles + tile];
            });
            row += draw_index(TILE_ROWS, hashed(key, 1), [&](int at) { return (double)weight[row + at]; });
            for (int slot = 0; slot < GROUP; ++slot) fill_slot(slot, rows + row * width, half_norms[row]);
            continue;
        }

        int best = 0;
        double least = 0;
#pragma unroll 1
        for (int trial = 0; trial < TRIALS; ++trial) {
            double left = 0;
            for (int tile = lane; tile < n_tiles; tile += 32) {
                left += potentials[(fit * TRIALS + trial) * n_tiles + tile];
            }
            left = warp_sum(left);
            if (trial == 0 || left < least) best = trial, least = left;
        }
        float* winner = centres + (fit * n_clusters + round - 1) * width;
        const float winner_norm = slot_norms[fit * GROUP + 1 + best];
        copy_row(winner, slots + (fit * GROUP + 1 + best) * width, width);
        if (lane == 0) centre_norms[fit * n_clusters + round - 1] = winner_norm;
        if (round == n_clusters) continue;
        __syncwarp();  // Every lane reads the whole winner, and has read its norm.

        // The winner is not yet in `closest`, so the drawn tile is scored against it here.
        const auto potential_of = [&](long long row) {
            if (weight[row] == 0) return 0.0;
            const float score = score_of(rows + row * width, winner, winner_norm, width);
            const float before = closest[fit * n_tiles * TILE_ROWS + row];
            return (double)weight[row] * fminf(before, half_distance(score, half_norms[row]));
        };
        fill_slot(0, winner, winner_norm);
#pragma unroll 1
        for (int trial = 0; trial < TRIALS; ++trial) {
            long long row = TILE_ROWS * (long long)draw_index(n_tiles, hashed(key, 2 * trial), [&](int tile) {
                return (double)potentials[(fit * TRIALS + best) * n_tiles + tile];
            });
            row += draw_index(TILE_ROWS, hashed(key, 2 * trial + 1), [&](int at) { return potential_of(row + at); });
            fill_slot(1 + trial, rows + row * width, half_norms[row]);
        }
    }
}
