// What all kernels share. NVRTC has no standard headers and no search path, so the host puts this
// text before each file, and defines the constants in capitals that no file does (see sources.py).
//
// Everything is compiled with -fmad=false, and each fused multiply-add is written out. So every
// device rounds alike.

constexpr unsigned int ALL_LANES = 0xffffffffu;
constexpr int WARPS = BLOCK / 32;

extern __shared__ __align__(16) unsigned char shared_bytes[];

template <class Layout>
__device__ __forceinline__ Layout& shared_as() {
    return *reinterpret_cast<Layout*>(shared_bytes);
}

template <class Number>
__device__ __forceinline__ Number lesser(Number first, Number second) {
    return second < first ? second : first;
}

__device__ __forceinline__ int divide_up(int total, int size) { return (total - 1) / size + 1; }

__device__ __forceinline__ int own_lane() { return threadIdx.x % 32; }

// For kernels in which each warp takes every n_warps()-th task, from its own number on.
__device__ __forceinline__ int own_warp() { return blockIdx.x * WARPS + threadIdx.x / 32; }
__device__ __forceinline__ int n_warps() { return gridDim.x * WARPS; }

// The order of the additions is fixed, and every lane gets the same bits.
template <class Number>
__device__ __forceinline__ Number warp_sum(Number value) {
#pragma unroll
    for (int step = 16; step; step /= 2) value += __shfl_xor_sync(ALL_LANES, value, step);
    return value;
}

// Four features, read in one instruction. Rows are padded with zeros to a multiple of four.
struct __align__(16) Quad {
    float at[4];
};

__device__ __forceinline__ Quad quad_at(const float* first) {
    return *reinterpret_cast<const Quad*>(first);
}

// One lane's |c|^2 / 2 - x.c, with the very roundings of scoring.cuh.
__device__ __forceinline__ float score_of(const float* row, const float* centre, float half_norm, int width) {
    float score = half_norm;
    for (int feature = 0; feature < width; feature += 4) {
        const Quad x = quad_at(row + feature), c = quad_at(centre + feature);
#pragma unroll
        for (int i = 0; i < 4; ++i) score = fmaf(-x.at[i], c.at[i], score);
    }
    return score;
}
