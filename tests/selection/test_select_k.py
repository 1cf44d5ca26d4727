import dataclasses
import json
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.metrics import pair_confusion_matrix, silhouette_score

import gpustab as gs
from gpustab._backends.numba.kmeans import gram_engine
from gpustab._fitting.runner import Runner
from gpustab._scores.agreement import compare
from gpustab._selection.criteria import CRITERIA
from gpustab._selection.criteria.critical import critical_rows
from tests import naive
from tests.cases import random_labels

THREE = gs.datasets.make_gaussians_on_circle(90, 0)[0]
largest_is_fine = pytest.mark.filterwarnings("ignore:The best k")


@pytest.mark.parametrize("model_free", [False, True])
@pytest.mark.parametrize(("n", "k", "noise"), [(1, 1, 0), (2, 2, 0), (41, 3, 0.2), (60, 200, 0)])
def test_contingency_formulas_equal_a_pair_loop(n, k, noise, model_free):
    labels, in_bag = random_labels(n, n, 2, k, noise)
    bits = np.packbits(in_bag, axis=1, bitorder="little") if model_free else None
    items = np.flatnonzero(in_bag.all(axis=0)) if model_free else range(n)
    together = [[row[i] == row[j] != -1 for row in labels] for i, j in combinations(items, 2)]
    first, second = np.reshape(together, (-1, 2)).T.astype(bool)
    agreement = compare(labels, np.array([[0, 1]]), bits)
    assert np.ravel(agreement).tolist() == [
        len(first),
        first.sum(),
        second.sum(),
        (first & second).sum(),
    ]
    if n > 2:
        chance = first.mean() * (1 - second.mean()) + second.mean() * (1 - first.mean())
        assert_allclose(agreement.distance(), np.mean(first != second))
        assert_allclose(
            agreement.normalized_distance(), np.mean(first != second) / chance if chance else 1
        )
        assert_allclose(
            agreement.jaccard_distance(),
            1 - (first & second).sum() / max((first | second).sum(), 1),
        )


def test_a_million_items_do_not_overflow():
    labels = random_labels(0, 1_000_000, 2, 2)[0]
    (_, only_second), (only_first, both) = pair_confusion_matrix(*labels) // 2
    expected = [499_999_500_000, both + only_first, both + only_second, both]
    assert np.ravel(compare(labels, np.array([[0, 1]]))).tolist() == expected


def test_iris_agrees_with_r(iris):
    names = ["instability", "normalized_instability", "prediction_strength"]
    choice = gs.select_k(iris, [2, 3, 4], names, random_state=0)
    # Means and standard errors for k = 2, 3, 4: cstab 0.2-2 with the best of 10 starts on both
    # sides, and fpc 2.2-10's prediction.strength over 500 splits.
    from_r = {
        "instability": ([0.00968, 0.05260, 0.05791], [0.00119, 0.00562, 0.00409]),
        "normalized_instability": ([0.01950, 0.11696, 0.14693], [0.00239, 0.01246, 0.01029]),
        "prediction_strength": ([0.97467, 0.78546, 0.57850], [0.00143, 0.00826, 0.00384]),
    }
    for name, (means, errors) in from_r.items():
        ours, our_errors = (
            table[name].iloc[: len(means)] for table in (choice.scores, choice.standard_errors)
        )
        assert (abs(ours - means) < 3 * np.hypot(our_errors, errors)).all()
    assert (choice.best_k, choice.choices["normalized_instability"]) == (2, 2)
    assert_allclose(
        choice.replicate_scores["instability"].mean(axis=1), choice.scores["instability"]
    )


@pytest.mark.filterwarnings("ignore::gpustab.StabilityWarning")
@pytest.mark.parametrize("clusterer", ["kmeans", "hclust"])
def test_every_criterion_finds_three_clear_clusters(clusterer):
    choice = gs.select_k(
        THREE, range(2, 6), list(CRITERIA), clusterer=clusterer, n_replicates=60, random_state=0
    )
    assert choice.choices == dict.fromkeys(CRITERIA, 3)
    assert 3 not in choice.runners_up.values()


