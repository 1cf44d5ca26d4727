"""Compiles the slowest of the common kernels, which both test workers would compile at once.

python -m tests.warm_up

Each job has a process, and no two need the same slow kernel. A kernel that they miss costs only
time: the first test to need it compiles it.
"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

import gpustab as gs

OPTIONS = {"n_replicates": 100, "backend": "numba", "n_jobs": 1, "random_state": 0}


def k_means_in_float32_and_float64():
    """Clusters this tight are fitted again in float64."""
    X = np.random.default_rng(0).normal(np.repeat(np.eye(2), 30, axis=0), 1e-9)
    gs.fit_ensemble(X, 2, **OPTIONS)


def k_means_in_int16_and_cores():
    """Wide noise is rounded, and its cores take a search."""
    X = np.random.default_rng(0).normal(size=(300, 16))
    gs.find_cores(gs.fit_ensemble(X, 3, **OPTIONS), backend="numba", n_jobs=1)


if __name__ == "__main__":
    jobs = k_means_in_float32_and_float64, k_means_in_int16_and_cores
    with ProcessPoolExecutor(len(jobs)) as pool:
        for started in [pool.submit(job) for job in jobs]:
            started.result()
