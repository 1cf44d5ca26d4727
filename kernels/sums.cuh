// Keeps the sums behind a fit's centres up to date, as its rows change cluster.
//
// Rows lie in [-1, 1], and are summed as whole multiples of 1 / GRID. Integer sums are exact in any
// order, so atomics cost no reproducibility, and only the rows that moved need be added or removed.
//
//   sums   [n_fits][n_clusters][width + 1]: weight * x * GRID, then the weight

using Label = LABEL;
constexpr int NO_CLUSTER = -1;

struct Sums {
    long long* cells;
    bool are_shared;

    // In shared memory a lane owns its features, because 64-bit atomics are slow loops there.
    __device__ __forceinline__ void add(long long at, long long value) const {
        if (are_shared) cells[at] += value;
        else atomicAdd(reinterpret_cast<unsigned long long*>(cells + at), (unsigned long long)value);
    }
};

struct TileOfRows {
    const float* first;
    int pitch, width;
};

// A lane's REACH rows of a tile, which lie 32 apart. One that stays, or is not drawn, weighs 0.
struct Moves {
    int weight[REACH], from[REACH], to[REACH];
};

// Bit l of `members[r]` stands for row r of lane l. A lane totals one feature of them at a time.
__device__ __forceinline__ void add_members(Sums sums, TileOfRows tile, const int (&weights)[REACH],
                                            const unsigned int (&members)[REACH], long long cluster,
                                            int sign) {
#pragma unroll 1
    for (int first = 0; first < tile.width; first += 32) {
        const int feature = first + own_lane();
        const float* column = tile.first + lesser(feature, tile.width - 1);
        long long total = 0, mass = 0;
#pragma unroll
        for (int r = 0; r < REACH; ++r) {
#pragma unroll 1
            for (unsigned int left = members[r]; left; left &= left - 1) {
                const int owner = __ffs(left) - 1, weight = __shfl_sync(ALL_LANES, weights[r], owner);
                const float value = column[(owner + 32u * r) * tile.pitch];
                total += (long long)weight * __float2int_rn(value * GRID), mass += weight;
            }
        }
        if (feature < tile.width) sums.add(cluster * (tile.width + 1) + feature, sign * total);
        if (feature == 0) sums.add(cluster * (tile.width + 1) + tile.width, sign * mass);
    }
}

// The warp adds a tile's rows to their new clusters, and then takes them from their old ones. It
// goes cluster by cluster, so that even the first pass, in which all rows move, makes few additions.
__device__ __forceinline__ void move_rows(Sums sums, TileOfRows tile, const Moves& moves) {
#pragma unroll 1
    for (int sign = 1; sign >= -1; sign -= 2) {
        int waiting[REACH];
#pragma unroll
        for (int r = 0; r < REACH; ++r) {
            waiting[r] = moves.weight[r] == 0 ? NO_CLUSTER : sign > 0 ? moves.to[r] : moves.from[r];
        }
        for (;;) {
            int offered = NO_CLUSTER;
#pragma unroll
            for (int r = 0; r < REACH; ++r) offered = waiting[r] > offered ? waiting[r] : offered;
            const unsigned int offering = __ballot_sync(ALL_LANES, offered != NO_CLUSTER);
            if (!offering) break;
            const int cluster = __shfl_sync(ALL_LANES, offered, __ffs(offering) - 1);
            unsigned int members[REACH];
#pragma unroll
            for (int r = 0; r < REACH; ++r) {
                members[r] = __ballot_sync(ALL_LANES, waiting[r] == cluster);
                if (waiting[r] == cluster) waiting[r] = NO_CLUSTER;
            }
            add_members(sums, tile, moves.weight, members, cluster, sign);
        }
    }
}

// Gives a lane's rows their new labels. Weights are read only for rows that moved, which soon are few.
__device__ __forceinline__ void relabel(Moves& moves, Label* labels, const int* weights) {
#pragma unroll
    for (int r = 0; r < REACH; ++r) {
        moves.weight[r] = 0;
        if (moves.to[r] == moves.from[r]) continue;
        labels[32 * r] = moves.to[r];
        moves.weight[r] = weights[32 * r];
    }
}
