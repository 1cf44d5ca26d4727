import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist, pdist
from sklearn import cluster
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpustab as gs
from gpustab._backends import get_backend
from gpustab._backends.protocol import KMeansSettings
from gpustab._backends.rows import in_row_space
from gpustab._clusterers.kmeans import method, starts
from gpustab._clusterers.kmeans.sampling import Sampler
from gpustab._clusterers.kmeans.ward import joined
from gpustab._data.dataset import Dataset
from gpustab._fitting.job import plan_job
from gpustab._fitting.options import options_of
from gpustab._fitting.runner import Runner
from gpustab.clusterers import KMeans
from tests import naive
from tests.cases import assert_same_ensemble

QUICK = {"n_replicates": 2, "random_state": 0}
CLOUD = np.random.default_rng(0).random((150, 3))


@pytest.mark.parametrize("seed", range(8))
def test_joining_equals_scipys_ward_on_repeated_rows(seed):
    generator = np.random.default_rng(seed)
    centres, masses = generator.normal(size=(60, 8 + seed % 2 * 8)), generator.integers(6, size=60)
    k = generator.integers(1, 30)
    rows = np.repeat(centres, masses, axis=0)
    labels = fcluster(linkage(rows, "ward"), k, "maxclust")
    expected = [rows[labels == label].mean(axis=0) for label in range(1, k + 1)]
    (found,) = joined(centres[None], masses[None], k)
    assert_allclose(np.sort(found, 0), np.sort(expected, 0), atol=1e-12)


def test_a_sample_stands_for_its_replicate_and_for_no_other_rows():
    generator = np.random.default_rng(0)
    norms, counts = generator.pareto(2, 4000), generator.poisson(1, 4000)
    sampler, n_samples = Sampler(norms, 400), 2000
    samples = [sampler.sample(counts, seed) for seed in range(n_samples)]
    assert np.mean([len(sample.items) for sample in samples]) == pytest.approx(400, rel=0.1)
    means = sum(np.bincount(*sample, minlength=4000) for sample in samples) / n_samples
    assert_array_equal(means > 0, counts > 0)
    # An item's chance is at least one in 20, so its mean weight errs by at most a tenth.
    assert_allclose(means, counts, rtol=5 * 0.1)
    assert means @ norms == pytest.approx(counts @ norms, rel=0.005)
    assert means.sum() == pytest.approx(counts.sum(), rel=0.005)


@pytest.mark.parametrize("outlier", [0, 1e6])
def test_a_far_cluster_of_one_in_ten_thousand_survives_every_replicate(outlier):
    centres = [[0, 0], [12, 0], [0, 12], [900, 900]]
    X, truth = make_blobs([40_000] * 3 + [12], centers=centres, shuffle=False, random_state=0)
    X[:1] += outlier
    ensemble = gs.fit_ensemble(X, 4 + (outlier > 0), n_replicates=40, random_state=0)
    assert ensemble.settings["init"] == "merged"
    for labels in ensemble.labels:
        assert not np.isin(labels[truth < 3][1:], labels[truth == 3]).any()


def test_a_small_cluster_survives_though_the_large_ones_spread_outweighs_it():
    """Keeping it saves about four times what halving another would, yet it holds little of the inertia."""
    centres = np.r_[20 * np.eye(5, 16), np.full((1, 16), -13)]
    X, truth = make_blobs([12_000] * 5 + [60], 16, centers=centres, cluster_std=2.5, random_state=0)
    for labels in gs.fit_ensemble(X, 6, n_replicates=60, random_state=0).labels:
        assert adjusted_rand_score(labels == labels[truth.argmax()], truth == 5) == 1


def test_every_backend_finds_many_groups_that_plain_starts_miss(backend):
    X, truth = make_blobs(600, 40, centers=40, cluster_std=4, random_state=0)
    plain = cluster.KMeans(40, n_init=1, random_state=0).fit_predict(X)
    assert adjusted_rand_score(plain, truth) < 0.99
    ensemble = gs.fit_ensemble(X, 40, backend=backend, **QUICK)
    assert ensemble.settings["init"] == "merged"
    for labels in (ensemble.reference, *ensemble.labels):
        assert adjusted_rand_score(labels, truth) == 1