@largest_is_fine
def test_scores_follow_from_the_ensembles_on_any_backend(backend):
    names = ["pac", "pair_jaccard", "instability_model_free"]
    choice = gs.select_k(THREE, [2, 4], names, n_replicates=6, backend=backend, random_state=0)
    labels, in_bag = choice.ensembles[4].labels, choice.ensembles[4].in_bag
    assert_array_equal(in_bag, choice.ensembles[2].in_bag)
    together, present = (
        matrix[np.triu_indices(90, 1)] for matrix in naive.broadcast_pair_counts(labels, in_bag)
    )
    consensus = together[present > 0] / present[present > 0]
    assert choice.scores.loc[4, "pac"] == pytest.approx(
        np.mean((consensus > 0.1) & (consensus <= 0.9))
    )
    tables = [
        pair_confusion_matrix(*labels[[a, b]][:, in_bag[a] & in_bag[b]])
        for a, b in combinations(range(6), 2)
    ]
    jaccards = [table[1, 1] / (table.sum() - table[0, 0]) for table in tables]
    assert choice.scores.loc[4, "pair_jaccard"] == pytest.approx(1 - np.mean(jaccards))


def test_jump_and_slope_equal_their_definitions(iris):
    scores = gs.select_k(iris, [2, 3], ["slope", "jump"], random_state=0).scores
    models = {k: KMeans(k, n_init=50, random_state=0).fit(iris) for k in (1, 2, 3)}
    powers = np.array([(model.inertia_ / 150) ** -2 for model in models.values()])
    assert_allclose(scores["jump"], np.diff(powers) / powers[-1], rtol=1e-3)
    two, three = (silhouette_score(iris, models[k].labels_) for k in (2, 3))
    assert scores.loc[2, "slope"] == pytest.approx((two - three) * two, rel=0.02)


@largest_is_fine
def test_jump_does_not_overflow_in_600_features():
    X = gs.datasets.make_gaussian3(30, 0)[0] * 1e-3
    assert np.isfinite(gs.select_k(X, [2, 3, 4], "jump", random_state=0).scores["jump"]).all()


def test_critical_points_are_the_midpoint_and_the_turned_centres():
    X = np.array([[-2, 0, 1e-4], [-2, 0, -1e-4], [2, 0, 1e-4], [2, 0, -1e-4]]) + 5
    rows = critical_rows(X, np.array([0, 0, 1, 1]), 3, np.random.default_rng(0))
    assert sorted(np.round(rows - 5, 2).tolist()) == [[0, 0, -2], [0, 0, 0], [0, 0, 2]]


@pytest.mark.filterwarnings("ignore:The votes are degenerate")
def test_more_criteria_and_cores_cost_no_more_fits(monkeypatch):
    fitted, run = [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda self, batch: fitted.extend(batch) or run(self, batch))
    names = ["normalized_instability", "instability", "pac", "cic", "weak_fraction", "pair_jaccard"]
    choice = gs.select_k(THREE, [4, 2, 3], names, clusterer="pam", n_replicates=60, random_state=0)
    assert choice.cores().core_sizes.tolist() == [30, 30, 30]
    assert len(fitted) == 60  # The three k share each resample's distances.


def test_six_blobs_then_pure_noise():
    X, _ = make_blobs(
        240, centers=[[0, 0], [0, 12], [40, 0], [40, 12], [90, 0], [90, 12]], random_state=0
    )
    choice = gs.select_k(X, range(2, 9), null_test=True, random_state=0)
    assert (choice.best_k, choice.p_value <= 0.05) == (6, True)
    noise = gs.datasets.make_unclustered(200, 0, n_features=2, uniform=True)[0]
    choice = gs.select_k(
        noise, range(2, 7), ["normalized_instability", "gap"], null_test=True, random_state=0
    )
    assert (choice.best_k, choice.choices["gap"]) == (1, 1)
    assert "no evidence of clusters" in repr(choice)


