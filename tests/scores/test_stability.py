import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpustab as gs
from gpustab._backends import host
from gpustab._pairs import consensus
from gpustab._scores import jaccard, stability
from tests import naive
from tests.cases import random_labels, wavering_labels

LABELS, IN_BAG, REFERENCE = wavering_labels(0, 70, 9, 3, noise=0.15)
ENSEMBLE = gs.Ensemble.from_labels(LABELS, IN_BAG, REFERENCE)


@pytest.fixture(params=["whole", "in parts"])
def task_sizes(request, monkeypatch):
    """In parts, replicates and items take several tasks and batches, and the last of each is short."""
    if request.param == "in parts":
        monkeypatch.setattr(jaccard, "_LABELS_PER_TASK", 2 * 70)
        monkeypatch.setattr(jaccard, "_CELLS_PER_BATCH", 5 * 4 * 6)  # Five tables.
        monkeypatch.setattr(jaccard, "_ITEMS_PER_TASK", 13)
        monkeypatch.setattr(host, "_STRIP_PAIRS", 1)
        monkeypatch.setattr(host, "_MIN_STRIP_ROWS", 6)


def test_jaccard_equals_set_arithmetic(task_sizes):
    for found, labels, drawn in zip(
        gs.cluster_stability(ENSEMBLE, n_jobs=2).jaccard, LABELS, IN_BAG, strict=True
    ):
        own = [set(np.flatnonzero(drawn & (cluster == REFERENCE))) for cluster in range(3)]
        others = [set(np.flatnonzero(drawn & (labels == cluster))) for cluster in range(3)]
        assert_allclose(found, [max(len(a & b) / len(a | b) for b in others) for a in own])


def test_a_cluster_that_is_all_noise_scores_0_and_one_that_is_undrawn_has_no_score():
    labels = [[-1, -1, 0, 0], [None, None, 0, -1], [None] * 4]
    scores = gs.cluster_stability(gs.Ensemble.from_labels(labels, reference=[0, 0, 1, 1]))
    assert_allclose(scores.jaccard, [[0, 1], [np.nan, 0.5], [np.nan, np.nan]])


@pytest.mark.parametrize("pooled", [False, True])
def test_consensus_equals_the_matrix(backend, pooled, task_sizes, monkeypatch):
    monkeypatch.setattr(stability, "MAX_ITEMS_FOR_PAIRWISE", 0 if pooled else 100)
    scores = gs.cluster_stability(ENSEMBLE, backend=backend, n_jobs=2)
    together, present = naive.broadcast_pair_counts(LABELS, IN_BAG)
    counted = (REFERENCE[:, None] == REFERENCE) & ~np.eye(70, dtype=bool) & (present > 0)
    weights, ratios = counted * (present if pooled else 1), together / np.maximum(present, 1)
    for cluster in range(3):
        rows = cluster == REFERENCE
        assert scores.consensus[cluster] == pytest.approx(
            np.average(ratios[rows], weights=weights[rows])
        )
        assert_allclose(scores.item_consensus[rows], np.average(ratios[rows], 1, weights[rows]))
    assert np.isnan(scores.item_consensus[REFERENCE < 0]).all()


def test_consensus_leaves_out_a_pair_that_is_never_drawn_together():
    labels = [[0, 0, None], [None, 0, 0], [None, 0, 1]]
    scores = gs.cluster_stability(gs.Ensemble.from_labels(labels, reference=[0, 0, 0]))
    assert scores.item_consensus.tolist() == [1, 0.75, 0.5]


@pytest.mark.parametrize("k", [128, 300])
def test_the_widest_labels_and_a_cluster_that_is_not_drawn(k, monkeypatch):
    monkeypatch.setattr(stability, "MAX_ITEMS_FOR_PAIRWISE", 0)
    reference = np.arange(k).repeat(2)
    drawn = [reference >= 0, reference > 0]
    scores = gs.cluster_stability(gs.Ensemble.from_labels([reference] * 2, drawn, reference))
    assert_allclose(scores.jaccard, [[1] * k, [np.nan] + [1] * (k - 1)])
    assert (scores.item_consensus == 1).all()


@pytest.mark.parametrize("strip_rows", [7, 64, 256])
@pytest.mark.parametrize(("m", "drawn"), [(3, 0.3), (10, 1.0), (40, 0.6)])
def test_pac_equals_the_matrix(backend, monkeypatch, strip_rows, m, drawn):
    """Three replicates leave pairs undrawn, and ten put pairs exactly on both limits."""
    monkeypatch.setattr(consensus, "_STRIP_LINKS", 131 * strip_rows)
    labels, in_bag = random_labels(m, 131, m, 2, noise=0.1, drawn=drawn)
    together, present = (
        counts[np.triu_indices(131, 1)] for counts in naive.broadcast_pair_counts(labels, in_bag)
    )
    ratios = together[present > 0] / present[present > 0]
    ensemble = gs.Ensemble.from_labels(labels, in_bag, np.zeros(131, int))
    assert consensus.ambiguous_share(ensemble, backend, 2) == np.mean(
        (ratios > 0.1) & (ratios <= 0.9)
    )


def test_iris_agrees_with_fpc(iris):
    # fpc 2.2-10, clusterboot with duplicates kept, B=1000: mean and standard error by cluster size.
    from_r = {38: (0.91990, 0.00408), 50: (0.99996, 0.00004), 62: (0.93592, 0.00370)}
    ensemble = gs.fit_ensemble(iris, 3, random_state=0)
    jaccards = gs.cluster_stability(ensemble).jaccard.T
    for size, ours in zip(np.bincount(ensemble.reference), jaccards, strict=True):
        mean, error = from_r[size]
        assert abs(ours.mean() - mean) < 3 * np.hypot(error, ours.std() / np.sqrt(len(ours)))


def test_the_boundaries_of_dissolved_and_recovered():
    # The first cluster's 100 items share one with 100, 96, 34 and 33 others.
    runs = [np.arange(300) >= 100 + n_others for n_others in (100, 96, 34, 33)]
    runs.append(np.arange(300) >= 75)
    scores = gs.cluster_stability(gs.Ensemble.from_labels(runs, reference=np.arange(300) >= 100))
    assert_allclose(scores.jaccard[:, 0], [0.5, 100 / 196, 100 / 134, 100 / 133, 0.75])
    assert scores.summary().loc[0, ["dissolved", "recovered"]].tolist() == [1, 1]
