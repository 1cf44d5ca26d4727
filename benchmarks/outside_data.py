"""The default rule and the verdicts, on real data with known classes and on single clouds.

These are parts of benchmarks.choosing_k. Each takes the folder that holds its data.
"""

import runpy
import time
import warnings
from itertools import product
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score, silhouette_samples

import gpustab as gs
from benchmarks.measure import print_row

N_FOR_CHOICES = 50
N_FOR_VERDICTS = 200
METHODS = "kmeans", "leiden"
MATCHING_JACCARD = 0.75
QUIET = {"n_jobs": 1, "progress": False}


def in_parallel(work, cases) -> list:
    def quietly(*case):
        with warnings.catch_warnings(action="ignore", category=gs.StabilityWarning):
            return work(*case)

    return joblib.Parallel(-1)(joblib.delayed(quietly)(*case) for case in cases)


def choose(X, method: str, seed: int = 0, **options) -> gs.Selection:
    """Among the default candidates."""
    options |= QUIET | {"n_replicates": N_FOR_CHOICES, "random_state": seed}
    return gs.select(X, gs.grid(method), **options)


def cores_of(X, clusterer, seed: int = 0) -> gs.Cores:
    options = QUIET | {"n_replicates": N_FOR_VERDICTS, "random_state": seed}
    return gs.find_cores(gs.fit_ensemble(X, clusterer=clusterer, **options), **QUIET)


def labelled_sets(folder: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """known_classes.npz has arrays NAME/X and NAME/y, in which -1 is noise."""
    arrays = np.load(Path(folder, "known_classes.npz"))
    return [(arrays[key], arrays[f"{key[:-1]}y"]) for key in arrays if key.endswith("/X")]


def classes(folder: str, seed: str = "0") -> None:
    def agreement(X, y, method: str) -> list[float]:
        choice = choose(X, method, int(seed), criterion=["auto", "silhouette"])
        ari = {
            name: adjusted_rand_score(y[y >= 0], ensemble.reference[y >= 0])
            for name, ensemble in choice.ensembles.items()
        }
        picks = choice.segments, choice.best, choice.choices["silhouette"]
        return [*(ari.get(name, 0) for name in picks), max(ari.values()), choice.best is None]

    sets = labelled_sets(folder)
    columns = "`segments`", "`best`", "Best silhouette", "Best candidate", "`best` is None"
    print_row(f"Mean ARI on {len(sets)} sets", *columns, header=True)
    for method in METHODS:
        rows = np.array(in_parallel(agreement, [(X, y, method) for X, y in sets]))
        print_row(
            method, *(f"{mean:.3f}" for mean in rows.mean(axis=0)[:-1]), int(rows[:, -1].sum())
        )


def matches(members: np.ndarray, y: np.ndarray) -> tuple[bool, bool]:
    """Whether a cluster matches one class, and whether it matches the classes that it has most of."""
    shared = np.bincount(y[members & (y >= 0)], minlength=y.max() + 1)
    sizes = np.bincount(y[y >= 0])
    is_inside = 2 * shared > sizes
    of_one = (shared / np.maximum(shared.sum() + sizes - shared, 1)).max()
    of_union = shared[is_inside].sum() / max(shared.sum() + (sizes - shared)[is_inside].sum(), 1)
    return of_one > MATCHING_JACCARD, of_union > MATCHING_JACCARD


def holding(folder: str) -> None:
    def outcomes(X, y, method: str | None) -> list[tuple[bool, bool, bool]]:
        clusterer = "leiden"
        if method:
            choice = choose(X, method)
            if choice.segments is None:
                return []
            clusterer = choice.candidates[choice.segments]
        cores = cores_of(X, clusterer)
        return [
            (verdict == "holds", *matches(cores.reference == cluster, y))
            for cluster, verdict in enumerate(cores.verdicts)
        ]

    columns = "Clusters", "Hold", "Of those, match classes", "Of those that match a class, hold"
    print_row("Clustering", *columns, header=True)
    for method in (*METHODS, None):
        found = in_parallel(outcomes, [(X, y, method) for X, y in labelled_sets(folder)])
        holds, is_class, is_union = np.array([row for rows in found for row in rows]).T
        shares = f"{is_union[holds].mean():.0%}", f"{holds[is_class].mean():.0%}"
        name = f"{method}, chosen" if method else "leiden at resolution 1"
        print_row(name, len(holds), holds.sum(), *shares)


def defaults(folder: str) -> None:
    """The folder holds banking77.npz and clinc150.npz, with embeddings X and topics y."""
    cases = {}
    for name in ("banking77", "clinc150"):
        arrays = np.load(Path(folder, f"{name}.npz"))
        cases[name] = None, arrays["X"], arrays["y"]
    for k, seed in product((15, 40), range(3)):
        cases[f"{k} blobs, seed {seed}"] = (
            "auto",
            *make_blobs(50 * k, 10, centers=k, random_state=seed),
        )
    print_row("Data", "n_clusters", "Clusters", "ARI", "Candidates", "Seconds", header=True)
    for name, (n_clusters, X, y) in cases.items():
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=gs.StabilityWarning):
            model = gs.CoreClustering(n_clusters, n_replicates=N_FOR_CHOICES, random_state=0).fit(X)
        ari = f"{adjusted_rand_score(y, model.cores_.reference):.2f}"
        sizes = len(model.cores_.exact), ari, len(model.selection_.scores)
        print_row(name, n_clusters, *sizes, f"{time.perf_counter() - start:.0f}")


