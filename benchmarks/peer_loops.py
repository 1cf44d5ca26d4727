"""One weighted fit by each rival library: the best of 10 k-means++ starts, on all the drawn rows."""

import joblib
import numpy as np

N_INIT = 10


def scikit_learn(
    rows: np.ndarray, weights: np.ndarray, k: int, seed: int, n_init: int = N_INIT
) -> np.ndarray:
    from sklearn.cluster import KMeans

    return KMeans(k, n_init=n_init, random_state=seed).fit(rows, sample_weight=weights).labels_


def intelex(rows: np.ndarray, weights: np.ndarray, k: int, seed: int) -> np.ndarray:
    from sklearnex.cluster import KMeans

    # Given weights, it would hand the fit back to scikit-learn, so rows are repeated instead.
    repeats = weights.astype(int)
    model = KMeans(k, n_init=N_INIT, random_state=seed, n_jobs=_own_threads())
    return model.fit(np.repeat(rows, repeats, axis=0)).labels_[repeats.cumsum() - 1]


def faiss(
    rows: np.ndarray,
    weights: np.ndarray,
    k: int,
    seed: int,
    n_init: int = N_INIT,
    at_random: bool = False,
) -> np.ndarray:
    """Starting ``at_random`` is its default, and its quickest."""
    import faiss

    model = faiss.Kmeans(
        rows.shape[1],
        k,
        nredo=n_init,
        seed=seed,
        init_method=faiss.ClusteringInitMethod_RANDOM
        if at_random
        else faiss.ClusteringInitMethod_KMEANS_PLUS_PLUS,
        min_points_per_centroid=1,
        max_points_per_centroid=len(rows),
    )
    model.train(rows, weights=weights)
    return model.assign(rows)[1]


def _own_threads() -> int:
    from multiprocessing import parent_process

    return 1 if parent_process() else joblib.cpu_count()


def _fit_one(fit, X: np.ndarray, counts: np.ndarray, k: int, seed: int) -> np.ndarray:
    drawn, labels = np.flatnonzero(counts), np.full(len(X), -1, np.int16)
    labels[drawn] = fit(X[drawn], counts[drawn].astype(np.float32), k, seed)
    return labels


def fit_all(fit, X: np.ndarray, resamples: np.ndarray, k: int, in_processes: bool) -> np.ndarray:
    """Labels, -1 where undrawn. Either a process per core, or the library's own threads."""
    single = X.astype(np.float32)
    tasks = (
        joblib.delayed(_fit_one)(fit, single, counts, k, seed)
        for seed, counts in enumerate(resamples)
    )
    return np.array(joblib.Parallel(-1 if in_processes else 1)(tasks))


def one_hot_counts(labels: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """NumPy sees that each product is symmetric, and has BLAS compute one triangle."""
    one_hot = (
        (labels[:, None, :] == np.arange(k)[:, None])
        .reshape(-1, labels.shape[1])
        .astype(np.float32)
    )
    drawn = (labels >= 0).astype(np.float32)
    return one_hot.T @ one_hot, drawn.T @ drawn
