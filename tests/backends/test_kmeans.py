from functools import partial

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.stats import chisquare
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, load_iris, load_wine, make_blobs
from sklearn.metrics import adjusted_rand_score

import gpustab as gs
from gpustab._backends import get_backend
from gpustab._backends.numba.kmeans import bounds, distances, gram, lloyd, seeding
from gpustab._backends.numba.kmeans.batched import BatchedKMeans
from gpustab._backends.numba.kmeans.gram_engine import GramKMeans
from gpustab._backends.numba.kmeans.stopping import Stopping
from gpustab._backends.protocol import KMeansSettings
from gpustab._jit.simd import HAS_AVX2, aligned_zeros
from tests import naive
from tests.cases import with_peak_bytes

INT16 = pytest.param(np.int16, marks=pytest.mark.skipif(not HAS_AVX2, reason="needs AVX2"))


def bootstrap_counts(n, m):
    return np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), size=m)


@pytest.mark.parametrize(("load", "k"), [(load_iris, 3), (load_wine, 3), (load_digits, 10)])
@pytest.mark.parametrize("needs_centres", [True, False])
def test_inertia_is_as_low_as_scikit_learns(load, k, needs_centres):
    X = np.ascontiguousarray(load().data)
    counts = bootstrap_counts(len(X), 30)
    settings = KMeansSettings(k, needs_centres=needs_centres)
    fits = get_backend("numba", 1).kmeans(X, settings).fit(counts, range(30))
    ours = [naive.inertia(X, labels, row) for labels, row in zip(fits.labels, counts, strict=True)]
    theirs = [
        KMeans(k, n_init=10, random_state=seed).fit(np.repeat(X, row, axis=0)).inertia_
        for seed, row in enumerate(counts)
    ]
    assert np.mean(ours) <= 1.002 * np.mean(theirs)


@pytest.mark.parametrize("sizes", [[40_000] + [10] * 9, [4000] * 10], ids=["rare", "even"])
def test_trials_compared_on_sampled_tiles_start_as_well_as_scikit_learns(sizes):
    X = make_blobs(sizes, 3, center_box=(-60, 60), shuffle=False, random_state=0)[0]
    seeds, ones = range(100), np.ones(len(X), int)
    fits = get_backend("numba", 1).kmeans(X, KMeansSettings(10, 1, 1)).fit([ones] * 100, seeds)
    ours = [np.square(X - centres[labels]).sum() for labels, centres in zip(*fits, strict=True)]
    theirs = [KMeans(10, n_init=1, max_iter=1, random_state=seed).fit(X).inertia_ for seed in seeds]
    chance, rounding = 3 * np.sqrt(2 * np.var(theirs) / len(seeds)), 1e-6 * np.mean(theirs)
    assert np.mean(ours) <= np.mean(theirs) + chance + rounding


@pytest.mark.parametrize(
    ("n", "d", "k", "n_init"),
    [(1, 1, 1, 1), (2, 3, 2, 1), (64, 8, 7, 3), (65, 9, 8, 23), (200, 70, 13, 2), (900, 2, 300, 1)],
)
def test_a_fit_is_a_fixed_point_of_weighted_lloyd(backend, n, d, k, n_init):
    X = np.random.default_rng(n).normal(size=(n, d))
    counts = bootstrap_counts(n, 2)
    engine = get_backend(backend, 1).kmeans(X, KMeansSettings(k, n_init, tol=0.0))
    for labels, centres, row in zip(*engine.fit(counts, [0, 1]), counts, strict=True):
        squared = cdist(X, centres, "sqeuclidean")
        assert_allclose(squared[np.arange(n), labels], squared.min(axis=1), atol=1e-4)
        assert len(set(labels[row > 0])) == min(k, np.count_nonzero(row))
        for cluster in set(labels[row > 0]):
            mean = np.average(X[labels == cluster], axis=0, weights=row[labels == cluster])
            assert_allclose(centres[cluster], mean, atol=1e-5)


