import json
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binomtest, entropy
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

import gpustab as gs
from gpustab._data.dataset import Dataset
from gpustab._ensemble.records import Provenance
from gpustab._voting import information
from gpustab._voting.matching import MATCHINGS, match
from gpustab._voting.votes import Voter
from gpustab.clusterers import Hierarchical
from gpustab.resamplers import Subsample
from tests import naive


@pytest.mark.parametrize("matching", MATCHINGS)
def test_renamed_replicates_give_the_known_shares(matching):
    rng = np.random.default_rng(0)
    truth = np.arange(90) % 3
    labels = np.where(rng.random((200, 90)) < 0.2, rng.integers(3, size=(200, 90)), truth)
    renamed = [rng.permutation(3)[row] for row in labels]
    votes = gs.vote(gs.Ensemble.from_labels(renamed, reference=truth), matching=matching)
    P = (labels[..., None] == np.arange(3)).mean(axis=0)
    assert_allclose(votes.probabilities, P)
    assert_array_equal(votes.labels, truth)
    complexity = (2 ** entropy(P.mean(axis=0), base=2) - 1) / 89
    terms = P * np.log2(P / (1 - abs(P - P.mean(axis=0))) ** (1 - complexity))  # Equation 10
    assert_allclose(votes.cic_terms, terms)
    assert votes.uncertainty == pytest.approx(entropy(P, base=2, axis=1).mean())
    assert votes.cic == pytest.approx(terms.sum() / 90) == votes.trace["cic"].iloc[-1]
    _, second, first = np.sort(P).T
    assert_allclose(votes.gsd, 2 * first / (first + second) - 1)


@pytest.mark.parametrize("fewest_votes", [0, 5, 12])
@pytest.mark.parametrize("n", [10, 500])
def test_scores_follow_the_equations_whether_or_not_equal_cells_are_merged(n, fewest_votes):
    rng = np.random.default_rng(n)
    totals = rng.integers(fewest_votes, 13, n)
    counts = rng.multinomial(totals, [0.7, 0, 0.25, 0.05]).astype(np.int32)
    assert (information._distinct_cells(counts, totals) is None) == (n == 10)
    P = counts[totals > 0] / totals[totals > 0, None]
    complexity = (2 ** entropy(P.mean(axis=0), base=2) - 1) / (len(P) - 1)
    gained = -(P * np.log2(1 - abs(P - P.mean(axis=0)))).sum(axis=1).mean() * (1 - complexity)
    lost = entropy(P, base=2, axis=1).mean()
    assert_allclose(information.scores_of(counts), [gained, lost, gained - lost], rtol=1e-12)


def test_the_papers_matchings_weigh_surprise_not_size():
    table = np.array([[90, 9], [5, 0]])  # The trace is greatest as it stands, yet below chance.
    found = [match(table, matching, np.random.default_rng(0)).tolist() for matching in MATCHINGS]
    assert dict(zip(MATCHINGS, found, strict=True)) == {
        "overlap": [0, 1],
        "heuristic": [1, 0],
        "truematch": [1, 0],
    }


@pytest.mark.parametrize("terms_per_call", [1, 60, 2**24])
def test_the_heuristic_is_the_papers_greedy_rule(monkeypatch, terms_per_call):
    monkeypatch.setattr("gpustab._voting.matching._TERMS_PER_CALL", terms_per_call)
    rng = np.random.default_rng(0)
    for size in rng.integers(1, 8, 200):
        table = rng.integers(1, 1000, (size, size)) * (rng.random((size, size)) < rng.random())
        assert MATCHINGS["heuristic"](table).tolist() == naive.greedy_matching(table)


@pytest.mark.filterwarnings("ignore::gpustab.StabilityWarning")
@pytest.mark.parametrize("seed", range(5))
def test_drawn_items_vote_once_and_the_most_votes_win_whatever_the_names(seed):
    rng = np.random.default_rng(seed)
    labels, in_bag = rng.integers(-1, 4, (7, 60)), rng.random((7, 60)) < 0.6
    reference, renamed = rng.integers(-1, 3, 60), np.where(labels < 0, -1, 3 - labels)
    votes, again = (
        gs.vote(gs.Ensemble.from_labels(own, in_bag, reference), predict=False)
        for own in (labels, renamed)
    )
    assert_array_equal(votes.probabilities, again.probabilities)
    n_votes, shares = in_bag.sum(axis=0), np.c_[votes.probabilities, votes.p_other, votes.p_noise]
    counts = (shares * n_votes[:, None]).round(9)
    assert_array_equal(counts, counts.round())
    assert_array_equal(counts.sum(axis=1), n_votes)
    assert_array_equal(counts[:, -1], (in_bag & (labels < 0)).sum(axis=0))
    assert_array_equal(counts[range(60), votes.labels], counts.max(axis=1))


def test_the_references_noise_does_not_steer_the_matching():
    labels, reference = [0, 0, 1, 1, 1, 0] + [0] * 10, [0, 0, 0, 1, 1, 1] + [-1] * 10
    assert gs.vote(gs.Ensemble.from_labels([labels], reference=reference)).labels.tolist() == labels


def test_a_tie_for_the_majority_goes_either_way():
    reference = np.arange(1000) % 2
    swapped = np.where(np.arange(1000) < 200, 1 - reference, reference)
    votes = gs.vote(gs.Ensemble.from_labels([reference, swapped], reference=reference))
    assert binomtest(np.count_nonzero(votes.labels != reference), 200).pvalue > 0.001


