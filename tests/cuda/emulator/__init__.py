"""Compiles a program of CUDA kernels for the host, and runs it."""

import ctypes
import hashlib
import itertools
import re
import struct
import subprocess
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import FileLock
from llvmlite.binding import get_host_cpu_name

HERE = Path(__file__).parent
BUILDS = HERE.parents[2] / "build" / "emulator"
SANITIZERS = {
    "address+undefined": (
        "-fsanitize=address,undefined,float-cast-overflow",
        "-fno-sanitize-recover=all",
    ),
    "thread": ("-fsanitize=thread",),
}
HUGE_BYTES = 2**28

# As on the device, a multiply and an add are fused only where the source says so.
_COMPILER = ("g++", "-std=c++20", "-march=native", "-ffp-contract=off", "-fno-strict-aliasing")


class Launch(NamedTuple):
    """As in scheduler.h."""

    kernel: int
    grid_x: int
    grid_y: int
    n_threads: int
    n_shared_bytes: int
    seed: int


class KernelFault(AssertionError):
    """What would hang a device, or be undefined on it."""


class HostProgram:
    def __init__(self, code):
        self.names = re.findall(r"__global__ void (?:__launch_bounds__\(.*?\))?\s*(\w+)\(", code)
        table = ", ".join(f"KERNEL({name})" for name in self.names)
        self.code = f"{code}\nstatic const emulator::Kernel kernels[] = {{{table}}};\n"
        # It keeps the GIL, so launches from several threads take turns, as on one stream.
        self.library = ctypes.PyDLL(self._built("library.cpp", "-O2", "-shared", "-fPIC"))
        self.library.parameter.restype = self.library.launch.restype = ctypes.c_char_p

    def parameters(self, kernel):
        kinds = (self.library.parameter(kernel, place).decode() for place in itertools.count())
        return list(itertools.takewhile(bool, kinds))

    def launch(self, launch, arguments):
        """``arguments`` are NumPy scalars and arrays."""
        cells = [np.array(value if value.ndim == 0 else value.ctypes.data) for value in arguments]
        values = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        if fault := self.library.launch(struct.pack("6I", *launch), values):
            raise KernelFault(f"In {self.names[launch.kernel]}, {fault.decode()}")

    def replay(self, recordings, sanitizer):
        program = self._built("replay.cpp", "-O1", "-g1", *SANITIZERS[sanitizer])
        # Older sanitizers cannot place their shadow memory under newer kernels' address randomising.
        fixed_addresses = ["setarch", "-R"]
        if subprocess.run([*fixed_addresses, "true"], capture_output=True).returncode:
            fixed_addresses = []
        return subprocess.run(
            [*fixed_addresses, program],
            input=b"".join(recordings),
            capture_output=True,
            env={
                "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
                "TSAN_OPTIONS": "halt_on_error=1",
                "PATH": "/usr/bin:/bin",
            },
        )

    def _built(self, driver, *flags):
        source = self.code + (HERE / driver).read_text()
        headers = [header.read_text() for header in sorted(HERE.glob("*.h"))]
        inputs = repr((source, headers, _COMPILER, flags, get_host_cpu_name()))
        target = BUILDS / hashlib.sha256(inputs.encode()).hexdigest()[:24]
        BUILDS.mkdir(parents=True, exist_ok=True)
        with FileLock(target.with_suffix(".lock")):
            if not target.exists():
                partial = target.with_suffix(".partial")
                command = [*_COMPILER, *flags, "-include", HERE / "device.h", "-x", "c++", "-"]
                subprocess.run([*command, "-o", partial], input=source, text=True, check=True)
                partial.rename(target)
        return target


host_program = cache(HostProgram)


def record(launch, arguments):
    """A launch in the form that replay.cpp reads."""
    parts = [struct.pack("7I", *launch, len(arguments))]
    for value in arguments:
        is_huge = value.nbytes > HUGE_BYTES
        parts.append(struct.pack("2q", 2 if is_huge else int(value.ndim > 0), value.nbytes))
        parts.append(b"" if is_huge else value.tobytes())
    return b"".join(parts)