def test_weights_equal_repeated_rows(backend, iris):
    X = np.unique(iris, axis=0)
    counts = bootstrap_counts(len(X), 1)[0] + 1
    fit = get_backend(backend, 1).kmeans
    weighted = fit(X, KMeansSettings(3, 30)).fit([counts], [0])
    repeated = fit(np.repeat(X, counts, axis=0), KMeansSettings(3, 30)).fit(
        [np.ones(counts.sum(), int)], [0]
    )
    assert adjusted_rand_score(np.repeat(weighted.labels[0], counts), repeated.labels[0]) == 1


def test_an_undrawn_outlier_is_never_a_centre(backend):
    X, truth = make_blobs(60, centers=[[0, 0], [9, 9]], random_state=0)
    X[0] = 500
    counts = np.r_[0, np.ones(59, int)]
    labels = get_backend(backend, 1).kmeans(X, KMeansSettings(2)).fit([counts], [0]).labels[0]
    assert adjusted_rand_score(labels[1:], truth[1:]) == 1


@pytest.mark.parametrize("gap", [1e3, 1e6, 1e10])
def test_structure_finer_than_float32_is_resolved(gap):
    X, truth = make_blobs(200, centers=[[0, 0], [0, 12], [gap, 0], [gap, 12]], random_state=0)
    ensemble = gs.fit_ensemble(X, 4, n_replicates=20, backend="numba", random_state=0)
    assert all(adjusted_rand_score(labels, truth) == 1 for labels in ensemble.labels)


@numba.njit
def gather_and_converge(rows, weights, tiles, work, margins, centres, stopping, stop):
    n_tiles = (distances.gather(rows, weights, tiles) + distances.TILE - 1) // distances.TILE
    lloyd.converge(rows, tiles, n_tiles, work, margins, centres, np.int64(1), stopping, stop)


