"""How often each criterion finds the true k, and related figures of docs/performance.md.

python -m benchmarks.choosing_k path | table1 | hits | gaussian3b | null | clouds | cost
python -m benchmarks.choosing_k crabs | known | real DATA_FOLDER
python -m benchmarks.choosing_k classes | holding | purity | defaults | single_clouds | cohorts DATA_FOLDER
"""

import time
import warnings
from functools import partial
from itertools import product, repeat
from pathlib import Path
from timeit import timeit
from unittest import mock

import joblib
import numpy as np
import pandas as pd
from sklearn.datasets import load_digits, make_blobs
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

import gpustab as gs
from benchmarks import outside_data
from benchmarks.measure import print_row, read_labelled, run_part
from gpustab import datasets
from gpustab._selection.criteria import CRITERIA

N_DATA_SETS = 20
TABLE_1_METHODS = [
    "instability",
    "normalized_instability",
    "instability_model_free",
    "normalized_instability_model_free",
    "gap",
    "jump",
    "slope",
]
# Haslbeck and Wulff's scenarios (clusters, spread, noise features), and their hits in 100.
TABLE_1 = {
    (3, 0.15, 0): [92, 100, 83, 99, 100, 0, 98],
    (3, 0.15, 8): [11, 99, 5, 99, 94, 0, 91],
    (7, 0.04, 0): [100, 100, 100, 100, 100, 0, 32],
    (7, 0.04, 8): [0, 64, 0, 67, 93, 0, 0],
}
SHAPES = {
    "Gaussian3": datasets.make_gaussian3,
    "Gaussian4": datasets.make_gaussian4,
    "Gaussian4b": partial(datasets.make_gaussian4, 1000),
    "Gaussian5, side 2": partial(datasets.make_gaussian5, side=2),
    "Gaussian5, side 3": datasets.make_gaussian5,
    "Mouse": datasets.make_mouse,
}
CLOUDS = {
    "Gaussian": lambda generator, size: generator.normal(size=size),
    "Uniform": lambda generator, size: generator.random(size),
    "Skewed": lambda generator, size: generator.lognormal(size=size),
    "Heavy-tailed": lambda generator, size: generator.standard_t(3, size),
    "Coin flips": lambda generator, size: generator.integers(2, size=size),
    "Counts": lambda generator, size: generator.poisson(1, size),
}


def quiet_selection(X: np.ndarray, *arguments: object, **options: object) -> gs.Selection:
    with warnings.catch_warnings(action="ignore", category=gs.StabilityWarning):
        return gs.select_k(X, *arguments, **{"n_jobs": 1, "progress": False} | options)


def for_each_seed(work, n_seeds: int = N_DATA_SETS) -> np.ndarray:
    return np.array(joblib.Parallel(-1)(joblib.delayed(work)(seed) for seed in range(n_seeds)))


def hit_rates(make, ks: range, names: list[str]) -> np.ndarray:
    """The default rule's, and then those of ``names``."""

    def hits(seed: int) -> list[bool]:
        X, y = make(random_state=seed)
        plain = gs.clusterers.KMeans(init="k-means++")  # As in the papers, however large the ks.
        choice = quiet_selection(X, ks, ["auto", *names], clusterer=plain, random_state=seed)
        return [k == y.max() + 1 for k in (choice.best_k, *map(choice.choices.get, names))]

    return np.round(100 * for_each_seed(hits).mean(axis=0)).astype(int)


def path() -> None:
    X, _ = datasets.make_gaussians_on_circle(random_state=0)
    quiet_selection(X, [2, 50])
    start = time.process_time()
    quiet_selection(X, range(2, 51), "normalized_instability", random_state=0)
    print(f"k = 2..50, 100 comparisons: {time.process_time() - start:.1f} s of CPU")


def table1() -> None:
    print_row("Scenario", "auto", *TABLE_1_METHODS, header=True)
    for (k, spread, noise), printed in TABLE_1.items():
        make = partial(
            datasets.make_gaussians_on_circle,
            50 * k,
            n_clusters=k,
            spread=spread,
            n_noise_features=noise,
        )
        default, *rates = hit_rates(make, range(2, 51), TABLE_1_METHODS)
        print_row(
            f"k={k}, d={2 + noise}",
            default,
            *(f"{ours} ({theirs})" for ours, theirs in zip(rates, printed, strict=True)),
        )


