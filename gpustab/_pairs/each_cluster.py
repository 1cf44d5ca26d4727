"""Works on the bit planes of several clusters side by side."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from gpustab._backends.protocol import Backend, LabelTable
from gpustab._utils.memory import threads_that_fit
from gpustab._utils.threads import map_lending_threads, run_interruptibly

Result = TypeVar("Result")

# The planes themselves, and what screens and counts make of them.
_COPIES_OF_PLANES = 3
_WORKSPACE_BYTES = 2**26


def map_clusters(
    work: Callable[[Any], Result],
    counter: Backend,
    table: LabelTable,
    clusters: Sequence[np.ndarray],
    n_threads: int,
) -> list[Result]:
    """Call ``work`` on each cluster's planes. Threads with no cluster help to count the others'."""
    n_planes, n_words = table.planes_shape
    largest = max(map(len, clusters), default=0)
    bytes_each = _COPIES_OF_PLANES * 4 * n_planes * n_words * largest
    bytes_each += min(8 * largest**2, _WORKSPACE_BYTES)
    # Off the calling thread, like all that follows, as CuPy's device and stream go by the thread.
    pack = run_interruptibly(partial(counter.packer, table, clusters))
    n_at_once = threads_that_fit(n_threads, bytes_each)
    numbers = range(len(clusters))
    results: list[Result] = []
    map_lending_threads(lambda at: work(pack(at)), numbers, n_threads, n_at_once, results.append)
    return results