def test_truematch_is_the_best_permutation():
    rng = np.random.default_rng(0)
    for table in rng.integers(1, 30, (20, 4, 4)):
        expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
        terms = np.sign(table - expected) * (table - expected) ** 2 / expected
        best = max(permutations(range(4)), key=lambda order, t=terms: t[range(4), order].sum())
        assert tuple(match(table, "truematch", rng)) == best


@pytest.mark.parametrize("make", [gs.datasets.make_rings, gs.datasets.make_spirals])
def test_single_linkage_recovers_rings_and_spirals(make):
    X, y = make(400, 0)
    model = gs.TrueCluster(
        2, clusterer=Hierarchical(linkage="single"), n_replicates=100, random_state=0
    )
    assert adjusted_rand_score(model.fit_predict(X), y) == 1


def test_the_estimator_equals_voting_on_an_ensemble(repeatable_backend, iris):
    options = {"n_replicates": 10, "backend": repeatable_backend, "random_state": 3}
    model = gs.TrueCluster(4, **options).fit(iris)
    assert_array_equal(
        model.probabilities_,
        gs.vote(gs.fit_ensemble(iris, 4, **options), random_state=3).probabilities,
    )
    assert_array_equal(model.predict_proba(iris), model.probabilities_)


@pytest.mark.filterwarnings("ignore:.*reference was fitted")
@pytest.mark.parametrize("label_undrawn", [True, False])
def test_small_resamples_label_a_large_data_set(label_undrawn):
    X, y = make_blobs(12_000, centers=[[0, 0], [14, 0], [0, 14]], random_state=0)
    options = {"clusterer": "pam", "resampler": Subsample(size=400), "label_undrawn": label_undrawn}
    model = gs.TrueCluster(3, n_replicates=10 if label_undrawn else 500, random_state=0, **options)
    assert adjusted_rand_score(model.fit_predict(X), y) == 1


def test_early_stopping(iris):
    votes = gs.TrueCluster(3, tol=0.02, n_replicates=100_000, random_state=0).fit(iris).votes_
    assert votes.n_replicates < 2000
    assert np.ptp(votes.trace["cic"].iloc[-6:]) <= 0.02


def test_degenerate_votes_noise_and_extra_clusters():
    labels = [[0, 0, 0, 0, -1, None]] * 5 + [[0, 1, 2, 3, -1, None]]
    with pytest.warns(gs.StabilityWarning, match="degenerate|1 items were never drawn") as seen:
        votes = gs.vote(gs.Ensemble.from_labels(labels, reference=[0, 0, 0, 1, 1, 1]))
    assert (votes.degenerate, votes.labels.tolist(), len(seen)) == (True, [0, 0, 0, 0, -1, -1], 2)
    assert np.isfinite(votes.cic)
    assert votes.summary()["size"].tolist() == [4, 0]
    assert (votes.p_noise.tolist(), votes.p_other.sum()) == ([0, 0, 0, 0, 1, 0], 2 / 6)


def test_the_command(command, iris_csv, tmp_path):
    summary = json.loads(
        command("vote", iris_csv, "-k", 3, "--label", "species", "--json", "--out", tmp_path).stdout
    )
    assert summary["cic"] == pytest.approx(summary["information"] - summary["uncertainty"])
    assert summary["purity"] > 0.85
    assert_allclose(
        pd.read_csv(tmp_path / "items.csv")[["p_0", "p_1", "p_2"]].sum(axis=1), 1, atol=1e-5
    )


def test_an_extra_winner_does_not_hide_a_cluster_that_wins_nothing():
    voter = Voter(np.array([0, 0, 1, 1]), "heuristic", True, None, 0)
    voter.add(np.array([0, 0, 1, 2]), np.ones(4, bool))
    voter.box.majority[:] = 0, 0, 2, 2
    with pytest.warns(gs.StabilityWarning, match="only 1 of 2"):
        assert voter.result(Provenance(), Dataset(None), None).degenerate


def test_the_names_of_a_reference_stay_with_the_votes(command, tmp_path):
    labels = [[0, 0, 0, 1, 1]] * 9 + [[0, 0, 2, 1, 1]]
    assert gs.vote(gs.Ensemble.from_labels(labels, reference=labels[0])).cluster_names is None
    ensemble = gs.Ensemble.from_labels(labels, reference=["yew"] * 3 + ["<ash>"] * 2)
    votes = gs.vote(ensemble)
    assert votes.cluster_names[votes.labels].tolist() == ["yew"] * 3 + ["<ash>"] * 2
    split = gs.vote(gs.Ensemble.from_labels([labels[-1]], reference=["yew"] * 3 + ["ash"] * 2))
    assert split.cluster_names.tolist() == ["ash", "yew", ""]
    ensemble.save(tmp_path / "named.npz")
    assert "yew" in command("vote", tmp_path / "named.npz", "--out", tmp_path).stdout
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["cluster_names"] == ["<ash>", "yew"]
    assert pd.read_csv(tmp_path / "items.csv")["cluster_name"].tolist()[2:4] == ["yew", "<ash>"]
    assert "&lt;ash&gt;" in (tmp_path / "report.html").read_text()
