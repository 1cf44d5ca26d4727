import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from scipy.stats import norm
from sklearn.datasets import make_moons

import gpustab as gs
from gpustab._separation import valleys
from gpustab.clusterers import Hierarchical


def fit(X, k, **options):
    return gs.fit_ensemble(X, k, **{"n_replicates": 20, "random_state": 0} | options)


def ensemble_of(labels):
    """A clusterer that always finds these labels."""
    in_bag = np.random.default_rng(0).random((20, len(labels))) < 0.7
    return gs.Ensemble.from_labels(np.tile(labels, (20, 1)), in_bag, labels)


def two_gaussians(apart, n_items, n_features=2):
    X = np.random.default_rng(0).normal(size=(n_items, n_features))
    X[::2, 0] += apart
    return X


@pytest.mark.parametrize(
    ("apart", "verdict"), [(2, "continuous"), (4, "separate"), (6, "separate")]
)
def test_depth_equals_that_of_the_true_density(apart, verdict):
    X = two_gaussians(apart, 20_000)
    (row,) = gs.separation(ensemble := fit(X, 2), X).itertuples()
    low, high = np.sort([X[ensemble.reference == cluster, 0].mean() for cluster in (0, 1)])

    def mass(at):
        edges = low + (high - low) * (at + np.array([-0.15, 0.15]))
        return np.diff(norm.cdf(edges) + norm.cdf(edges, apart))[0]

    assert (row.a, row.b, row.verdict) == (0, 1, verdict)
    assert row.depth == pytest.approx(max(0, 1 - mass(0.5) / mass(0)), abs=0.04)


def test_the_kernel_counts_the_rows_that_land_on_the_border():
    generator = np.random.default_rng(0)
    rows, means = generator.normal(size=(500, 3)), generator.normal(size=(6, 3))
    pairs, counts = np.transpose(np.triu_indices(6, 1)).copy(), np.zeros((15, 2, 26))
    scores = (means**2).sum(axis=1) - 2 * rows @ means.T
    lots = np.arange(500) % 2
    nearby = valleys._nearby_pairs(means, pairs)
    valleys._count_in_prisms(
        scores, scores.argmin(axis=1), lots, means @ means.T, pairs, nearby, counts
    )
    for (a, b), own in zip(pairs, counts, strict=True):
        line = means[b] - means[a]
        places = (rows - means[a]) @ line / (line @ line)
        nearest = cdist(rows + np.outer(0.5 - places, line), means).argmin(axis=1)
        for lot in (0, 1):
            counted = places[np.isin(nearest, (a, b)) & (lots == lot)]
            assert_array_equal(own[lot], np.histogram(counted, 26, (-0.15, 1.15))[0])
    assert counts.sum() > 500


CLOUDS = {
    "gaussian": lambda generator, size: generator.normal(size=size),
    "uniform": lambda generator, size: generator.random(size),
    "skewed": lambda generator, size: generator.lognormal(size=size),
    "flags": lambda generator, size: generator.integers(2, size=size),
    "counts": lambda generator, size: generator.poisson(1, size),
}


@pytest.mark.parametrize("kind", CLOUDS)
@pytest.mark.parametrize(("n_features", "k"), [(1, 2), (2, 4), (5, 3)])
def test_every_cut_of_a_large_cloud_is_continuous_with_another(kind, n_features, k):
    X = CLOUDS[kind](np.random.default_rng(k), (5000, n_features))
    table = gs.separation(fit(X, k), X).query("verdict == 'continuous'")
    assert {*table["a"], *table["b"]} == set(range(k))


def rings_side_by_side():
    angles, y = np.random.default_rng(0).uniform(0, 2 * np.pi, 4000), np.arange(4000) % 2
    return np.c_[np.cos(angles) + 2.25 * y, np.sin(angles)], y


def slanted_bars():
    rows, y = np.random.default_rng(0).normal(size=(4000, 2)) * [8, 0.2], np.arange(4000) % 2
    return rows + np.outer(y, [3, 3]), y


@pytest.mark.parametrize(
    ("X", "y"),
    [
        gs.datasets.make_rings(4000, 0),
        gs.datasets.make_spirals(4000, 0),
        make_moons(4000, noise=0.04, random_state=0),
        rings_side_by_side(),
        slanted_bars(),
    ],
    ids=["rings", "spirals", "moons", "side by side", "bars"],
)
def test_clean_shapes_that_the_line_cannot_judge_have_no_neck(X, y):
    table = gs.separation(ensemble_of(y), X)
    assert table["verdict"].tolist() == ["separate"]
    assert table["depth"].isna().all()


