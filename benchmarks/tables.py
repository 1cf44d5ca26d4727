"""Wide files against pandas, and a sparse pipeline against a plain loop.

python -m benchmarks.tables
"""

import resource
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.decomposition import TruncatedSVD
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

import gpustab as gs
from benchmarks.measure import median_seconds, print_machine, print_row
from gpustab._cli.flags import cores
from gpustab._cli.invocation import Flags
from gpustab._cli.loading import load

N_REPLICATES = 12


def sparse_pipeline() -> None:
    """Both sides run on one core, and fit all rows once."""
    X = sparse.random_array((10**5, 10**5), density=1e-4, format="csr", rng=0)
    pipeline = make_pipeline(TruncatedSVD(20), KMeans(5, n_init=1))

    def ours() -> None:
        gs.fit_ensemble(X, clusterer=pipeline, n_replicates=N_REPLICATES, n_jobs=1)

    def loop() -> None:
        samples = np.random.default_rng(0).integers(10**5, size=(N_REPLICATES, 10**5))
        with threadpool_limits(1):
            for rows in [slice(None), *np.sort(samples)]:
                pipeline.fit_predict(X[rows])

    seconds = median_seconds({"ours": ours, "loop": loop}, 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Sparse: {seconds['ours'] / seconds['loop']:.2f} times a plain loop, {peak:.2f} GB\n")


def wide_files() -> None:
    print_row("Table", "gpustab", "pandas", header=True)
    for n_columns in (2_000, 20_000):
        table = pd.DataFrame(np.random.default_rng(0).normal(size=(300, n_columns)).round(3))
        with tempfile.TemporaryDirectory() as folder:
            table.add_prefix("g").add_prefix("s", axis=0).to_csv(path := Path(folder, "wide.csv"))
            flags = Flags(**cores.make_context("cores", [str(path)]).params)
            seconds = median_seconds(
                {"ours": partial(load, flags, ["kmeans"]), "pandas": partial(pd.read_csv, path)}, 3
            )
        print_row(f"300 x {n_columns:,}", *(f"{own:.2f} s" for own in seconds.values()))


if __name__ == "__main__":
    print_machine()
    sparse_pipeline()
    wide_files()
