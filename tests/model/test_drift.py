"""New rows that differ from the first, and rows that do not."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import roc_auc_score

import gpustab as gs
from gpustab._data.moments import Moments

OPTIONS = {"n_replicates": 64, "random_state": 0}


def customers(seed, n_items=1000, shares=None, shift=0.0):
    generator = np.random.default_rng(seed)
    kinds = generator.choice(4, n_items, p=shares)
    X = generator.normal(8 * np.eye(4)[kinds]) + shift
    table = pd.DataFrame(np.exp(X / 5 + 8), columns=["income", "spend", "debt", "rent"])
    return table.assign(town=generator.choice(["Ely", "Rye"], n_items, p=[0.9, 0.1])), kinds


@pytest.fixture(scope="module", params=[{}, {"scale": True, "pca": 4}])
def model(request, tmp_path_factory):
    prepare = gs.Preparation(log=True, categorical="onehot", **request.param)
    path = tmp_path_factory.mktemp("drift") / "model.npz"
    gs.CoreClustering(4, prepare=prepare, **OPTIONS).fit(customers(0, 2000)[0]).save(path)
    return gs.load_model(path)


def test_fresh_samples_and_tiny_changes_are_no_drift(model):
    assert sum(model.drift(customers(seed)[0]).has_drifted for seed in range(1, 21)) <= 2
    assert not model.drift(customers(1, 50_000, [0.26, 0.24, 0.25, 0.25], 0.04)[0]).has_drifted
    assert not model.drift(customers(1, 1)[0]).has_drifted


def test_a_halved_share_moves_no_feature(model):
    drift = model.drift(customers(1, shares=[0.125, 0.375, 0.25, 0.25])[0])
    assert drift.clusters["share_changed"].sum() == 2
    assert not drift.features["has_drifted"].any()


@pytest.mark.parametrize("factor", [np.exp(0.1), 2])
def test_the_feature_is_named_in_the_files_units(model, factor):
    later, _ = customers(1)
    later["income"] *= factor
    drift = model.drift(later)
    assert drift.features.index[drift.features["has_drifted"]].tolist() == ["income"]
    assert drift.features["mean"].iloc[0] == pytest.approx(
        np.expm1(np.log1p(later["income"]).mean())
    )
    assert "income" in repr(drift)


def test_a_category_and_two_clusters_that_move_apart(model):
    later, kinds = customers(1)
    assert model.drift(later.assign(town=np.resize(["Ely", "Rye"], 1000))).features["has_drifted"][
        "town=Rye"
    ]
    later["rent"] *= np.exp(0.2 * np.array([1, -1, 0, 0]))[kinds]
    assert model.drift(later).clusters["moved_in"].dropna().tolist() == ["rent", "rent"]


def test_moments_against_pandas(monkeypatch):
    monkeypatch.setattr("gpustab._data.moments._BLOCK_VALUES", 50)
    generator = np.random.default_rng(0)
    X = pd.DataFrame(generator.normal(1e9, 1, (200, 3))).mask(generator.random((200, 3)) < 0.2)
    clusters = np.r_[generator.integers(-1, 3, 198), 3, 3]
    found = Moments.of(X.to_numpy().__getitem__, 3, clusters, 4)
    for ours, name in zip(found, ("count", "mean", "var"), strict=True):
        assert_allclose(ours[:3], X.groupby(clusters).agg(name).loc[0:2], 1e-6)
        assert not ours[3].any()  # Two rows would be given away.


@pytest.mark.parametrize("options", [{"n_clusters": 20}, {"clusterer": "leiden"}])
def test_novelty_in_hundreds_of_features(options):
    generator = np.random.default_rng(0)
    topics = generator.normal(0, 0.8, (25, 200))
    kinds = np.arange(500) % 25
    model = gs.CoreClustering(**options, **OPTIONS).fit(
        generator.normal(topics[np.arange(600) % 20])
    )
    found = model.assign(later := generator.normal(topics[kinds]))
    assert roc_auc_score(kinds >= 20, found["novelty"]) > 0.95
    assert_array_equal(found["novelty"] > 1, found["status"] == "novel")
    assert model.drift(later).has_novelty


@pytest.mark.filterwarnings("ignore:Some rows hold a category")
def test_a_released_model_says_what_it_cannot_check():
    model = gs.load_model(Path(__file__).parents[1] / "formats/1/models/centres.npz")
    rows = pd.DataFrame(
        np.ones((20, len(model.contents.recipe.columns.names))), columns=model.columns
    )
    drift = model.drift(rows)
    assert drift.has_drifted
    assert "cannot check single features" in repr(drift)


def test_a_scheduled_job_can_fail_on_it(command, tmp_path):
    for name, shift in (("first", 0), ("later", 1)):
        customers(shift, shift=shift)[0].to_csv(tmp_path / f"{name}.csv", index=False)
    command("cores", tmp_path / "first.csv", "-k", 4, "--replicates", 64, "--out", tmp_path / "fit")
    words = "predict", tmp_path / "fit/model.npz"
    assert command(*words, tmp_path / "first.csv", "--fail-on-drift").returncode == 0
    assert command(*words, tmp_path / "later.csv").returncode == 0
    done = command(*words, tmp_path / "later.csv", "--fail-on-drift", "--out", tmp_path / "o")
    assert (done.returncode, done.stdout.splitlines()[0]) == (3, "The new items have drifted.")
    assert json.loads((tmp_path / "o/summary.json").read_text())["has_drifted"] is True
    assert "have drifted" in (tmp_path / "o/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "options",
    [
        {"n_clusters": 12},
        {"n_clusters": 3, "clusterer": gs.clusterers.TrimmedKMeans(trim=0.15, n_init=3)},
    ],
)
def test_what_a_fit_owes_to_its_own_items_is_no_drift(options):
    generator = np.random.default_rng(0)
    first, *later = generator.normal(9 * np.eye(50)[generator.integers(3, size=(11, 400))])
    model = gs.CoreClustering(**options, **OPTIONS).fit(first)
    assert sum(model.drift(rows).has_drifted for rows in later) <= 1