@pytest.mark.parametrize("needs_centres", [True, False])
def test_an_engine_runs_lloyds_algorithm_from_the_start_that_it_is_given(backend, needs_centres):
    generator = np.random.default_rng(0)
    X = np.c_[generator.normal(500, 30, (200, 13)), np.ones(200)]
    counts, given = generator.integers(1, 4, (2, 200)), X[:14].reshape(2, 7, 14)
    engine = get_backend(backend, 1).kmeans(X, KMeansSettings(7, 1, needs_centres=needs_centres))
    fits = engine.fit(counts, [0, 1], given)
    for labels, weights, start in zip(fits.labels, counts, given, strict=True):
        expected = cluster.KMeans(7, init=start).fit(X, sample_weight=weights).labels_
        assert_array_equal(labels, expected)


@pytest.mark.parametrize(("k", "sampled"), [(10, False), (25, False), (12, True)])
def test_inertia_is_as_low_as_that_of_scikit_learns_ten_starts(k, sampled):
    X = load_digits().data
    if sampled:
        X = np.random.default_rng(0).normal(np.tile(X[:, ::4], (9, 1)))
    # A rare poor optimum costs 1%, so our mean needs many fits.
    ours = [KMeans(k, init="merged", random_state=seed).fit(X) for seed in range(30)]
    theirs = [cluster.KMeans(k, n_init=10, random_state=seed).fit(X).inertia_ for seed in range(3)]
    ones = np.ones(len(X), int)
    assert np.mean([naive.inertia(X, fit.labels_, ones) for fit in ours]) < 1.002 * np.mean(theirs)
    assert_array_equal(cdist(X, ours[0].cluster_centers_).argmin(axis=1), ours[0].labels_)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_odd_data_get_the_right_clusters(backend, scale):
    """Few distinct rows, a constant column, and groups too tight for float32."""
    places = np.c_[np.arange(12) // 2 * 1e7, np.arange(12) % 2, np.ones(12)]
    truth = np.arange(360) % 12
    X = places[truth] * scale
    for rows in (X, X + [0, scale / 100, 0] * (np.arange(360) >= 180)[:, None]):
        ensemble = gs.fit_ensemble(rows, 12, backend=backend, **QUICK)
        assert [adjusted_rand_score(labels, truth) for labels in ensemble.labels] == [1, 1]


def test_far_more_features_than_items_are_rotated_away():
    X, truth = make_blobs(60, 900, centers=12, random_state=0)
    X = np.r_[X, X[:5]] + 1e6
    rows = in_row_space(X)
    assert rows.shape == (65, 60)
    assert_array_equal(rows[60:], rows[:5])
    assert_allclose(pdist(rows) / pdist(rows).max(), pdist(X) / pdist(X).max(), atol=1e-12)
    assert adjusted_rand_score(gs.fit_ensemble(X, 12, **QUICK).reference[:60], truth) == 1


def test_one_seed_gives_one_result_for_any_n_jobs(repeatable_backend):
    options = {"n_replicates": 5, "backend": repeatable_backend, "random_state": 0}
    assert_same_ensemble(*(gs.fit_ensemble(CLOUD, 11, n_jobs=n, **options) for n in (1, 2)))


@pytest.mark.parametrize("n_rows", [60, 150])
def test_data_on_the_device_get_the_same_starts(cupy, monkeypatch, n_rows):
    monkeypatch.setattr(starts, "_ROWS_PER_CLUSTER", n_rows // 11)
    monkeypatch.setattr(starts, "_FEWEST_ROWS", n_rows)
    places = CLOUD, cupy.asarray(CLOUD)
    assert_same_ensemble(*(gs.fit_ensemble(X, 11, backend="cupy", **QUICK) for X in places))


def test_a_fitter_that_has_made_starts_can_go_to_a_worker_process():
    runner = Runner(plan_job(Dataset.of(CLOUD), *options_of(11, backend="numpy")))
    labels = runner.run(range(2)).labels
    assert_array_equal(pickle.loads(pickle.dumps(runner)).run(range(2)).labels, labels)


def in_pipeline(clusterer):
    return make_pipeline(StandardScaler(), clusterer)


@pytest.mark.parametrize("wrap", [lambda clusterer: clusterer, in_pipeline])
@pytest.mark.parametrize(
    ("k", "many_rows", "options", "expected"),
    [
        (10, 151, {}, "k-means++"),
        (11, 151, {}, "merged"),
        (10, 150, {}, "merged"),
        (10, 150, {"resampler": "subsample"}, "k-means++"),
        (11, 150, {"reference": np.arange(150) % 11}, "k-means++"),
        (11, 151, {"resampler": "jitter"}, "merged"),
    ],
)
def test_auto_takes_merged_starts_where_they_pay(
    monkeypatch, wrap, k, many_rows, options, expected
):
    monkeypatch.setattr(method, "MANY_ROWS", many_rows)
    fits = {
        init: gs.fit_ensemble(CLOUD, clusterer=wrap(KMeans(k, init=init)), **options, **QUICK)
        for init in ("auto", "merged", "k-means++")
    }
    assert [fit.settings["init"] for fit in fits.values()] == [expected, "merged", "k-means++"]
    assert_array_equal(fits["auto"].labels, fits[expected].labels)
    assert not np.array_equal(fits["merged"].labels, fits["k-means++"].labels)


@pytest.mark.filterwarnings("ignore:The best k")
def test_all_candidates_of_a_choice_take_the_same_kind():
    options = {"criterion": "instability", **QUICK}
    named = {"few": KMeans(2), "many": KMeans(11)}
    choices = gs.select_k(CLOUD, [2, 11], **options), gs.select(CLOUD, named, **options)
    for choice in choices:
        assert [fit.settings["init"] for fit in choice.ensembles.values()] == ["merged"] * 2
    forced = gs.select(CLOUD, named | {"many": KMeans(11, init="k-means++")}, **options)
    assert forced.ensembles["few"].settings["init"] == "k-means++"
    assert gs.select_k(CLOUD, [2, 10], **options).settings["init"] == "k-means++"


@pytest.mark.parametrize("name", ["many_clusters", "many_clusters_in_pipeline"])
@pytest.mark.parametrize("init", ["auto", "k-means++"])
def test_a_released_checkpoint_resumes_with_plain_starts(tmp_path, name, init):
    folder = shutil.copytree(
        Path(__file__).parents[1] / f"formats/1/checkpoint_of_{name}", tmp_path / "kept"
    )
    X = np.arange(48.0)[:, None] % 12 * 100 + np.arange(48)[:, None] // 12
    wrap = in_pipeline if "pipeline" in name else lambda clusterer: clusterer
    with pytest.raises(ValueError, match="differs in: init"):
        gs.fit_ensemble(X, clusterer=wrap(KMeans(12, init="merged")), checkpoint=folder)
    clusterer = wrap(KMeans(12, init=init))
    resumed = gs.fit_ensemble(X, clusterer=clusterer, n_replicates=5, checkpoint=folder)
    plain = wrap(KMeans(12, init="k-means++"))
    unbroken = gs.fit_ensemble(X, clusterer=plain, n_replicates=5, random_state=7)
    assert resumed.settings["init"] == "k-means++"
    assert_array_equal(resumed.labels[2:], unbroken.labels[2:])
    stored, drawn = np.load(folder / "replicates-0.npz")["labels"], resumed.in_bag[:2]
    assert_array_equal(resumed.labels[:2][drawn], stored[drawn])


@pytest.mark.filterwarnings("ignore:The best k")
@pytest.mark.parametrize(("first", "expected"), [([2, 3], "k-means++"), ([2, 11], "merged")])
def test_a_choice_resumes_with_the_starts_that_it_began_with(tmp_path, first, expected):
    options = {"criterion": "instability", "checkpoint": tmp_path, **QUICK}
    gs.select_k(CLOUD, first, **options)
    for ks in ([2, 4], [2, 12]):
        ensembles = gs.select_k(CLOUD, ks, **options).ensembles
        assert [fit.settings["init"] for fit in ensembles.values()] == [expected] * 2


@pytest.mark.parametrize(("flags", "init"), [((), "auto"), (("--init", "k-means++"), "k-means++")])
def test_the_command_gives_what_python_does(command, tmp_path, flags, init):
    np.save(tmp_path / "X.npy", CLOUD)
    done = command("cores", tmp_path / "X.npy", "-k", 11, "--replicates", 64, "--json", *flags)
    summary, clusterer = json.loads(done.stdout), KMeans(11, init=init)
    ensemble = gs.fit_ensemble(CLOUD, clusterer=clusterer, n_replicates=64, random_state=0)
    assert summary["init"] == ensemble.settings["init"]
    assert summary["core_sizes"] == gs.find_cores(ensemble).core_sizes.tolist()


def test_an_unknown_init_names_the_choices():
    with pytest.raises(ValueError, match=r"init.*'merged'"):
        gs.fit_ensemble(CLOUD, clusterer=KMeans(init="random"))
