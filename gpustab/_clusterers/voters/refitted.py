"""Replicates whose rule no file can hold. They are fitted again whenever new rows come."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._clusterers.voters.held_rows import HeldRows
from gpustab._clusterers.voters.items import DrawnItems
from gpustab._clusterers.voters.protocol import N_REFITS, Ballots, Fitted
from gpustab._data.irregular import take_rows
from gpustab._data.labels import unpack_drawn

LEAST_AGREEMENT = 0.95
_TRIED_REPLICATES = 10
_TRIED_ITEMS = 2000


class Refitted(NamedTuple):
    held: HeldRows
    fit: Callable[..., Any]
    fitted: Fitted
    agreement: float
    """As `agreement_of` gives it."""

    @property
    def shape(self) -> tuple[int, int]:
        return min(len(self.fitted.labels), N_REFITS), int(self.fitted.labels.max()) + 1

    def is_sound(self, n_features: int) -> bool:
        return False

    def ballots(self, rows: Any, n_threads: int) -> Ballots:
        refits = self.fitted.refit(self.fit, self.shape[0], rows)
        labels = np.array([refit.new_labels for refit in refits], np.int32)
        nearest = self.held.neighbours(rows, 1, n_threads).distances[:, 0]
        return Ballots(lambda part: labels[:, part].copy(), nearest)


def agreement_of(imitation: DrawnItems, fit: Callable[..., Any], fitted: Fitted) -> float:
    """How often an undrawn item gets the estimator's own label, in the cluster where that is rarest."""
    X = fitted.problem.X
    items = np.sort(np.random.default_rng(0).permutation(X.shape[0])[:_TRIED_ITEMS])
    is_undrawn = ~unpack_drawn(fitted.drawn_bits[:_TRIED_REPLICATES], X.shape[0])[:, items]
    if not is_undrawn.any():
        return 0.0
    held_rows = X if imitation.held.rows is None else imitation.held.rows
    imitated = imitation.ballots(take_rows(held_rows, items), 1).labels(slice(None))
    refits = fitted.refit(fit, len(is_undrawn), take_rows(X, items))
    agrees = imitated[: len(refits)] == [refit.new_labels for refit in refits]
    clusters = np.broadcast_to(fitted.clusters[items], agrees.shape)
    return float(pd.Series(agrees[is_undrawn]).groupby(clusters[is_undrawn]).mean().min())
