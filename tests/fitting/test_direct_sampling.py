import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import norm

import gpustab as gs
from gpustab._fitting import direct_sampling
from tests import naive


def test_probabilities_equal_a_closed_form(capsys):
    """Split at the mean, a pair parts only if the mean of all n rows falls between them."""
    x, n, n_samples = np.array([-0.5, -0.2, 0.0, 0.3, 0.3, 1.0]), 6, 400
    counts = gs.sample_pairs(
        x[:, None],
        population=lambda size, generator: generator.normal(size=(size, 1)),
        clusterer=lambda rows: rows[:, 0] > rows.mean(),
        reference=np.zeros(n),
        n_samples=n_samples,
        random_state=0,
    )
    assert "4,400 fits (11 pairs x 400 samples)" in capsys.readouterr().err
    below = norm.cdf(n * x[:, None] - x[:, None] - x, scale=np.sqrt(n - 2))
    expected = 1 - abs(below - below.T)
    assert (counts.present == n_samples).all()
    assert (
        abs(counts.together / n_samples - expected)
        <= 4 * np.sqrt(expected * (1 - expected) / n_samples)
    ).all()
    cores = gs.find_cores(counts, alpha=0.6)
    assert cores.core_sizes[0] == naive.clique_size_networkx(counts.together >= 160) < n


def test_kmeans_is_the_same_for_any_n_jobs_and_skips_pairs_across_clusters():
    X, _ = gs.datasets.make_synthetic(60, 0)
    options = {
        "population": gs.datasets.make_synthetic,
        "n_samples": 5,
        "progress": False,
        "random_state": 0,
    }
    one, two = (gs.sample_pairs(X, 3, n_jobs=n_jobs, **options) for n_jobs in (1, 2))
    assert_array_equal(one.together, two.together)
    assert_array_equal(one.present, 5 * (one.reference[:, None] == one.reference))
    with pytest.warns(gs.StabilityWarning, match="5 samples are too few"):
        gs.find_cores(one, confidence=0.95)


def test_a_classifier_needs_the_populations_classes():
    (X, y), population = gs.datasets.make_mouse(9, 0), gs.datasets.make_mouse(300, 1)
    options = {"y": y, "clusterer": "svm", "n_samples": 2, "progress": False, "random_state": 0}
    assert gs.find_cores(gs.sample_pairs(X, population=population, **options)).core_purity(y) == 1
    with pytest.raises(ValueError, match="rows and their classes"):
        gs.sample_pairs(X, population=population[0], **options)


def test_from_the_command(command, iris_csv):
    done = command("cores", iris_csv, "-k", 3, "--population", iris_csv, "--samples", 1, "--json")
    assert "Direct sampling takes" in done.stderr
    assert json.loads(done.stdout)["n_samples"] == 1


def test_a_population_needs_only_the_features(command, iris_csv, iris_table, tmp_path):
    (tmp_path / "few.csv").write_text("\n".join(",".join(row) for row in iris_table[::10]))
    (tmp_path / "all.csv").write_text("\n".join(",".join(row[1:4]) for row in iris_table))
    flags = "-k", 3, "--exclude", "sepal_length", "--samples", 1, "--json"
    done = command("cores", tmp_path / "few.csv", "--population", tmp_path / "all.csv", *flags)
    assert json.loads(done.stdout)["n_features"] == 3
    done = command("cores", "--example", "iris", "--population", iris_csv, *flags)
    assert json.loads(done.stdout)["purity"] > 0.8


def test_the_time_estimate_leaves_out_a_slow_first_fit(monkeypatch, capsys):
    fits = []

    def clusterer(X):
        fits.append(600 if not fits else 6)  # Seconds, as if the first one compiled.
        return np.zeros(len(X), int)

    monkeypatch.setattr(direct_sampling, "time", SimpleNamespace(perf_counter=lambda: sum(fits)))
    X = np.arange(5.0)[:, None]
    options = {"reference": np.zeros(5, int), "n_samples": 3, "n_jobs": 1}
    gs.sample_pairs(X, population=X, clusterer=clusterer, **options)
    assert "30 fits (10 pairs x 3 samples): about 3 minutes" in capsys.readouterr().err


def test_a_populations_columns_are_matched_by_name(iris):
    frame = pd.DataFrame(iris, columns=list("abcd"))
    options = {"n_samples": 5, "progress": False, "random_state": 0}
    plain, turned = (
        gs.sample_pairs(frame[::10], 3, population=frame[list(order)], **options)
        for order in ("abcd", "dcba")
    )
    assert_array_equal(turned.together, plain.together)


def test_a_fault_in_the_population_is_called_that(iris):
    X, y = iris[::10], np.arange(15) // 5
    with pytest.raises(ValueError, match="population holds NaN at row 150"):
        gs.sample_pairs(X, 3, population=np.r_[iris, np.full((1, 4), np.nan)])
    with pytest.raises(ValueError, match="no class"):
        gs.sample_pairs(
            X, y=y, clusterer="svm", population=(X, np.where(y, y, np.nan)), n_samples=1
        )
    with pytest.raises(ValueError, match="at least 3 rows"):
        gs.sample_pairs(X[:2], 1, population=iris)
    assert not gs.sample_pairs(X[:2], 2, population=iris).present[0, 1]