def hits() -> None:
    rates = [hit_rates(make, range(2, 9), list(CRITERIA)) for make in SHAPES.values()]
    print_row("Criterion", *SHAPES, "Mean", header=True)
    for name, row in zip(["auto", *CRITERIA], np.transpose(rates), strict=True):
        print_row(f"`{name}`", *row, round(row.mean()))


def gaussian3b() -> None:
    print_row("Data", "Criterion", "Choice", "Seconds", header=True)
    for name, (X, _) in {
        "Gaussian4b": datasets.make_gaussian4(1000, 0),
        "Gaussian3b": datasets.make_gaussian3(60_000, 0),
    }.items():
        quiet_selection(X[::20], [2], ["critical", "pair_jaccard"], n_replicates=2)
        for criterion in ("critical", "pair_jaccard"):
            start = time.perf_counter()
            choice = quiet_selection(
                X, range(2, 6), criterion, n_replicates=10, n_jobs=-1, random_state=0
            )
            print_row(name, f"`{criterion}`", choice.best_k, f"{time.perf_counter() - start:.2f}")


def null() -> None:
    makers = {f"{kind}, 200 x {d}": partial(cloud, kind, 200, d) for kind in CLOUDS for d in (2, 5)}
    makers["Gaussian4"] = lambda seed: datasets.make_gaussian4(random_state=seed)[0]
    print_row("Data", f"Significant, of {N_DATA_SETS}", header=True)
    for name, make in makers.items():

        def p_value(seed: int, make=make) -> float | None:
            options = {"n_replicates": 2, "null_test": True, "random_state": seed}
            return quiet_selection(make(seed), range(2, 7), "instability", **options).p_value

        print_row(name, np.sum(for_each_seed(p_value) <= 0.05))


def cloud(kind: str, n_items: int, n_features: int, seed: int) -> np.ndarray:
    """For odd seeds the first feature is three times as wide, which makes a cut more stable."""
    X = CLOUDS[kind](np.random.default_rng([seed, n_items]), (n_items, n_features)).astype(float)
    X[:, 0] *= 1 + 2 * (seed % 2)
    return X


def clouds() -> None:
    """Larger clouds get fewer runs, candidates and replicates, or this would take days."""
    sizes = {200: (4, 10, 200), 5_000: (2, 6, 40), 50_000: (2, 4, 12)}

    def outcome(kind: str, n: int, d: int, seed: int) -> tuple[bool, bool]:
        _, largest, m = sizes[n]
        X = cloud(kind, n, d, seed)
        choice = quiet_selection(X, range(2, largest + 1), n_replicates=m, random_state=seed)
        return choice.best_k == 1, n > 200 and any(
            map(could_hold, choice.ensembles.values(), repeat(X))
        )

    print_row("Cloud", *(f"{n:,} rows: k = 1 (could hold)" for n in sizes), header=True)
    for kind in CLOUDS:
        cells = []
        for n, (n_seeds, *_) in sizes.items():
            runs = product([kind], [n], (2, 5, 20), range(n_seeds))
            outcomes = joblib.Parallel(-1)(joblib.delayed(outcome)(*run) for run in runs)
            n_ones, n_holding = np.sum(outcomes, axis=0)
            cells.append(f"{n_ones} of {len(outcomes)}" + f" ({n_holding})" * (n > 200))
        print_row(kind, *cells)


def could_hold(ensemble: gs.Ensemble, X: np.ndarray) -> bool:
    """Whether a cluster passes every condition for "holds" but the size of its core."""
    cuts = gs.separation(ensemble, X).query("verdict != 'separate'")
    if len({*cuts["a"], *cuts["b"]}) == ensemble.n_clusters:
        return False
    jaccard = gs.cluster_stability(ensemble, n_jobs=1).summary()["jaccard"]
    return bool((jaccard.drop([*cuts["a"], *cuts["b"]]) > 0.75).any())


