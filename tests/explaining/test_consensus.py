import warnings
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

import gpustab as gs

X, TRUTH = make_blobs(60, 30, centers=3, cluster_std=12, random_state=0)


@pytest.fixture(scope="module")
def choice():
    clusterer = gs.clusterers.Hierarchical(linkage="average", metric="pearson")
    options = {"resampler": "subsample", "n_replicates": 100, "random_state": 0}
    named = pd.DataFrame(X, [f"tumour {at}" for at in range(60)])
    with warnings.catch_warnings(action="ignore"):
        return gs.select_k(named, range(2, 6), clusterer=clusterer, **options)


def test_classes_cdf_and_delta_area_follow_the_definitions(choice, monkeypatch):
    monkeypatch.setattr("gpustab._explaining.consensus._STRIP_PAIRS", 500)
    areas = []
    for k, ensemble in choice.ensembles.items():
        labels, drawn = ensemble.labels, ensemble.in_bag
        both = drawn[:, :, None] & drawn[:, None]
        matrix = (both & (labels[:, :, None] == labels[:, None])).sum(axis=0) / both.sum(axis=0)
        pairs = matrix[np.triu_indices(60, 1)]
        expected = fcluster(linkage(1 - pairs, "average"), k, "maxclust")
        assert adjusted_rand_score(gs.consensus_classes(ensemble), expected) == 1
        cdf, ordered = gs.consensus_cdf(ensemble), np.sort(pairs)
        assert_array_equal(cdf.index, np.unique(pairs))
        assert_allclose(cdf, [np.mean(pairs <= value) for value in cdf.index])
        areas.append(np.mean([np.mean(ordered.round(9) <= end / 100) for end in range(1, 101)]))
    assert_allclose(choice.delta_area()["area"], areas)
    assert_allclose(choice.delta_area()["delta_area"], [areas[0], *np.diff(areas) / areas[:-1]])


def test_the_delta_area_of_four_far_blobs_falls_after_four():
    X = np.random.default_rng(0).normal(np.repeat(30 * np.eye(4), 25, axis=0))
    table = gs.select_k(X, range(2, 7), n_replicates=100, random_state=0).delta_area()
    # Of a perfect consensus, all but the last bin hold the share of the pairs that are apart.
    assert_allclose(table["area"][4], 0.99 * (75 / 99) + 0.01)
    assert table["delta_area"][4] > 0.1 > table["delta_area"][5]


def test_classes_are_numbered_as_the_reference_clusters_that_they_most_resemble():
    groups = np.repeat(range(4), 5)
    for numbers in permutations(range(4)):
        expected = np.array(numbers)[groups]
        reference = expected.copy()
        reference[::5] = np.roll(numbers, 1)  # One item of each class is in another cluster.
        ensemble = gs.Ensemble.from_labels([groups, 3 - groups], reference=reference)
        assert_array_equal(gs.consensus_classes(ensemble), expected)


def test_the_heatmap_has_names_tracks_and_the_order_of_its_tree(choice):
    ensemble = choice.ensembles[3]
    known = pd.DataFrame({"kind": np.array([*"abc"])[TRUTH], "age": range(60)}, ensemble.item_names)
    ax = gs.plots.consensus(ensemble, known[::-1])
    order = ensemble.item_names.get_indexer([tick.get_text() for tick in ax.get_yticklabels()])
    together, present = gs.pair_counts(ensemble, order, order)
    assert_allclose(ax.images[0].get_array(), together / present)
    classes, kinds, _ = ax.child_axes[0].images[0].get_array() @ [1, 10, 100, 0]
    assert np.count_nonzero(np.diff(classes)) == 2
    assert adjusted_rand_score(pd.factorize(kinds)[0], TRUTH[order]) == 1
    assert len(ax.child_axes[1].collections[0].get_segments()) == 59


def test_the_figures_of_a_choice(choice):
    stripes = gs.plots.tracking(choice).images[0].get_array()
    assert [len(np.unique(row, axis=0)) for row in stripes] == [2, 3, 4, 5]
    assert_allclose(
        gs.plots.delta_area(choice).lines[0].get_ydata(), choice.delta_area()["delta_area"]
    )
    heights = gs.plots.consensus_cdf(choice).lines[0].get_ydata()
    assert heights[100] == gs.consensus_cdf(choice.ensembles[2]).loc[:0.5].iloc[-1]


def test_the_tree_states_its_limit():
    with pytest.raises(gs.TooLargeError, match="at most 20,000"):
        gs.consensus_classes(gs.Ensemble.from_labels([np.arange(20_001) % 2]))


def test_the_command_writes_classes_and_a_heatmap_for_each_k(command, iris, iris_csv, tmp_path):
    command("select-k", iris_csv, "-k", "2-4", "--replicates", 64, "--out", tmp_path)
    classes = pd.read_csv(tmp_path / "consensus_classes.csv", index_col="row")
    for k in (2, 3, 4):
        ensemble = gs.fit_ensemble(iris, k, n_replicates=64, random_state=0)
        assert_array_equal(classes[f"k={k}"], gs.consensus_classes(ensemble))
        assert f"Consensus at k = {k}" in (tmp_path / "report.html").read_text("utf-8")
    assert "delta_area" in pd.read_csv(tmp_path / "scores.csv")
