import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from sklearn.datasets import make_blobs

import gpustab as gs
from gpustab._clusterers.kmeans import fitters
from gpustab._fitting import executors


def fit(X, k=3, **options):
    return gs.fit_ensemble(X, k, **{"n_replicates": 6, "random_state": 0} | options)


def assert_same(first, second):
    for name in ("labels", "in_bag", "reference"):
        assert_array_equal(getattr(first, name), getattr(second, name))


@pytest.mark.usefixtures("repeatable_backend")
def test_one_seed_gives_one_result_for_any_n_jobs(backend, iris, monkeypatch):
    monkeypatch.setattr(executors, "PROCESS_START_SECONDS", 0)
    monkeypatch.setattr(fitters, "_MAX_THREAD_BATCH", 16)  # Otherwise one batch holds them all.
    first, *others = (
        fit(iris, 5, backend=backend, n_replicates=24, n_jobs=n) for n in (1, 2, -1, None)
    )
    for other in others:
        assert_same(first, other)
    assert len({row.tobytes() for row in first.in_bag}) == 24
    assert first.settings["backend"] == backend


def test_every_backend_and_length_of_run_sees_the_same_resamples(backend, iris):
    assert_array_equal(fit(iris, backend=backend).in_bag, fit(iris, n_replicates=300).in_bag[:6])


def test_the_bootstrap_draws_each_item_with_the_right_chance(iris):
    drawn = fit(iris, n_replicates=2000).in_bag
    chance = 1 - (1 - 1 / 150) ** 150
    assert abs(drawn.mean(axis=0) - chance).max() < 5 * np.sqrt(chance * (1 - chance) / 2000)


def test_an_unseeded_run_can_be_repeated(iris):
    first = fit(iris, random_state=None)
    assert_same(first, fit(iris, random_state=first.settings["seed"]))
    assert not np.array_equal(first.in_bag, fit(iris, random_state=None).in_bag)


