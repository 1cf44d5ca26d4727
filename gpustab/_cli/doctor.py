"""``gpustab doctor``: what is installed and whether it works, as text for a bug report."""

import platform
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import TypeVar

import numpy as np

from gpustab._backends import get_backend
from gpustab._backends.cuda import availability
from gpustab._backends.protocol import KMeansSettings
from gpustab._cli.output import print_lines
from gpustab._runtime.memory import available_bytes, format_bytes
from gpustab._runtime.simd import HAS_AVX512, HAS_GFNI
from gpustab._runtime.threads import count_threads, map_threads
from gpustab._version import __version__

Result = TypeVar("Result")

COUNTED_ITEMS = 4000
CLUSTERED_ITEMS = 100_000
_N_FITS = 4
_PACKAGES = ("numpy", "scipy", "scikit-learn", "numba", "llvmlite", "pandas", "distributed")
_GPU_PACKAGES = ("cupy", "cuml", "cudf", "nvidia-cuda-nvrtc", "dask-cuda")
_INERTIA_MARGIN = 1.01


def run() -> int:
    """Return 1 if a device is present but fails a check."""
    print_lines(_installation())
    if problem := availability.device_problem():
        print_lines([f"cuda backend: not usable. {problem}"])
        return 0
    failed = False
    for name, check in (("device", _device), ("kernels", _kernels), ("cuML k-means", _kmeans)):
        try:
            print_lines([f"{name}: {check()}"])
        except Exception as error:  # Whatever a broken installation raises belongs in the report.
            print_lines([f"{name}: FAILED. {type(error).__name__}: {error}"])
            failed = True
    print_lines([f"cuda backend: {'failed a check' if failed else 'usable'}"])
    return int(failed)


def _installation() -> Iterator[str]:
    yield f"gpustab {__version__}, Python {platform.python_version()}, {platform.platform()}"
    installed = {
        str(found.name).lower().replace("_", "-"): found.version
        for found in metadata.distributions()
    }
    yield ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    for_gpu = [
        f"{name} {installed[name]}" for name in sorted(installed) if name.startswith(_GPU_PACKAGES)
    ]
    yield f"GPU packages: {', '.join(for_gpu) or 'none'}"
    yield "numpy backend: usable"
    yield (
        f"numba backend: usable, {count_threads(-1)} cores, {'with' if HAS_AVX512 else 'no'} "
        f"AVX-512, {format_bytes(available_bytes())} available, "
        f"{'product' if HAS_GFNI else 'table'} kernel for links"
    )


def _timed(work: Callable[[], Result]) -> tuple[Result, float]:
    work()  # The first call compiles.
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _device() -> str:
    from gpustab._backends.cuda.backend import describe_device

    return describe_device()


def _kernels() -> str:
    from gpustab._backends.cuda.selfcheck import sample_table

    table = sample_table(COUNTED_ITEMS, 1000)

    def count(name: str) -> tuple[np.ndarray, np.ndarray]:
        backend = get_backend(name, count_threads(-1))
        planes = backend.pack(table, np.arange(COUNTED_ITEMS))
        return backend.count(planes, planes)

    (gpu, gpu_seconds), (cpu, cpu_seconds) = (
        _timed(lambda: count("cuda")),
        _timed(lambda: count("numba")),
    )
    if not np.array_equal(gpu, cpu):
        raise RuntimeError("the pair counts differ from the CPU's")
    return (
        f"counts equal the CPU's. {COUNTED_ITEMS:,} items, 1,000 replicates: "
        f"GPU {gpu_seconds:.3f} s, CPU {cpu_seconds:.3f} s"
    )


def _kmeans() -> str:
    generator = np.random.default_rng(0)
    centres = generator.uniform(-10, 10, (8, 32))
    X = generator.normal(centres[generator.integers(8, size=CLUSTERED_ITEMS)], 5)
    counts = generator.poisson(1, (_N_FITS, len(X)))

    def fit(name: str) -> tuple[float, float]:
        engine = get_backend(name, 1).kmeans(X, KMeansSettings(8))

        def fit_all() -> list:
            fits: list = []
            if engine.parallelism == "serial":
                return [engine.fit([row], [seed]) for seed, row in enumerate(counts)]
            map_threads(
                lambda i: engine.fit([counts[i]], [i]),
                range(_N_FITS),
                count_threads(-1),
                fits.append,
            )
            return fits

        fits, seconds = _timed(fit_all)
        squares = [np.square(X - fit.centres[0][fit.labels[0]]).sum(axis=1) for fit in fits]
        return float((counts * squares).sum()), seconds

    (gpu, gpu_seconds), (cpu, cpu_seconds) = fit("cuda"), fit("numba")
    if not gpu <= _INERTIA_MARGIN * cpu:
        raise RuntimeError(f"its inertia is {gpu / cpu:.3f} times the CPU's")
    return (
        f"inertia is {gpu / cpu:.4f} times the CPU's. {_N_FITS} fits of {len(X):,} x 32, k=8: "
        f"GPU {gpu_seconds:.3f} s, CPU {cpu_seconds:.3f} s"
    )
