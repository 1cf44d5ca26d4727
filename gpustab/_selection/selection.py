"""The result of `select` and `select_k`."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gpustab._backends import backend_at_hand
from gpustab._comparing.fates import jaccard_of
from gpustab._comparing.many import agreement_of
from gpustab._cores.cores import Cores, find_cores
from gpustab._data.contingency import contingency
from gpustab._data.labels import unpack_drawn
from gpustab._data.origin import Origin
from gpustab._ensemble.ensemble import Ensemble
from gpustab._ensemble.records import Provenance
from gpustab._explaining.consensus import cdf_areas, consensus_cdf
from gpustab._fitting.options import Execution
from gpustab._scores.findings import Findings, Shown
from gpustab._scores.verdicts import HOLDS
from gpustab._selection.candidates import Name
from gpustab._selection.findings import called, denial, findings_of_selection, reason_of
from gpustab._selection.structure.mixing import CLUSTERS
from gpustab._utils.errors import StabilityWarning, warn


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection(Shown):
    """What `select` and `select_k` return. Candidates go by their names, which for `select_k` are the k.

    Attributes
    ----------
    segments : str, int or None
        The best reproducible candidate, or the choice of the first criterion that you named.
    structure : str or None
        What the data have: "clusters", "one cloud", or "too few items to tell". None if it was not asked.
    best : str, int or None
        It is ``segments``, unless there is no evidence of clusters, and then None.
    best_k : int
        Its number of clusters, or 1.
    reason : str or None
        Why the default rule gave that answer.
    coarser, finer : str, int or None
        Another level of structure that the default rule found, with fewer or more clusters.
    coarser_k, finer_k : int or None
        Their numbers of clusters.
    evidence : DataFrame or None
        What the default rule weighed: its score, the mean Jaccard index of the least stable cluster,
        and how many pairs of neighbours are separate, undecided and continuous.
    ari : Series or None
        Each candidate's adjusted Rand index with the known classes ``y``.
    candidates : dict
        Each one's clusterer, those that the default rule added included.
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

    best: Name
    segments: Name
    structure: str | None
    coarser: Name
    finer: Name
    evidence: pd.DataFrame | None
    ari: pd.Series | None
    scores: pd.DataFrame
    standard_errors: pd.DataFrame
    replicate_scores: dict[str, pd.DataFrame]
    choices: dict[str, Name]
    runners_up: dict[str, Name]
    p_value: float | None
    ensembles: dict[Name, Ensemble]
    left_out: dict[Name, str]
    null_test: bool | None
    n_replicates: int
    provenance: Provenance
    origin: Origin
    candidates: dict[Name, Any]
    n_clusters: dict[Name, int]
    execution: Execution
    found_cores: dict[Name, Cores] = field(default_factory=dict)
    """Those that have been found, by the default link rule."""

    @property
    def settings(self) -> dict[str, Any]:
        return self.provenance.settings() | {"n_replicates": self.n_replicates}

    @property
    def reason(self) -> str | None:
        return reason_of(self)

    @property
    def best_k(self) -> int:
        return self.n_clusters.get(self.best, 1)

    @property
    def coarser_k(self) -> int | None:
        return self.n_clusters.get(self.coarser)

    @property
    def finer_k(self) -> int | None:
        return self.n_clusters.get(self.finer)

    @property
    def runner_up(self) -> Name:
        """The candidate, other than ``best``, that the first criterion likes best."""
        if self.evidence is None:
            return self.runners_up[self.scores.columns[0]]
        scores = self.evidence["score"].dropna().to_dict()
        scores.pop(self.best, None)
        return max(scores, key=scores.__getitem__, default=None)

    @property
    def is_of_k(self) -> bool:
        return self.scores.index.name == "k"

    def cores(
        self, k: Name = None, *, alpha: float = 0.1, confidence: float | None = None
    ) -> Cores:
        """Return the `Cores` of ``best``, or of the candidate ``k``, with no refit.

        If ``best`` is None, they are those of ``segments``, with a warning. ``alpha`` is
        independent of the one that was given for "weak_fraction".
        """
        if k is None and (k := self.segments) != self.best and k in self.ensembles:
            warn(f"{denial(self)}. These are the cores of the best cut, {called([k])}.")
        if k not in self.ensembles:
            raise ValueError(
                f"No resamples were clustered for {called([k or 1])}, only for {list(self.ensembles)}. "
                "Name one of those, or call fit_ensemble."
            )
        known = self.found_cores if (alpha, confidence) == (0.1, None) else {}
        if k not in known:
            where = replace(self.execution, backend=backend_at_hand(self.execution.backend)).where
            known[k] = find_cores(self.ensembles[k], alpha, confidence, **where)
        return known[k]

    def quiet_cores(self) -> Cores:
        """Return those of ``segments``. The replicates may be enough to choose, but not to find cores."""
        with warnings.catch_warnings(action="ignore", category=StabilityWarning):
            cores = self.cores()
        if cores.n_wanted:  # Whoever asks for them is still to be warned.
            del self.found_cores[self.segments]
        return cores

    def findings(self) -> Findings:
        """Return what printing and the report say."""
        return findings_of_selection(self)

    def summary(self) -> pd.DataFrame:
        """Return a row per candidate. The first call finds the cores of them all.

        ``n_clusters`` is that of all the data, and nine replicates in ten have from ``fewest`` to ``most``.
        ``n_holding`` counts the clusters whose verdict is "holds"; it is 0 if the default rule found
        that the data have no clusters. Each criterion has its standard error.
        """
        rows = {name: self._figures(name) for name in self.ensembles}
        table = pd.DataFrame.from_dict(rows, "index").reindex(self.scores.index)
        for name in self.scores:
            table[name] = self.scores[name]
            table[f"{name}_se"] = self.standard_errors[name]
        if self.evidence is not None:
            table["score"] = self.evidence["score"]
        return table if self.ari is None else table.join(self.ari)

    def persistence(self) -> pd.DataFrame:
        """Return how each cluster of ``segments`` fares: a row for each, and a column per candidate.

        A value is the Jaccard index with that candidate's likest cluster, so 1 means that it is unchanged.
        """
        ensembles = self.by_size
        if self.segments is None:
            raise ValueError("No candidate was chosen, so there are no segments to follow.")
        ours = ensembles[self.segments]
        columns = {}
        for name, theirs in ensembles.items():
            shape = ours.n_clusters, theirs.n_clusters
            shared = contingency(ours.reference, theirs.reference, shape)
            columns[name] = jaccard_of(shared).max(axis=1, initial=0)
        return pd.DataFrame(columns).rename_axis(index="cluster", columns=self.scores.index.name)

    def agreement(self) -> pd.DataFrame:
        """Return the adjusted Rand index of each pair of candidates: 1 where they are the same clustering."""
        return agreement_of({name: one.reference for name, one in self.by_size.items()})

    @property
    def has_several_methods(self) -> bool:
        clusterers = [one.provenance.clusterer or "" for one in self.ensembles.values()]
        return len({text.partition("(")[0] for text in clusterers}) > 1

    def delta_area(self) -> pd.DataFrame:
        """Return a row per candidate: the ``area`` under its `consensus_cdf`, and ``delta_area``.

        That is the rise from the candidate with the next fewer clusters, as a share of that one's
        area. For the first, it is the area itself.
        """
        return cdf_areas(self.cdfs).rename_axis(self.scores.index.name)

    @cached_property
    def cdfs(self) -> dict[Any, pd.Series]:
        n_jobs = self.execution.n_jobs
        return {name: consensus_cdf(one, n_jobs=n_jobs) for name, one in self.by_size.items()}

    @property
    def by_size(self) -> dict[Name, Ensemble]:
        if not self.ensembles:
            raise ValueError(
                "These criteria clustered no resamples, and this needs them. Add one of stability."
            )
        return dict(sorted(self.ensembles.items(), key=lambda item: item[1].n_clusters))

    def _figures(self, name: Name) -> dict[str, Any]:
        cores = self.cores(name)
        replicates = zip(*self.ensembles[name].replicates, strict=True)
        drawn = (labels[unpack_drawn(bits, len(labels))] for labels, bits, _ in replicates)
        counts = [np.count_nonzero(np.bincount(labels[labels >= 0])) for labels in drawn]
        fewest, most = np.quantile(counts, [0.05, 0.95], method="nearest").tolist()
        has_clusters = self.structure in (None, CLUSTERS)
        return {
            "n_clusters": len(cores.exact),
            "fewest": fewest,
            "most": most,
            "n_holding": cores.verdicts.count(HOLDS) if has_clusters else 0,
            "weak_fraction": cores.weak_fraction,
        }
