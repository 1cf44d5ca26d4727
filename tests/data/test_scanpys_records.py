"""What scanpy recorded is honoured or refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

import gpustab as gs
from gpustab.clusterers import Leiden

QUICK = {"n_replicates": 64, "random_state": 0, "n_jobs": 1}
KINDS = np.arange(90) % 3


def graph(**params):
    return {"distances_key": "distances", "params": {"n_neighbors": 12, **params}}


@pytest.fixture
def cells():
    generator = np.random.default_rng(0)
    obsm = {
        "X_pca": generator.normal(size=(90, 3)),
        "X_harmony": generator.normal(9 * np.eye(3)[KINDS]),
    }
    adata = pytest.importorskip("anndata").AnnData(np.zeros((90, 60)), obsm=obsm)
    adata.obs["leiden"] = pd.Categorical(KINDS.astype(str))
    adata.uns["leiden"] = {"params": {"resolution": 0.4, "n_iterations": 2}}
    adata.uns["harmony"] = graph(use_rep=np.array(["X_harmony"]))
    return adata


def judged(adata, reference="leiden", **options):
    return gs.annotate(adata, reference=reference, **options, **QUICK)


def test_the_only_graph_is_used_whatever_its_key_and_of_several_one_is_asked_for(cells):
    expected = "Leiden(resolution=0.4, n_neighbors=12, metric='euclidean')"
    assert (judged(cells).weak_fraction, cells.uns["gpustab"]["params"]["clusterer"]) == (
        0,
        expected,
    )
    cells.uns["neighbors"] = graph(n_neighbors=30)
    with pytest.raises(ValueError, match=r"which neighbour graph.*neighbors, harmony.*use_rep="):
        judged(cells)
    for name in ("harmony", "X_harmony"):
        cores = judged(cells, use_rep=name)
        assert (cores.weak_fraction, cores.ensemble.settings["clusterer"]) == (0, expected)


@pytest.mark.parametrize(
    ("recorded", "metric", "options"),
    [
        ({"metric": "l1"}, "cityblock", {}),
        ({"metric": "l2"}, "euclidean", {}),
        ({"metric": "minkowski", "metric_kwds": {"p": 5}}, "minkowski", {"p": 5}),
    ],
)
def test_its_metrics_are_honoured(cells, recorded, metric, options):
    cells.uns["harmony"] = graph(use_rep="X_pca", **recorded)
    X = cells.obsm["X_pca"]
    theirs = Leiden(0.4, 12, "precomputed")
    expected = gs.fit_ensemble(cdist(X, X, metric, **options), clusterer=theirs, **QUICK)
    assert_array_equal(gs.fit_ensemble(cells, reference="leiden", **QUICK).labels, expected.labels)


def test_a_list_of_resolutions_colours_as_numbers_and_the_newer_keys(cells):
    cells.obs["leiden_0.3"] = cells.obs.pop("leiden")
    cells.uns["leiden"]["params"]["resolution"] = np.array([0.3, 1.0])
    cells.uns["leiden_0.3_colors"] = np.c_[np.eye(3), np.ones(3)]
    cells.obsm = {"pca": cells.obsm["X_harmony"]}
    cells.uns["harmony"] = graph()
    cores = judged(cells, "leiden_0.3")
    assert (cores.weak_fraction, cores.ensemble.settings["clusterer"][:22]) == (
        0,
        "Leiden(resolution=0.3,",
    )
    assert cells.uns["gpustab_core_colors"] == ["#ff0000", "#00ff00", "#0000ff"]


def test_clusters_that_were_divided_again_are_judged_only_by_themselves(cells):
    cells.obs["leiden"] = pd.Categorical(np.array(["0", "1,0", "1,1"])[KINDS])
    with pytest.raises(ValueError, match=r"restrict_to.*startswith\('1,'\)"):
        judged(cells)
    assert judged(cells[cells.obs["leiden"].str.startswith("1,")].copy()).verdicts == ["holds"] * 2


def test_what_our_leiden_cannot_repeat_is_refused(cells):
    cells.obs["louvain"] = cells.obs["leiden"]
    cells.uns["louvain"] = {"params": {"resolution": 1.0}}
    with pytest.raises(ValueError, match="with Louvain"):
        judged(cells, "louvain")
    cells.uns["harmony"]["params"]["method"] = "gauss"
    with pytest.raises(ValueError, match="kind of graph"):
        judged(cells)
    assert judged(cells, clusterer=Leiden(0.4)).weak_fraction == 0
