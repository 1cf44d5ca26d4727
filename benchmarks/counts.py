"""Raw counts: are the clusters right, is the recipe scanpy's, and what does it cost?

python -m benchmarks.counts cells | scanpy DATA_FOLDER
python -m benchmarks.counts size

The folder holds pbmc_facs.h5ad and baron_mouse1.h5ad, with known types in obs["celltype"].
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from sklearn.metrics import adjusted_rand_score

import gpustab as gs
from benchmarks.measure import print_row, run_part

# Each set, and its types that are thinned in turn.
SETS = {"pbmc_facs": ["CD19+ B", "CD56+ NK", "CD34+"], "baron_mouse1": ["beta", "ductal"]}
DEPTH = 0.4


def by_command(adata: anndata.AnnData, *flags: str) -> tuple[np.ndarray, list[str]]:
    """Each cell's cluster, and the clusters' verdicts."""
    with tempfile.TemporaryDirectory() as scratch:
        adata.write_h5ad(path := Path(scratch, "cells.h5ad"))
        words = "cores", path, "--out", scratch, *flags
        subprocess.run([sys.executable, "-m", "gpustab", *words], check=True, capture_output=True)
        verdicts = pd.read_json(Path(scratch, "summary.json"), typ="series")["verdicts"]
        return pd.read_csv(Path(scratch, "items.csv"))["cluster"].to_numpy(), verdicts


def thinned(adata: anndata.AnnData, kind: str) -> tuple[anndata.AnnData, np.ndarray]:
    generator = np.random.default_rng(0)
    is_thin = (adata.obs["celltype"] == kind).to_numpy() & (generator.random(adata.n_obs) < 0.5)
    X = adata.X.copy()
    X.data[:] = generator.binomial(
        X.data.astype(int), np.repeat(np.where(is_thin, DEPTH, 1), np.diff(X.indptr))
    )
    return anndata.AnnData(X, adata.obs, adata.var), is_thin


def cells(folder: str) -> None:
    """A cluster follows the depth if over 80% or under 20% of its cells of that type were thinned."""
    print_row(
        "Data", "Thinned", "Clusters", "Hold", "ARI", "Follow the depth", "And hold", header=True
    )
    for name, kinds in SETS.items():
        whole = anndata.read_h5ad(Path(folder, f"{name}.h5ad"))
        for kind in (None, *kinds):
            adata, is_thin = thinned(whole, kind)
            clusters, verdicts = by_command(adata)
            is_kind = (adata.obs["celltype"] == kind).to_numpy()
            tally = pd.Series(is_thin[is_kind]).groupby(clusters[is_kind]).agg(["mean", "size"])
            following = tally.index[(abs(tally["mean"] - 0.5) > 0.3) & (tally["size"] >= 20)]
            ari = f"{adjusted_rand_score(adata.obs['celltype'], clusters):.2f}"
            n_both = sum(verdicts[cluster] == "holds" for cluster in following)
            print_row(
                name, kind, len(verdicts), verdicts.count("holds"), ari, len(following), n_both
            )


def scanpy(folder: str) -> None:
    import scanpy as sc

    print_row("Data", "Genes shared, of 2,000", "Least correlation of a component", header=True)
    for name in SETS:
        adata = anndata.read_h5ad(Path(folder, f"{name}.h5ad"))
        ours = gs.Preparation().fit(adata)
        scores = ours.transform(adata).to_numpy()
        adata.X = adata.X.astype(float)
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        sc.pp.highly_variable_genes(adata, n_top_genes=2000)
        sc.pp.pca(adata, 50)
        shared = adata.var.loc[ours.recipe_.encoded_names, "highly_variable"].sum()
        least = abs(np.corrcoef(scores.T, adata.obsm["X_pca"].T).diagonal(50)).min()
        print_row(name, shared, f"{least:.6f}")


def size() -> None:
    """Each cell has one of every 20 genes, with counts that depend on its type."""
    generator = np.random.default_rng(0)
    n_cells, n_entries = 100_000, 1000
    rates = generator.lognormal(-1, 1, (10, 20 * n_entries))
    values, genes = (
        np.empty((n_cells, n_entries), np.float32),
        np.empty((n_cells, n_entries), np.int32),
    )
    for start in range(0, n_cells, 1000):
        part = slice(start, start + 1000)
        genes[part] = 20 * np.arange(n_entries) + generator.integers(20, size=(1000, n_entries))
        values[part] = 1 + generator.poisson(rates[start // 1000 % 10][genes[part]])
    starts = n_entries * np.arange(n_cells + 1, dtype=np.int32)
    adata = anndata.AnnData(csr_array((values.ravel(), genes.ravel(), starts)))
    start = time.perf_counter()
    notes = gs.Preparation().fit(adata).notes_
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(*notes, f"{time.perf_counter() - start:.0f} s, {peak:.1f} GB with the data", sep="\n")


if __name__ == "__main__":
    run_part([cells, scanpy, size], __doc__)
