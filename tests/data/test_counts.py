"""Raw counts are prepared as the field prepares them, and nothing else is."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import gpustab as gs
from gpustab._data.preparation import counts

OPTIONS = {"n_replicates": 64, "random_state": 0}
KINDS = np.arange(120) % 3


def cells(seed=0, n_genes=300):
    """Of three kinds, at depths that differ tenfold."""
    generator = np.random.default_rng(0)
    rates = generator.lognormal(0, 1, n_genes) * generator.lognormal(0, 0.7, (3, n_genes))
    generator = np.random.default_rng(seed + 1)
    depths = generator.choice([1, 10], (len(KINDS), 1))
    values = generator.poisson(rates[KINDS] * depths)
    return pd.DataFrame(values, [f"cell{at}" for at in range(120)]).add_prefix("G")


def naive_logs(X):
    X = np.asarray(X, float)
    return np.log1p(X / X.sum(axis=1, keepdims=True) * np.median(X.sum(axis=1)))


def naive_genes(X, n_wanted):
    scaled = np.expm1(naive_logs(X))
    levels = np.log1p(scaled.mean(axis=0))
    dispersions = np.log(scaled.var(axis=0, ddof=1) / scaled.mean(axis=0))
    bins = np.minimum((20 * (levels - levels.min()) / np.ptp(levels)).astype(int), 19)
    scores = []
    for gene, dispersion in enumerate(dispersions):
        alike = dispersions[bins == bins[gene]]
        scores.append((dispersion - alike.mean()) / alike.std(ddof=1) if len(alike) > 1 else 1)
    return np.sort(np.argsort(scores)[-n_wanted:])


@pytest.mark.parametrize("form", [np.asarray, csr_array, np.float32])
def test_the_recipe_against_an_oracle(form, monkeypatch):
    monkeypatch.setattr(counts, "_BLOCK_VALUES", 5000)
    X = cells().to_numpy()
    found = gs.Preparation(top_features=80, pca=5).fit_transform(form(X))
    rows = naive_logs(X)[:, naive_genes(X, 80)]
    left, sizes, _ = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
    assert_allclose(abs(found), abs(left * sizes)[:, :5], atol=1e-6)


def test_the_command_normalises_and_says_so(command, tmp_path):
    cells().assign(kind=KINDS).to_csv(path := tmp_path / "counts.csv")
    flags = "-k", 3, "--label", "kind", "--replicates", 64
    assert "Normalised as counts" in command("cores", path, *flags, "--out", tmp_path).stdout
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["normalized"], summary["purity"]) == ("counts", 1)
    best = pd.read_csv(tmp_path / "markers.csv").iloc[0]
    in_core = pd.read_csv(tmp_path / "items.csv").eval("cluster == 0 and status == 'core'")
    expected = naive_logs(cells())[in_core, int(best["feature"][1:])].mean()
    assert best["mean_inside"] == pytest.approx(expected, 1e-5)
    raw = json.loads(command("cores", path, *flags, "--normalize", "none", "--json").stdout)
    assert raw["normalized"] is None
    assert raw["purity"] < 0.8


def test_an_anndata_is_prepared_unasked_and_an_array_is_not():
    adata = pytest.importorskip("anndata").AnnData(csr_array(cells().to_numpy()))
    cores = gs.annotate(adata, 3, **OPTIONS)
    assert adjusted_rand_score(KINDS, adata.obs["gpustab_cluster"]) == 1
    best = gs.markers(cores, adata).iloc[0]
    expected = naive_logs(cells())[cores.labels == 0, int(best["feature"])].mean()
    assert best["mean_inside"] == pytest.approx(expected)
    for X, options in (
        (adata.X, {}),
        (adata, {"prepare": gs.Preparation(normalize="none")}),
        (adata, {"clusterer": KMeans(n_init=1)}),
    ):
        assert gs.fit_ensemble(X, 3, n_replicates=2, **options).origin.normalized is None


GENERATOR = np.random.default_rng(0)
RATINGS = (GENERATOR.normal(3, 1, (200, 120)) + GENERATOR.normal(0, 1, (200, 1))).round().clip(1, 5)
NO_COUNTS = {
    "digits": load_digits().data,
    "larger images": np.kron(load_digits().data, np.ones(4)) * 15,
    "ratings": RATINGS,
    "ratings and an age": np.c_[RATINGS, GENERATOR.integers(18, 90, 200)],
    "0 and 1": GENERATOR.random((200, 300)) < GENERATOR.random((200, 1)) / 20,
    "sliders and a duration": np.c_[
        GENERATOR.integers(0, 101, (200, 120)), GENERATOR.integers(900, size=200)
    ],
    "readings": (
        GENERATOR.lognormal(6, 0.2, (200, 168)) * GENERATOR.integers(1, 4, (200, 1))
    ).round(),
    "equal totals": GENERATOR.multinomial(500, GENERATOR.dirichlet(np.ones(150)), 100),
    "fractions": cells() + 0.5,
    "a few columns": cells(n_genes=20),
}


@pytest.mark.parametrize("name", NO_COUNTS)
def test_these_are_no_counts(name):
    assert gs.Preparation().fit(NO_COUNTS[name]).recipe_.normalized is None


def test_a_few_other_columns_are_left_out():
    table = cells().assign(
        share=np.linspace(0, 1, 120), year=2020 + KINDS, __no_feature=10**4 * KINDS
    )
    table["G0"] *= 1000
    prepare = gs.Preparation().fit(table)
    assert (prepare.recipe_.normalized, prepare.recipe_.columns.titles) == ("counts", [*cells()])


def test_either_can_be_asked_for():
    X = cells(n_genes=20) + 0.5
    assert gs.Preparation(normalize="counts").fit_transform(X).shape == (120, 19)
    unit = gs.Preparation(normalize="unit").fit_transform(X)
    assert_allclose(unit, X / np.linalg.norm(X, axis=1, keepdims=True))
    with pytest.raises(ValueError, match="negative"):
        gs.Preparation(normalize="counts").fit(X - 1)


def test_a_cell_with_no_count_is_left_out():
    table = cells()
    table.iloc[7] = 0
    with pytest.warns(gs.StabilityWarning, match="1 row"):
        model = gs.CoreClustering(3, prepare=gs.Preparation(), **OPTIONS).fit(table)
    assert model.ensemble_.n_items == 119


def test_a_floor_for_intensities(tmp_path):
    X = cells(n_genes=5) - 3.0
    with pytest.raises(ValueError, match="log_floor=1"):
        gs.Preparation(log=True).fit(X)
    prepare = gs.Preparation(log_floor=2, scale=False)
    assert_allclose(prepare.fit_transform(X), np.log1p(X.clip(lower=2)))
    model = gs.TrueCluster(2, prepare=prepare, **OPTIONS).fit(X)
    model.save(tmp_path / "model.npz")
    assert gs.load_model(tmp_path / "model.npz").assign(X).equals(model.assign(X))


@pytest.mark.parametrize("are_raw", [True, False])
def test_another_cohort_may_lack_a_few_genes(tmp_path, are_raw):
    first, later = cells(), cells(seed=1)
    if not are_raw:
        first, later = (pd.DataFrame(naive_logs(X), X.index, X.columns) for X in (first, later))
    prepare = gs.Preparation(top_features=250)
    fitted = gs.CoreClustering(3, prepare=prepare, **OPTIONS).fit(first)
    fitted.save(tmp_path / "model.npz")
    model = gs.load_model(tmp_path / "model.npz")
    with pytest.warns(gs.StabilityWarning, match=r"lack \d+ of the model's"):
        found = model.assign(later.iloc[:, :14:-1])
    assert_array_equal(found["cluster"], fitted.cores_.reference)
    with pytest.raises(ValueError, match="At most 10%"):
        model.assign(later.iloc[:, 100:])
    if are_raw:
        with pytest.raises(ValueError, match="raw counts"):
            model.assign(np.log1p(later))


def test_sparse_cells_that_lack_genes_get_the_dense_answer():
    anndata = pytest.importorskip("anndata")
    prepare = gs.Preparation().fit(cells())
    fewer = cells(seed=1).iloc[:, 10:]
    adata = anndata.AnnData(csr_array(fewer.to_numpy()), var=pd.DataFrame(index=fewer.columns))
    with pytest.warns(gs.StabilityWarning, match="lack 10 of"):
        assert_allclose(prepare.transform(adata), prepare.transform(fewer), atol=1e-9)
