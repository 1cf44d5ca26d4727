// Follows a program's source and its table of `kernels`, and replays launches from standard input
// under a sanitizer.
//
// After each Launch comes a count of arguments, and for each its kind, length and bytes. Every
// array gets an allocation of exactly its length, so a read one past the end is caught.
#include <stdio.h>
#include <sys/mman.h>

enum Kind : long long { SCALAR, ARRAY, HUGE_ZEROS };

static bool take(void* target, size_t n_bytes) { return fread(target, 1, n_bytes, stdin) == n_bytes; }

int main() {
    emulator::Launch launch;
    unsigned int n_arguments, n_launches = 0;
    while (take(&launch, sizeof launch) && take(&n_arguments, sizeof n_arguments)) {
        void *pointers[32], *values[32], *allocations[32] = {};
        for (unsigned int at = 0; at < n_arguments; ++at) {
            long long header[2];
            if (!take(header, sizeof header)) return 2;
            if (header[0] == HUGE_ZEROS) {
                const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
                pointers[at] = mmap(nullptr, header[1], PROT_READ | PROT_WRITE, flags, -1, 0);
            } else if (!take(pointers[at] = allocations[at] = malloc(header[1]), header[1])) {
                return 2;
            }
            values[at] = header[0] == SCALAR ? pointers[at] : &pointers[at];
        }
        if (const char* fault = emulator::run_grid(kernels[launch.kernel].call, launch, values)) {
            return fputs(fault, stderr), 3;
        }
        for (void* allocation : allocations) free(allocation);
        ++n_launches;
    }
    printf("%u", n_launches);
}
