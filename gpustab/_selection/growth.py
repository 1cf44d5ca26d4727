"""Default candidates grow while the score still gains."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpustab._selection.candidates import Name

_WIDENING = 1.4
# A choice of k is narrowed down to one part in so many.
_FINENESS = 50


class Ladder(NamedTuple):
    """The values of one setting, of which higher ones give more clusters."""

    setting: str
    values: Sequence[Any]
    """Those of the first candidates, in rising order."""
    limit: float
    entry: Callable[[Any], tuple[Name, Any]]
    """The name and clusterer of a value's candidate."""

    @property
    def is_of_k(self) -> bool:
        return self.setting == "n_clusters"

    def higher(self, tried: Sequence[Any], best: Any, n_pieces: int) -> Any:
        """The next value, or None. ``n_pieces`` of the data are known to stay apart.

        Below their number, each k joins them at random, and the score shows nothing of what is to come.
        """
        last = tried[-1]
        may_gain = best is None or best in tried[-2:] or (self.is_of_k and last < n_pieces)
        if not may_gain or last >= self.limit:
            return None
        return min(round(_WIDENING * last) if self.is_of_k else 2 * last, self.limit)

    def between(self, tried: Sequence[Any], best: Any, n_pieces: int) -> Any:
        """The number of pieces, or a k halfway from the best to a neighbour, or None."""
        if not self.is_of_k or best is None:
            return None
        if tried[0] < n_pieces < tried[-1] and n_pieces not in tried:
            return n_pieces
        at = tried.index(best)
        other = max(tried[max(at - 1, 0) : at + 2], key=lambda k: abs(k - best))
        return (best + other) // 2 if abs(other - best) > max(1, best // _FINENESS) else None
