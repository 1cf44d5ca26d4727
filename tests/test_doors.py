"""One answer, whichever door the data come through."""

import html
import itertools
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import DBSCAN
from sklearn.datasets import load_wine, make_blobs
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpustab as gs
from gpustab.clusterers import PAM, KMeans, Leiden

QUICK = {"n_replicates": 64, "random_state": 0, "n_jobs": 1}
BLOBS = make_blobs(90, 3, centers=9 * np.eye(3), random_state=0)[0]


def one_cloud_of_angles():
    """Two lengths part them by Euclidean distance, and nothing does by the cosine."""
    generator = np.random.default_rng(0)
    angles = np.sort(generator.uniform(0, 1, 600))
    return np.c_[np.cos(angles), np.sin(angles)] * np.repeat([1, 30], 300)[:, None]


def one_cloud_in_two_units():
    generator = np.random.default_rng(0)
    return np.c_[generator.uniform(size=600), generator.uniform(size=600) * 1e-3]


@pytest.mark.parametrize(
    ("X", "clusterer"),
    [
        (one_cloud_of_angles(), PAM(2, metric="cosine")),
        (one_cloud_in_two_units(), make_pipeline(StandardScaler(), KMeans(2))),
    ],
)
def test_the_verdict_is_the_fits_through_every_door(X, clusterer, tmp_path):
    model = gs.CoreClustering(clusterer=clusterer, **QUICK).fit(X)
    assert "holds" not in model.cores_.verdicts
    ensemble = gs.fit_ensemble(X, clusterer=clusterer, **QUICK)
    ensemble.save(tmp_path / "saved.npz")
    chosen = gs.select(X, {"only": clusterer}, null_test=False, **QUICK).ensembles["only"]
    copies = gs.Ensemble.load(tmp_path / "saved.npz"), pickle.loads(pickle.dumps(ensemble))
    for door, given in itertools.product([model.ensemble_, ensemble, chosen, *copies], [None, X]):
        assert gs.find_cores(door, X=given).verdicts == model.cores_.verdicts
        pd.testing.assert_frame_equal(gs.separation(door, given), model.cores_.separation)


def test_separation_is_of_the_data_as_they_were_at_the_fit():
    X = BLOBS.copy()
    ensemble = gs.fit_ensemble(X, 3, **QUICK)
    X[:] = np.random.default_rng(0).random(X.shape)
    assert gs.find_cores(ensemble).verdicts == ["holds"] * 3
    assert "holds" in repr(gs.find_cores(ensemble))


def test_every_result_names_the_features_that_dominate(command, tmp_path):
    wines = load_wine(as_frame=True).data
    ensemble = gs.fit_ensemble(wines, 3, **QUICK)
    results = [gs.find_cores(ensemble), gs.cluster_stability(ensemble), gs.vote(ensemble)]
    results += [
        gs.select_k(wines, [2, 3, 4], **QUICK),
        gs.TrueCluster(3, **QUICK).fit(wines).votes_,
    ]
    for result in results:
        assert "dominated by 'proline'" in repr(result)
        assert "proline" in result._repr_html_()
    wines.to_csv(path := tmp_path / "wines.csv", index=False)
    for words in ("vote -k 3", "select-k -k 2-4"):
        done = command(*words.split(), path, "--no-scale", "--replicates", 64, "--out", tmp_path)
        assert "dominated by 'proline'" in done.stdout
        assert "dominated by" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("replacement", [PAM(3), KMeans(4)])
def test_an_entry_of_a_grid_may_be_replaced(replacement):
    candidates = gs.grid("kmeans", n_clusters=[2, 3])
    candidates["n_clusters=3"] = replacement
    ensemble = gs.select(BLOBS, candidates, **QUICK).ensembles["n_clusters=3"]
    assert ensemble.n_clusters == replacement.n_clusters
    assert ensemble.settings["clusterer"].startswith(type(replacement).__name__)


def python_steps(result, folder):
    gs.report(result, folder / "report.html")
    page = (folder / "report.html").read_text("utf-8")
    return [html.unescape(code) for code in re.findall("<li>.*<code>(.*)</code></li>", page)]


