"""Leiden on data in which rows repeat."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

import gpustab as gs
from gpustab.clusterers import Leiden

X, TRUTH = make_blobs(200, 5, centers=12 * np.eye(4, 5), random_state=0)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "gower", "precomputed"])
def test_repeating_every_row_changes_nothing(metric):
    once, repeated = (
        cdist(rows, rows) if metric == "precomputed" else rows for rows in (X, X.repeat(4, 0))
    )
    leiden = Leiden(2, metric=metric, random_state=0)
    assert_array_equal(leiden.fit_predict(repeated), leiden.fit_predict(once).repeat(4))


def test_many_copies_of_one_row_are_one_cluster_in_every_replicate_and_for_new_rows():
    rows, truth = np.r_[X, np.zeros((300, 5))], np.r_[TRUTH, [4] * 300]
    model = gs.CoreClustering(clusterer="leiden", n_replicates=64, random_state=0).fit(rows)
    assert adjusted_rand_score(model.cores_.reference, truth) == 1
    assert not np.ptp(model.ensemble_.labels[:, 200:], axis=1).any()
    assert_array_equal(model.predict(rows[195:205]), model.labels_[195:205])


def test_too_few_distinct_rows_for_a_graph_are_refused():
    with pytest.raises(ValueError, match="more than the 3 distinct rows"):
        Leiden().fit(X[:3].repeat(50, 0))


def test_a_checkpoint_that_parted_identical_rows_is_not_continued(tmp_path, monkeypatch):
    options = {"clusterer": "leiden", "n_replicates": 2, "checkpoint": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr("gpustab._clusterers.leiden.method.Leiden.revision", lambda *_: 0)
        gs.fit_ensemble(X.repeat(2, 0), **options)
    with pytest.raises(ValueError, match="this release has mended"):
        gs.fit_ensemble(X.repeat(2, 0), **options)
