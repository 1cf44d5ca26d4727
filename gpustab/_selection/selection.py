"""The result of `select` and `select_k`."""

import html
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gpustab._backends import backend_at_hand
from gpustab._cores.cores import Cores, find_cores
from gpustab._data.labels import unpack_drawn
from gpustab._ensemble.ensemble import Ensemble
from gpustab._explaining.consensus import cdf_areas, consensus_cdf
from gpustab._fitting.options import Execution
from gpustab._scores.verdicts import HOLDS
from gpustab._selection.candidates import Key
from gpustab._selection.evidence import LIKE_NOISE, ONE_CLOUD
from gpustab._selection.null_test import LEVEL
from gpustab._utils.errors import warn


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection:
    """What `select` and `select_k` return. Candidates go by their names, which for `select_k` are the k.

    Attributes
    ----------
    best : str, int or None
        The answer of the default rule, or of the first criterion that you named. It is None if there
        is no evidence of clusters, or no candidate holds.
    best_k : int
        Its number of clusters, or 1.
    reason : str or None
        Why the default rule gave that answer.
    coarser, finer : str, int or None
        Another level of structure that the default rule found, with fewer or more clusters.
    coarser_k, finer_k : int or None
        Their numbers of clusters.
    evidence : DataFrame or None
        What the default rule weighed: the mean Jaccard index of the least stable cluster, and
        how many pairs of neighbours are separate, undecided and continuous.
    scores, standard_errors : DataFrame
        A row per candidate, and a column per criterion. An error is NaN where a score is not a mean.
    replicate_scores : dict of DataFrame
        For each criterion that is a mean, its terms: a row per candidate, padded with NaN.
    choices, runners_up : dict
        Each criterion's choice, and its best-scoring other candidate. Ties go to more clusters.
    p_value : float or None
        From the null test, if it ran and enough of its fits succeeded.
    ensembles : dict of Ensemble
        Empty if no criterion needed resamples.
    left_out : dict
        For each candidate that could not be fitted, why.
    settings : dict
    """

    best: Key
    reason: str | None
    coarser: Key
    finer: Key
    evidence: pd.DataFrame | None
    scores: pd.DataFrame
    standard_errors: pd.DataFrame
    replicate_scores: dict[str, pd.DataFrame]
    choices: dict[str, Key]
    runners_up: dict[str, Key]
    p_value: float | None
    ensembles: dict[Key, Ensemble]
    left_out: dict[Key, str]
    settings: dict[str, Any]
    _n_clusters: dict[Key, int]
    _execution: Execution
    _cores: dict[Key, Cores]
    """Those that have been found, by the default link rule."""

    @property
    def best_k(self) -> int:
        return self._n_clusters.get(self.best, 1)

    @property
    def coarser_k(self) -> int | None:
        return self._n_clusters.get(self.coarser)

    @property
    def finer_k(self) -> int | None:
        return self._n_clusters.get(self.finer)

    @property
    def runner_up(self) -> Key:
        """The candidate, other than ``best``, that the first criterion likes best."""
        name = self.scores.columns[0]
        is_overruled = self.reason is not None and self.choices[name] != self.best
        return self.choices[name] if is_overruled else self.runners_up[name]

    @property
    def _shown(self) -> Key:
        """Where there is no evidence of clusters, the best cut is still worth a look."""
        choice = self.choices[self.scores.columns[0]] if self.best is None else self.best
        return choice if choice in self._n_clusters else None

    @property
    def _is_of_k(self) -> bool:
        return self.scores.index.name == "k"

    def _called(self, key: Key) -> str:
        return f"k = {key}" if self._is_of_k else str(key)

    def cores(self, k: Key = None, *, alpha: float = 0.1, confidence: float | None = None) -> Cores:
        """The cores of ``best``, or of the candidate ``k``, with no refit.

        If ``best`` is None, they are those of the most stable cut, with a warning. ``alpha`` is
        independent of the one that was given for "weak_fraction".
        """
        if k is None and (k := self._shown) != self.best and k in self.ensembles:
            warn(f"{self._denial}. These are the cores of the best cut, {'k=' * self._is_of_k}{k}.")
        if k not in self.ensembles:
            asked = f"k={k or 1}" if self._is_of_k else repr(k)
            raise ValueError(
                f"No resamples were clustered for {asked}, only for {list(self.ensembles)}. "
                "Name one of those, or call fit_ensemble."
            )
        known = self._cores if (alpha, confidence) == (0.1, None) else {}
        if k not in known:
            run = self._execution
            options: dict[str, Any] = {
                "backend": backend_at_hand(run.backend),
                "n_jobs": run.n_jobs,
                "progress": run.progress,
            }
            known[k] = find_cores(self.ensembles[k], alpha, confidence, **options)
        return known[k]

    def summary(self) -> pd.DataFrame:
        """A row per candidate. The first call finds the cores of them all.

        ``n_clusters`` is that of all the data, and nine replicates in ten have from ``fewest`` to ``most``.
        ``n_holding`` counts the clusters whose verdict is "holds"; it is 0 if the default rule found
        that the data have no clusters. Each criterion has its standard error.
        """
        rows = {key: self._figures(key) for key in self.ensembles}
        table = pd.DataFrame(list(rows.values()), self.scores.index[: len(rows)]).reindex(
            self.scores.index
        )
        for name in self.scores:
            table[name], table[f"{name}_se"] = self.scores[name], self.standard_errors[name]
        return table

    def delta_area(self) -> pd.DataFrame:
        """A row per candidate: the ``area`` under its `consensus_cdf`, and ``delta_area``.

        That is the rise from the candidate with the next fewer clusters, as a share of that one's
        area. For the first, it is the area itself.
        """
        return cdf_areas(self._cdfs).rename_axis(self.scores.index.name)

    @cached_property
    def _cdfs(self) -> dict[Any, pd.Series]:
        n_jobs = self._execution.n_jobs
        return {key: consensus_cdf(own, n_jobs=n_jobs) for key, own in self._by_size.items()}

    @property
    def _by_size(self) -> dict[Any, Ensemble]:
        if not self.ensembles:
            raise ValueError(
                "These criteria clustered no resamples, and this needs them. Add one of stability."
            )
        return dict(sorted(self.ensembles.items(), key=lambda item: item[1].n_clusters))

    def _figures(self, key: Key) -> dict[str, Any]:
        cores, table = self.cores(key), self.ensembles[key].table
        drawn = (
            own[unpack_drawn(bits, len(own))]
            for own, bits in zip(table.labels, table.drawn_bits, strict=True)
        )
        counts = [np.count_nonzero(np.bincount(own[own >= 0])) for own in drawn]
        fewest, most = np.quantile(counts, [0.05, 0.95], method="nearest").tolist()
        return {
            "n_clusters": len(cores.exact),
            "fewest": fewest,
            "most": most,
            "n_holding": 0
            if self.reason in (LIKE_NOISE, ONE_CLOUD)
            else cores.verdicts.count(HOLDS),
            "weak_fraction": cores.weak_fraction,
        }

    @property
    def _is_significant(self) -> bool:
        return self.p_value is not None and self.p_value <= LEVEL

    @property
    def _may_want_smaller_k(self) -> bool:
        """Whether a criterion rejects every candidate, but smaller ones were not tried."""
        return self._shown is None and self.p_value is None and min(self._n_clusters.values()) > 2

    @property
    def _denial(self) -> str:
        return "There is no evidence of clusters" if self._is_of_k else "No candidate holds"

    def _headline(self) -> str:
        left_out = "k = " * self._is_of_k + ", ".join(map(str, self.left_out))
        return f"{self._answer()}." + f" {left_out} could not be fitted." * bool(self.left_out)

    def _answer(self) -> str:
        criterion, is_of_k = self.scores.columns[0], self._is_of_k
        if self._may_want_smaller_k:
            return f"No candidate suits {criterion}, so best k = 1; try from k = 2"
        test = "" if self.p_value is None else f" (p = {self.p_value:.3g} against unclustered data)"
        if self.best is None and self.reason is not None:
            cut = f". The most stable cut is at {self._called(self._shown)}" * (
                self._shown is not None
            )
            return f"{self._denial}{', so best k = 1' * is_of_k}: {self.reason}{test}{cut}"
        if self.best is None and not self._is_significant:
            return f"There is no evidence of clusters{test}: best k = 1"
        best = f"Best k = {self.best_k}"
        if not is_of_k and self.best is not None:
            best = f"Best is {self.best} ({self.best_k} clusters)"
        if self.reason is not None:
            return ". ".join([f"{best}: {self.reason}{test}", *self._other_levels])
        second = "" if self.runner_up is None else f", then {self.runner_up}"
        return f"{best} by {criterion}{second}{test}"

    @property
    def _other_levels(self) -> list[str]:
        levels = {
            "There is also a coarser structure, at {}": self.coarser,
            "A finer structure, at {}, is stable too, but its gaps are less clear": self.finer,
        }
        return [text.format(self._called(key)) for text, key in levels.items() if key is not None]

    def _table(self) -> pd.DataFrame:
        if not self._is_of_k:
            return self.summary()
        return self.scores if self.evidence is None else self.scores.join(self.evidence)

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self._table().round(3).to_string()}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._headline())}</p>{self._table().round(3).to_html()}"
