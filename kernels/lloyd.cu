// Weighted Lloyd iterations, for many fits at once. Fit f belongs to replicate `f / n_starts`.
//
//   centres, centre_norms   [n_fits][n_clusters][width], [n_fits][n_clusters]
//   sums                    as in sums.cuh
//   labels                  [n_fits][n_tiles * TILE_ROWS]
//   live, survivors         a count, then the unfinished fits in any order

// Gives every row its nearest centre, and brings the sums up to date. See scoring.cuh for who owns
// what. With `shares_sums`, each warp has room in shared memory for its changes to a fit's sums.
extern "C" __global__ void __launch_bounds__(BLOCK, BLOCKS_PER_SM)
assign_rows(const float* __restrict__ rows, int n_tiles, int width, const int* __restrict__ weights,
            int n_starts, int pass, int n_clusters, const float* __restrict__ centres,
            const float* __restrict__ centre_norms, Label* __restrict__ labels, long long* sums,
            const int* __restrict__ live, int* __restrict__ survivors, int shares_sums,
            int first_tile, int end_tile) {
    const int lane = own_lane(), n_live = live[0], n_sums = shares_sums ? n_clusters * (width + 1) : 0;
    if (blockIdx.x == 0 && threadIdx.x == 0) survivors[0] = 0;
    if (n_live == 0) return;
    Staged& staged = shared_as<Staged>();
    long long* changes = reinterpret_cast<long long*>(&staged + 1) + threadIdx.x / 32 * n_sums;

    for (int share = blockIdx.x;; share += gridDim.x) {
        // Worked out for each share, as the scoring has no registers in which to keep it.
        const Shares shares(made_afresh(n_live), first_tile, end_tile);
        if (share >= shares.count) break;
        const bool has_fit = shares.place(share) < n_live;
        const long long fit = has_fit ? live[1 + shares.place(share)] : 0;
        const Centres own = {centres + fit * n_clusters * width, centre_norms + fit * n_clusters, n_clusters};
        for (int at = lane; at < n_sums; at += 32) changes[at] = 0;

        Sweep sweep(rows, width, shares.first_tile(share), shares.end_tile(share));
        for (int tile = sweep.first_tile; tile < sweep.end_tile; ++tile) {
            const auto cell = [&](long long line) { return (line * n_tiles + tile) * TILE_ROWS + lane; };
            Moves moves = {};
            float least[REACH] = {};
#pragma unroll
            for (int r = 0; r < REACH; ++r) {  // Asked for now, to arrive during the scoring.
                moves.from[r] = has_fit && pass ? labels[cell(fit) + 32 * r] : NO_CLUSTER;
            }
#pragma unroll 1
            for (int first = 0; first < n_clusters; first += GROUP) {
                float scores[REACH][GROUP];
                sweep.score(scores, tile, has_fit, own, first);
                if (!has_fit) continue;
#pragma unroll
                for (int c = 0; c < GROUP; ++c) {
#pragma unroll
                    for (int r = 0; r < REACH; ++r) {
                        if (scores[r][c] < least[r] || (c == 0 && first == 0)) {
                            least[r] = scores[r][c], moves.to[r] = first + c;
                        }
                    }
                }
            }
            if (!has_fit) continue;
            const long long same_fit = made_afresh(fit), replicate = (int)same_fit / n_starts;
            relabel(moves, labels + cell(same_fit), weights + cell(replicate));
            const TileOfRows values = sweep.is_wide()
                ? TileOfRows{rows + (long long)tile * TILE_ROWS * width, width, width}
                : TileOfRows{staged.rows[0], PITCH, width};
            if (shares_sums) move_rows({changes, true}, values, moves);
            else move_rows({sums + same_fit * n_clusters * (width + 1), false}, values, moves);
        }
        __syncwarp();  // The changes are read by other lanes than made them.
        const Sums totals = {sums + fit * n_sums, false};
        for (int at = lane; at < n_sums; at += 32) {
            if (changes[at]) totals.add(at, changes[at]);
        }
    }
}

// The drawn row that lies farthest from its own centre; the first, if several do.
__device__ __forceinline__ long long farthest_row(const float* rows, long long n_rows, int width,
                                                  const int* weight, const Label* label,
                                                  const float* centres) {
    long long farthest = 0;
    float greatest = -1;
    for (long long row = own_lane(); row < n_rows; row += 32) {
        if (weight[row] == 0) continue;
        float squared = 0;
        for (int feature = 0; feature < width; feature += 4) {
            const Quad x = quad_at(rows + row * width + feature);
            const Quad centre = quad_at(centres + (long long)label[row] * width + feature);
#pragma unroll
            for (int i = 0; i < 4; ++i) squared = fmaf(x.at[i] - centre.at[i], x.at[i] - centre.at[i], squared);
        }
        if (squared > greatest) greatest = squared, farthest = row;
    }
    for (int step = 16; step; step /= 2) {
        const float rival = __shfl_xor_sync(ALL_LANES, greatest, step);
        const long long row = __shfl_xor_sync(ALL_LANES, farthest, step);
        if (rival > greatest || (rival == greatest && row < farthest)) greatest = rival, farthest = row;
    }
    return farthest;
}

