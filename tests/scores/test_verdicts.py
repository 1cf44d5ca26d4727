import json

import numpy as np
import pandas as pd
import pytest

import gpustab as gs

CUT = "a stable cut through one cloud"
OPTIONS = {"n_replicates": 64, "random_state": 0}
# A long box, which k-means halves, and a blob far from it.
X = np.random.default_rng(0).random((3000, 2)) * [8, 1]
X[-300:] = np.random.default_rng(1).normal(20, 0.5, (300, 2))


def test_every_door_gives_the_same_verdicts(command, tmp_path):
    model = gs.CoreClustering(3, **OPTIONS).fit(X)
    expected = [CUT, CUT, "holds"]
    assert model.summary()["verdict"].tolist() == expected
    assert gs.find_cores(model.ensemble_, 0.2).verdicts == expected
    assert gs.find_cores(gs.fit_ensemble(X, 3, **OPTIONS), X=X).verdicts == expected
    adata = pytest.importorskip("anndata").AnnData(X)
    gs.annotate(adata, 3, **OPTIONS)
    assert adata.uns["gpustab"]["summary"]["verdict"].tolist() == expected
    np.save(tmp_path / "X.npy", X)
    done = command("cores", tmp_path / "X.npy", "-k", 3, "--replicates", 64, "--out", tmp_path)
    assert done.stdout.count(CUT) == 2
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["verdicts"] == expected
    pd.testing.assert_frame_equal(pd.DataFrame(summary["separation"]), model.cores_.separation)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "1 of 3 clusters holds" in page
    assert "No gap lies between clusters 0 and 1." in page
    saved = json.loads(command("cores", tmp_path / "ensemble.npz", "--json").stdout)
    assert saved["verdicts"] == expected


def test_without_the_data_nothing_holds(command, tmp_path):
    ensemble = gs.Ensemble.from_labels(64 * [[0, 0, 0, 1, 1, 1]])
    assert gs.find_cores(ensemble).verdicts == 2 * ["stable; separation not checked"]
    ensemble.save(tmp_path / "own.npz")
    command("cores", tmp_path / "own.npz", "--out", tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Both clusters are stable" in page
    assert "Separation was not checked" in page


def test_each_way_of_not_holding():
    reference = np.repeat(["a", "b", "c", "d", "e"], [10, 10, 10, 10, 2])
    labels = np.tile(pd.factorize(reference)[0], (100, 1))
    labels[:60, 10:20] = 0
    generator = np.random.default_rng(0)
    labels[:, 20:25] = generator.integers(10, 20, (100, 5))
    labels[:, 30:40] = generator.integers(20, 30, (100, 10))
    verdicts = gs.find_cores(gs.Ensemble.from_labels(labels, reference=reference)).verdicts
    assert verdicts == [
        "merges with b",
        "merges with a",
        "partly stable",
        "unstable",
        "too small to judge",
    ]


def test_a_partial_core_inside_another_cluster_merges():
    labels = np.zeros((100, 40), int)
    labels[:, 35:] = np.random.default_rng(0).integers(1, 30, (100, 5))
    ensemble = gs.Ensemble.from_labels(labels, reference=np.arange(40) // 30)
    assert gs.find_cores(ensemble).verdicts[1] == "merges with 0"


def test_too_few_replicates_and_one_cluster_are_not_judged():
    with pytest.warns(gs.StabilityWarning, match="too few"):
        cores = gs.find_cores(gs.fit_ensemble(X[-400:], 2, n_replicates=3, random_state=0))
    assert set(cores.verdicts) == {"too few resamples to judge"}
    assert gs.CoreClustering(1, **OPTIONS).fit(X[:50]).cores_.verdicts == ["trivial"]
