"""Truecluster (Oehlschlägel): multiple-match voting and the cluster information criterion."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpustab._analysis.ballots import BallotBox
from gpustab._analysis.information import Scores, scores_of, tables_of
from gpustab._analysis.matching import MATCHINGS
from gpustab._ensemble.ensemble import Ensemble, check_ensemble
from gpustab._runtime.checks import check_choice, check_number, check_seed
from gpustab._runtime.errors import warn
from gpustab._runtime.labels import NOISE, own_names
from gpustab._runtime.progress import progress_bar

_TRACE_EVERY = 20
_STEADY_POINTS = 6  # CIC must hold still over 100 replicates.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Votes:
    """What `vote` returns. Entropies are in bits.

    Attributes
    ----------
    probabilities : (n, k) array
        Each item's share of votes for each cluster; all 0 if it got none.
    labels : (n,) integer array
        The cluster with most votes; -1 if the item got none.
    gsd : (n,) array
        The generalised silhouette: 0 if the best two clusters tie, 1 if there is no second.
    information, uncertainty, cic : float
        ``cic = information - uncertainty``; higher is better.
    cic_terms : (n, k) array
        Each cell's part: the mean of the voted rows' sums is ``cic``.
    trace : DataFrame
        Those three scores as the replicates came in.
    degenerate : bool
        Whether some cluster of the reference wins no item.
    cluster_names : (k,) array or None
        What each cluster is called, if you supplied a reference that is not numbered from 0.
        Clusters that only replicates have get an empty name.
    """

    probabilities: np.ndarray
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

    @property
    def n_replicates(self) -> int:
        """How many replicates voted."""
        return int(self.trace.index[-1])

    def items(self) -> pd.DataFrame:
        """A row per item: its cluster, GSD, and probability for each cluster."""
        shares = {f"p_{cluster}": column for cluster, column in enumerate(self.probabilities.T)}
        return pd.DataFrame({"cluster": self.labels, "gsd": self.gsd, **shares}, self.item_names)

    def summary(self) -> pd.DataFrame:
        """A row per cluster: its size, and its items' mean probability and GSD."""
        items = pd.DataFrame({"probability": self.probabilities.max(axis=1), "gsd": self.gsd})
        table = items.groupby(self.labels).mean().reindex(range(self.probabilities.shape[1]))
        table.insert(0, "size", np.bincount(self.labels[self.labels >= 0], minlength=len(table)))
        return table.rename_axis("cluster")

    @property
    def _shown_names(self) -> list[str]:
        if self.cluster_names is None:
            return [str(cluster) for cluster in range(self.probabilities.shape[1])]
        return [str(name) or f"unnamed {at}" for at, name in enumerate(self.cluster_names)]

    def _headline(self) -> str:
        return (
            f"Votes of {self.n_replicates:,} replicates: CIC {self.cic:.3f} = information "
            f"{self.information:.3f} - uncertainty {self.uncertainty:.3f}"
        )

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.summary().round(3)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._headline()}</p>{self.summary().round(3).to_html(max_rows=60)}"


class Voter:
    """Takes replicates one at a time, and holds only the n x k votes."""

    def __init__(self, reference: np.ndarray, matching: str, tol: float | None, seed: int) -> None:
        matching, self.tol = check_voting(matching, tol)
        self.box = BallotBox(reference, matching, seed)
        self.n_clusters = int(reference.max()) + 1
        self.n_replicates = 0
        self.trace: dict[int, Scores] = {}

    def add(self, labels: np.ndarray, counted: np.ndarray | None) -> bool:
        """Take one replicate's votes, and return whether voting has converged."""
        self.box.add(labels, counted)
        self.n_replicates += 1
        if self.n_replicates % _TRACE_EVERY:
            return False
        self.trace[self.n_replicates] = scores_of(self.box.counts)
        recent = [scores.cic for scores in self.trace.values()][-_STEADY_POINTS:]
        return (
            self.tol is not None
            and len(recent) == _STEADY_POINTS
            and bool(np.ptp(recent) <= self.tol)
        )

    def result(self, item_names: pd.Index | None, cluster_names: np.ndarray | None = None) -> Votes:
        if self.n_replicates not in self.trace:
            self.trace[self.n_replicates] = scores_of(self.box.counts)
        information, uncertainty, cic = self.trace[self.n_replicates]
        probabilities, terms = tables_of(self.box.counts)
        labels = np.where(probabilities.any(axis=1), self.box.majority, NOISE)
        second, first = np.sort(np.pad(probabilities, [(0, 0), (1, 0)]), axis=1)[:, -2:].T
        n_winners = np.count_nonzero(np.isin(np.arange(self.n_clusters), labels))
        if n_winners < self.n_clusters:
            warn(
                f"The votes are degenerate: only {n_winners} of {self.n_clusters} clusters win any item."
            )
        if n_unvoted := np.count_nonzero(labels < 0):
            warn(
                f"{n_unvoted:,} items were always noise or never drawn, so they have no vote and label -1."
            )
        if cluster_names is not None:  # Replicates may have more clusters than the reference.
            n_more = probabilities.shape[1] - len(cluster_names)
            cluster_names = np.fromiter([*pd.Series(cluster_names), *[""] * n_more], object)
        trace = pd.DataFrame(list(self.trace.values()), list(self.trace))
        return Votes(
            probabilities=probabilities,
            labels=labels,
            gsd=(first - second) / np.where(first > 0, first + second, 1),
            information=information,
            uncertainty=uncertainty,
            cic=cic,
            cic_terms=terms,
            trace=trace.rename_axis("replicates"),
            degenerate=bool(n_winners < self.n_clusters),
            item_names=item_names,
            cluster_names=cluster_names,
        )


def check_voting(matching: str, tol: float | None) -> tuple[str, float | None]:
    return check_choice("matching", matching, MATCHINGS), None if tol is None else check_number(
        "tol", tol, 0
    )


def vote(
    ensemble: Ensemble,
    *,
    matching: str = "heuristic",
    predict: bool = True,
    tol: float | None = None,
    progress: bool | None = None,
    random_state: Any = 0,
) -> Votes:
    """Let every replicate vote on each item's cluster, after matching it to the majority so far.

    Parameters
    ----------
    ensemble : Ensemble
    matching : {"heuristic", "truematch"}
        The paper's greedy rule, or the Hungarian method on the same terms. If one cluster holds
        most items, the greedy rule may give it low probabilities though it is stable.
    predict : bool
        Whether a replicate also votes on the items that it did not draw. Noise never gets a vote.
    tol : float, optional
        Stop once CIC has stayed within this range for 100 replicates.
    progress : bool, optional
    random_state : int, Generator, RandomState or None
        Breaks ties.

    Examples
    --------
    >>> import gpustab as gs
    >>> ensemble = gs.Ensemble.from_labels([[0, 0, 1, 1], [1, 1, 0, 0]], reference=[0, 0, 1, 1])
    >>> gs.vote(ensemble).labels.tolist()
    [0, 0, 1, 1]
    """
    voter = Voter(check_ensemble(ensemble).reference, matching, tol, check_seed(random_state))
    with progress_bar(ensemble.n_replicates, "Voting", progress) as advance:
        for replicate, labels in enumerate(ensemble.labels if predict else ensemble._labels):
            if voter.add(labels, None if predict else ensemble._drawn(replicate)):
                break
            advance(1)
    return voter.result(ensemble.item_names, own_names(ensemble.cluster_names))
