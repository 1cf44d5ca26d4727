"""How far the clusters go with what else is known of the items."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gpustab._cores.cores import Cores
from gpustab._data.annotations import joined_to, matched_in_words
from gpustab._data.contingency import contingency
from gpustab._data.labels import encode_classes
from gpustab._data.numbers import hashable
from gpustab._data.origin import Origin
from gpustab._utils.checks import check_result

Array = np.ndarray

COLUMNS = ["annotation", "effect", "p_value", "n_items", "test", "table"]
_FEWEST_IN_LEVEL = 5
_FEWEST_EXPECTED = 5
_MAX_LEVELS = 200
_MAX_SHUFFLED_CELLS = 20_000
_MAX_SHUFFLED_GROUPS = 2000
_N_SHUFFLES = 9999
_SHUFFLED_VALUES = 2 * 10**7
_RARE = "(rare)"


def associations(cores: Cores, annotations: Any, *, groups: Any = None) -> pd.DataFrame:
    """Rank what else is known of the items by how closely it goes with their clusters.

    Parameters
    ----------
    cores : Cores
        All items of a cluster count, whether they are core or weak. Noise does not.
    annotations : DataFrame, Series or AnnData
        Joined to the items by its index. Items that it lacks, and missing values, are left out.
    groups : (n,) array-like or str, optional
        The tests then count groups, and not items. By default, those of the fit. It may name a column.

    Returns
    -------
    DataFrame
        A row per ``annotation``, with the strongest first. ``effect`` runs from 0 to 1: it is Cramér's V for
        categories, and the correlation ratio of the ranks for numbers, both less what chance gives.
        ``p_value`` is corrected for the number of annotations, by Holm's method. It is NaN for one that was
        itself clustered. ``n_items`` have a value, and ``test`` says which ran. ``table`` is the cross table,
        or for numbers each cluster's quartiles.

    Examples
    --------
    >>> import gpustab as gs
    >>> import pandas as pd
    >>> cores = gs.find_cores(gs.Ensemble.from_labels(50 * [10 * [0] + 10 * [1]]))
    >>> known = pd.DataFrame({"sex": 10 * ["f", "m"], "grade": 10 * ["low"] + 10 * ["high"]})
    >>> gs.associations(cores, known)[["annotation", "effect"]].round(2).values.tolist()
    [['grade', 1.0], ['sex', 0.0]]
    """
    check_result(cores, Cores, "find_cores")
    fit = cores.ensemble
    frame, places = joined_to(fit, len(cores.labels), annotations)
    origin = fit.origin
    if isinstance(groups, str):
        if groups not in frame:
            raise ValueError(f"groups: the annotations have no column {groups!r}.")
        origin = origin._replace(groups=pd.factorize(frame.pop(groups))[0])
    elif groups is not None:
        groups = origin.of_items("groups", groups, fit.item_names)
        origin = origin._replace(groups=encode_classes("groups", groups, len(cores.labels)))
    table = associations_of(cores.reference, fit.cluster_names, frame, origin)
    table.attrs["matched"] = matched_in_words(places)
    return table


def associations_of(
    clusters: Array, names: Any, frame: pd.DataFrame, origin: Origin
) -> pd.DataFrame:
    # A category that was encoded is named "column=level".
    clustered = {*origin.feature_names, *(name.partition("=")[0] for name in origin.feature_names)}
    rows = []
    for name, column in frame.infer_objects().items():
        is_known = (clusters >= 0) & column.notna().to_numpy()
        is_known &= origin.groups is None or origin.groups >= 0
        pair = _Pair.of(clusters[is_known], column[is_known])
        test, p_value = "none: it was clustered", np.nan
        if np.isnan(effect := pair.effect()):
            test = "none: too few values repeat or differ"
        elif str(name) not in clustered:
            test, p_value = (
                pair.test()
                if origin.groups is None
                else pair.test_of_groups(origin.groups[is_known])
            )
        rows.append((name, effect, p_value, int(is_known.sum()), test, pair.table(names)))
    table = pd.DataFrame(rows, columns=COLUMNS).astype({"effect": float, "p_value": float})
    rising = table["p_value"].dropna().sort_values()
    table["p_value"] = (rising * np.arange(len(rising), 0, -1)).cummax().clip(upper=1)
    return table.sort_values("effect", ascending=False, kind="stable", ignore_index=True)


class _Pair:
    """The clusters of some items, and their values: numbers, or the codes of ``levels``."""

    def __init__(self, clusters: Array, values: Array, levels: list[Any] | None) -> None:
        self.present, self.clusters = np.unique(clusters, return_inverse=True)
        self.values = values
        self.levels = levels

    @classmethod
    def of(cls, clusters: Array, column: pd.Series) -> "_Pair":
        if column.dtype.kind in "iufmM" and column.nunique() > _FEWEST_IN_LEVEL * 2:
            measured = column.rank() if column.dtype.kind in "mM" else column
            return cls(clusters, measured.to_numpy(float), None)
        codes, levels = pd.factorize(hashable(column))
        sizes = np.bincount(codes, minlength=len(levels))
        # A few rare levels can stay. Many, as of dates or ids, would match any clusters.
        least = _FEWEST_IN_LEVEL if len(levels) > _FEWEST_IN_LEVEL * 2 else 1
        common = np.argsort(-sizes, kind="stable")[
            : min(_MAX_LEVELS, np.count_nonzero(sizes >= least))
        ]
        numbers = np.full(len(levels), len(common))
        numbers[common] = np.arange(len(common))
        return cls(
            clusters, numbers[codes], [*levels[common], _RARE][: min(len(levels), len(common) + 1)]
        )

    @cached_property
    def _counts(self) -> Array:
        shape = len(self.present), len(self.levels or ())
        return contingency(self.clusters, self.values, shape)[1:, 1:]

    def _is_trivial(self) -> bool:
        return (
            not 1 < len(self.present) < len(self.values) or self.values.min() == self.values.max()
        )

    @cached_property
    def _kruskal(self) -> Any:
        from scipy.stats import kruskal

        order = np.argsort(self.clusters, kind="stable")
        return kruskal(*np.split(self.values[order], np.bincount(self.clusters).cumsum()[:-1]))

    def effect(self) -> float:
        if self._is_trivial():
            return np.nan
        n, k = len(self.values), len(self.present)
        if self.levels is None:
            return float(np.sqrt(np.clip((self._kruskal.statistic - k + 1) / (n - k), 0, 1)))
        # Bergsma's (2013) correction.
        sides = np.array(self._counts.shape) - 1
        excess = _chi_square(self._counts) / n - sides.prod() / (n - 1)
        room = (sides - np.square(sides) / (n - 1)).min()
        return float(np.sqrt(np.clip(excess / room, 0, 1))) if room > 0 else np.nan

    def test(self) -> tuple[str, float]:
        from scipy.stats import chi2_contingency, random_table

        if self._is_trivial():
            return "none: too few groups differ", np.nan
        if self.levels is None:
            return "Kruskal-Wallis", float(self._kruskal.pvalue)
        counts = self._counts[:, self._counts.any(axis=0)]
        result = chi2_contingency(counts, correction=False)
        if result.expected_freq.min() >= _FEWEST_EXPECTED or counts.size > _MAX_SHUFFLED_CELLS:
            return "chi-square", float(result.pvalue)
        n_tables = min(_N_SHUFFLES, _SHUFFLED_VALUES // counts.size)
        tables = random_table(counts.sum(axis=1), counts.sum(axis=0), seed=0).rvs(n_tables)
        n_as_large = np.count_nonzero(_chi_square(tables) >= result.statistic * (1 - 1e-9))
        return "chi-square, by shuffling", (n_as_large + 1) / (n_tables + 1)

    def test_of_groups(self, groups: Array) -> tuple[str, float]:
        """Of a group's own trait, by its items' shares of the clusters. Otherwise by one item of each."""
        from scipy.stats import permutation_test, rankdata

        shuffled = np.random.default_rng(0).permutation(len(groups))
        _, firsts = np.unique(groups[shuffled], return_index=True)
        picked, groups = shuffled[firsts], np.unique(groups, return_inverse=True)[1]
        values = self.values[picked]
        if not 1 < len(picked) <= _MAX_SHUFFLED_GROUPS or (values[groups] != self.values).any():
            test, p_value = _Pair(self.clusters[picked], values, self.levels).test()
            return f"{test}, on one item of each group", p_value
        counts = contingency(groups, self.clusters, (len(picked), len(self.present)))[1:, 1:]
        shares = counts / counts.sum(axis=1, keepdims=True)
        traits = (
            rankdata(values)[:, None] if self.levels is None else np.eye(len(self.levels))[values]
        )
        traits = (traits - traits.mean(axis=0)) / np.sqrt(traits.sum(axis=0))
        result = permutation_test(
            (np.arange(len(picked)),),
            lambda order: np.square(traits[order].T @ shares).sum(),
            permutation_type="pairings",
            alternative="greater",
            n_resamples=int(
                np.clip(1e3 * _SHUFFLED_VALUES / (traits.size * shares.shape[1]), 999, _N_SHUFFLES)
            ),
            random_state=0,
        )
        return "shuffling the groups", float(result.pvalue)

    def table(self, names: Any) -> pd.DataFrame:
        index = pd.Index(np.asarray(names)[self.present], name="cluster")
        if self.levels is not None:
            return pd.DataFrame(self._counts, index, self.levels)
        quartiles = (
            pd.Series(self.values).groupby(self.clusters).quantile(np.array([0.25, 0.5, 0.75]))
        )
        return pd.DataFrame(quartiles.to_numpy().reshape(-1, 3), index, ["25%", "median", "75%"])


def _chi_square(counts: Array) -> Array:
    """Of one table, or of several with the same margins."""
    first = counts.reshape(-1, *counts.shape[-2:])[0]
    expected = np.outer(first.sum(axis=1), first.sum(axis=0) / first.sum())
    return (np.square(counts - expected) / expected).sum(axis=(-2, -1))