@pytest.mark.filterwarnings("ignore::gpustab.StabilityWarning")
@pytest.mark.parametrize(
    ("clusterer", "prepare", "is_distances"),
    [
        (make_pipeline(PCA(2), DBSCAN(2)), None, False),
        (make_pipeline(PCA(2), KMeans(5)), None, False),
        (Leiden(metric="precomputed"), None, True),
        (PAM(9, metric="precomputed"), None, True),
        (KMeans(2), gs.Preparation(missing="median"), False),
    ],
)
def test_every_next_step_runs(clusterer, prepare, is_distances, tmp_path, monkeypatch):
    X = np.linalg.norm(BLOBS[:, None] - BLOBS, axis=2) if is_distances else BLOBS.copy()
    if prepare:
        X[0, 0] = np.nan
    options = {"clusterer": clusterer, "prepare": prepare}
    cores = gs.CoreClustering(**options, **QUICK).fit(X).cores_
    results = [cores]
    if not isinstance(clusterer, Leiden) and "DBSCAN" not in str(clusterer):
        results.append(gs.select_k(X, [2, 3, 4], null_test=False, **options, **QUICK))
    monkeypatch.setitem(gs.select_k.__kwdefaults__, "n_replicates", 4)
    monkeypatch.setattr("gpustab._selection.comparison.null_p_value", lambda study: 0.01)
    names = {"gs": gs, "X": X, "cores": cores, "choice": results[-1], **options}
    for step in itertools.chain(*(python_steps(result, tmp_path) for result in results)):
        assert eval(step, names) is not None


@pytest.mark.filterwarnings("ignore::gpustab.StabilityWarning")
def test_the_advice_on_a_thousand_clusters_runs():
    def bins(rows, k):
        return (rows[:, 0] * k).astype(int)

    X = np.arange(4000)[:, None] / 4000
    cores = gs.find_cores(gs.fit_ensemble(X, 1000, clusterer=bins, n_replicates=64, n_jobs=1))
    (step,) = [one for one in cores.findings().advice if "k_values" in one.arguments]
    choice = gs.select_k(X, **step.arguments, clusterer=bins, n_replicates=2, null_test=False)
    assert 1000 in choice.ensembles


def test_vote_chooses_k_as_cores_does(command, tmp_path):
    np.save(path := tmp_path / "blobs.npy", BLOBS)
    summary = json.loads(command("vote", path, "-k", "auto", "--replicates", 64, "--json").stdout)
    assert (summary["cluster_sizes"], summary["choice_of_k"][:10]) == ([30, 30, 30], "Best k = 3")


def test_the_estimator_has_the_arguments_that_its_warning_names():
    X = np.random.default_rng(0).random((300, 12))
    with pytest.warns(gs.StabilityWarning, match="max_nodes= or max_memory="):
        model = gs.CoreClustering(2, alpha=0.3, max_memory=1, max_nodes=1, **QUICK).fit(X)
    assert not model.cores_.exact.all()


@pytest.fixture(params=["polars", "pyarrow", "vectors", "polars vectors"])
def foreign(request):
    """Turns a frame of numbers into that kind."""
    package = pytest.importorskip("pyarrow" if request.param == "pyarrow" else "polars")
    return {
        "polars": lambda frame: package.DataFrame(frame.to_dict("list")),
        "pyarrow": lambda frame: package.table(frame.to_dict("list")),
        "vectors": lambda frame: pd.DataFrame({"v": list(frame.sort_index(axis=1).to_numpy())}),
        "polars vectors": lambda frame: package.DataFrame(
            {"v": frame.sort_index(axis=1).to_numpy()}
        ),
    }[request.param]


