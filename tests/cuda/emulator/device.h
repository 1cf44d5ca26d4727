// Just enough of CUDA C++ to run our kernels, unchanged, on the host.
//
// Blocks have one dimension, shared memory is dynamic, and masks name all lanes. Nothing here models
// speed, or the flushing of denormal floats to zero.
#include <type_traits>
#include <utility>

#include "scheduler.h"

#define __global__
#define __device__
#define __forceinline__ __attribute__((always_inline)) inline
#define __launch_bounds__(...)
#define __align__(n) __attribute__((aligned(n)))
// Together, these turn the kernels' `extern __shared__ unsigned char shared_bytes[]` into a pointer.
#define __shared__
#define shared_bytes (*shared_memory)

#define fmaf __builtin_fmaf
#define __popc __builtin_popcount
#define __ffs __builtin_ffs
inline float fminf(float a, float b) { return b < a || a != a ? b : a; }
inline float fmaxf(float a, float b) { return b > a || a != a ? b : a; }
#define fabsf __builtin_fabsf
#define sqrtf __builtin_sqrtf
inline unsigned int __float_as_uint(float value) { return __builtin_bit_cast(unsigned int, value); }
inline float __uint_as_float(unsigned int bits) { return __builtin_bit_cast(float, bits); }
inline int __clz(unsigned int word) { return word ? __builtin_clz(word) : 32; }
inline int __float2int_rn(float value) { return __builtin_rintf(value); }
inline unsigned long long __umul64hi(unsigned long long a, unsigned long long b) {
    return (unsigned __int128)a * b >> 64;
}

// There is none for floats, whose sums would depend on the order of arrival.
inline int atomicAdd(int* at, int value) { return __atomic_fetch_add(at, value, __ATOMIC_RELAXED); }
inline unsigned long long atomicAdd(unsigned long long* at, unsigned long long value) {
    return __atomic_fetch_add(at, value, __ATOMIC_RELAXED);
}

namespace emulator {

// Only barriers order memory, so ThreadSanitizer hears nothing of shuffles and ballots.
UNWATCHED static void barrier(Scope scope, int line) {
    [[maybe_unused]] const int turn = running->n_meetings[scope]++ % 2;
    IF_TSAN(static char tokens[2][2][MAX_THREADS / 32][2]);
    IF_TSAN(char* token = &tokens[bank][scope][scope == WARP ? threadIdx.x / 32 : 0][turn]);
    IF_TSAN(__tsan_release(token));
    wait(scope, line);
    IF_TSAN(__tsan_acquire(token));
}

// Every lane posts a word. Returns the word of lane `source`, or for -1, the lowest bit of each.
UNWATCHED static unsigned long long exchange(unsigned int mask, unsigned long long word, int source,
                                             int line) {
    // A lane may post its next word before the others have read this one, but not the one after.
    static unsigned long long boxes[2][32];
    unsigned long long* box = boxes[running->n_meetings[WARP]++ % 2];
    if (mask != ~0u) fault = "a mask leaves out some lanes";
    box[threadIdx.x % 32] = word;
    wait(WARP, line);
    if (source >= 0) return box[source];
    unsigned long long bits = 0;
    for (int lane = 0; lane < 32; ++lane) bits |= box[lane] << lane;
    return bits;
}

// A kernel, with its parameters' types as NumPy spells them, after a star for pointers: "*u4", "i4".
struct Kernel {
    void (*call)(void**);
    char parameters[32][4];
};

template <class Parameter>
void describe(char* text) {
    using Value = std::remove_pointer_t<Parameter>;
    if (std::is_pointer_v<Parameter>) *text++ = '*';
    text[0] = std::is_floating_point_v<Value> ? 'f' : std::is_signed_v<Value> ? 'i' : 'u';
    text[1] = '0' + sizeof(Value);
}

template <auto function, class... Parameters>
Kernel kernel_of(void (*)(Parameters...)) {
    Kernel kernel = {[](void** values) {
        [&]<size_t... At>(std::index_sequence<At...>) {
            function(*static_cast<Parameters*>(values[At])...);
        }(std::index_sequence_for<Parameters...>{});
    }};
    int place = 0;
    (describe<Parameters>(kernel.parameters[place++]), ...);
    return kernel;
}

}  // namespace emulator

#define KERNEL(name) emulator::kernel_of<name>(name)

#define __syncthreads() emulator::barrier(emulator::BLOCK_OF_THREADS, __LINE__)
#define __syncwarp() emulator::barrier(emulator::WARP, __LINE__)

template <class Value>
inline Value __shfl_sync(unsigned int mask, Value value, int lane, int line = __builtin_LINE()) {
    unsigned long long word = 0;
    memcpy(&word, &value, sizeof value);
    word = emulator::exchange(mask, word, lane & 31, line);
    memcpy(&value, &word, sizeof value);
    return value;
}

template <class Value>
inline Value __shfl_xor_sync(unsigned int mask, Value value, int step, int line = __builtin_LINE()) {
    return __shfl_sync(mask, value, threadIdx.x ^ step, line);
}

inline unsigned int __ballot_sync(unsigned int mask, bool vote, int line = __builtin_LINE()) {
    return emulator::exchange(mask, vote, -1, line);
}