def single_clouds(folder: str, first_seed: str = "0") -> None:
    """The folder's clouds.py makes them. Every third draw has 1,200 rows, and the others 300."""
    module = runpy.run_path(str(Path(folder, "clouds.py")))

    def outcome(X, groups, method: str, seed: int) -> tuple[bool, bool]:
        choice = choose(X, method, seed, groups=groups)
        if choice.best is None or groups is not None:
            return choice.best is not None, False
        return True, "holds" in cores_of(X, choice.candidates[choice.best], seed).verdicts

    seeds = range(int(first_seed), int(first_seed) + 9)
    print_row("Clouds", *(f"{name}: divided (a cluster holds)" for name in METHODS), header=True)
    for family in ("PLAIN", "CURVED", "GROUPED"):
        draws = [
            (module["cloud"](kind, 1200 if seed % 3 == 2 else 300, seed), seed)
            for kind, seed in product(module[family], seeds)
        ]
        cells = []
        for method in METHODS:
            found = in_parallel(outcome, [(*data, method, seed) for data, seed in draws])
            cells.append("{} ({})".format(*np.sum(found, axis=0)))
        print_row(f"{family.capitalize()}, of {len(draws)}", *cells)


def cohorts(folder: str) -> None:
    """Subsamples of leukaemia.tsv.gz, whose lineages are in leukaemia_clinical.csv."""
    table = pd.read_csv(Path(folder, "leukaemia.tsv.gz"), sep="\t", index_col=0).T
    clinical = pd.read_csv(Path(folder, "leukaemia_clinical.csv"), index_col=0, dtype=str)
    lineages = clinical.loc[table.index, "lineage"].to_numpy()

    def outcome(size: int, seed: int) -> str | None:
        rows = np.random.default_rng(seed).permutation(len(table))[:size]
        choice = choose(table.to_numpy()[rows], "kmeans", y=lineages[rows])
        return choice.structure if choice.ari.iloc[0] == 1 else None

    answers = "clusters", "too few items to tell", "one cloud"
    print_row("Samples", "k = 2 is B against T, of 20", *answers, header=True)
    for size in (20, 30, 40, 60):
        found = [*filter(None, in_parallel(outcome, product([size], range(20))))]
        print_row(size, len(found), *map(found.count, answers))


def purity(folder: str) -> None:
    """k-means at the known k. The rival takes as many items as the cores have, by silhouette."""

    def purities(X, y) -> list[float]:
        cores = cores_of(X, gs.clusterers.KMeans(len(np.unique(y[y >= 0]))))
        widths = silhouette_samples(X, cores.reference)
        picked = np.argsort(-widths)[: cores.core_sizes.sum()]
        shares = []
        for items in (np.arange(len(y)), np.flatnonzero(cores.labels >= 0), picked):
            table = pd.crosstab(cores.reference[items], y[items])
            shares.append(table.max(axis=1).sum() / len(items))
        shared = pd.crosstab(cores.reference, y).to_numpy()
        fit = (shared / (shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared)).max(
            axis=1
        )
        rivals = cores.summary()["jaccard"], pd.Series(widths).groupby(cores.reference).mean()
        return shares + [rival.corr(pd.Series(fit), method="spearman") for rival in rivals]

    families = {"The labelled sets": labelled_sets(folder)}
    for name in ("banking77", "clinc150"):
        arrays = np.load(Path(folder, f"{name}.npz"))
        families[name] = [(arrays["X"].astype(float), arrays["y"])]
    columns = "All items", "Cores", "By silhouette", "Jaccard foretells", "Silhouette foretells"
    print_row("Data", *columns, header=True)
    for name, sets in families.items():
        means = np.nanmean(in_parallel(purities, sets), axis=0)
        print_row(name, *(f"{mean:.2f}" for mean in means))


PARTS = purity, classes, holding, defaults, single_clouds, cohorts
