"""How often each pair of items is present, and how often together."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpustab._backends import device_backend, with_counter
from gpustab._backends.auto import CountWork
from gpustab._backends.protocol import Backend, HeldPlanes
from gpustab._ensemble.ensemble import Ensemble, check_ensemble
from gpustab._pairs.shared_draws import warn_if_kept_apart, warn_if_too_few
from gpustab._utils.atomic_writes import replacing
from gpustab._utils.errors import TooLargeError
from gpustab._utils.memory import format_bytes, require_memory
from gpustab._utils.progress import progress_bar
from gpustab._utils.threads import count_threads, slices

_STRIP_PAIRS = 2**23
_CURE = (
    "Ask for a block with rows= and cols=, or for a file with cooccurrence(..., out='P.npy'). "
    "Cores need no such matrix: call find_cores directly."
)


def pair_counts(
    ensemble: Ensemble,
    rows: Any = None,
    cols: Any = None,
    *,
    on_device: bool = False,
    backend: str = "auto",
    n_jobs: int | None = -1,
) -> tuple[Any, Any]:
    """Count the replicates in which two items share a cluster, and those that drew both.

    Parameters
    ----------
    ensemble : Ensemble
    rows, cols : slice, integer positions or boolean mask, optional
        The block to count. Each is all the items by default.
    on_device : bool
        Return CuPy arrays, counted on the GPU and left there.
    backend, n_jobs
        As in `fit_ensemble`. The counts depend on neither.

    Returns
    -------
    together, present : int32 arrays
        Noise is present but together with nothing, not even itself.

    Examples
    --------
    >>> import gpustab as gs
    >>> ensemble = gs.Ensemble.from_labels([[0, 0, 1], [0, 1, None]])
    >>> [counts.tolist() for counts in gs.pair_counts(ensemble, rows=[0])]
    [[[2, 1, 0]], [[2, 2, 1]]]
    """
    down, across = _block(ensemble, rows, cols)
    if on_device:
        device = device_backend(backend, 1)
        return device.count_on_device(*_pack(ensemble, down, across, device))
    _require_room("The pair counts", down, across)

    def count(counter: Backend) -> tuple[np.ndarray, np.ndarray]:
        return counter.count(*_pack(ensemble, down, across, counter))

    return with_counter(backend, count_threads(n_jobs), _work(ensemble, down, across), count)


def cooccurrence(
    ensemble: Ensemble,
    rows: Any = None,
    cols: Any = None,
    *,
    out: Any = None,
    backend: str = "auto",
    n_jobs: int | None = -1,
    progress: bool | None = None,
) -> np.ndarray:
    """Return the probability that two items share a cluster: ``(together + 1/n) / (present + 1)``.

    This is Algorithm 3 of Henelius et al. (2016). An item's probability with itself is 1.

    Parameters
    ----------
    out : path or float array, optional
        An array to fill, which may be memory-mapped; or a path, at which a float64 ``.npy`` file is
        written strip by strip and returned memory-mapped.
    ensemble, rows, cols, backend, n_jobs
        As in `pair_counts`.
    """
    down, across = _block(ensemble, rows, cols)
    shape = len(down), len(across)
    if out is None:
        _require_room("The co-occurrence matrix", down, across)
        out = np.empty(shape)
    _check_out(out, shape)
    effect = "some pairs are never drawn together, and get the prior 1/n"
    warn_if_kept_apart(ensemble, "such pairs get the prior 1/n")
    warn_if_too_few(ensemble, 1, ensemble.n_items * (ensemble.n_items - 1) // 2, effect)

    def fill(counter: Backend) -> np.ndarray:
        return _written(_probability_strips(ensemble, down, across, counter, progress), out, shape)

    return with_counter(backend, count_threads(n_jobs), _work(ensemble, down, across), fill)


def _work(ensemble: Ensemble, down: np.ndarray, across: np.ndarray) -> CountWork:
    return CountWork(max(len(down), len(across)), len(down) * len(across), ensemble.n_replicates, 8)


def _written(
    strips: Iterator[tuple[slice, np.ndarray]], out: Any, shape: tuple[int, int]
) -> np.ndarray:
    if isinstance(out, np.ndarray):
        for part, strip in strips:
            out[part] = strip
        return out
    # Plain writes report a full disk as an error, where a mapping would kill the process.
    with replacing(Path(out)) as draft, open(draft, "wb") as file:
        header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for _, strip in strips:
            file.write(strip.data)
    return np.load(out, mmap_mode="r+")


def _probability_strips(
    ensemble: Ensemble,
    down: np.ndarray,
    across: np.ndarray,
    counter: Backend,
    progress: bool | None,
) -> Iterator[tuple[slice, np.ndarray]]:
    with progress_bar(len(down), "Counting pairs", progress) as advance:
        row_planes, col_planes = _pack(ensemble, down, across, counter)
        for part in slices(len(down), max(1, _STRIP_PAIRS // max(1, len(across)))):
            together, present = counter.count(row_planes.take(part), col_planes)
            present += 1
            strip = together + 1 / ensemble.n_items
            strip /= present
            strip[down[part, None] == across] = 1
            yield part, strip
            advance(len(strip))


def _check_out(out: Any, shape: tuple[int, int]) -> None:
    if isinstance(out, str | os.PathLike):
        n_bytes = 8 * shape[0] * shape[1]
        free = shutil.disk_usage(Path(out).parent).free
        if n_bytes > free:
            raise TooLargeError(
                f"{out} would take {format_bytes(n_bytes)}, but its disk has {format_bytes(free)} "
                "free. Ask for a block with rows= and cols=, or call find_cores, which needs no matrix."
            )
    elif not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a path or an array, got {type(out).__name__}")
    elif out.shape != shape or out.dtype.kind != "f" or not out.flags.writeable:
        raise ValueError(f"out must be a writable float array of shape {shape}")


def _block(ensemble: Ensemble, rows: Any, cols: Any) -> tuple[np.ndarray, np.ndarray]:
    n_items = check_ensemble(ensemble).n_items
    return _positions("rows", rows, n_items), _positions("cols", cols, n_items)


def _require_room(what: str, down: np.ndarray, across: np.ndarray) -> None:
    size = f"{what} of {len(down):,} x {len(across):,} items"
    require_memory(8 * len(down) * len(across), size, _CURE)


def _pack(
    ensemble: Ensemble, down: np.ndarray, across: np.ndarray, counter: Backend
) -> tuple[HeldPlanes, HeldPlanes]:
    groups = [down] if np.array_equal(down, across) else [down, across]
    planes = list(map(counter.packer(ensemble.table, groups), range(len(groups))))
    return planes[0], planes[-1]


def _positions(name: str, selection: Any, n_items: int) -> np.ndarray:
    items = np.arange(n_items)
    if selection is None or isinstance(selection, slice):
        return items[selection or slice(None)]
    index = np.atleast_1d(selection)
    if index.size == 0:
        return items[:0]
    if index.ndim != 1 or index.dtype.kind not in "biu":
        raise TypeError(f"{name} must be a slice, a list of item positions or a boolean mask")
    try:
        return items[index]
    except IndexError as error:
        raise ValueError(f"{name} does not fit the ensemble's {n_items:,} items: {error}") from None