def as_rows(X, dtype=np.float32):
    rows = aligned_zeros((len(X), -(-X.shape[1] // distances.CHUNK) * distances.CHUNK), dtype)
    rows[:, : X.shape[1]] = X
    return rows


@numba.njit
def gather_and_seed(rows, weights, tiles, work, n_restarts, labels, stop):
    n_tiles = (distances.gather(rows, weights, tiles) + distances.TILE - 1) // distances.TILE
    seeding.choose_seeds(rows, tiles, n_tiles, work, n_restarts, labels, stop)
    return n_tiles


def seeded(X, weights, k, n_restarts, dtype=np.float32):
    """Each restart's seeds, its labels of the drawn rows, and its potential."""
    rows, tiles = as_rows(X, dtype), distances.allocate_tiles(*X.shape, dtype)
    work = seeding.allocate_seeding(len(tiles.features), n_restarts, k, rows.shape[1], dtype)
    labels = np.full((n_restarts, len(tiles.rows)), k, np.int32)
    n_tiles = gather_and_seed(rows, weights, tiles, work, n_restarts, labels, np.zeros(1, np.uint8))
    return work.seeds, labels[:, : np.count_nonzero(weights)], work.potentials[n_tiles]


@pytest.mark.parametrize(("n", "k"), [(40, 1), (500, 7), (15_000, 4)])
@pytest.mark.parametrize("dtype", [np.float32, INT16])
def test_seeding_labels_each_row_by_its_nearest_seed(n, k, dtype):
    generator = np.random.default_rng(n)
    # Small whole numbers are exact in float32, so even ties must agree.
    X, weights = generator.integers(-9, 9, (n, 5)), generator.integers(3, size=n)
    for seeds, labels, potential in zip(*seeded(X, weights, k, 3, dtype), strict=True):
        squared = cdist(X, X[seeds], "sqeuclidean")
        assert weights[seeds].all()
        assert_array_equal(labels, squared.argmin(axis=1)[weights > 0])
        assert potential == weights @ squared.min(axis=1)


def test_the_first_seed_is_drawn_by_weight():
    weights, n_draws = np.arange(200) % 4, 20_000
    seeds = seeded(np.arange(200.0)[:, None], weights, 1, n_draws)[0]
    times = np.bincount(seeds[:, 0], minlength=200)[weights > 0]
    assert chisquare(times, n_draws * weights[weights > 0] / weights.sum()).pvalue > 0.001


def direct_lloyd(X, weights, seeds, max_iter, dtype=np.float32):
    """The labels of the drawn rows, and whether any bound was used."""
    rows, tiles = as_rows(X, dtype), distances.allocate_tiles(*X.shape, dtype)
    sizes = 1, len(seeds), rows.shape[1], dtype
    centres, work = (
        distances.allocate_centres(*sizes),
        lloyd.allocate_lloyd(len(tiles.features), *sizes),
    )
    centres.positions[0], centres.norms[0] = rows[seeds], np.square(X[seeds]).sum(axis=1)
    nearest = cdist(X[weights > 0], X[seeds]).argmin(axis=1)
    work.labels[0, : len(nearest)] = nearest
    margins, stop = bounds.allocate_bounds(tiles, *sizes[:3]), np.zeros(1, np.uint8)
    stopping = Stopping(max_iter, 0.0, 1.0, 1.0, 1.0)
    gather_and_converge(
        rows, weights.astype(np.int32), tiles, work, margins, centres, stopping, stop
    )
    return work.labels[0, : np.count_nonzero(weights)], margins.unsure.any()


@numba.njit
def converge_by_gram(tiles, work, seeds, n_features, settings, stop):
    gram.converge(tiles, work, seeds, n_features, settings, stop)


def gram_lloyd(X, weights, seeds, max_iter):
    tiles = gram.gram_tiles(as_rows(X), X.shape[1], 2)
    tiles.weights[: len(X)] = weights
    work = gram.allocate_gram_lloyd(len(tiles.features), 1, len(seeds))
    settings = KMeansSettings(len(seeds), 1, max_iter, 0.0)
    converge_by_gram(tiles, work, np.array([seeds]), X.shape[1], settings, np.zeros(1, np.uint8))
    return work.labels[0, : len(X)][weights > 0]


def naive_lloyd(X, weights, seeds, max_iter, adjust=np.asarray):
    """The labels after each update, until a row is so near a tie that float32 may go either way."""
    centres, X, weights = X[seeds], X[weights > 0], weights[weights > 0]
    for n_updates in range(max_iter + 1):
        squared = cdist(X, centres, "sqeuclidean")
        if np.diff(np.sort(squared)[:, :2]).min() < 1e-6 * np.square(X).sum(axis=1).max():
            return
        labels = squared.argmin(axis=1)
        yield n_updates, labels
        members = (labels == np.arange(len(seeds))[:, None]) * weights
        centres = adjust(members @ X * (1 / members.sum(axis=1)[:, None]))


def random_starts(n, d, k):
    """Gaussian rows, their weights in a resample, and k of the drawn rows to start from."""
    for seed in range(6):
        generator = np.random.default_rng(seed)
        X, weights = generator.normal(size=(n, d)), generator.poisson(size=n)
        yield X, weights, generator.choice(np.flatnonzero(weights), k, replace=False)


@pytest.mark.parametrize(("n", "d", "k"), [(1500, 16, 6), (1200, 9, 17), (1300, 5, 40)])
def test_bounds_and_gram_follow_plain_lloyd_step_by_step(n, d, k):
    n_bounded = 0
    for X, weights, seeds in random_starts(n, d, k):
        for n_updates, expected in list(naive_lloyd(X, weights, seeds, 30))[1::3]:
            labels, was_bounded = direct_lloyd(X, weights, seeds, n_updates)
            assert_array_equal(labels, expected)
            assert_array_equal(gram_lloyd(X, weights, seeds, n_updates), expected)
            n_bounded += was_bounded
    assert n_bounded >= 3


@pytest.mark.skipif(not HAS_AVX2, reason="needs AVX2")
@pytest.mark.parametrize(("n", "d", "k"), [(1500, 16, 6), (1200, 13, 17), (1300, 35, 40)])
def test_int16_follows_plain_lloyd_with_rounded_centres_step_by_step(n, d, k):
    n_bounded = 0
    for X, weights, seeds in random_starts(n, d, k):
        X = np.rint(X * 15_000 / np.linalg.norm(X, axis=1).max())
        for n_updates, expected in list(naive_lloyd(X, weights, seeds, 30, np.rint))[1::3]:
            labels, was_bounded = direct_lloyd(X, weights, seeds, n_updates, np.int16)
            assert_array_equal(labels, expected)
            n_bounded += was_bounded
    assert n_bounded >= 3


def test_an_empty_cluster_moves_to_the_farthest_row():
    X, weights = np.c_[[0, 0.1, 0.2, 0.9, 1, 50]], np.array([1, 1, 1, 1, 1, 0])
    assert_array_equal(direct_lloyd(X, weights, [0, 5], 100)[0], [0, 0, 0, 1, 1])
    assert_array_equal(gram_lloyd(X, weights, [0, 5], 100), [0, 0, 0, 1, 1])


@pytest.mark.parametrize(
    ("n", "k", "n_init"), [(1, 1, 1), (9, 1, 2), (9, 8, 3), (64, 3, 23), (65, 20, 10), (300, 5, 1)]
)
def test_wide_data_reach_a_fixed_point_as_good_as_the_direct_one(n, k, n_init):
    X = make_blobs(n, 150, centers=k, cluster_std=4, random_state=n)[0]
    X = np.r_[X, X[: n // 3]]
    counts = bootstrap_counts(len(X), 100)
    direct = BatchedKMeans(X, KMeansSettings(k, n_init, tol=0.0), 1)
    fits = [engine.fit(counts, range(100)).labels for engine in (GramKMeans(direct, 2), direct)]
    for labels, row in zip(fits[0], counts, strict=True):
        names = np.unique(labels[row > 0])
        members = (labels == names[:, None]) * row
        squared = cdist(X, members @ X / members.sum(axis=1)[:, None])
        assert_array_equal(labels, names[squared.argmin(axis=1)])
    # Not fit by fit: two trial seeds can tie, and then rounding chooses.
    by_gram, directly = (sum(map(partial(naive.inertia, X), own, counts)) for own in fits)
    assert by_gram <= 1.002 * directly + 1e-9


@pytest.mark.parametrize("gap", [0, 1e8])
def test_an_ensemble_of_wide_data_is_right_on_any_number_of_threads(gap):
    X, truth = make_blobs(130, 200, centers=4, cluster_std=3, random_state=0)
    X[truth < 2, 0] += gap
    engine = get_backend("numba", 1).kmeans(
        X, KMeansSettings(4, for_ensemble=True, needs_centres=False)
    )
    assert isinstance(engine, GramKMeans)
    one, three = (
        gs.fit_ensemble(X, 4, n_replicates=20, backend="numba", n_jobs=n_jobs, random_state=0)
        for n_jobs in (1, 3)
    )
    assert_array_equal(one.labels, three.labels)
    assert all(adjusted_rand_score(labels, truth) == 1 for labels in one.labels)


def test_batches_of_cheap_fits_take_less_memory_than_their_ensemble():
    X = make_blobs(200_000, 1, centers=[[0], [9]], random_state=0)[0]
    fit = partial(gs.fit_ensemble, X, clusterer=gs.clusterers.KMeans(2, n_init=1), backend="numba")
    fit(n_replicates=1, random_state=0)  # Compilation is not counted.
    ensemble, peak = with_peak_bytes(lambda: fit(n_replicates=256, n_jobs=1, random_state=0))
    assert peak < 2 * (ensemble.labels.nbytes + ensemble.in_bag.size / 8)


def test_the_clusterer_alone(iris):
    model = gs.clusterers.KMeans(3, n_init=30, random_state=0).fit(iris)
    assert model.inertia_ == pytest.approx(KMeans(3, n_init=30, random_state=0).fit(iris).inertia_)
    assert_array_equal(model.predict(iris), model.labels_)
