"""The result of resampling, from which every analysis starts."""

import os
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpustab._backends.protocol import LabelTable
from gpustab._data.labels import pack_drawn
from gpustab._ensemble.foreign_labels import lined_up, read_foreign_labels
from gpustab._ensemble.storage import Stored, read_ensemble, write_ensemble
from gpustab._utils.memory import require_memory
from gpustab._utils.threads import count_threads

UNDRAWN_FAULT = "undrawn_fault"
"""The setting that says why the undrawn items could not be labelled."""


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
        What each reference cluster was called, if you supplied the reference.
    item_names : pandas.Index or None
        The row names of a DataFrame.
    settings : dict
        What is needed to repeat the run: seed, clusterer, resampler, backend and version. Also
        ``n_failed_fits``, and ``n_dropped``: the replicates that failed on every retry. Given
        your own reference, ``reference_agreement`` is its adjusted Rand index with the clusterer's fit.
    """

    def __init__(
        self,
        *,
        _labels: np.ndarray,
        _drawn_bits: np.ndarray,
        _reference: np.ndarray,
        _cluster_names: np.ndarray | None = None,
        _item_names: pd.Index | None = None,
        _settings: Mapping[str, Any] | None = None,
        _numbers: np.ndarray | None = None,
        _source: Mapping[str, Any] | None = None,
    ) -> None:
        self._source = dict(_source or {})
        # Each row's replicate number, which skips the dropped ones.
        self._numbers = np.arange(len(_labels)) if _numbers is None else _numbers
        self._labeller: Callable[[Ensemble], None] | None = None
        self._labels = _labels
        self._drawn_bits = _drawn_bits
        self._reference = _reference.astype(np.int64)
        self.cluster_names = (
            np.arange(self.n_clusters) if _cluster_names is None else _cluster_names
        )
        self.item_names = _item_names
        self.settings = dict(_settings or {})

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

        Examples
        --------
        >>> import gpustab as gs
        >>> gs.Ensemble.from_labels([["a", "a", "b"], ["y", "x", None]], reference=[0, 0, 1])
        Ensemble(2 replicates, 3 items, 2 clusters)
        """
        labels = lined_up(labels, reference)
        codes, drawn, reference, cluster_names = read_foreign_labels(labels, in_bag, reference)
        return cls(
            _labels=codes,
            _drawn_bits=pack_drawn(drawn),
            _reference=reference,
            _cluster_names=cluster_names,
            _item_names=labels.columns if isinstance(labels, pd.DataFrame) else None,
        )

    def save(self, path: str | os.PathLike, *, n_jobs: int | None = -1) -> None:
        """Write one file, which replaces any other only once it is whole.

        Undrawn items are labelled first, if that was put off. ``n_jobs`` cores compress the file.
        """
        n_threads = count_threads(n_jobs)
        parts = self._finished_labels(), self._drawn_bits, self._reference, self._numbers
        stored = Stored(*parts, self.cluster_names, self.item_names, self.settings, self._source)
        write_ensemble(Path(path), stored)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Ensemble":
        """Read a file that `save` or the command wrote. Loading never runs code."""
        stored = read_ensemble(Path(path))
        return cls(**{f"_{name}": part for name, part in stored._asdict().items()})

    @property
    def n_replicates(self) -> int:
        return self._labels.shape[0]

    @property
    def n_items(self) -> int:
        return self._labels.shape[1]

    @property
    def n_clusters(self) -> int:
        return int(self._reference.max()) + 1

    @property
    def labels(self) -> np.ndarray:
        labels = self._finished_labels()
        if fault := self.settings.get(UNDRAWN_FAULT):
            raise ValueError(
                f"The undrawn items have no labels, because {fault}. Fit with label_undrawn=True, "
                "or use the drawn items alone, as find_cores and vote(predict=False) do."
            )
        return labels

    def _finished_labels(self) -> np.ndarray:
        if self._labeller is not None:
            self._labeller(self)
            self._labeller = None
        return _read_only(self._labels)

    @property
    def reference(self) -> np.ndarray:
        return _read_only(self._reference)

    @property
    def in_bag(self) -> np.ndarray:
        require_memory(
            self._labels.size, "in_bag, which is stored as bits,", "Use fewer replicates."
        )
        return _read_only(self._drawn(slice(None)))

    def _drawn(self, replicates: int | slice) -> np.ndarray:
        bits = self._drawn_bits[replicates]
        return np.unpackbits(bits, axis=-1, count=self.n_items, bitorder="little").view(bool)

    @cached_property
    def _label_format(self) -> tuple[int, bool]:
        lowest = self._labels.min(axis=1)
        has_noise = any(
            (self._labels[replicate, self._drawn(replicate)] < 0).any()
            for replicate in np.flatnonzero(lowest < 0).tolist()
        )
        return max(int(self._labels.max()), 0).bit_length(), has_noise

    @property
    def _table(self) -> LabelTable:
        return LabelTable(
            _read_only(self._labels), _read_only(self._drawn_bits), *self._label_format
        )

    def __getstate__(self) -> dict[str, Any]:
        # The labeller holds the data and the user's clusterer, which may not pickle.
        return {**self.__dict__, "_labels": self._finished_labels(), "_labeller": None}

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
