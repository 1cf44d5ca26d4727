import gzip
import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal
from scipy.sparse import csr_matrix

import gpustab as gs

anndata = pytest.importorskip("anndata")

OPTIONS = {"clusterer": "kmeans", "n_replicates": 64, "random_state": 0}


@pytest.fixture
def adata(iris):
    names = pd.Index([f"cell-{number}" for number in range(150)], dtype=object)
    kinds = pd.Categorical.from_codes(np.arange(150) // 50, pd.Index(["c", "a", "b"], dtype=object))
    obs = pd.DataFrame({"kind": kinds, "depth": np.arange(150.0) ** 2}, names)
    var = pd.DataFrame(index=pd.Index(list("wxyz"), dtype=object))
    return anndata.AnnData(csr_matrix(iris), obs, var, obsm={"X_pca": iris[:, :2].copy()})


@pytest.mark.parametrize("key", [None, "X_pca"])
def test_results_land_in_obs_and_uns_and_can_be_written(adata, iris, key, tmp_path):
    adata.uns["kind_colors"] = ["red", "green", "blue"]
    gs.annotate(adata, 3, use_rep=key, reference="kind", **OPTIONS)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    adata = anndata.read_h5ad(tmp_path / "cells.h5ad")
    X, reference = iris[:, : 2 if key else 4], adata.obs["kind"].tolist()
    plain = gs.find_cores(gs.fit_ensemble(X, 3, reference=reference, **OPTIONS))
    assert_array_equal(adata.obs["gpustab_core"].cat.codes, plain.labels)
    assert adata.obs["gpustab_cluster"].tolist() == reference
    assert list(adata.uns["gpustab_core_colors"]) == ["green", "blue", "red"]
    assert adata.uns["gpustab"]["params"]["use_rep"] == (key or "X")
    assert adata.uns["gpustab"]["summary"]["core_size"].tolist() == plain.core_sizes.tolist()


def test_many_variables_default_to_the_principal_components(adata):
    wide = anndata.AnnData(np.eye(150), adata.obs, obsm=adata.obsm)
    model = gs.CoreClustering(3, **OPTIONS).fit(wide)
    assert_array_equal(
        model.labels_, gs.CoreClustering(3, **OPTIONS).fit_predict(wide.obsm["X_pca"])
    )
    assert model.cores_.items().index.equals(adata.obs_names)
    with pytest.raises(ValueError, match=r"no 'X_umap'.*X_pca"):
        gs.annotate(wide, 3, use_rep="X_umap")


def test_the_command_reads_h5ad(adata, command, iris_csv, tmp_path):
    adata.write_h5ad(path := tmp_path / "cells.h5ad")
    flags = "-k", 3, "--replicates", 64, "--json"
    cells = json.loads(command("cores", path, *flags, "--label", "KIND", "--out", tmp_path).stdout)
    clean = json.loads(command("cores", iris_csv, *flags, "--label", "species").stdout)
    assert (cells["core_sizes"], cells["core_purity"]) == (
        clean["core_sizes"],
        clean["core_purity"],
    )
    assert cells["left_out_columns"] == ["depth"]
    assert pd.read_csv(tmp_path / "items.csv")["id"].tolist() == adata.obs_names.tolist()
    assert json.loads(command("cores", path, *flags, "--obsm", "X_pca").stdout)["n_features"] == 2


def test_another_tools_entries_stay_and_our_own_are_renewed(adata):
    adata.uns["kind"] = {"params": {"resolution": 0.5}, "modularity": 0.7}
    options = {"reference": "kind", "clusterer": "kmeans", "key_added": "kind", "random_state": 0}
    gs.annotate(adata, 3, confidence=0.9, **options)
    gs.annotate(adata, 3, **options)
    own = adata.uns["kind"]
    assert (own["modularity"], own["params"]["resolution"]) == (0.7, 0.5)
    assert "confidence" not in own["params"]
    with pytest.raises(TypeError, match="key_added"):
        gs.annotate(adata, 3, key_added=3)


def test_a_reference_is_aligned_by_the_cells_names(adata):
    gs.annotate(adata, 3, reference=adata.obs["kind"][::-1], **OPTIONS)
    assert adata.obs["gpustab_cluster"].tolist() == adata.obs["kind"].tolist()


@pytest.mark.parametrize("n_clusters", [7, 8, 50])
def test_no_two_clusters_share_a_colour(adata, n_clusters):
    gs.annotate(adata, 3, reference=np.arange(150) % n_clusters, **OPTIONS)
    assert len(set(adata.uns["gpustab_core_colors"])) == n_clusters


@pytest.mark.parametrize("by_name", [True, False])
def test_a_categorical_reference_keeps_its_colours(adata, by_name):
    adata.uns["kind_colors"] = ["red", "green", "blue"]
    gs.annotate(adata, 3, reference="kind" if by_name else adata.obs["kind"], **OPTIONS)
    assert adata.uns["gpustab_core_colors"] == ["green", "blue", "red"]


def test_a_missing_label_leaves_whole_numbers_as_the_clusters_names(adata):
    adata.obs["number"] = pd.Categorical.from_codes([-1, *np.arange(1, 150) // 50], [4, 5, 6])
    gs.annotate(adata, 3, reference="number", **OPTIONS)
    assert adata.obs["gpustab_cluster"].cat.categories.tolist() == ["4", "5", "6"]
    assert adata.obs["gpustab_cluster"].isna().tolist() == [True] + 149 * [False]


def test_a_seed_of_128_bits_can_be_written(adata, tmp_path):
    gs.annotate(adata, 3, n_replicates=64, random_state=2**127)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    seed = anndata.read_h5ad(tmp_path / "cells.h5ad").uns["gpustab"]["params"]["seed"]
    assert gs.fit_ensemble(adata, 3, n_replicates=2, random_state=seed).settings["seed"] == 2**127


def test_a_view_of_a_backed_file_is_refused_before_fitting(adata, tmp_path):
    adata.X = adata.X.toarray()  # anndata 0.12.6 cannot slice a sparse file with SciPy 1.17.
    adata.write_h5ad(tmp_path / "cells.h5ad")
    view = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")[:100]
    with pytest.raises(ValueError, match=r"cannot take the results.*to_memory"):
        gs.annotate(view, clusterer=lambda rows: pytest.fail("fitted"))
    assert len(gs.annotate(view.to_memory(), 2, **OPTIONS).labels) == 100


def test_a_sparse_backed_view_has_a_cure_that_does_not_slice_the_file(adata, tmp_path):
    adata.write_h5ad(tmp_path / "cells.h5ad")
    whole = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    with pytest.raises(ValueError, match="load the whole file"):
        gs.annotate(whole[:100], 2)
    assert len(gs.annotate(whole.to_memory()[:100].copy(), 2, **OPTIONS).labels) == 100


def test_a_file_without_x_names_what_it_holds(adata, command, tmp_path):
    # With pandas 3, anndata 0.12.6 cannot write the var that it would make itself.
    embedded = anndata.AnnData(
        obs=adata.obs, var=adata.var[:0], obsm={"X_scVI": adata.obsm["X_pca"]}
    )
    embedded.write_h5ad(path := tmp_path / "cells.h5ad")
    assert "no 'X'. Name one of its obsm: ['X_scVI']" in command("cores", path, "-k", 3).stderr


def test_a_gzipped_file_is_told_from_other_binary_files(adata, command, tmp_path):
    adata.write_h5ad(path := tmp_path / "cells.h5ad")
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert ".h5ad file must be given by its path" in command("cores", path, "-k", 3).stderr


@pytest.fixture
def scanned(adata, iris):
    """As scanpy leaves it after neighbors, leiden, umap and a plot."""
    labels = gs.clusterers.Leiden(0.3, 10, "cosine").fit_predict(iris)
    names = pd.Index(list(map(str, range(labels.max() + 1))), dtype=object)
    adata.obs["leiden"] = pd.Categorical.from_codes(labels, names)
    adata.obsm["X_umap"] = iris[:, 2:].copy()
    adata.uns["neighbors"] = {"params": {"n_neighbors": 10, "metric": "cosine", "use_rep": "X"}}
    adata.uns["leiden"] = {"params": {"resolution": 0.3, "n_iterations": 2}}
    adata.uns["leiden_colors"] = [f"#{at}00000" for at in range(len(names))]
    return adata


def test_scanpys_leiden_needs_no_other_argument(scanned, command, tmp_path):
    scanned.write_h5ad(path := tmp_path / "cells.h5ad")
    cores = gs.annotate(scanned, reference="leiden", n_replicates=64, random_state=0)
    flags = "--reference", "leiden", "--replicates", 64, "--json", "--out", tmp_path
    summary = json.loads(command("cores", path, *flags).stdout)
    expected = "Leiden(resolution=0.3, n_neighbors=10, metric='cosine')"
    assert cores.ensemble.settings["clusterer"] == summary["clusterer"] == expected
    assert summary["core_sizes"] == cores.core_sizes.tolist()
    origin = gs.Ensemble.load(tmp_path / "ensemble.npz").origin
    assert (origin.colours, origin.axis_names[0]) == (scanned.uns["leiden_colors"], "UMAP 1")


def test_a_plot_takes_the_umap_and_scanpys_colours(scanned):
    cores = gs.annotate(scanned, reference="leiden", n_replicates=64, random_state=0)
    points = gs.plots.cores(cores, scanned, ax=Figure().add_subplot()).collections[2]
    assert_array_equal(points.get_offsets(), scanned.obsm["X_umap"][cores.labels == 1])
    assert to_hex(points.get_facecolor()[0]) == "#100000"


def test_a_candidate_is_written_with_no_refit(adata):
    choice = gs.select(adata, gs.grid("leiden", resolution=[0.1, 1]), n_replicates=40)
    ensemble = choice.ensembles["resolution=1"]
    assert gs.annotate(adata, ensemble=ensemble).ensemble is ensemble
    assert_array_equal(adata.obs["gpustab_core"].cat.codes, choice.cores("resolution=1").labels)
    with pytest.raises(ValueError, match="in their order"):
        gs.annotate(adata[::-1].copy(), ensemble=ensemble)
    with pytest.raises(ValueError, match="n_replicates cannot change"):
        gs.annotate(adata, ensemble=ensemble, n_replicates=5)