def test_trivial_clusterings_cannot_win():
    def lazy(rows, k):
        return np.zeros(len(rows), int) if k == 2 else KMeans(k).fit_predict(rows)

    with pytest.warns(gs.StabilityWarning, match="trivial|largest") as seen:
        choice = gs.select_k(THREE, [2, 5], clusterer=lazy, n_replicates=10, random_state=0)
    assert (choice.best_k, choice.scores.iloc[0, 0], len(seen)) == (5, 1, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k_values": [1, 2]}, "null_test"),
        ({"k_values": 5}, "range"),
        ({"k_values": [91, 92]}, "91 clusters from 90"),
        ({"criterion": "elbow"}, "criterion"),
        ({"clusterer": "svm", "y": np.arange(90) % 2}, "classifier"),
        (
            {
                "X": cdist(THREE, THREE),
                "clusterer": gs.clusterers.PAM(metric="precomputed"),
                "criterion": "gap",
            },
            "gap needs",
        ),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gs.select_k(**{"X": THREE} | arguments)


def test_the_command(command, iris_csv, tmp_path):
    flags = "--criterion", "normalized_instability,cic", "--replicates", 40
    summary = json.loads(
        command("select-k", iris_csv, "-k", "2-3,5", *flags, "--json", "--out", tmp_path).stdout
    )
    assert list(summary["scores"]["cic"]) == ["2", "3", "5"]
    assert summary["best_k"] == (2 if summary["p_value"] <= 0.05 else 1)
    assert (tmp_path / "scores.csv").read_text().startswith("k,normalized_instability,cic,")
    flags = "-k", "2-5", "--clusterer", "pam", "--criterion", "normalized_instability"
    assert "was not tested" in command("select-k", iris_csv, *flags).stdout
    assert "2-10" in command("select-k", iris_csv, "-k", "5-2").stderr


@largest_is_fine
def test_pac_agrees_with_consensusclusterplus(iris):
    # Version 1.62 with one random start on 100 subsamples of 80%, for k = 3, 6 and 9. It gives no
    # standard error; a seed moves ours by 0.01, and so presumably theirs.
    choice = gs.select_k(
        iris,
        [3, 6, 9],
        "pac",
        clusterer=KMeans(init="random", n_init=1),
        resampler="subsample",
        n_replicates=100,
        random_state=0,
    )
    assert_allclose(choice.scores["pac"], [0.2846, 0.2580, 0.2379], atol=3 * np.hypot(0.01, 0.01))


def test_a_significant_test_is_not_called_no_evidence(iris):
    choice = gs.select_k(iris, [2, 3], "normalized_instability", n_replicates=10, random_state=0)
    choice = dataclasses.replace(
        choice, best=None, p_value=0.025, null_test=True
    )  # As gap may choose.
    report = choice.findings()
    assert "no evidence" not in repr(choice) + repr(report)
    assert "are more clustered" in repr(report)


def test_critical_refuses_features_whose_scatter_cannot_fit():
    X = np.random.default_rng(0).random((6, 400_000))
    with pytest.raises(MemoryError, match=r"400,000 features.*PCA"):
        gs.select_k(X, [2], "critical")


@pytest.mark.parametrize(
    ("options", "n_tables"),
    [
        ({"criterion": "prediction_strength"}, 1),
        ({"criterion": "critical"}, 1),  # For the reference, but not for the single fit after it.
        ({"criterion": "gap"}, 1),
        ({"criterion": "instability", "resampler": "jitter"}, 0),
        (
            {"null_test": True},
            3 + 2 * 39,
        ),  # The ensemble, the data, their gaps, and each reference.
    ],
    ids=str,
)
def test_wide_data_get_inner_products_only_for_many_fits(monkeypatch, options, n_tables):
    built, build = [], gram_engine.gram_tiles
    monkeypatch.setattr(gram_engine, "gram_tiles", lambda *given: built.append(1) or build(*given))
    X = make_blobs(60, 128, centers=3, random_state=0)[0]
    selection = gs.select_k(X, [3], n_replicates=20, backend="numba", random_state=0, **options)
    assert len(built) == n_tables
    assert np.isfinite(selection.scores).all(axis=None)
    if "prediction_strength" in options.values():
        assert selection.scores.iloc[0, 0] == 1
    elif "gap" not in options.values():
        assert gs.select_k(X, [2, 3, 4], n_replicates=20, random_state=0, **options).best_k == 3


@pytest.mark.parametrize("name", ["pair_jaccard", "normalized_instability_model_free"])
def test_resamples_that_barely_overlap_do_not_count_as_disagreeing(name):
    angles = np.arange(3000) % 7 * 2 * np.pi / 7
    X = np.random.default_rng(0).normal(25 * np.c_[np.cos(angles), np.sin(angles)])
    small = gs.resamplers.Subsample(size=100)
    with pytest.warns(gs.StabilityWarning, match="share too few items"):
        choice = gs.select_k(X, [2, 7, 9], name, resampler=small, random_state=0)
    assert choice.scores.loc[7, name] == 0 < choice.scores.loc[2, name]


def test_pair_jaccard_still_counts_against_a_clusterer_that_joins_nothing():
    def lazy(rows, k):
        return np.full(len(rows), -1) if k == 5 else KMeans(k).fit_predict(rows)

    choice = gs.select_k(
        THREE, [3, 5], "pair_jaccard", clusterer=lazy, n_replicates=6, random_state=0
    )
    assert choice.scores.loc[5, "pair_jaccard"] == 1


@largest_is_fine
def test_prediction_strength_retries_and_reports_failed_fits():
    def choice_if(fails):
        def fussy(rows, k, random_state):
            if fails(k, random_state):
                raise RuntimeError("no convergence")
            return KMeans(k, random_state=random_state).fit_predict(rows)

        return gs.select_k(
            THREE, [2, 3], "prediction_strength", clusterer=fussy, n_replicates=20, random_state=0
        )

    # One fit in eight spoils about a quarter of the splits, but six in a row next to never.
    retried = choice_if(lambda k, seed: seed % 8 == 0)
    assert retried.replicate_scores["prediction_strength"].notna().sum(axis=1).tolist() == [10, 10]
    with pytest.warns(gs.StabilityWarning, match="k=2, 10 of 10 splits.*no convergence"):
        assert choice_if(lambda k, seed: k == 2).best_k == 3
    with pytest.warns(gs.StabilityWarning), pytest.raises(ValueError, match="no convergence"):
        choice_if(lambda k, seed: True)


@pytest.mark.filterwarnings("error:Constructing a DataFrame")  # From rows of unequal length.
def test_prediction_strength_gives_no_score_without_a_pair_to_test():
    X = np.random.default_rng(0).normal(size=(20, 2))
    with pytest.warns(gs.StabilityWarning, match="too few .* k=10"):
        choice = gs.select_k(X, [2, 10], "prediction_strength", n_replicates=20, random_state=0)
    assert np.isnan(choice.scores.loc[10, "prediction_strength"])
    assert choice.best_k < 10
    terms = choice.replicate_scores["prediction_strength"]
    assert terms.index.equals(choice.scores.index)
    assert terms.columns.tolist() == list(range(10))
    assert terms.loc[2].mean() == pytest.approx(choice.scores.loc[2, "prediction_strength"])
    assert terms.loc[10].isna().all()


def test_candidates_that_are_all_too_large_are_no_evidence_against_clusters():
    choice = gs.select_k(THREE, [6, 7], "prediction_strength", n_replicates=20, random_state=0)
    said = repr(choice) + repr(choice.findings())
    assert choice.best_k == 1
    assert "no evidence" not in said
    assert "{'k_values': range(2, 7)}" in said


def test_fits_that_split_off_different_outliers_still_count_as_unstable():
    def lone_item(rows, k, random_state):
        return (rows == rows[random_state % len(rows)]).all(axis=1)

    name = "normalized_instability_model_free"
    with pytest.warns(gs.StabilityWarning, match="trivial"):
        choice = gs.select_k(THREE, [2], name, clusterer=lone_item, n_replicates=60, random_state=0)
    assert choice.replicate_scores[name].shape == (1, 30)
