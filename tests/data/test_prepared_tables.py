"""A table that was prepared, and lost rows or columns in it, still serves every later call."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gpustab as gs

KINDS = np.arange(90) % 3
BLOBS = np.random.default_rng(0).normal(12 * np.eye(3)[KINDS])
FRAME = pd.DataFrame(BLOBS, columns=list("abc"))
HOLED = FRAME.mask((FRAME.index.to_numpy()[:, None] % 45 == 4) & (FRAME.columns == "a"))
QUICK = {"n_replicates": 64, "random_state": 0}


def fitted(X, use_rep=None, **steps):
    prepare = gs.Preparation(**steps) if steps else None
    return gs.CoreClustering(3, prepare=prepare, **QUICK).fit(X, use_rep=use_rep)


def cells_with(embedding):
    anndata = pytest.importorskip("anndata")
    cells = anndata.AnnData(obs=pd.DataFrame(index=pd.Index(map(str, range(90)), name="sample")))
    cells.obsm["e"] = embedding.set_axis(cells.obs_names)
    return cells


@pytest.mark.parametrize("form", ["array", "repeated names", "frame"])
def test_classes_and_features_follow_the_rows_that_were_kept(form):
    table = HOLED.assign(kind=KINDS).sample(frac=1, random_state=0)
    table = table.set_axis(table.index // 2) if form == "repeated names" else table
    X = table[list("abc")]
    cores = fitted(X.to_numpy() if form == "array" else X, missing="drop").cores_
    assert cores.summary(table["kind"])["purity"].tolist() == [1, 1, 1]
    assert gs.markers(cores, X, n_top=1)["effect"].tolist() == [1, 1, 1]
    assert gs.plots.consensus(cores.ensemble, {"kind": table["kind"].to_numpy()})


def test_cells_that_were_dropped_get_no_cluster_from_a_fitted_ensemble(tmp_path):
    cells = cells_with(HOLED)
    prepare = gs.Preparation(missing="drop")
    ensemble = gs.fit_ensemble(cells, 3, prepare=prepare, use_rep="e", groups=range(90), **QUICK)
    cores = gs.annotate(cells, ensemble=ensemble)
    assert np.flatnonzero(cells.obs["gpustab_cluster"].isna()).tolist() == [4, 49]
    assert cells.uns["gpustab"]["params"]["use_rep"] == "e"
    gs.report(cores, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "use_rep=" in page
    assert "groups=groups" in page


def test_an_embedding_held_as_a_frame_scores_its_own_cells():
    cells = cells_with(FRAME)
    model = fitted(cells, "e")
    assigned = model.assign(cells)
    assert_array_equal(assigned["cluster"], model.cores_.reference)
    assert assigned.index.name == "sample"


@pytest.mark.parametrize("n_rows", [1, 3])
def test_a_small_batch_may_lose_most_of_its_rows(n_rows):
    batch = HOLED.iloc[[4, 49, 0][:n_rows]]
    statuses = fitted(FRAME, missing="drop").assign(batch)["status"]
    assert statuses.tolist() == ["dropped", "dropped", "core"][:n_rows]


def test_columns_of_lists_count_only_where_they_are_wanted():
    table = FRAME.assign(tags=[[1] * (1 + kind) for kind in KINDS], e=list(BLOBS))
    assert (fitted(FRAME).assign(table)["status"] == "core").all()
    assert list(gs.Preparation(columns=["e"]).fit_transform(table)) == ["e_0", "e_1", "e_2"]
    assert list(gs.Preparation(exclude=["e", "tags"]).fit_transform(table)) == list("abc")
    with pytest.raises(ValueError, match="'tags' differ in length"):
        gs.Preparation().fit(table)


def test_figures_and_markers_take_the_table_as_it_was_fitted():
    table = HOLED.fillna(999).assign(town="Ely")
    cores = fitted(table, na_values=[999], missing="median").cores_
    assert gs.markers(cores, table[list("abc")])[["mean_inside", "mean_outside"]].max().max() < 13
    assert gs.plots.cores(cores, table).get_figure()


def test_categories_are_matched_however_a_batch_writes_them():
    table = FRAME.assign(dose=pd.Categorical(np.array([1, 2, 2.5])[KINDS]))
    assert not fitted(table, categorical="onehot").assign(table[KINDS < 2])["n_unknown"].any()


def test_the_first_file_is_scored_as_it_was_clustered(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.assign(plan=np.array(["None", "p", "q"])[KINDS]).to_csv("words.csv", index=False)
    np.save("labelled.npy", np.c_[BLOBS, KINDS])
    np.save("bare.npy", BLOBS)
    for fit, new in [
        ("words.csv --categorical onehot", "words.csv"),
        ("labelled.npy --label 4", "bare.npy"),
    ]:
        command("cores", *fit.split(), "-k", 3, "--replicates", 64, "--out", "o")
        assert "100.0% are core" in command("predict", "o/model.npz", new).stdout


def test_nothing_is_guessed_of_columns_that_the_reader_was_asked_for(tmp_path):
    FRAME.assign(zip_code=10_000 + 7 * KINDS).to_csv(tmp_path / "data.csv", index=False)
    table = gs.read_table(tmp_path / "data.csv", columns=["a", "zip_code"])
    assert list(gs.Preparation().fit_transform(table)) == ["a", "zip_code"]