def memory_mapped(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


FORMS = {
    "near 1e9": lambda X, _: X + 1e9,
    "near 1e-9": lambda X, _: X * 2.0**-30,
    "near 1e200": lambda X, _: X * 2.0**660,
    "integers": lambda X, _: X.astype(np.int16),
    "float32": lambda X, _: X.astype(np.float32),
    "constant column": lambda X, _: np.c_[np.full(len(X), 7e8), X],
    "Fortran order": lambda X, _: np.asfortranarray(X),
    "strided": lambda X, _: np.repeat(X, 2, axis=1)[:, ::2],
    "memory-mapped": memory_mapped,
    "lists": lambda X, _: X.tolist(),
    "nullable frame": lambda X, _: pd.DataFrame(X).astype("Int64"),
    "sparse": lambda X, _: scipy.sparse.csc_matrix(X),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.usefixtures("repeatable_backend")
def test_the_form_of_the_data_does_not_matter(backend, iris, form, tmp_path):
    X = np.round(iris * 10)
    assert_same(fit(FORMS[form](X, tmp_path), backend=backend), fit(X, backend=backend))
    assert_array_equal(X, np.round(iris * 10))


@pytest.mark.usefixtures("repeatable_backend")
def test_booleans_are_zeros_and_ones(backend, iris):
    X = iris > iris.mean(axis=0)
    assert_same(fit(X, backend=backend), fit(X * 1.0, backend=backend))


def test_the_users_array_stays_writable(iris):
    X = iris.copy()
    fit(X)
    assert X.flags.writeable


def test_row_names_are_kept(iris):
    frame = pd.DataFrame(iris, index=[f"flower {i}" for i in range(150)])
    assert gs.find_cores(fit(frame, n_replicates=100)).items().index.equals(frame.index)


def test_groups_are_drawn_whole(backend, iris):
    drawn = fit(iris, groups=[f"s{i // 5}" for i in range(150)], backend=backend).in_bag
    by_group = drawn.reshape(6, 30, 5)
    assert_array_equal(by_group.all(axis=2), by_group.any(axis=2))
    assert not drawn.all()


@pytest.mark.filterwarnings("ignore:overflow")  # From the double of CuPy.
def test_a_range_that_overflows_is_refused(backend):
    with pytest.raises(ValueError, match="too far apart"):
        gs.fit_ensemble([[-1.7e308], [1.6e308], [1.7e308], [1.5e308]], 2, backend=backend)


def test_too_few_distinct_rows(backend):
    with pytest.raises(ValueError, match="6 clusters from 3 distinct rows"):
        fit(np.repeat(np.eye(3), 40, axis=0), 6, backend=backend)


def test_resamples_with_fewer_distinct_rows_have_fewer_clusters(backend):
    ensemble = fit(np.eye(6), 6, backend=backend)
    for labels, drawn in zip(ensemble.labels, ensemble.in_bag, strict=True):
        assert len(set(labels)) == len(set(labels[drawn])) == drawn.sum()
    assert ensemble.n_clusters == 6


def test_a_far_outlier_is_a_core_of_one(backend):
    X = np.r_[make_blobs(60, centers=[[0, 0], [20, 0]], random_state=0)[0], [[1e4, 1e4]]]
    cores = gs.find_cores(fit(X, backend=backend, n_replicates=70))
    assert cores.summary().loc[2, :"dissolved"].tolist() == [1, 1, 0, True, 1, 1, 0]


def test_a_tiny_cluster_in_a_large_input():
    X, truth = make_blobs([25_000, 24_950, 50], centers=[[0, 0], [30, 0], [0, 400]], random_state=0)
    cores = gs.find_cores(fit(X, n_replicates=128))
    assert sorted(cores.core_sizes) == [50, 24_950, 25_000]
    assert cores.core_purity(truth) == 1


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_missing_value_is_located(iris, value, word):
    frame = pd.DataFrame(iris.copy(), columns=list("abcd")).rename(index="r{}".format)
    frame.iloc[[7, 90], 2] = value
    with pytest.raises(ValueError, match=f"{word} at row 'r7', column 'c'.*missing='drop'"):
        fit(frame)
    with pytest.raises(ValueError, match="row 7, column 2"):
        fit(frame.to_numpy())


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.arange(9.0), "reshape"),
        (np.empty((0, 3)), "empty"),
        ([[1, 2], [3]], "rectangular"),
        (np.ones((9, 2), complex), "real numbers"),
        (pd.DataFrame({"a": [1, 2, 3], "b": list("xyz")}), "Column 'b'"),
        ("iris.csv", "file name"),
        (scipy.sparse.coo_array((10**6, 10**6)), "8.0 TB.*TruncatedSVD"),
    ],
)
def test_bad_data(X, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(X)


@pytest.mark.parametrize(
    "options",
    [
        {"n_clusters": 0},
        {"n_clusters": 2.5},
        {"n_clusters": None},
        {"n_replicates": 0},
        {"n_jobs": 0},
        {"backend": "gpu"},
        {"clusterer": "k-means"},
        {"resampler": 3},
        {"random_state": -1},
        {"groups": [1, 2]},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(iris, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        gs.fit_ensemble(iris, **{"n_clusters": 3} | options)


@pytest.mark.parametrize("name", ["y", "groups", "reference", "purity"])
def test_a_series_is_aligned_by_its_index(iris, name):
    frame = pd.DataFrame(iris).rename(index="r{}".format)
    classes = pd.Series(np.arange(150) // 50, frame.index)
    options = {"clusterer": "kmeans", "n_replicates": 64, "random_state": 0}
    options["resampler"] = "stratified" if name == "y" else "auto"

    def use(values):
        given = {} if name == "purity" else {name: values}
        ensemble = gs.fit_ensemble(frame, 3, **options, **given)
        if name == "purity":
            return gs.find_cores(ensemble).purity(values)
        return np.r_[ensemble.in_bag, [ensemble.reference]]

    expected, shuffled = use(classes.to_numpy()), classes.sample(frac=1, random_state=0)
    longer = pd.concat([pd.Series({"other": 7}), shuffled])
    for values in (shuffled, shuffled.to_frame(), longer, classes.reset_index(drop=True)):
        assert_array_equal(use(values), expected)
    with pytest.raises(ValueError, match="its index lacks 'r9'"):
        use(shuffled.rename({"r9": "R9"}))


def test_masked_labels_are_missing(iris):
    classes = np.ma.masked_equal(np.arange(150) // 50, 2)
    ensemble = gs.fit_ensemble(iris, reference=classes, clusterer="kmeans", n_replicates=1)
    assert_array_equal(ensemble.reference, classes.filled(-1))
    with pytest.raises(ValueError, match="groups is missing for row 100"):
        gs.fit_ensemble(iris, 3, groups=classes)


def test_a_masked_value_is_called_that_and_its_cure_works(iris):
    X = np.ma.masked_greater(iris, 7.8)
    with pytest.raises(ValueError, match=r"masked at row 131, column 0.*compress_rows"):
        fit(X)
    assert fit(np.ma.compress_rows(X)).n_items == 149
