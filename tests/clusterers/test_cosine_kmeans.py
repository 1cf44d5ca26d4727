import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import normalize

import gpustab as gs

GENERATOR = np.random.default_rng(0)
KINDS = np.arange(240) % 3
X = GENERATOR.normal(8 * np.eye(3, 70)[KINDS]) * GENERATOR.lognormal(0, 1.5, (240, 1))
COSINE = gs.clusterers.KMeans(3, metric="cosine")
OPTIONS = {"n_replicates": 64, "random_state": 0}


def test_it_is_kmeans_of_rows_of_length_one(backend):
    options = {"n_replicates": 4, "random_state": 0, "backend": backend}
    ours = gs.fit_ensemble(X, clusterer=COSINE, **options)
    assert_array_equal(ours.labels, gs.fit_ensemble(normalize(X), 3, **options).labels)
    assert adjusted_rand_score(KINDS, ours.reference) == 1


def test_alone_it_has_the_centres_of_those_rows():
    ours = gs.clusterers.KMeans(3, metric="cosine", random_state=0).fit(X)
    plain = gs.clusterers.KMeans(3, random_state=0).fit(normalize(X))
    assert_allclose(ours.cluster_centers_, plain.cluster_centers_, atol=1e-6)
    assert_allclose(ours.inertia_, plain.inertia_)
    assert_array_equal(ours.predict(X / 1000), plain.labels_)


def test_verdicts_and_models_ignore_the_length_of_rows(command, tmp_path):
    np.save(tmp_path / "X.npy", X)
    done = command(
        "cores",
        tmp_path / "X.npy",
        "-k",
        3,
        "--metric",
        "cosine",
        "--replicates",
        64,
        "--out",
        tmp_path,
    )
    assert "All 3 clusters hold" in done.stdout
    model = gs.load_model(tmp_path / "model.npz")
    assert not model.holds_rows
    expected = gs.CoreClustering(3, **OPTIONS).fit(normalize(X)).assign(normalize(X))
    pd.testing.assert_frame_equal(model.assign(1e6 * X), expected)
    with pytest.raises(ValueError, match="is all zeros"):
        model.assign(0 * X)


def test_wide_rows_go_to_each_replicates_nearest_centre():
    model = gs.CoreClustering(5, **OPTIONS).fit(normalize(X))
    voters = model.fitted_model().contents.voters
    rows = normalize(GENERATOR.normal(size=(50, 70)))
    squares = np.square(rows[:, None, None] - voters.centres).sum(axis=3)
    assert_array_equal(voters.ballots(rows, 1).labels(slice(50)), np.nanargmin(squares, axis=2).T)


def test_other_metrics_and_rows_of_zeros_are_refused():
    with pytest.raises(ValueError, match="use pam, hclust or leiden"):
        gs.fit_ensemble(X, clusterer=gs.clusterers.KMeans(metric="manhattan"))
    with pytest.raises(ValueError, match="undefined for row 240"):
        gs.fit_ensemble(np.r_[X, 0 * X[:1]], clusterer=COSINE)
