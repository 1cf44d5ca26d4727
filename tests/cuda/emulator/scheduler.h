// Runs a grid on the host, with a fiber for each thread of a block.
//
// A fiber runs until it must wait for its warp or its block. Each warp gets as far as it can before
// the next one starts, which is the worst skew that CUDA allows. Lanes, warps and blocks take their
// turns in a seeded random order.
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#define IF_TSAN(...) __VA_ARGS__
#else
#define IF_TSAN(...)
#endif

// The sanitizers watch the kernels and not this, and the optimiser must assume that it changes all.
#define UNWATCHED __attribute__((no_sanitize("thread", "address", "undefined"), noipa))

struct Index {
    unsigned int x, y, z;
};
static Index threadIdx, blockIdx, blockDim, gridDim;
unsigned char (*shared_memory)[];

namespace emulator {

constexpr int MAX_THREADS = 1024;

enum Scope { WARP, BLOCK_OF_THREADS, END };

struct Fiber {
    void* resume_at[5];
    Scope scope;
    int line;
    unsigned int n_meetings[2];  // In each scope.
    bool has_begun;
    IF_TSAN(void* watched_as;)
};

// Blocks alternate between two banks, so that ThreadSanitizer sees neighbours as running at once.
static Fiber banks[2][MAX_THREADS], host, *fibers, *running;
static char stacks[2][MAX_THREADS][32 * 1024 + 320];  // The odd size spreads them over the cache.
static int bank;

// Visits 0 .. count - 1 once each, from a random one on, by a random stride.
struct Tour {
    unsigned int count, place, stride, n_left;

    UNWATCHED void start(unsigned int n, unsigned long long& state) {
        state = state * 6364136223846793005ull + 1442695040888963407ull;
        const unsigned int primes[] = {1000003, 1000033, 1000037, 1000039, 1000081, 1000099, 1000117, 1000159};
        count = n_left = n, place = (state >> 32) % n, stride = primes[state >> 29 & 7] % n;
    }
    __attribute__((always_inline, no_sanitize("thread", "address", "undefined"))) unsigned int next() {
        --n_left, place += stride;
        return place -= place >= count ? count : 0;
    }
};

static Tour lanes, warps;
static unsigned long long random_state;
static const char* fault;
static void (*call_kernel)(void**);
static void** arguments;
IF_TSAN(static char launch_begins, launch_ends;)

static void fiber_main();

UNWATCHED static void resume(Fiber* next) {
    running = next;
    IF_TSAN(__tsan_switch_to_fiber(next->watched_as, __tsan_switch_to_fiber_no_sync));
    if (next->has_begun) __builtin_longjmp(next->resume_at, 1);
    // Contexts only start a fiber, because each change of context is a system call.
    static ucontext_t start;
    getcontext(&start);
    start.uc_stack = {stacks[bank][threadIdx.x], 0, sizeof stacks[0][0]};
    makecontext(&start, fiber_main, 0);
    next->has_begun = true;
    setcontext(&start);
}

UNWATCHED static bool wait_alike(const Fiber* first, int count, int stride) {
    for (const Fiber* other = first; other < first + count; other += stride) {
        if (other->scope != first->scope || other->line != first->line) return false;
    }
    return true;
}

UNWATCHED static Fiber* next_fiber() {
    if (lanes.n_left == 0) {
        const Fiber* warp = fibers + 32 * warps.place;
        if (!wait_alike(warp, 32, 1)) return fault = "the lanes of a warp wait in different places", &host;
        if (warp->scope != WARP) {
            if (warps.n_left == 0) {
                if (!wait_alike(fibers, blockDim.x, 32)) fault = "warps wait at different barriers";
                if (fault || warp->scope == END) return &host;
                warps.start(warps.count, random_state);
            }
            warps.next();
        }
        lanes.start(32, random_state);
    }
    return fibers + (threadIdx.x = 32 * warps.place + lanes.next());
}

UNWATCHED static void wait(Scope scope, int line) {
    running->scope = scope, running->line = line;
    if (!__builtin_setjmp(running->resume_at)) resume(next_fiber());
}

UNWATCHED static void fiber_main() {
    for (;;) {
        IF_TSAN(__tsan_acquire(&launch_begins));
        call_kernel(arguments);
        IF_TSAN(__tsan_release(&launch_ends));
        wait(END, 0);
    }
}

UNWATCHED static void run_block() {
    fibers = banks[bank ^= 1], running = &host, host.has_begun = true;
    IF_TSAN(host.watched_as = __tsan_get_current_fiber());
    for (Fiber* fiber = fibers; fiber < fibers + blockDim.x; ++fiber) {
        fiber->n_meetings[WARP] = fiber->n_meetings[BLOCK_OF_THREADS] = 0;
        IF_TSAN(if (!fiber->watched_as) fiber->watched_as = __tsan_create_fiber(0));
    }
    warps.start(blockDim.x / 32, random_state), warps.next(), lanes.start(32, random_state);
    IF_TSAN(__tsan_release(&launch_begins));
    wait(END, 0);
}

struct Launch {
    unsigned int kernel, grid_x, grid_y, n_threads, n_shared_bytes, seed;
};

// `values` points at each argument's bytes. Returns what went wrong, or null.
UNWATCHED static const char* run_grid(void (*call)(void**), const Launch& launch, void** values) {
    gridDim = {launch.grid_x, launch.grid_y, 1}, blockDim = {launch.n_threads, 1, 1};
    call_kernel = call, arguments = values, random_state = launch.seed, fault = nullptr;
    // Each block's is fresh, poisoned, and of exactly the size asked for. They are freed at the end,
    // lest ThreadSanitizer take a reuse for a race.
    void** allocations = (void**)calloc(gridDim.x * gridDim.y, sizeof(void*));
    Tour blocks;
    for (blocks.start(gridDim.x * gridDim.y, random_state); blocks.n_left && !fault;) {
        const unsigned int block = blocks.next();
        blockIdx = {block % gridDim.x, block / gridDim.x, 0};
        allocations[block] = memset(malloc(launch.n_shared_bytes), 0xff, launch.n_shared_bytes);
        shared_memory = (unsigned char(*)[])allocations[block];
        run_block();
    }
    IF_TSAN(__tsan_acquire(&launch_ends));
    for (unsigned int block = 0; block < blocks.count; ++block) free(allocations[block]);
    free(allocations);
    if (fault) memset(banks, 0, sizeof banks);  // The fibers are stranded inside the kernel.
    return fault;
}

}  // namespace emulator
