"""When one restart of Lloyd's algorithm ends, and when its result can be trusted."""

from typing import NamedTuple

from gpustab._backends.protocol import MAX_VARIANCE_RATIO
from gpustab._jit.decorators import inline

RUNNING, LAST_PASS, DONE = range(3)


class Stopping(NamedTuple):
    """The settings, and weighted sums over one resample's rows."""

    max_iter: int
    tol: float
    n_values: float  # The total weight times the number of features.
    squared_norms: float
    squared_deviations: float  # From the resample's mean.


@inline
def next_state(stopping: Stopping, n_passes: int, shift: float, inertia: float) -> int:
    """``shift`` is the sum of the squared steps that the centres just took."""
    if shift == 0:
        return DONE
    spread = min(stopping.squared_deviations, MAX_VARIANCE_RATIO * inertia) / stopping.n_values
    return LAST_PASS if n_passes >= stopping.max_iter or shift <= stopping.tol * spread else RUNNING
