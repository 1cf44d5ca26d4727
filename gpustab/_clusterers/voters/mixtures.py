"""Gaussian mixtures, as their parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpustab._clusterers.voters.protocol import ABSENT, N_REFITS, Ballots, Fitted, has_shapes
from gpustab._utils.memory import require_memory

Array = np.ndarray


class Mixtures(NamedTuple):
    """A row for each replicate, and in it one for each label."""

    means: Array
    factors: Array
    """They whiten a row's offset from the mean: a matrix, or a number for each feature."""
    peaks: Array
    """The logarithm of the weighted density at the mean. Minus infinity for a label that is not there."""

    @classmethod
    def of(cls, fit: Callable[..., Any], is_diagonal: bool, fitted: Fitted) -> "Mixtures":
        """Labels do not show the parameters, so ``fit`` fits the first replicates again."""
        shape = min(len(fitted.labels), N_REFITS), int(fitted.labels.max()) + 1
        axes = fitted.problem.X.shape[1:] * (1 if is_diagonal else 2)
        require_memory(
            16 * int(np.prod([*shape, *axes], dtype=object)),
            f"The covariances of {shape[0]} mixtures",
            'Reduce the features by PCA, or take the covariance "diag".',
        )
        mixtures = cls(
            np.zeros((*shape, axes[0])), np.zeros((*shape, *axes)), np.full(shape, -np.inf)
        )
        for row, (_, numbers, (means, factors, peaks)) in enumerate(fitted.refit(fit, shape[0])):
            counts, _, _, features = fitted.resample(row)
            is_withheld = fitted.is_withheld(row, counts, shape[1])
            for component, label in enumerate(numbers[:-1].tolist()):
                if label >= 0 and not is_withheld[label]:
                    mixtures.means[row, label, features] = means[component]
                    mixtures.factors[row, label][np.ix_(*[features] * len(axes))] = factors[
                        component
                    ]
                    mixtures.peaks[row, label] = peaks[component]
        return mixtures

    @property
    def shape(self) -> tuple[int, int]:
        return self.peaks.shape[0], self.peaks.shape[1]

    def is_sound(self, n_features: int) -> bool:
        means = (*self.shape, n_features)
        factors = means if self.factors.ndim == 3 else (*means, n_features)
        return has_shapes(self, [means, factors, self.shape])

    def ballots(self, rows: Array, n_threads: int) -> Ballots:
        def labels(part: slice) -> Array:
            found = np.empty((self.shape[0], len(rows[part])), np.int32)
            for row, (means, factors, peaks) in enumerate(zip(*self, strict=True)):
                with np.errstate(over="ignore", invalid="ignore"):  # A wild row gets no vote.
                    offsets = rows[part] - means[:, None]
                    offsets = offsets * factors[:, None] if factors.ndim == 2 else offsets @ factors
                    scores = peaks[:, None] - np.square(offsets).sum(axis=2) / 2
                found[row] = np.where(scores.max(axis=0) > -np.inf, scores.argmax(axis=0), ABSENT)
            return found

        return Ballots(labels)


def parameters_of(mixture: Any) -> tuple[Array, Array, Array]:
    """Of one that scikit-learn fitted, with or without priors."""
    means, factors = mixture.means_, mixture.precisions_cholesky_
    if mixture.covariance_type == "tied":
        factors = np.broadcast_to(factors, (len(means), *factors.shape))
    with np.errstate(divide="ignore"):
        peaks = mixture.score_samples(means) + np.log(mixture.predict_proba(means).diagonal())
    return means, factors, peaks