def choices(X: np.ndarray, ks: range) -> dict[str, int]:
    names = ["auto", "normalized_instability", "instability", "pac", "silhouette"]
    choice = quiet_selection(X, ks, names, n_replicates=outside_data.N_FOR_CHOICES, random_state=0)
    shape = "full" if X.shape[1] <= 20 else "diag"  # Full covariances would outnumber the rows.
    with warnings.catch_warnings(action="ignore"):
        mixtures = {k: GaussianMixture(k, covariance_type=shape, random_state=0) for k in (1, *ks)}
        bics = {k: mixture.fit(X).bic(X) for k, mixture in mixtures.items()}
    peers = {"mixture BIC": min(bics, key=bics.get)}
    return {"auto": choice.best_k} | choice.choices | peers


def choices_for(sets: dict[str, np.ndarray], ks: range) -> pd.DataFrame:
    rows = joblib.Parallel(-1)(joblib.delayed(choices)(X, ks) for X in sets.values())
    return pd.DataFrame(rows, list(sets))


def known(folder: str) -> None:
    """The folder holds known_k.npz, with arrays NAME/X and NAME/y."""
    arrays = np.load(Path(folder, "known_k.npz"))
    sets = {key[:-2]: arrays[key].astype(float) for key in arrays if key.endswith("/X")}
    true = pd.Series({name: len(np.unique(arrays[f"{name}/y"])) for name in sets})
    is_right = choices_for(sets, range(2, 21)).eq(true, axis=0)
    print_row("Rule", f"Right k, of {sum(true > 1)}", f"k = 1, of {sum(true == 1)}", header=True)
    for rule, own in is_right.items():
        print_row(rule, own[true > 1].sum(), own[true == 1].sum())
    print("The default misses:", *is_right.index[~is_right["auto"]])


def real(folder: str) -> None:
    names = "iris", "wine", "bcw", "golub", "sorlie", "yeast", "pbmc68k_reduced"
    sets = {name: read_labelled(Path(folder), name) for name in names}
    sets |= {
        "wine": (scale(sets["wine"][0]), sets["wine"][1]),
        "digits": load_digits(return_X_y=True),
    }
    table = choices_for({name: X for name, (X, _) in sets.items()}, range(2, 13))
    print_row("Data", "Classes", *table, header=True)
    for name, row in table.iterrows():
        print_row(name, len(np.unique(sets[name][1])), *row)


def cost() -> None:
    X, _ = make_blobs(100_000, 16, centers=6, random_state=0)
    quiet_selection(X[:5000], [2, 7], n_replicates=4)
    run = partial(quiet_selection, X, None, n_jobs=-1, random_state=0)
    rule = timeit(partial(run, "auto"), number=1)
    with mock.patch("gpustab._fitting.ensembles.measure_gaps"):
        alone = timeit(partial(run, "normalized_instability"), number=1)
    print(f"The default: {rule:.1f} s, {rule / alone:.2f} times normalised instability alone")


def crabs(folder: str) -> None:
    """The preparation is Oehlschlägel's; the columns are FL, RW, CL, CW and BD."""
    X, _ = read_labelled(Path(folder), "crabs")
    X = scale(PCA().fit_transform(scale(np.c_[X[:, [0, 1, 2, 4]] / X[:, [3]], X[:, 3]])))
    options = {"clusterer": "pam", "n_replicates": 1000}
    scores = for_each_seed(
        lambda seed: quiet_selection(X, range(2, 11), "cic", random_state=seed, **options).scores[
            "cic"
        ],
        10,
    )
    print(
        "Choices:",
        scores.argmax(axis=1) + 2,
        "Mean CIC for k = 2..5:",
        scores.mean(axis=0)[:4].round(3),
    )
    print("Printed: -0.330 0.121 0.199 0.108")


if __name__ == "__main__":
    parts = path, table1, hits, gaussian3b, null, crabs, clouds, known, real, cost
    run_part([*parts, *outside_data.PARTS], __doc__)
