"""Runners-up, merges and splits."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_blobs

import gpustab as gs
from tests.cases import hidden_group


def commonest(values):
    counts = Counter(values.tolist())
    return min(counts, key=lambda value: (-counts[value], value))


@pytest.fixture(params=range(3))
def noisy(request):
    generator, reference = np.random.default_rng(request.param), np.arange(45) % 5 - 1
    strays = generator.integers(-1, 6, (80, 45))
    labels = np.where(generator.random((80, 45)) < 0.5, strays, reference)
    return labels, generator.random((80, 45)) < 0.7, reference


def test_runners_up_equal_a_plain_loop(noisy):
    labels, drawn, reference = noisy
    visits = np.zeros((45, 4))
    for own, is_drawn in zip(labels, drawn, strict=True):
        for item in np.flatnonzero(is_drawn & (own >= 0)):
            cluster = commonest(reference[is_drawn & (own == own[item])])
            visits[item, cluster] += cluster not in (-1, reference[item])
    items = gs.find_cores(gs.Ensemble.from_labels(*noisy)).items()
    assert_array_equal(items["runner_up"], np.where(visits.any(axis=1), visits.argmax(axis=1), -1))
    assert_allclose(items["p_runner_up"], visits.max(axis=1) / drawn.sum(axis=0))


def test_merges_equal_a_plain_loop(noisy):
    labels, drawn, reference = noisy
    merges = gs.find_cores(gs.Ensemble.from_labels(*noisy)).merges()
    assert len(merges) == 6
    assert merges["share"].is_monotonic_decreasing
    for *pair, share in merges.itertuples(index=False):
        homes = [
            [commonest(own[is_drawn & (reference == cluster)]) for cluster in pair]
            for own, is_drawn in zip(labels, drawn, strict=True)
        ]
        assert share == pytest.approx(np.mean([a == b != -1 for a, b in homes]))


def test_the_halves_of_one_blob_are_named_as_merging(backend):
    X, truth = make_blobs(240, centers=[[0, 0], [20, 0], [0, 20]], random_state=0)
    cores = gs.find_cores(gs.fit_ensemble(X, 4, n_replicates=64, backend=backend, random_state=0))
    (cluster, other, share), second = cores.merges().head(2).itertuples(index=False)
    assert len(set(truth[np.isin(cores.reference, (cluster, other))])) == 1
    assert share > 0.25
    assert second.share == 0


@pytest.mark.parametrize("seed", range(5))
def test_a_group_of_15_in_a_cluster_of_50_is_reported(seed):
    X, truth = hidden_group(seed)
    cores = gs.find_cores(ensemble := gs.fit_ensemble(X, 3, n_replicates=200, random_state=seed))
    (split,) = cores.splits().itertuples(index=False)
    assert split[:3] == (0, 1, 15)
    assert_array_equal(cores.items()["part"] == 1, truth == 1)
    shares = gs.cooccurrence(ensemble, truth == 1)
    assert shares[:, truth == 1].min() >= 0.9
    assert split.apart == np.mean(ensemble.labels[:, 0] != ensemble.labels[:, 35])


@pytest.mark.parametrize(("n_items", "n_features"), [(150, 2), (150, 8), (3000, 2)])
def test_the_fringe_of_a_border_is_no_group(n_items, n_features):
    n_weak = 0
    for seed in range(20):
        X, _ = make_blobs(n_items, centers=2.5 * np.eye(3, n_features), random_state=seed)
        cores = gs.find_cores(gs.fit_ensemble(X, 3, n_replicates=100, random_state=seed))
        assert cores.splits().empty
        n_weak += np.sum(cores.labels < 0)
    assert n_weak > 20 * 15


def test_groups_are_found_whole_among_more_weak_items_than_are_searched():
    truth, generator = np.repeat([0, 1, 2, 3], [3000, 1500, 400, 500]), np.random.default_rng(0)
    leaves = generator.random((100, 4)) < [0, 0.4, 0.3, 1]
    ensemble = gs.Ensemble.from_labels(leaves[:, truth] * truth, reference=truth // 3)
    cores = gs.find_cores(ensemble)
    assert cores.splits()[["part", "size"]].to_numpy().tolist() == [[1, 1500], [2, 400]]
    assert_array_equal(cores.items()["part"], truth % 3)


def test_annotate_writes_runners_up_and_parts():
    adata = pytest.importorskip("anndata").AnnData(hidden_group()[0])
    items = gs.annotate(adata, 3, n_replicates=100, random_state=0).items()
    assert_array_equal(adata.obs["gpustab_runner_up"].cat.codes, items["runner_up"])
    assert_array_equal(adata.obs["gpustab_p_runner_up"], items["p_runner_up"])
    assert adata.obs["gpustab_part"].eq(1).sum() == 15
