"""``gpustab doctor``: what is installed and whether it works, as text for a bug report."""

import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import TypeVar

import numpy as np

from gpustab._backends import get_backend
from gpustab._backends.cpu_stand_in import CpuStandIn
from gpustab._backends.cuda import availability
from gpustab._backends.protocol import KMeansEngine, KMeansSettings
from gpustab._cli.results.output import print_lines
from gpustab._jit.simd import HAS_AVX512
from gpustab._utils.memory import available_bytes, format_bytes
from gpustab._utils.threads import count_threads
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
        print_lines([f"cupy backend: not usable. {problem}", "cuda backend: not usable either."])
        return 0
    our_kmeans = partial(_kmeans, "cupy")
    works = _report(
        "cupy",
        {
            "device": _device,
            "kernels": _kernels,
            "k-means": our_kmeans,
            "tensor cores": _tensor_cores,
        },
    )
    if problem := availability.cuml_problem():
        print_lines([f"cuda backend: not usable. {problem}"])
        return int(not works)
    return int(not (_report("cuda", {"cuML k-means": partial(_kmeans, "cuda")}) and works))


def _report(backend: str, checks: dict[str, Callable[[], str]]) -> bool:
    works = True
    for name, check in checks.items():
        try:
            print_lines([f"{name}: {check()}"])
        except Exception as error:  # Whatever a broken installation raises belongs in the report.
            print_lines([f"{name}: FAILED. {type(error).__name__}: {error}"])
            works = False
    print_lines([f"{backend} backend: {'usable' if works else 'failed a check'}"])
    return works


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
        f"AVX-512, {format_bytes(available_bytes())} available"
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
        _timed(lambda: count("cupy")),
        _timed(lambda: count("numba")),
    )
    if not np.array_equal(gpu, cpu):
        raise RuntimeError("the pair counts differ from the CPU's")
    return (
        f"counts equal the CPU's. {COUNTED_ITEMS:,} items, 1,000 replicates: "
        f"GPU {gpu_seconds:.3f} s, CPU {cpu_seconds:.3f} s"
    )


def _tensor_cores() -> str:
    from gpustab._backends.cuda.selfcheck import check_products

    device = availability.current_device()
    if not device.suits_products(availability.WIDE_FEATURES.start):
        return "none on this device"
    check_products(device)
    return "labels of wide data equal those of float32"


def _kmeans(backend: str) -> str:
    generator = np.random.default_rng(0)
    centres = generator.uniform(-10, 10, (8, 32))
    X = generator.normal(centres[generator.integers(8, size=CLUSTERED_ITEMS)], 5)
    counts = generator.poisson(1, (_N_FITS, len(X)))

    def fit(engine: KMeansEngine) -> tuple[float, float]:
        fits, seconds = _timed(lambda: engine.fit(counts, range(_N_FITS)))
        squares = [
            np.square(X - centres[labels]).sum(axis=1)
            for labels, centres in zip(*fits, strict=True)
        ]
        return float((counts * squares).sum()), seconds

    settings = KMeansSettings(8)
    n_threads = count_threads(-1)
    gpu, gpu_seconds = fit(get_backend(backend, n_threads).kmeans(X, settings))
    cpu, cpu_seconds = fit(CpuStandIn(X, settings, n_threads))
    if not gpu <= _INERTIA_MARGIN * cpu:
        raise RuntimeError(f"its inertia is {gpu / cpu:.3f} times the CPU's")
    return (
        f"inertia is {gpu / cpu:.4f} times the CPU's. {_N_FITS} fits of {len(X):,} x 32, k=8: "
        f"GPU {gpu_seconds:.3f} s, CPU {cpu_seconds:.3f} s"
    )
