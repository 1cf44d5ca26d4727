"""tclust replicates, as their weighted Gaussians and the score under which they trim."""

from typing import Any, NamedTuple

import numpy as np

from gpustab._clusterers.tclust import concentration
from gpustab._clusterers.voters.held_rows import is_within
from gpustab._clusterers.voters.protocol import ABSENT, Ballots, Fitted, has_shapes, n_kept
from gpustab._data.labels import NOISE
from gpustab._utils.threads import map_threads

Array = np.ndarray

# The lowest kept row scores the cutoff itself, and must not be lost to rounding.
_SLACK = 1e-9


class TrimmedGaussians(NamedTuple):
    """The first five have a row for each replicate. The others are the frame that it was fitted in."""

    centres: Array
    axes: Array
    precision: Array
    peaks: Array
    cutoffs: Array
    origin: Array
    scale: Array
    varying: Array

    @classmethod
    def of(cls, fitter: Any, fitted: Fitted) -> "TrimmedGaussians":
        n_labels = fitter.method.n_clusters
        origin, scale, varying = fitter.frame
        n_axes = len(varying) if fitter.method.restriction > 1 else 0

        def estimate(row: int) -> tuple:
            counts = fitted.resample(row).counts
            model, cutoff = fitter.gaussians_of(counts, fitted.labels[row])
            is_lost = ~np.isin(range(n_labels), fitted.labels[row, counts > 0])
            is_lost |= fitted.is_withheld(row, counts, n_labels)
            model.peaks[is_lost] = -np.inf
            model.centres[is_lost] = 0
            return *model, cutoff

        fits: list[tuple] = []
        rows = range(n_kept(len(fitted.labels), n_labels * len(varying) * (1 + n_axes)))
        map_threads(estimate, rows, fitted.problem.n_threads, fits.append)
        centres, axes, precision, peaks, cutoffs = map(np.array, zip(*fits, strict=True))
        return cls(centres, axes, precision, peaks, cutoffs, origin, np.array([scale]), varying)

    @property
    def shape(self) -> tuple[int, int]:
        return self.centres.shape[0], self.centres.shape[1]

    def is_sound(self, n_features: int) -> bool:
        shape = self.shape
        width = len(self.varying)
        is_round = self.precision.all() and self.axes.ndim == 4
        axes = self.axes.shape if is_round else (*shape, width, width)
        shapes = (*shape, width), axes, (shape[0], 1), shape, shape[:1], (n_features,), (1,)
        is_whole = has_shapes(self[:7], shapes) and not np.isnan(self.centres).any()
        return is_whole and is_within(self.varying, 0, n_features)

    def ballots(self, rows: Array, n_threads: int) -> Ballots:
        def labels(part: slice) -> Array:
            framed = (rows[part] - self.origin)[:, self.varying] / self.scale
            scores = concentration.allocate_scores(framed)
            found = np.full((self.shape[0], len(framed)), ABSENT, np.int32)
            for row in np.flatnonzero(np.isfinite(self.cutoffs)).tolist():
                model = concentration.Gaussians(*(field[row] for field in self[:4]))
                concentration.score_rows(model, scores)
                is_kept = scores.best >= self.cutoffs[row] - _SLACK * abs(self.cutoffs[row])
                found[row] = np.where(is_kept, scores.labels, NOISE)[: len(framed)]
            return found

        return Ballots(labels)
