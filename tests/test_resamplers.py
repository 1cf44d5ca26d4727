import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpustab as gs
from gpustab._backends.bootstrap import bootstraps_of
from gpustab.resamplers import Bootstrap, Jitter, Subsample

X = np.arange(100.0)[:, None] + [0, 1000, 2000, 3000, 4000]
CLASSES = np.repeat(["common", "rare"], [90, 10])


def seen_by_the_clusterer(resampler, **options):
    seen = []

    def record(rows):
        seen.append(rows)
        return np.zeros(len(rows), int)

    options |= {"reference": np.zeros(100), "n_replicates": 30, "n_jobs": 1, "random_state": 0}
    return gs.fit_ensemble(X, clusterer=record, resampler=resampler, **options).in_bag, seen


@pytest.mark.parametrize(
    ("resampler", "size", "repeats"),
    [
        ("bootstrap", 100, True),
        (Bootstrap(size=2.5), 250, True),
        ("subsample", 80, False),
        (Subsample(size=7), 7, False),
    ],
)
def test_sizes(resampler, size, repeats):
    for drawn, rows in zip(*seen_by_the_clusterer(resampler), strict=True):
        assert len(rows) == size
        assert_array_equal(np.unique(rows[:, 0]), np.flatnonzero(drawn))
        assert (drawn.sum() < size) == repeats


def test_out_of_bag_counts_the_items_that_were_not_fitted():
    for counted, rows in zip(*seen_by_the_clusterer("out_of_bag"), strict=True):
        assert_array_equal(np.unique(rows[:, 0]), np.flatnonzero(~counted))


def test_strata_keep_their_shares():
    for rows in seen_by_the_clusterer(Bootstrap(size=50, stratify=True), y=CLASSES)[1]:
        assert (len(rows), np.sum(rows[:, 0] >= 90)) == (50, 5)


def test_subsampled_groups():
    for rows in seen_by_the_clusterer(Subsample(size=3), groups=np.arange(100) // 10)[1]:
        assert np.unique(rows[:, 0] // 10, return_counts=True)[1].tolist() == [10, 10, 10]


def test_features():
    drawn, seen = seen_by_the_clusterer("features")
    assert drawn.all()
    assert {rows.shape for rows in seen} == {(100, 4)}
    assert len({tuple(rows[0]) for rows in seen}) == 5


def test_jitter():
    noise = (np.array(seen_by_the_clusterer(Jitter(scale=0.2))[1]) - X) / X.std(axis=0)
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.2), abs=0.01)


@pytest.mark.parametrize("name", ["subsample", "jitter", "out_of_bag", "stratified", "features"])
def test_kmeans_under_each(backend, name):
    X, y = gs.datasets.make_gaussian3(30, 0, shift=5)
    options = {"clusterer": gs.clusterers.KMeans(n_init=3), "resampler": name, "backend": backend}
    ensemble = gs.fit_ensemble(X, 3, y=y, n_replicates=4, random_state=0, **options)
    together, present = gs.pair_counts(ensemble)
    assert_array_equal(together, present * (y[:, None] == y))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Bootstrap(size=0), "size"),
        (lambda: Subsample(size=101), "cannot draw"),
        (lambda: Subsample(size=1.0, out_of_bag=True), "leave some out"),
        (lambda: Bootstrap(features=6), "features=6"),
        (lambda: Bootstrap(stratify=True), "pass y"),
        (lambda: Jitter(scale=-1), "scale"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(ValueError, match=message):
        gs.fit_ensemble(X, 2, resampler=make())


@pytest.mark.parametrize("name", gs.datasets.__all__)
def test_generators_follow_their_seed(name):
    make = getattr(gs.datasets, name)
    (X, y), again, other = make(90, 0), make(90, 0), make(90, 1)
    assert len(X) == len(y) == 90
    assert_array_equal(X, again[0])
    assert not np.array_equal(X, other[0])


@pytest.mark.parametrize("seed", [0, 2**32, 7**80])
@pytest.mark.parametrize(("n_items", "n_draws"), [(1, 1), (2, 7), (150, 150), (1_000_003, 50_001)])
def test_the_quick_bootstrap_is_numpys(seed, n_items, n_draws):
    replicates = [0, 5, 70_000]
    draws = bootstraps_of(seed, replicates, 2, n_items, n_draws)
    for replicate, counts, own in zip(replicates, draws.counts(), draws.seeds, strict=True):
        bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(replicate, 2)))
        assert own == bits.random_raw() >> 32
        items = np.random.Generator(bits).integers(n_items, size=n_draws)
        assert np.array_equal(counts, np.bincount(items, minlength=n_items))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resampler": "stratified", "y": np.arange(150)}, "the same data"),
        (
            {
                "resampler": gs.resamplers.Subsample(stratify=True),
                "y": np.arange(150) // 50,
                "groups": np.arange(150) // 25,
            },
            "the same data",
        ),
        ({"groups": np.zeros(150)}, "the same data"),
        ({"resampler": gs.resamplers.Subsample(size=1)}, r"1 item\(s\), too few for 3"),
    ],
)
def test_resamples_that_can_show_nothing_are_refused(iris, options, message):
    with pytest.raises(ValueError, match=message):
        gs.fit_ensemble(iris, 3, n_replicates=2, **options)


@pytest.mark.parametrize("resampler", [Subsample(size=1.0), gs.resamplers.Jitter(scale=0)])
def test_asking_for_no_resampling_measures_the_clusterer_alone(iris, resampler):
    with pytest.warns(gs.StabilityWarning, match="own randomness"):
        gs.fit_ensemble(iris, 3, n_replicates=2, resampler=resampler)