// The warp puts a centre at `position_of` each feature. Returns this lane's part of the squared step.
template <class Position>
__device__ __forceinline__ double place_centre(float* centre, float* half_norm, int width,
                                               Position position_of) {
    double shift = 0, norm = 0;
    for (int feature = own_lane(); feature < width; feature += 32) {
        const double before = centre[feature], after = centre[feature] = position_of(feature);
        shift += (after - before) * (after - before), norm += after * after;
    }
    norm = warp_sum(norm);
    if (own_lane() == 0) *half_norm = norm / 2;
    return shift;
}

// A warp owns a live fit. It measures the inertia of the pass just made, moves the centres, and
// applies the stopping rule of numba/stopping.py. A fit ends with labels that match its centres.
//
//   inertias   [n_fits]; 0 for a fit too tight for float32 and the grid, which ends at once
//   is_last    [n_fits]: whether the pass just made was the fit's last; must start as zero
extern "C" __global__ void __launch_bounds__(BLOCK, BLOCKS_PER_SM)
move_centres(const float* __restrict__ rows, int n_tiles, int width, const int* __restrict__ weights,
             int n_starts, int pass, int n_clusters, float* centres, float* centre_norms,
             const Label* __restrict__ labels, const long long* __restrict__ sums,
             const int* __restrict__ live, int* survivors, const double* __restrict__ norms,
             int n_features, int max_iter, double tol, float* __restrict__ inertias, int* is_last) {
    const int lane = own_lane();
    const long long n_rows = (long long)n_tiles * TILE_ROWS, pitch = width + 1;
    for (int place = own_warp(); place < live[0]; place += n_warps()) {
        const long long fit = live[1 + place];
        const long long* sum = sums + fit * n_clusters * pitch;
        float* own = centres + fit * n_clusters * width;
        float* own_norms = centre_norms + fit * n_clusters;

        double mass = 0, scores = 0, squared_total = 0;
        for (long long c = 0; c < n_clusters; ++c) mass += sum[c * pitch + width];
        for (int feature = lane; feature < width; feature += 32) {
            double total = 0;
            for (long long c = 0; c < n_clusters; ++c) {
                const double part = sum[c * pitch + feature] * (1.0 / GRID), at = own[c * width + feature];
                total += part, scores += at * (at * sum[c * pitch + width] - 2 * part);
            }
            squared_total += total * total;
        }
        const double inertia = norms[fit] + warp_sum(scores), n_values = mass * n_features;
        const double deviations = norms[fit] - warp_sum(squared_total) / mass;
        const bool is_resolved = inertia > MIN_RESOLVED_SHARE * norms[fit] && inertia > MIN_VARIANCE * n_values;
        if (lane == 0) inertias[fit] = is_resolved ? inertia : 0;
        if (!is_resolved || is_last[fit]) continue;

        double shift = 0;
        long long empty = NO_CLUSTER;
        for (long long c = 0; c < n_clusters; ++c) {
            const double weight = sum[c * pitch + width];
            if (weight > 0) {
                shift += place_centre(own + c * width, own_norms + c, width, [&](int feature) {
                    return (float)(sum[c * pitch + feature] * (1.0 / GRID) / weight);
                });
            } else if (empty == NO_CLUSTER) {
                empty = c;  // Any other waits for the next pass.
            }
        }
        __syncwarp();  // Every lane reads whole centres, and has read is_last.
        if (empty != NO_CLUSTER) {
            const int* weight = weights + (int)fit / n_starts * n_rows;
            const long long row = farthest_row(rows, n_rows, width, weight, labels + fit * n_rows, own);
            shift += place_centre(own + empty * width, own_norms + empty, width,
                                  [&](int feature) { return rows[row * width + feature]; });
        }
        shift = warp_sum(shift);
        if (lane == 0 && shift > 0) {
            const double spread = lesser(deviations, MAX_VARIANCE_RATIO * inertia) / n_values;
            is_last[fit] = pass + 1 >= max_iter || shift <= tol * spread;
            survivors[1 + atomicAdd(survivors, 1)] = fit;
        }
    }
}

// Copies out the start with the least inertia; the first, if several tie. Blocks of one blockIdx.y
// share a replicate.
//
//   best_labels, best_centres   [n_replicates][n_items], [n_replicates][n_centre_values]
extern "C" __global__ void __launch_bounds__(BLOCK)
keep_best(const float* __restrict__ inertias, const Label* __restrict__ labels,
          const float* __restrict__ centres, int n_starts, int n_tiles, int n_items,
          int n_centre_values, float* __restrict__ best_inertias, Label* __restrict__ best_labels,
          float* __restrict__ best_centres) {
    const long long replicate = blockIdx.y, first = blockIdx.x * BLOCK + threadIdx.x;
    long long best = replicate * n_starts;
    for (long long fit = best + 1; fit < (replicate + 1) * n_starts; ++fit) {
        if (inertias[fit] < inertias[best]) best = fit;
    }
    if (first == 0) best_inertias[replicate] = inertias[best];
    for (long long item = first; item < n_items; item += gridDim.x * BLOCK) {
        best_labels[replicate * n_items + item] = labels[best * n_tiles * TILE_ROWS + item];
    }
    for (long long at = first; at < n_centre_values; at += gridDim.x * BLOCK) {
        best_centres[replicate * n_centre_values + at] = centres[best * n_centre_values + at];
    }
}