def test_the_neck_equals_a_plain_count_of_edges():
    X = two_gaussians(3, 400, 3) * [1, 4, 1]
    labels = (X[:, 0] > 1.5) * 1
    distances = cdist(X, X) + np.diag(np.full(400, np.inf))
    edges = [(i, j) for i in range(400) for j in np.argsort(distances[i])[:10]]
    widths = []
    for cluster in (0, 1):
        rows = X[labels == cluster]
        along = X @ np.linalg.svd(rows - rows.mean(axis=0))[2][0]
        side = along > np.median(along[labels == cluster])
        widths.append(
            sum(labels[i] == labels[j] == cluster and side[i] != side[j] for i, j in edges)
        )
    expected = sum(labels[i] != labels[j] for i, j in edges) / min(widths)
    # The middle row of a cluster may go to either half.
    assert gs.separation(ensemble_of(labels), X)["neck"][0] == pytest.approx(expected, rel=0.1)


def test_the_parts_of_a_curve_seldom_hold():
    n_holding = 0
    for seed in range(5):
        generator = np.random.default_rng(seed)
        bumps = np.exp(-np.square((generator.random((1000, 1)) - generator.random(20)) / 0.25))
        ensemble = fit(generator.normal(bumps, 0.2), 3, n_replicates=64)
        n_holding += "holds" in gs.find_cores(ensemble).verdicts
    assert n_holding <= 1


def test_a_band_of_noise_is_no_gap_and_copies_make_none():
    X = np.random.default_rng(0).random((600, 2))
    labels = np.select([X[:, 0] < 0.4, X[:, 0] > 0.6], [0, 1], -1)
    assert gs.separation(ensemble_of(labels), X)["neck"][0] > 0.3
    copies = X[:100].repeat(12, axis=0)
    assert np.isnan(gs.separation(ensemble_of((copies[:, 0] > 0.5) * 1), copies)["neck"][0])


def test_only_neighbours_are_listed():
    y = np.arange(600) // 150
    X = np.random.default_rng(0).normal(size=(600, 2)) + np.outer(y, [8, 0])
    table = gs.separation(ensemble_of(y), X)
    assert table[["a", "b", "verdict"]].to_numpy().tolist() == [
        [a, a + 1, "separate"] for a in range(3)
    ]


def test_few_rows_leave_it_open():
    X = two_gaussians(3, 16)
    assert gs.separation(fit(X, 2), X)["verdict"].tolist() == ["undecided"]


@pytest.mark.parametrize(
    "changed",
    [lambda X: cdist(X, X), lambda X: X * 1e200, lambda X: X * 1e-200, lambda X: X + 1e9],
    ids=["distances", "huge", "tiny", "far away"],
)
def test_the_same_geometry_gives_the_same_table(changed):
    ensemble = fit(X := two_gaussians(5, 900, 3), 3)
    pd.testing.assert_frame_equal(
        gs.separation(ensemble, changed(X)), gs.separation(ensemble, X), atol=0.01
    )


@pytest.mark.parametrize("resampler", ["jitter", gs.resamplers.Subsample(size=15)], ids=str)
@pytest.mark.parametrize(("apart", "verdict"), [(2, "continuous"), (5, "separate")])
def test_resamplers_that_draw_all_rows_or_hardly_any(resampler, apart, verdict):
    X = two_gaussians(apart, 3000)
    assert gs.separation(fit(X, 2, resampler=resampler), X)["verdict"].tolist() == [verdict]


def test_a_fit_of_many_features_cannot_vouch_for_itself():
    X = np.random.default_rng(0).normal(size=(200, 2000))
    for resampler in ("bootstrap", "jitter"):
        assert (
            "separate" not in gs.separation(fit(X, 2, resampler=resampler), X)["verdict"].tolist()
        )


def test_cosine_distances_are_judged_on_the_sphere():
    generator = np.random.default_rng(0)
    angles = generator.normal(np.arange(300) % 2, 0.1)
    X = np.c_[np.cos(angles), np.sin(angles)] * generator.lognormal(0, 2, (300, 1))
    clusterer = Hierarchical(2, linkage="average", metric="cosine")
    model = gs.CoreClustering(clusterer=clusterer, n_replicates=64, random_state=0).fit(X)
    assert model.cores_.separation["verdict"].tolist() == ["separate"]


def test_rows_are_matched_by_name_and_wrong_data_are_refused():
    frame = pd.DataFrame(two_gaussians(6, 200)).rename(index="r{}".format)
    ensemble = fit(frame, 2)
    shuffled = frame.sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(gs.separation(ensemble, shuffled), gs.separation(ensemble, frame))
    with pytest.raises(ValueError, match="199 rows, but the ensemble has 200"):
        gs.separation(ensemble, frame.to_numpy()[1:])
    with pytest.raises(TypeError, match="Expected an Ensemble"):
        gs.separation(frame, ensemble)
    assert gs.separation(fit(frame, 1), frame).empty
