import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from sklearn.metrics import roc_auc_score

import gpustab as gs

TRUTH = np.arange(120) % 4 - 1
NAMES = pd.Index([f"cell{at}" for at in range(120)])


@pytest.fixture(scope="module")
def cores():
    """The first eight items are weak or noise."""
    labels = np.tile(TRUTH, (64, 1))
    labels[:, :8] = np.random.default_rng(0).integers(3, size=(64, 8))
    return gs.find_cores(gs.Ensemble.from_labels(pd.DataFrame(labels, columns=NAMES), None, TRUTH))


@pytest.mark.parametrize("form", [np.array, csr_array, pd.DataFrame])
def test_the_figures_equal_scikit_learns(cores, form):
    generator = np.random.default_rng(0)
    X = generator.integers(-2, 4, (120, 6)) * (generator.random((120, 6)) < 0.4) * 1.0
    X[20:30, 2], X[:, 3] = np.nan, 0
    table = gs.markers(cores, form(X), n_top=None)
    assert len(table) == 3 * 6
    for row in table.itertuples():
        column = X[:, row.feature]
        inside, outside = (
            column[side & ~np.isnan(column)]
            for side in (cores.labels == row.cluster, row.cluster != TRUTH)
        )
        auc = roc_auc_score([1] * len(inside) + [0] * len(outside), np.r_[inside, outside])
        expected = abs(2 * auc - 1), auc, inside.mean(), outside.mean()
        assert_allclose(row[3:7], expected, atol=1e-12)
    assert (table.groupby("cluster")["effect"].diff().dropna() <= 1e-12).all()


def test_planted_genes_rank_first(cores):
    anndata, rates = pytest.importorskip("anndata"), np.full((120, 300), 0.2)
    for cluster in range(3):
        rates[cluster == TRUTH, 100 * cluster : 100 * cluster + 2] = 4
    counts = csr_array(np.random.default_rng(0).poisson(rates))
    adata = anndata.AnnData(counts, pd.DataFrame(index=NAMES), obsm={"X_pca": rates[:, :2]})
    adata.raw, shuffled = adata.copy(), np.random.default_rng(0).permutation(120)
    found = (
        gs.markers(cores, adata[shuffled, 50:60], n_top=2).groupby("cluster")["feature"].agg(set)
    )
    assert found.tolist() == [{"0", "1"}, {"100", "101"}, {"200", "201"}]


def test_words_give_their_commonest_level(cores):
    town = np.where(TRUTH == 1, "Hull", np.array(["Bath", "York", "Hull"])[np.arange(120) % 3])
    X = pd.DataFrame({"age": np.arange(120) % 7, "town": town, "void": None}, NAMES)
    X.loc["cell10", "town"] = None
    best = gs.markers(cores, X[::-1]).query("cluster == 1").iloc[0]
    assert (best["feature"], best["level"], best["mean_inside"]) == ("town", "Hull", 1)
    assert best["mean_outside"] == pytest.approx(np.mean(town[TRUTH != 1] == "Hull"))
    names = [tick.get_text() for tick in gs.plots.markers(cores, X).get_yticklabels()]
    assert {"town = Hull", "age"} <= {*names}


def test_other_rows_are_refused(cores):
    with pytest.raises(ValueError, match="119 rows"):
        gs.markers(cores, np.zeros((119, 2)))
    with pytest.raises(ValueError, match="lacks 'cell0'"):
        gs.markers(cores, pd.DataFrame({"a": 0}, NAMES[1:]))
