"""Truecluster (Oehlschlägel): multiple-match voting and the cluster information criterion."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from gpustab._data.dataset import Dataset
from gpustab._data.identities import renamed
from gpustab._data.labels import NOISE, given_names, triviality, unpack_drawn
from gpustab._data.origin import Origin
from gpustab._ensemble.ensemble import Ensemble, check_ensemble
from gpustab._ensemble.records import Provenance
from gpustab._scores.findings import Findings, Shown
from gpustab._utils.checks import check_choice, check_number, check_seed
from gpustab._utils.errors import warn
from gpustab._utils.progress import progress_bar
from gpustab._voting.ballots import BallotBox, NoiseTally
from gpustab._voting.findings import findings_of_votes
from gpustab._voting.information import InformationScores, scores_of, terms_of
from gpustab._voting.matching import MATCHINGS

_TRACE_EVERY = 20
_STEADY_POINTS = 6  # CIC must hold still over 100 replicates.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Votes(Shown):
    """What `vote` returns. Entropies are in bits.

    Attributes
    ----------
    probabilities : (n, k) array
        Each item's share of votes for each cluster. There is a column for each reference cluster,
        and for each further one that wins an item.
    p_noise, p_other : (n,) array
        The rest of its votes: for noise, and for clusters of some replicates that win no item.
    labels : (n,) integer array
        The cluster with most votes; -1 if noise has more, or the item got none.
    gsd : (n,) array
        The generalised silhouette: 0 if the best two choices tie, 1 if there is no second.
    information, uncertainty, cic : float
        ``cic = information - uncertainty``; higher is better. As in the paper, they come from
        its matching, and noise is no vote.
    cic_terms : array
        Each item's part for each cluster of that matching: the mean of the voted rows' sums is ``cic``.
    trace : DataFrame
        Those three scores as the replicates came in.
    degenerate : bool
        Whether some cluster of the reference wins no item.
    cluster_names : (k,) array or None
        What each cluster is called, if you supplied a reference that is not numbered from 0.
        Clusters that only replicates have get an empty name.
    """

    probabilities: np.ndarray
    p_noise: np.ndarray
    p_other: np.ndarray
    labels: np.ndarray
    gsd: np.ndarray
    information: float
    uncertainty: float
    cic: float
    cic_terms: np.ndarray
    trace: pd.DataFrame
    degenerate: bool
    item_names: pd.Index | None
    cluster_names: np.ndarray | None = None
    trivial: str | None
    provenance: Provenance
    origin: Origin

    @property
    def n_replicates(self) -> int:
        """How many replicates voted."""
        return int(self.trace.index[-1])

    def items(self) -> pd.DataFrame:
        """Return a row per item: its cluster, GSD, and share of each kind of vote that any item got."""
        columns = zip(self.cluster_numbers, self.probabilities.T, strict=True)
        shares = {f"p_{cluster}": column for cluster, column in columns}
        shares |= {"p_noise": self.p_noise, "p_other": self.p_other}
        cast = {name: column for name, column in shares.items() if column.any()}
        clusters = self.origin.numbering.of(self.labels)
        return pd.DataFrame({"cluster": clusters, "gsd": self.gsd, **cast}, self.item_names)

    def summary(self) -> pd.DataFrame:
        """Return a row per cluster: its size, and its items' mean probability and GSD."""
        items = pd.DataFrame({"probability": self.probabilities.max(axis=1), "gsd": self.gsd})
        table = items.groupby(self.labels).mean().reindex(range(self.probabilities.shape[1]))
        table.insert(0, "size", np.bincount(self.labels[self.labels >= 0], minlength=len(table)))
        return table.set_axis(pd.Index(self.cluster_numbers, name="cluster"))

    @property
    def cluster_numbers(self) -> np.ndarray:
        """As in `Cores`."""
        return self.origin.numbering.of(np.arange(self.probabilities.shape[1]))

    def rename(self, names: Mapping[Any, str]) -> Self:
        """Name some clusters, as in ``{0: "Students"}``, and return the votes."""
        new = renamed(self.cluster_names, self.probabilities.shape[1], self.origin.numbering, names)
        vars(self)["cluster_names"] = new
        return self

    @property
    def shown_names(self) -> list[str]:
        if self.cluster_names is None:
            return [str(cluster) for cluster in range(self.probabilities.shape[1])]
        return [str(name) or f"unnamed {at}" for at, name in enumerate(self.cluster_names)]

    def findings(self, y: Any = None) -> Findings:
        """Return what printing and the report say. Given known classes ``y``, that includes the purity."""
        return findings_of_votes(self, y)