def test_other_frames_work_wherever_those_of_pandas_do(foreign, tmp_path):
    frame = pd.DataFrame(BLOBS, columns=["v_0", "v_1", "v_2"])
    expected = gs.CoreClustering(3, **QUICK).fit(frame)
    X = foreign(frame)
    for prepare in (None, gs.Preparation()):
        model = gs.CoreClustering(3, prepare=prepare, **QUICK).fit(X)
        assert_array_equal(model.labels_, expected.labels_)
        for new in (foreign(frame.iloc[:, ::-1]), frame.iloc[:, ::-1]):
            assert_array_equal(model.predict(new), expected.predict(frame))
    assert gs.select_k(X, [2, 3, 4], **QUICK).best_k == 3
    pd.testing.assert_frame_equal(gs.markers(model.cores_, X), gs.markers(model.cores_, frame))
    assert_array_equal(
        KMeans(random_state=0).fit_predict(X), KMeans(random_state=0).fit_predict(frame)
    )
    bare = gs.Ensemble.from_labels(model.ensemble_.labels, model.ensemble_.in_bag)
    assert gs.find_cores(bare, X=X).verdicts == ["holds"] * 3
    gs.report(model.cores_, tmp_path / "report.html", X=X)
    assert "High in v_1" in (tmp_path / "report.html").read_text("utf-8")


def test_use_rep_is_accepted_wherever_an_anndata_is(tmp_path):
    noise = np.random.default_rng(0).normal(size=(90, 4))
    adata = pytest.importorskip("anndata").AnnData(noise, obsm={"mine": BLOBS})
    expected = gs.CoreClustering(3, **QUICK).fit(BLOBS)
    mine = {"use_rep": "mine"}
    assert_array_equal(gs.fit_ensemble(adata, 3, **mine, **QUICK).labels, expected.ensemble_.labels)
    assert gs.select_k(adata, [2, 3, 4], **mine, **QUICK).best_k == 3
    assert gs.select(adata, gs.grid("pam", n_clusters=[2, 3, 4]), **mine, **QUICK).best_k == 3
    for kind in (gs.CoreClustering, gs.TrueCluster):
        for model in (kind(3, **mine, **QUICK).fit(adata), kind(3, **QUICK).fit(adata, **mine)):
            assert_array_equal(model.labels_, expected.labels_)
            assert_array_equal(
                model.predict(adata), expected.labels_
            )  # The model remembers the key.
    assert_allclose(gs.Preparation().fit_transform(adata, **mine), BLOBS)
    bare = gs.Ensemble.from_labels(expected.ensemble_.labels, expected.ensemble_.in_bag)
    assert gs.find_cores(bare, X=adata, **mine).verdicts == ["holds"] * 3
    assert (gs.separation(bare, adata, **mine)["verdict"] == "separate").all()
    assert gs.markers(expected.cores_, adata, n_top=1, **mine)["effect"].tolist() == [1, 1, 1]
    gs.report(expected.cores_, tmp_path / "report.html", X=adata, **mine)
    assert gs.plots.cores(expected.cores_, adata, **mine).get_xlabel()
    with pytest.raises(TypeError, match="use_rep"):
        gs.fit_ensemble(BLOBS, 3, **mine)


def test_a_clusterer_needs_only_its_file_and_a_line_of_the_catalogue(python, tmp_path):
    (tmp_path / "halves.py").write_text("""
from dataclasses import dataclass
from gpustab._clusterers.protocol import Method

@dataclass(frozen=True)
class Halves(Method):
    border: float = 0.0
    name = "halves"
    suits_bootstrap = False
    always_labels_all = True

    def prepare(self, problem):
        class Fitter:
            parallelism, batch_size = "threads", 1
            fit = staticmethod(lambda samples: [(problem.X[:, 2] > self.border) * 1 for _ in samples])
        return Fitter()
""")
    script = """import sys, gpustab._catalogue as catalogue
catalogue.CLUSTERERS["halves"] = catalogue.Entry("halves:Halves", {"border": (2.5, 4.0)})
catalogue.CLUSTERER_FLAGS["border"] = catalogue.Flag("border", float, "")
import gpustab._clusterers as folder
folder.__path__.append(".")
from contextlib import suppress
from gpustab._cli.main import main
for words in ("select", "cores --border 2.5"):
    with suppress(SystemExit):
        main([*words.split(), *"--example iris --clusterer halves --replicates 64".split()])
"""
    printed = python(script, cwd=tmp_path)
    assert "2 clusters (border=" in printed
    assert "Both clusters hold" in printed
