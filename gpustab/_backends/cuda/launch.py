"""Compiles and launches a kernel.

CuPy checks no argument: it passes a Python int as 64 bits and ignores an array's strides. So
every launch goes through `launch`.
"""

from functools import cache
from typing import Any

import cupy
import numpy as np

from gpustab._backends.cuda.availability import Device, current_device
from gpustab._backends.cuda.sources import BLOCK, BLOCKS_PER_SM, OPTIONS, WARPS, Program

# A kernel gets more shared memory than this only if it asks.
_USUAL_SHARED_BYTES = 48 * 1024
# As many as a multiprocessor can run at once.
_LIGHT_BLOCKS_PER_SM = 8


@cache
def _kernel(program: Program, name: str, device: Device) -> Any:
    """Its limit is set once, to all there is. Threads that set their own could lower each other's."""
    kernel = cupy.RawKernel(program.source, name, options=OPTIONS)
    if device.shared_bytes_per_block > _USUAL_SHARED_BYTES:
        kernel.max_dynamic_shared_size_bytes = device.shared_bytes_per_block
    return kernel


def launch(
    program: Program, name: str, grid: tuple[int, int], *arguments: Any, shared_bytes: int = 0
) -> None:
    """Every whole-number parameter of our kernels is an ``int``; offsets widen inside them."""
    if 0 in grid:  # CuPy would run one block.
        return
    checked = tuple(np.int32(value) if isinstance(value, int) else value for value in arguments)
    if not all(value.flags.c_contiguous for value in checked):
        raise ValueError(f"gpustab passed a strided array to {name}; please report this bug")
    _kernel(program, name, current_device())(grid, (BLOCK,), checked, shared_mem=shared_bytes)


def ample_shared_bytes() -> int:
    """The most that a block can take and still leave room for all those that should run beside it."""
    device = current_device()
    share = device.shared_bytes_per_multiprocessor // BLOCKS_PER_SM
    return min(share - device.reserved_bytes_per_block, device.shared_bytes_per_block)


def grid_of_warps(n_tasks: int) -> tuple[int, int]:
    """For a kernel whose warps take tasks in turn."""
    most = _LIGHT_BLOCKS_PER_SM * current_device().n_multiprocessors
    return min(-(-n_tasks // WARPS), most), 1


def grid_of_shares(n_fits: int, n_tiles: int) -> tuple[int, int]:
    """For the kernels of scoring.cuh, whose blocks all run at once and take shares in turn."""
    most = BLOCKS_PER_SM * current_device().n_multiprocessors
    return min(-(-n_fits // WARPS) * n_tiles, most), 1
