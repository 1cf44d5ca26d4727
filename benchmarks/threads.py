"""Fitting replicates on every core, against one.

python -m benchmarks.threads [DATA_FOLDER]    (the folder adds letter)
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from timeit import timeit

import joblib
import numpy as np

from benchmarks.measure import print_machine, print_row, time_in_turn
from benchmarks.workloads import ours, workloads

N_CORES = joblib.cpu_count()
DEFAULT_REPLICATES = 1000
# A job is repeated until it has had about this long on one thread, within these limits.
SECONDS, MIN_REPEATS, MAX_REPEATS = 30, 3, 200


def side_by_side(X: np.ndarray, k: int, n_replicates: int) -> None:
    """A whole job on each core. Unless they contend for the GIL, this shows what the cores give."""
    with ThreadPoolExecutor(N_CORES) as pool:
        list(pool.map(lambda _: ours(X, k, n_replicates, 1), range(N_CORES)))


def scaling(X: np.ndarray, k: int, n_replicates: int, seconds_each: float) -> list[str]:
    jobs = {
        "one": partial(ours, X, k, n_replicates, 1),
        "all": partial(ours, X, k, n_replicates),
        "side by side": partial(side_by_side, X, k, n_replicates),
    }
    repeats = np.clip(round(SECONDS / (seconds_each * n_replicates)), MIN_REPEATS, MAX_REPEATS)
    timings = np.array(list(time_in_turn(jobs, repeats).values()))
    (one, every, whole_jobs), (_, used, _) = timings.transpose(2, 0, 1)
    low, high = np.percentile(one / every, [25, 75])
    return [
        f"{np.median(one) / np.median(every):.2f}x",
        f"{low:.2f} to {high:.2f}",
        f"{np.median(used / every):.2f}",
        f"{N_CORES * np.median(one) / np.median(whole_jobs):.2f}x",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", nargs="?")
    folder = parser.parse_args().folder
    print_machine()
    columns = "Workload", "Replicates", "Gain", "Middle half", "Cores busy", "Side by side"
    print_row(*columns, header=True)
    for name, X, k, m in workloads(folder):
        ours(X, k, m)
        seconds_each = timeit(partial(ours, X, k, m, 1), number=1) / m
        for size in (m, DEFAULT_REPLICATES):
            print_row(name, f"{size:,}", *scaling(X, k, size, seconds_each))
