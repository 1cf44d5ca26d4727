"""A replicate labels a new row as it labels an item that it did not draw."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from sklearn.svm import SVC

import gpustab as gs
from tests.model.test_assign import NEW, OLD, fitted, votes_of


def concentric(n_rows, seed):
    kind = np.arange(n_rows) % 2
    return np.random.default_rng(seed).normal(size=(n_rows, 10)) * (1 + 3 * kind[:, None]), kind


def test_a_mixture_keeps_its_parameters(tmp_path):
    (old, _), (new, truth) = concentric(600, 0), concentric(400, 1)
    fitted(old, 2, clusterer=GaussianMixture(), n_replicates=40, alpha=0.2).save(tmp_path / "model")
    model = gs.load_model(tmp_path / "model")
    alone = GaussianMixture(2, random_state=0).fit(old).predict(new)
    assert adjusted_rand_score(truth, alone) > 0.95
    assert adjusted_rand_score(alone, model.assign(new)["cluster"]) > 0.95
    assert not model.holds_rows


@pytest.mark.parametrize(
    ("mixture", "resampler"),
    [
        *(
            (GaussianMixture(covariance_type=kind), "auto")
            for kind in ("tied", "diag", "spherical")
        ),
        (GaussianMixture(), "features"),
        (BayesianGaussianMixture(), "auto"),
    ],
)
def test_a_mixtures_parameters_give_the_old_rows_the_labels_that_it_gave(mixture, resampler):
    model = fitted(kind=gs.TrueCluster, clusterer=mixture, resampler=resampler, n_replicates=8)
    options = {"clusterer": mixture, "resampler": resampler, "n_replicates": 8, "random_state": 0}
    ensemble = gs.fit_ensemble(OLD, 3, **options)
    expected = votes_of(ensemble.labels, ensemble.in_bag, model.labels_, ensemble.labels)
    assert_allclose(model.predict_proba(OLD), expected)


def test_an_estimator_that_nearest_rows_cannot_imitate_is_fitted_again(command, tmp_path):
    generator = np.random.default_rng(0)
    kind = np.arange(300) % 2
    X = np.c_[kind + generator.normal(0, 0.05, 300), generator.normal(0, 100, (300, 5))]
    model = gs.TrueCluster(clusterer=RandomForestClassifier(10), n_replicates=6, random_state=0)
    model.fit(X[:200], kind[:200])
    assert_array_equal(pickle.loads(pickle.dumps(model)).assign(X[200:])["cluster"], kind[200:])
    with pytest.raises(ValueError, match=r"own predict.*agree with it for \d\d%"):
        model.save(tmp_path / "model.npz")
    pd.DataFrame(X).add_prefix("x").assign(kind=kind).to_csv(
        path := tmp_path / "data.csv", index=False
    )
    flags = "--clusterer", "random_forest", "--trees", 5, "--label", "kind", "--replicates", 4
    with warnings.catch_warnings(action="always"):
        done = command("vote", path, *flags, "--model", "--out", tmp_path / "out")
    assert "model.npz is not written" in done.stderr
    assert [(tmp_path / "out" / name).exists() for name in ("items.csv", "model.npz")] == [
        True,
        False,
    ]


def test_nearest_rows_stand_in_where_they_agree(tmp_path):
    kind = np.arange(200) % 2
    X = np.random.default_rng(0).normal(10 * kind, size=(2, 200)).T
    gs.TrueCluster(clusterer=SVC(), n_replicates=10).fit(X[:100], kind[:100]).save(
        tmp_path / "model"
    )
    assert_array_equal(gs.load_model(tmp_path / "model").assign(X[100:])["cluster"], kind[100:])


def test_leiden_labels_a_new_row_as_an_undrawn_item():
    model = fitted(k=None, clusterer="leiden")
    ensemble, contents = model.ensemble_, model.fitted_model().contents
    labels = contents.voters.ballots(OLD, 1).labels(slice(None))
    assert_array_equal(labels[~ensemble.in_bag], ensemble.labels[~ensemble.in_bag])
    assert np.mean(model.assign(NEW)["status"] == "core") > 0.3


def test_genes_are_matched_by_name(tmp_path):
    cells = pytest.importorskip("anndata").AnnData(OLD)
    cells.var_names = list("abcd")
    fitted(cells).save(tmp_path / "model")
    model = gs.load_model(tmp_path / "model")
    pd.testing.assert_frame_equal(model.assign(cells[:, ::-1].copy()), model.assign(cells))
    with pytest.raises(ValueError, match="lack 1 column"):
        model.assign(cells[:, 1:].copy())


@pytest.mark.parametrize("flags", [[], ["--top-features", 2]])
def test_a_bare_matrix_of_another_width_is_refused(command, tmp_path, flags):
    np.save(first := tmp_path / "first.npy", OLD)
    command("cores", first, "-k", 3, "--replicates", 64, "--out", tmp_path, *flags)
    for rows, is_refused in ((np.c_[NEW, NEW], True), (NEW[:, :3], True), (NEW, False)):
        np.save(new := tmp_path / "new.npy", rows)
        done = command("predict", tmp_path / "model.npz", new)
        assert ("but the model expects 4" in done.stderr) == is_refused


@pytest.mark.parametrize("prepare", [None, gs.Preparation()])
def test_longer_vectors_and_numbered_columns_are_refused(prepare):
    for table in (pd.DataFrame, lambda rows: pd.DataFrame({"v": list(rows)})):
        with pytest.raises(ValueError, match="numbered columns end"):
            fitted(table(OLD), prepare=prepare).assign(table(np.c_[NEW, NEW]))


def test_a_new_file_has_the_first_files_decimal_mark_unless_it_shows_its_own(command, tmp_path):
    rows = [f"{at};{20 + 60 * (at % 2) + at % 7}.{at:03};{at % 5},5" for at in range(60)]
    (first := tmp_path / "first.csv").write_text("\n".join(["id;income;spend", *rows]))
    command("cores", first, "-k", 2, "--replicates", 64, "--out", tmp_path)
    for row in ("1;83.000;2", "1;83000;2.5"):
        (new := tmp_path / "new.csv").write_text(f"id;income;spend\n{row}\n")
        summary = command("predict", tmp_path / "model.npz", new, "--json").stdout
        assert '"core_fraction": 1.0' in summary
    new.write_text("id;income;spend\n1;83.000;2\n")
    with pytest.raises(ValueError, match="could mark decimals or thousands"):
        gs.read_table(new)
