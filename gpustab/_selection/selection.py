"""The result of `select_k`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from gpustab._cores.cores import Cores, find_cores
from gpustab._ensemble.ensemble import Ensemble
from gpustab._selection.null_test import LEVEL
from gpustab._utils.errors import warn


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection:
    """What `select_k` returns.

    Attributes
    ----------
    best_k : int
        The answer of the default rule, or of the first criterion that you named. It is 1 if there
        is no evidence of clusters.
    reason : str or None
        Why the default rule gave that answer.
    coarser_k, finer_k : int or None
        Another level of structure that the default rule found, with fewer or more clusters.
    evidence : DataFrame or None
        What the default rule weighed for each k: the mean Jaccard index of the least stable cluster,
        and how many pairs of neighbours are separate, undecided and continuous.
    scores, standard_errors : DataFrame
        Indexed by k, with a column per criterion. An error is NaN where a score is not a mean.
    replicate_scores : dict of DataFrame
        For each criterion that is a mean, its terms: a row per k, padded with NaN if some were left out.
    choices, runners_up : dict
        Each criterion's k, and its best-scoring other candidate. Ties go to the larger k.
    p_value : float or None
        From the null test, if it ran and enough of its fits succeeded.
    ensembles : dict of Ensemble
        By k. Empty if no criterion needed resamples.
    left_out : dict
        For each candidate that could not be fitted, why.
    settings : dict
    """

    best_k: int
    reason: str | None
    coarser_k: int | None
    finer_k: int | None
    evidence: pd.DataFrame | None
    scores: pd.DataFrame
    standard_errors: pd.DataFrame
    replicate_scores: dict[str, pd.DataFrame]
    choices: dict[str, int | None]
    runners_up: dict[str, int | None]
    p_value: float | None
    ensembles: dict[int, Ensemble]
    left_out: dict[int, str]
    settings: dict[str, Any]

    @property
    def runner_up(self) -> int | None:
        """The candidate, other than ``best_k``, that the first criterion likes best."""
        name = self.scores.columns[0]
        is_overruled = self.reason is not None and self.choices[name] != self.best_k
        return self.choices[name] if is_overruled else self.runners_up[name]

    @property
    def _shown_k(self) -> int:
        """Where there is no evidence of clusters, the best cut is still worth a look."""
        return self.best_k if self.best_k > 1 else self.choices[self.scores.columns[0]] or 1

    def cores(
        self, k: int | None = None, *, alpha: float = 0.1, confidence: float | None = None
    ) -> Cores:
        """The cores for ``best_k`` or another candidate, with no refit.

        If ``best_k`` is 1, they are those of the most stable cut, with a warning. ``alpha`` is
        independent of the one that `select_k` had for "weak_fraction".
        """
        if k is None and (k := self._shown_k) != self.best_k and k in self.ensembles:
            warn(f"There is no evidence of clusters. These are the cores of the best cut, k={k}.")
        if k not in self.ensembles:
            raise ValueError(
                f"No resamples were clustered for k={k}, only for {list(self.ensembles)}. "
                "Name one of those, or call fit_ensemble."
            )
        return find_cores(self.ensembles[k], alpha, confidence)

    @property
    def _is_significant(self) -> bool:
        return self.p_value is not None and self.p_value <= LEVEL

    @property
    def _may_want_smaller_k(self) -> bool:
        """Whether a criterion rejects every candidate, but smaller ones were not tried."""
        return self._shown_k == 1 and self.p_value is None and self.scores.index[0] > 2

    def _headline(self) -> str:
        left_out = ", ".join(map(str, self.left_out))
        return f"{self._answer()}." + f" k = {left_out} could not be fitted." * bool(left_out)

    def _answer(self) -> str:
        if self._may_want_smaller_k:
            return f"No candidate suits {self.scores.columns[0]}, so best k = 1; try from k = 2"
        test = "" if self.p_value is None else f" (p = {self.p_value:.3g} against unclustered data)"
        if self.reason is not None:
            return self._answer_of_rule(test)
        if self.best_k == 1 and not self._is_significant:
            return f"There is no evidence of clusters{test}: best k = 1"
        second = "" if self.runner_up is None else f", then {self.runner_up}"
        return f"Best k = {self.best_k} by {self.scores.columns[0]}{second}{test}"

    def _answer_of_rule(self, test: str) -> str:
        if self.best_k == 1:
            return (
                f"There is no evidence of clusters, so best k = 1: {self.reason}{test}. "
                f"The most stable cut is at k = {self._shown_k}"
            )
        return ". ".join([f"Best k = {self.best_k}: {self.reason}{test}", *self._other_levels])

    @property
    def _other_levels(self) -> list[str]:
        levels = {
            "There is also a coarser structure, at k = {}": self.coarser_k,
            "A finer structure, at k = {}, is stable too, but its gaps are less clear": self.finer_k,
        }
        return [text.format(k) for text, k in levels.items() if k is not None]

    def _table(self) -> pd.DataFrame:
        return self.scores if self.evidence is None else self.scores.join(self.evidence)

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self._table().round(3).to_string()}"

    def _repr_html_(self) -> str:
        return f"<p>{self._headline()}</p>{self._table().round(3).to_html()}"
