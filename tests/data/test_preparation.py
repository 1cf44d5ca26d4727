"""One preparation: for the first rows and new ones, in Python and in the command."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import scale

import gpustab as gs
from gpustab._fitting.intake import dataset_for
from tests.model.test_saved_model import customers

QUICK = {"n_replicates": 64, "random_state": 0, "n_jobs": 1}
COUNTS = np.random.default_rng(0).poisson(
    np.repeat(0.3 + 4 * np.eye(3), 4, axis=1)[np.arange(60) % 3]
)


def combinations(**values):
    return [
        dict(zip(values, chosen, strict=True)) for chosen in itertools.product(*values.values())
    ]


@pytest.mark.filterwarnings("ignore:.*too few")
@pytest.mark.parametrize("kind", ["table", "sparse", "wide"])
def test_a_saved_preparation_gives_the_first_rows_exactly_as_they_were_clustered(kind, tmp_path):
    steps = {
        "log": [False, True],
        "top_features": [None, 3],
        "scale": [None, True, False],
        "pca": [None, 2],
    }
    if kind == "table":
        X = customers(60, 0)
        steps |= {"missing": ["drop", "median", "drop-features"], "categorical": [None, "onehot"]}
    else:  # On the wide one, scikit-learn's components are only approximate.
        X = csr_array(COUNTS) if kind == "sparse" else np.random.default_rng(0).random((30, 520))
    for chosen in combinations(**steps):
        prepare = gs.Preparation(**chosen)
        data = dataset_for(X, ["kmeans"], prepare, None)
        gs.TrueCluster(1, prepare=prepare, n_replicates=1).fit(X).save(tmp_path / "model.npz")
        items = X[data.origin.kept]
        rows = gs.load_model(tmp_path / "model.npz").read(items)
        assert_array_equal(rows.recipe.features(rows.values), data.values, str(chosen))
        assert_array_equal(prepare.fit(X).transform(items), data.values, str(chosen))


@pytest.mark.parametrize("is_scaled", [False, True])
def test_sparse_components_are_centred_as_dense_ones_are(is_scaled):
    expected = PCA(3).fit_transform(scale(COUNTS) if is_scaled else COUNTS)
    prepare = gs.Preparation(pca=3, scale=is_scaled).fit(csr_array(COUNTS))
    for rows in (csr_array(COUNTS), COUNTS):
        assert_allclose(prepare.transform(rows), expected, atol=1e-9)


def test_a_missing_category_is_a_level_of_its_own():
    first = customers(60, 0)[["visits", "region"]]
    prepare = gs.Preparation(categorical="onehot", scale=False).fit(first)
    new = pd.DataFrame({"region": ["west", None, "north"], "visits": [1, 2, 3]}, list("abc"))
    features = prepare.transform(new)
    assert list(features) == ["visits", "region=north", "region=south", "region=west", "region="]
    assert features.to_numpy().tolist() == [[1, 0, 0, 1, 0], [2, 0, 0, 0, 1], [3, 1, 0, 0, 0]]
    assert list(features.index) == list("abc")


@pytest.mark.parametrize(
    ("flags", "steps", "options"),
    [
        (
            "--missing median --categorical onehot",
            {"missing": "median", "categorical": "onehot"},
            {},
        ),
        ("--missing drop --log --pca 2", {"missing": "drop", "log": True, "pca": 2}, {}),
        (
            "--clusterer pam --metric gower --model",
            {},
            {"clusterer": gs.clusterers.PAM(metric="gower")},
        ),
    ],
)
def test_python_and_the_command_give_one_answer(command, tmp_path, flags, steps, options):
    path, out = tmp_path / "kunden.csv", tmp_path / "fit"
    first = customers(150, 0).assign(kind=np.arange(150) % 3, postcode=np.arange(150) % 7 + 10115)
    first.to_csv(path, sep=";", decimal=",", index=False)
    command(
        "cores", path, "-k", 3, "--label", "kind", "--replicates", 64, "--out", out, *flags.split()
    )
    summary, items = json.loads((out / "summary.json").read_text()), pd.read_csv(out / "items.csv")
    table = gs.read_table(path)
    assert table.index.tolist() == first["customer_id"].tolist()
    for y in ("kind", table["kind"]):
        model = gs.CoreClustering(3, prepare=gs.Preparation(**steps), **options, **QUICK).fit(
            table, y
        )
        assert_array_equal(model.labels_, items["cluster"].where(items["status"] == "core", -1))
    assert model.cores_.verdicts == summary["verdicts"]
    assert model.cores_.purity(table["kind"]) == summary["purity"]
    model.save(tmp_path / "model.npz")
    new = customers(40, 1)
    theirs = gs.load_model(out / "model.npz")
    pd.testing.assert_frame_equal(
        gs.load_model(tmp_path / "model.npz").assign(new), theirs.assign(new)
    )
    assert_array_equal(theirs.predict(new), model.predict(new))
    assert_array_equal(theirs.predict_proba(new), model.predict_proba(new))


def test_errors_name_arguments_in_python_and_flags_in_the_command(command, tmp_path):
    (path := tmp_path / "data.csv").write_text('a,b\n"1,200",2\n"3,400",\n')
    with pytest.raises(ValueError, match="Pass decimal=',' for"):
        gs.read_table(path)
    assert "Pass --decimal , for" in command("cores", path, "-k", 2).stderr
    with pytest.raises(ValueError, match="pass missing='drop'") as refusal:
        gs.Preparation().fit(gs.read_table(path, decimal="."))
    assert "--" not in str(refusal.value)
    assert "pass --missing drop" in command("cores", path, "-k", 2, "--decimal", ".").stderr


def test_it_is_a_step_of_a_pipeline():
    table = customers(90, 0)
    prepare = gs.Preparation(missing="median", categorical="onehot", scale=True)
    pipeline = make_pipeline(clone(prepare), gs.clusterers.KMeans(random_state=0))
    alone = gs.clusterers.KMeans(random_state=0).fit_predict(prepare.fit_transform(table))
    assert_array_equal(pipeline.fit_predict(table), alone)
    assert "Left out: customer_id (codes)" in prepare.notes_
    assert gs.fit_ensemble(table, 3, clusterer=pipeline, n_replicates=4).n_clusters == 3


def test_a_file_of_cells_is_read_as_an_anndata(tmp_path):
    anndata = pytest.importorskip("anndata")
    from scipy.io import mmwrite

    mmwrite(tmp_path / "counts.mtx", csr_array(COUNTS))
    anndata.AnnData(csr_array(COUNTS)).write_h5ad(tmp_path / "counts.h5ad")
    for name in ("counts.mtx", "counts.h5ad"):
        assert_array_equal(gs.read_table(tmp_path / name).X.toarray(), COUNTS)


def test_a_checkpoint_of_the_solvers_own_components_resumes(tmp_path):
    X = np.random.default_rng(0).random((30, 520))
    scores = PCA(2, random_state=0).fit_transform(X - X.mean(axis=0))
    first = gs.fit_ensemble(scores, 2, checkpoint=tmp_path, **QUICK)
    again = gs.fit_ensemble(X, 2, prepare=gs.Preparation(pca=2), checkpoint=tmp_path, **QUICK)
    assert_array_equal(again.labels, first.labels)
