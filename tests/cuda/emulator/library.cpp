// Follows a program's source and its table of `kernels`, and lets ctypes launch them.

extern "C" const char* parameter(int kernel, int place) { return kernels[kernel].parameters[place]; }

extern "C" const char* launch(const emulator::Launch* launch, void** values) {
    return emulator::run_grid(kernels[launch->kernel].call, *launch, values);
}
