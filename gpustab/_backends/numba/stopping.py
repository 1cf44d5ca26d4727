"""When one restart of Lloyd's algorithm ends, and when its result can be trusted."""

from typing import NamedTuple

from gpustab._runtime.jit import inline

RUNNING, LAST_PASS, DONE = 0, 1, 2

# scikit-learn stops once centres move less than tol times the data's variance, which one far
# outlier makes meaningless. Ours is also held to this multiple of the variance within clusters.
_MAX_VARIANCE_RATIO = 100.0

# float32 rounds an expanded distance by about 1e-7 of the rows' squared norms. A resample whose
# inertia is a smaller share of those norms than this is fitted again in float64.
MIN_RESOLVED_SHARE = 1e-4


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
    spread = min(stopping.squared_deviations, _MAX_VARIANCE_RATIO * inertia) / stopping.n_values
    return LAST_PASS if n_passes >= stopping.max_iter or shift <= stopping.tol * spread else RUNNING
