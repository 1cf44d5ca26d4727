"""Scores for each reference cluster and each item."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpustab._data.labels import members_of_clusters, triviality
from gpustab._ensemble.ensemble import Ensemble, check_ensemble
from gpustab._ensemble.records import Provenance
from gpustab._pairs.consensus import consensus_sums
from gpustab._scores.findings import Findings, Shown, remarks_on, triviality_headline
from gpustab._scores.jaccard import jaccard_and_sums
from gpustab._utils.threads import count_threads

DISSOLVED, RECOVERED = 0.5, 0.75

# Larger clusters get the pooled consensus, which takes time linear in their size.
MAX_ITEMS_FOR_PAIRWISE = 10_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stability(Shown):
    """What `cluster_stability` returns. A score that no replicate informs is NaN.

    Attributes
    ----------
    jaccard : (m, k) array
        In each replicate, the reference cluster's best Jaccard index with any cluster, on the
        drawn items (Hennig 2007).
    consensus : (k,) array
        The mean of ``together / present`` over the cluster's pairs (Monti et al. 2003).
    item_consensus : (n,) array
        The same over an item's pairs within its cluster.
    """

    jaccard: np.ndarray
    consensus: np.ndarray
    item_consensus: np.ndarray
    homes: np.ndarray
    stands_for: np.ndarray
    trivial: str | None
    provenance: Provenance
    numbers: np.ndarray

    def summary(self) -> pd.DataFrame:
        """Return a row per cluster: mean Jaccard, how often it was at most 0.5 or above 0.75, consensus."""
        return pd.DataFrame(
            {
                "jaccard": pd.DataFrame(self.jaccard).mean(),
                "dissolved": (self.jaccard <= DISSOLVED).sum(axis=0),
                "recovered": (self.jaccard > RECOVERED).sum(axis=0),
                "consensus": self.consensus,
            }
        ).set_axis(pd.Index(self.numbers, name="cluster"))

    def merge_shares(self, cluster: int) -> np.ndarray:
        """Of the replicates that drew from it and another, the share with most of both in one cluster."""
        home = self.homes[:, [cluster]]
        is_drawn = ~np.isnan(self.jaccard)
        n_drawn = (is_drawn & is_drawn[:, [cluster]]).sum(axis=0)
        shares = ((self.homes == home) & (home >= 0)).sum(axis=0) / np.maximum(n_drawn, 1)
        shares[cluster] = 0
        return shares

    def findings(self) -> Findings:
        figures = f"Stability over {len(self.jaccard):,} replicates"
        headline = triviality_headline(self.trivial) or figures
        return Findings(headline, self.summary(), "", remarks_on(self.provenance))


def cluster_stability(
    ensemble: Ensemble, *, backend: str = "auto", n_jobs: int | None = -1
) -> Stability:
    """Return the `Stability` of each reference cluster and each item.

    In a cluster of over 10,000 items, consensus is ``sum(together) / sum(present)`` over the pairs:
    the same mean, but weighted by how often each pair was drawn.
    """
    clusters = members_of_clusters(check_ensemble(ensemble).reference)
    n_threads = count_threads(n_jobs)
    is_large = [len(members) > MAX_ITEMS_FOR_PAIRWISE for members in clusters]
    jaccard, sums, homes, stands_for = jaccard_and_sums(
        ensemble.table, ensemble.reference, any(is_large), n_threads
    )
    small = [members for members, pooled in zip(clusters, is_large, strict=True) if not pooled]
    pairwise = consensus_sums(ensemble, small, backend, n_threads)
    for members, sums_of_cluster in zip(small, pairwise, strict=True):
        sums[:, members] = sums_of_cluster
    by_cluster = np.reshape([sums[:, members].sum(axis=1) for members in clusters], (-1, 2)).T
    return Stability(
        jaccard=jaccard,
        consensus=_ratio(*by_cluster),
        item_consensus=_ratio(*sums),
        homes=homes,
        stands_for=stands_for,
        trivial=triviality(ensemble.reference),
        provenance=ensemble.provenance,
        numbers=ensemble.origin.numbering.of(np.arange(len(clusters))),
    )


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 0)
