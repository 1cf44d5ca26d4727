"""tclust replicates, as their weighted Gaussians and the score under which they trim."""

from typing import NamedTuple

import numpy as np

from gpustab._clusterers.tclust import concentration
from gpustab._clusterers.tclust.method import TClust
from gpustab._data.labels import NOISE
from gpustab._ensemble.ensemble import Replicates
from gpustab._fitting.job import Job
from gpustab._fitting.resamples import redrawn
from gpustab._model.voters import ABSENT, Ballots, lone_labels, n_kept
from gpustab._utils.threads import map_threads

Array = np.ndarray

# The lowest kept row scores the cutoff itself, and must not be lost to rounding.
_SLACK = 1e-9


class Gaussians(NamedTuple):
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
    def of(
        cls, method: TClust, job: Job, X: Array, replicates: Replicates, keeps_lone: bool
    ) -> "Gaussians":
        fitter, fits = method.prepare(job.problem), list[tuple]()
        n_features = len(fitter.frame.varying)
        n_values = method.n_clusters * n_features * (1 + n_features * (method.restriction > 1))

        def estimate(row: int) -> tuple:
            labels, bits, number = (own[row] for own in replicates)
            counts = redrawn(job, X, int(number), bits).counts
            model, cutoff = fitter.gaussians_of(counts, labels)
            is_lost = ~np.isin(range(method.n_clusters), labels[counts > 0])
            is_lost |= lone_labels(labels, counts, method.n_clusters) & (not keeps_lone)
            model.peaks[is_lost], model.centres[is_lost] = -np.inf, 0
            return *model, cutoff

        rows = range(n_kept(len(replicates.labels), n_values))
        map_threads(estimate, rows, job.problem.n_threads, fits.append)
        centres, axes, precision, peaks, cutoffs = map(np.array, zip(*fits, strict=True))
        origin, scale, varying = fitter.frame
        return cls(centres, axes, precision, peaks, cutoffs, origin, np.array([scale]), varying)

    @property
    def n_replicates(self) -> int:
        return len(self.centres)

    @property
    def n_labels(self) -> int:
        return self.centres.shape[1]

    def ballots(self, rows: Array, n_threads: int) -> Ballots:
        def labels(part: slice) -> Array:
            own = (rows[part] - self.origin)[:, self.varying] / self.scale
            scores = concentration.allocate_scores(own)
            found = np.full((self.n_replicates, len(own)), ABSENT, np.int32)
            for row in np.flatnonzero(np.isfinite(self.cutoffs)).tolist():
                model = concentration.Gaussians(*(field[row] for field in self[:4]))
                concentration.score_rows(model, scores)
                is_kept = scores.best >= self.cutoffs[row] - _SLACK * abs(self.cutoffs[row])
                found[row] = np.where(is_kept, scores.labels, NOISE)[: len(own)]
            return found

        return Ballots(labels)
