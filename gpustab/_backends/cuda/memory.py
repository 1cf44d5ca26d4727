"""Moves arrays to the device, and fits work to its free memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import cupy
import numpy as np

from gpustab._backends.cuda.availability import DeviceError, device_faults
from gpustab._utils.errors import TooLargeError
from gpustab._utils.memory import format_bytes

Result = TypeVar("Result")

ATTEMPTS = 5
_SHRINK = 4


class DeviceFullError(DeviceError, TooLargeError):
    pass


def upload(array: Any, dtype: Any = None) -> Any:
    """Unlike ``cupy.asarray``, this pins no second copy on the host."""
    array = np.ascontiguousarray(array, dtype)
    on_device = cupy.empty(array.shape, array.dtype)
    on_device.set(array)
    return on_device


def free_bytes() -> int:
    with device_faults():
        pool = cupy.get_default_memory_pool()
        is_in_use = cupy.cuda.get_allocator() == pool.malloc
        if not is_in_use:
            # Importing cuML puts RMM in the pool's place, and then nothing would reuse its blocks.
            pool.free_all_blocks()
        n_bytes = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        if is_in_use and (limit := pool.get_limit()):
            return min(n_bytes, max(0, limit - pool.used_bytes()))
        return n_bytes


def within_device_memory(
    work: Callable[[int], Result], what: str, n_attempts: int = ATTEMPTS
) -> Result:
    """Call ``work`` with a budget in bytes, and again with smaller ones while memory runs out.

    Free memory is only a guess: it may be fragmented, or taken by another process meanwhile.
    """
    budget = free_bytes() // 2
    with device_faults():
        for _ in range(n_attempts):
            try:
                return work(budget)
            except DeviceFullError:
                raise
            except MemoryError:  # Covers CuPy's allocator and RMM.
                budget //= _SHRINK
            # Outside the handler, whose traceback keeps the failed attempt's arrays alive.
            cupy.get_default_memory_pool().free_all_blocks()
    raise DeviceFullError(
        f"The GPU ran out of memory for {what}, with {format_bytes(free_bytes())} free. "
        "Free some, raise any CUPY_GPU_MEMORY_LIMIT, or choose another device with CUDA_VISIBLE_DEVICES."
    )


def on_device(work: Callable[[], Result], what: str) -> Result:
    """For work that cannot be made smaller."""
    return within_device_memory(lambda _: work(), what, n_attempts=1)
