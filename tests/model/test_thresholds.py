"""Where a new row's status changes, against the definitions in docs/new-rows.md."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs

import gpustab as gs

OPTIONS = {"n_replicates": 128, "n_jobs": 1, "random_state": 0}


def share_with_each_core(model, distances):
    """In each replicate, a new row has the label of its nearest drawn item."""
    ensemble, is_with = model.ensemble_, []
    for labels, drawn in zip(ensemble.labels, ensemble.in_bag, strict=True):
        cores = [labels[drawn & (model.labels_ == own)] for own in range(ensemble.n_clusters)]
        theirs = labels[drawn][distances[:, drawn].argmin(axis=1)]
        is_with.append(theirs[:, None] == [np.bincount(core).argmax() for core in cores])
    return np.mean(is_with, axis=0)


@pytest.mark.parametrize("alpha", [1 / 32, 1 / 4])
def test_a_row_is_core_if_it_leaves_the_core_in_at_most_alpha_of_the_replicates(alpha, tmp_path):
    old, new = np.split(make_blobs(700, centers=3.5 * np.eye(3), random_state=0)[0], [300])
    ward = gs.clusterers.Hierarchical(linkage="ward")
    model = gs.CoreClustering(3, clusterer=ward, alpha=alpha, **OPTIONS).fit(old)
    stays = share_with_each_core(model, cdist(new, old)).max(axis=1)
    assert ((stays >= 1 - alpha) != (stays >= 0.9)).any(), "the default would do as well"
    model.save(tmp_path / "model.npz")
    for own in (model, gs.load_model(tmp_path / "model.npz")):
        status = own.assign(new)["status"].to_numpy()
        is_known = status != "novel"
        assert is_known.mean() > 0.95
        assert_array_equal(status[is_known], np.where(stays >= 1 - alpha, "core", "weak")[is_known])


@pytest.mark.parametrize(
    ("nearest", "farthest", "limit"),
    [
        (0, 100, 172.5),  # The 99th percentile is 99, and leads the median by 49.
        (90, 100, 124.875),  # It is 99.9, and a quarter of that is more than 1.5 times 4.9.
    ],
)
def test_a_row_is_novel_just_past_its_clusters_limit(nearest, farthest, limit, tmp_path):
    # With one feature, both measures agree. The second cluster is three times as wide.
    def around_the_means(distances):
        offsets = np.r_[-distances, distances]
        return np.r_[offsets, 10_000 + 3 * offsets][:, None]

    X = around_the_means(np.linspace(nearest, farthest, 500))
    model = gs.CoreClustering(2, **OPTIONS).fit(X)
    model.save(tmp_path / "model.npz")
    # 1% allows for the ways to take a percentile of 1,000 items, and to leave one out of a mean.
    new = around_the_means(limit * np.array([0.99, 1.01]))
    for own in (model, gs.load_model(tmp_path / "model.npz")):
        assert own.assign(new)["status"].tolist() == 4 * ["core", "novel"]
