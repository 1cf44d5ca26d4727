"""The result of resampling, from which every analysis starts."""

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._backends.protocol import LabelTable
from gpustab._data.identities import Numbering
from gpustab._data.labels import NOISE, pack_drawn, unpack_drawn
from gpustab._ensemble.foreign_labels import lined_up, read_foreign_labels
from gpustab._ensemble.records import Gaps
from gpustab._ensemble.storage import Stored, read_ensemble, write_ensemble
from gpustab._utils.memory import require_memory
from gpustab._utils.threads import count_threads

Labeller = Callable[[int | None], str | None]
"""Fills in the undrawn items' labels, on so many threads or the fit's. Returns why it could not."""


class Replicates(NamedTuple):
    """A row for each. Only the labels of the items that it drew or was fitted on are sure to be there."""

    labels: np.ndarray
    drawn_bits: np.ndarray
    numbers: np.ndarray


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


class Ensemble:
    """For each of m replicates, a label for each of n items and whether the item was drawn.

    Make one with `fit_ensemble` or `Ensemble.from_labels`.

    Attributes
    ----------
    labels : (m, n) integer array
        -1 is noise. A cluster's number means nothing outside its own replicate. Undrawn items have
        the label that the clusterer predicts, or else that of their nearest drawn item.
    in_bag : (m, n) boolean array
        Whether the item was drawn. Only drawn items count towards pairs.
    reference : (n,) integer array
        The clustering of the full data, numbered from 0.
    cluster_names : (k,) array
        What each reference cluster was called, if you supplied the reference or renamed it.
    item_names : pandas.Index or None
        The row names of a DataFrame.
    settings : dict
        What is needed to repeat the run: seed, clusterer, resampler, backend and version. Also
        ``n_failed_fits``, and ``n_dropped``: the replicates that failed on every retry. Given
        your own reference, ``reference_agreement`` is its adjusted Rand index with the clusterer's fit.
    """

    def __init__(
        self,
        stored: Stored,
        label_undrawn: Labeller | None = None,
        measure_gaps: Callable[["Ensemble"], Gaps | None] | None = None,
    ) -> None:
        self._stored = stored._replace(reference=stored.reference.astype(np.int64))
        self._label_undrawn = label_undrawn
        self._measure_gaps = measure_gaps
        self.cluster_names = stored.cluster_names
        self.item_names = stored.item_names
        self.provenance = stored.provenance
        self.origin = stored.origin
        self.of_one_group = stored.of_one_group
        self.settings = stored.provenance.settings()

    @classmethod
    def from_labels(cls, labels: Any, in_bag: Any = None, reference: Any = None) -> "Ensemble":
        """Wrap clusterings made by any tool.

        Parameters
        ----------
        labels : (m, n) array-like
            A row per replicate. Labels may be numbers or words, and need not match between rows.
            -1 is noise. None, NaN or a mask marks an item that was not drawn. Series with different
            indexes are matched by name, in the order of a Series ``reference`` or else sorted.
        in_bag : (m, n) array-like, optional
            True, or a positive count, where the item was drawn. By default, wherever it has a label.
        reference : (n,) array-like, optional
            The clustering whose cores are sought. By default, a typical replicate.

        Returns
        -------
        Ensemble

        Examples
        --------
        >>> import gpustab as gs
        >>> gs.Ensemble.from_labels([["a", "a", "b"], ["y", "x", None]], reference=[0, 0, 1])
        Ensemble(2 replicates, 3 items, 2 clusters)
        """
        labels = lined_up(labels, reference)
        codes, drawn, reference = read_foreign_labels(labels, in_bag, reference)
        names = labels.columns if isinstance(labels, pd.DataFrame) else None
        arrays = codes, pack_drawn(drawn), reference.labels, np.arange(len(codes))
        return cls(Stored(*arrays, reference.cluster_names, names))

    def save(self, path: str | os.PathLike, *, n_jobs: int | None = -1) -> None:
        """Write one file, which replaces any other only once it is whole.

        If labelling the undrawn items was put off, ``n_jobs`` cores do that first.
        """
        self._finish(count_threads(n_jobs))
        names: dict[str, Any] = {"cluster_names": self.cluster_names, "item_names": self.item_names}
        write_ensemble(
            Path(path), self._stored._replace(**names, gaps=self.gaps, origin=self.origin)
        )

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Ensemble":
        """Return the Ensemble in a file that `save` or the command wrote. Loading never runs code."""
        return cls(read_ensemble(Path(path)))

    def renumbered(
        self, positions: np.ndarray, names: np.ndarray, numbering: Numbering
    ) -> "Ensemble":
        """Return it with each cluster moved to its place in ``positions``, for a fit that follows another."""
        gaps = self.gaps and self.gaps._replace(pairs=np.sort(positions[self.gaps.pairs], axis=1))
        colours = [self.origin.colours[at] for at in positions.argsort() if self.origin.colours]
        stored = self._stored._replace(
            reference=np.append(positions, NOISE)[self.reference],
            cluster_names=names,
            origin=self.origin._replace(colours=colours, numbering=numbering),
            gaps=gaps,
            of_one_group=tuple(positions[list(self.of_one_group)].tolist()),
        )
        return Ensemble(stored, self._label_undrawn)

    @property
    def n_replicates(self) -> int:
        return self._stored.labels.shape[0]

    @property
    def n_items(self) -> int:
        return self._stored.labels.shape[1]

    @property
    def n_clusters(self) -> int:
        return int(self._stored.reference.max()) + 1

    @property
    def labels(self) -> np.ndarray:
        self._finish()
        if fault := self._stored.undrawn_fault:
            raise ValueError(
                f"The undrawn items have no labels, because {fault}. Fit with label_undrawn=True, "
                "or use the drawn items alone, as find_cores and vote(predict=False) do."
            )
        return _read_only(self._stored.labels)

    def _finish(self, n_threads: int | None = None) -> None:
        if self._label_undrawn and (fault := self._label_undrawn(n_threads)):
            self._stored = self._stored._replace(undrawn_fault=fault)
        self._label_undrawn = None

    @property
    def reference(self) -> np.ndarray:
        return _read_only(self._stored.reference)

    @property
    def in_bag(self) -> np.ndarray:
        require_memory(
            self._stored.labels.size, "in_bag, which is stored as bits,", "Use fewer replicates."
        )
        return _read_only(unpack_drawn(self._stored.drawn_bits, self.n_items))

    @property
    def replicates(self) -> Replicates:
        """For the code that makes a model, which draws each resample again from its number."""
        stored = self._stored
        return Replicates(*map(_read_only, (stored.labels, stored.drawn_bits, stored.numbers)))

    @cached_property
    def gaps(self) -> Gaps | None:
        """As the clusterer saw the items. They are measured when they are first needed."""
        found = self._measure_gaps(self) if self._measure_gaps else self._stored.gaps
        self._measure_gaps = None
        return found

    @cached_property
    def table(self) -> LabelTable:
        """The labels as the analyses read them: only those of drawn items count."""
        labels, drawn_bits, _ = self.replicates
        has_noise = any(
            (labels[row, unpack_drawn(drawn_bits[row], self.n_items)] < 0).any()
            for row in np.flatnonzero(labels.min(axis=1) < 0).tolist()
        )
        return LabelTable(labels, drawn_bits, max(int(labels.max()), 0).bit_length(), has_noise)

    def __getstate__(self) -> dict[str, Any]:
        """What was put off holds the data and the user's clusterer, which may not pickle."""
        self._finish()
        finished = {"gaps": self.gaps}
        return {name: part for name, part in vars(self).items() if name != "table"} | finished

    def __repr__(self) -> str:
        return (
            f"Ensemble({self.n_replicates:,} replicates, {self.n_items:,} items, "
            f"{self.n_clusters:,} clusters)"
        )


def check_ensemble(ensemble: Any) -> Ensemble:
    if not isinstance(ensemble, Ensemble):
        raise TypeError(
            f"Expected an Ensemble, got {type(ensemble).__name__}. Make one from data with "
            "fit_ensemble(X, n_clusters), or from labels with Ensemble.from_labels(labels)."
        )
    return ensemble