class Voter:
    """Takes replicates one at a time, and holds only the n x k votes."""

    def __init__(
        self, reference: np.ndarray, matching: str, predict: bool, tol: float | None, seed: int
    ) -> None:
        matching, self.tol = check_voting(matching, tol)
        self.reference = reference
        self.predict = predict
        self.noise = NoiseTally(len(reference))
        self.box = self.papers_box = BallotBox(reference, matching, seed)
        if matching == "overlap":
            self.papers_box = BallotBox(reference, "heuristic", seed)
        self.n_clusters = int(reference.max()) + 1
        self.n_replicates = 0
        self.trace: dict[int, InformationScores] = {}

    def add(self, labels: np.ndarray, drawn: np.ndarray) -> bool:
        """Take one replicate's votes, and return whether voting has converged."""
        for box in {self.box, self.papers_box}:
            box.add(labels, None if self.predict else drawn)
        self.noise.add(labels, drawn, self.predict)
        self.n_replicates += 1
        if self.n_replicates % _TRACE_EVERY:
            return False
        self.trace[self.n_replicates] = scores_of(self.papers_box.counts)
        recent = [scores.cic for scores in self.trace.values()][-_STEADY_POINTS:]
        spread = np.ptp(recent) if len(recent) == _STEADY_POINTS else np.inf
        return self.tol is not None and bool(spread <= self.tol)

    def result(
        self, provenance: Provenance, items: Ensemble | Dataset, cluster_names: np.ndarray | None
    ) -> Votes:
        if self.n_replicates not in self.trace:
            self.trace[self.n_replicates] = scores_of(self.papers_box.counts)
        information, uncertainty, cic = self.trace[self.n_replicates]
        terms = terms_of(self.papers_box.counts)
        p_noise = self.noise.shares()
        shares = self.box.counts / np.maximum(self.box.counts.sum(axis=1, keepdims=True), 1)
        shares *= 1 - p_noise[:, None]
        best = shares.max(axis=1)
        labels = np.where((best > 0) & (best >= p_noise), self.box.majority, NOISE)
        second, first = np.sort(np.c_[shares, p_noise], axis=1)[:, -2:].T
        wins = np.bincount(labels[labels >= 0], minlength=shares.shape[1]) > 0
        is_kept = wins | (np.arange(len(wins)) < max(self.n_clusters, 1))
        if (n_winners := np.count_nonzero(wins[: self.n_clusters])) < self.n_clusters:
            warn(
                f"The votes are degenerate: only {n_winners} of {self.n_clusters} clusters win any item."
            )
        if n_unvoted := np.count_nonzero(first == 0):
            warn(f"{n_unvoted:,} items were never drawn, so they have no vote and label -1.")
        if cluster_names is not None:  # Replicates may have more clusters than the reference.
            n_more = np.count_nonzero(is_kept) - len(cluster_names)
            cluster_names = np.fromiter([*pd.Series(cluster_names), *[""] * n_more], object)
        trace = pd.DataFrame(list(self.trace.values()), list(self.trace))
        return Votes(
            probabilities=shares[:, is_kept],
            p_noise=p_noise,
            p_other=shares[:, ~is_kept].sum(axis=1),
            labels=np.append(is_kept.cumsum() - 1, NOISE)[labels],
            gsd=(first - second) / np.where(first > 0, first + second, 1),
            information=information,
            uncertainty=uncertainty,
            cic=cic,
            cic_terms=terms,
            trace=trace.rename_axis("replicates"),
            degenerate=bool(n_winners < self.n_clusters),
            item_names=items.item_names,
            cluster_names=cluster_names,
            trivial=triviality(self.reference),
            provenance=provenance,
            origin=items.origin,
        )


def check_voting(matching: str, tol: float | None) -> tuple[str, float | None]:
    check_choice("matching", matching, MATCHINGS)
    return matching, None if tol is None else check_number("tol", tol, 0)


def vote(
    ensemble: Ensemble,
    *,
    matching: str = "overlap",
    predict: bool = True,
    tol: float | None = None,
    progress: bool | None = None,
    random_state: Any = 0,
) -> Votes:
    """Let every replicate vote on each item's cluster, after matching it to the majority so far.

    Parameters
    ----------
    ensemble : Ensemble
    matching : {"overlap", "heuristic", "truematch"}
        By shared items; or by the paper's chi-square terms, greedily or with the Hungarian method.
        If one cluster holds most items, those two may give it low probabilities though it is stable.
    predict : bool
        Whether a replicate also votes on the items that it did not draw.
    tol : float, optional
        Stop once CIC has stayed within this range for 100 replicates.
    progress : bool, optional
    random_state : int, Generator, RandomState or None
        Breaks ties.

    Returns
    -------
    Votes

    Examples
    --------
    >>> import gpustab as gs
    >>> ensemble = gs.Ensemble.from_labels([[0, 0, 1, 1], [1, 1, 0, 0]], reference=[0, 0, 1, 1])
    >>> gs.vote(ensemble).labels.tolist()
    [0, 0, 1, 1]
    """
    reference = check_ensemble(ensemble).reference
    voter = Voter(reference, matching, predict, tol, check_seed(random_state))
    with progress_bar(ensemble.n_replicates, "Voting", progress) as advance:
        for replicate, labels in enumerate(ensemble.labels if predict else ensemble.table.labels):
            if voter.add(labels, unpack_drawn(ensemble.table.drawn_bits[replicate], len(labels))):
                break
            advance(1)
    return voter.result(ensemble.provenance, ensemble, given_names(ensemble.cluster_names))
