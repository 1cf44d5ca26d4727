"""Large, wide data: sentence embeddings, enlarged. These are parts of benchmarks.scale.

Each takes the folder of banking77.npz and clinc150.npz, and writes its files to the temporary folder.
A capped step runs in a process of its own, whose private memory Linux holds to the cap.
"""

import contextlib
import io
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from sklearn.datasets import make_blobs
from sklearn.neighbors import NearestNeighbors

import gpustab as gs
from benchmarks.measure import print_row
from gpustab._clusterers.leiden.approximate import ApproximateSearch
from gpustab._clusterers.leiden.graph import table_width
from gpustab._utils.threads import count_threads

BLOCK_ROWS = 50_000


@contextlib.contextmanager
def enlarged(folder: str, n_items: int, dtype: type, seed: int = 0) -> Iterator[Path]:
    """An .npy file of the sentences, drawn again and again with noise of a quarter of their covariance."""
    names = "banking77", "clinc150"
    real = np.concatenate([np.load(Path(folder, f"{name}.npz"))["X"] for name in names]).astype(
        np.float32
    )
    variances, axes = np.linalg.eigh(np.cov(real.T) / 4)
    root = (axes * np.sqrt(variances.clip(0))).T.astype(np.float32)
    generator = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "X.npy")
        X = np.lib.format.open_memmap(path, "w+", dtype, (n_items, real.shape[1]))
        for start in range(0, n_items, BLOCK_ROWS):
            block = X[start : start + BLOCK_ROWS]
            noise = generator.standard_normal(block.shape, np.float32) @ root
            block[:] = generator.choice(real, len(block)) + noise
        X.flush()
        del X, block
        yield path


def capped(what: str, gibibytes: int, path: Path, call: str) -> None:
    """Run a ``call`` on the mapped file X, as a user's program that imports nothing else would."""
    script = f"import gpustab as gs, numpy as np; X = np.load({str(path)!r}, mmap_mode='r'); {call}"
    limit = partial(resource.setrlimit, resource.RLIMIT_DATA, 2 * [gibibytes * 2**30])
    start = time.perf_counter()
    peak = 0
    with subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", script], preexec_fn=limit
    ) as process:
        while process.poll() is None:
            memory = psutil.Process(process.pid).memory_info()
            peak = max(peak, memory.rss - memory.shared)
            time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"{what}: it failed.")
    seconds = time.perf_counter() - start
    print(
        f"{what}: {seconds:.0f} s and {peak / 1e9:.2f} GB of private memory, under a cap of {gibibytes} GiB"
    )


def mapped(folder: str) -> None:
    with enlarged(folder, 10**6, np.float16) as path:
        capped(
            "1,000,000 x 384 in float16, k = 100, 20 replicates",
            2,
            path,
            "gs.fit_ensemble(X, 100, n_replicates=20)",
        )


def huge(folder: str) -> None:
    with enlarged(folder, 19_600_000, np.float32) as path:
        what = f"{path.stat().st_size / 1e9:.0f} GB in float32, k = 100, 50 subsamples of 100,000"
        options = "resampler=gs.resamplers.Subsample(size=100_000), n_replicates=50"
        capped(what, 4, path, f"gs.fit_ensemble(X, 100, {options})")


def command(folder: str) -> None:
    with enlarged(folder, 100_000, np.float32) as path:
        start = time.perf_counter()
        words = "cores", path, "-k", "100", "--out", path.with_name("results")
        done = subprocess.run(
            [sys.executable, "-m", "gpustab", *words], capture_output=True, text=True, check=True
        )
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(
        f"The command on 100,000 x 384: {seconds:.0f} s, {peak:.1f} GB",
        done.stdout.splitlines()[-1],
    )


def neighbours(folder: str) -> None:
    with enlarged(folder, 300_000, np.float32) as path:
        X = np.load(path)
    every = np.arange(len(X))
    width = table_width(14, 0.8, len(X))
    start = time.perf_counter()
    found = ApproximateSearch(X, every, "euclidean").nearest(every, every, width, count_threads(-1))
    seconds = time.perf_counter() - start
    true = (
        NearestNeighbors(n_neighbors=16).fit(X).kneighbors(X[:2000], return_distance=False)[:, 1:]
    )
    recall = (true[:, :, None] == found.items[:2000, None, :15]).any(axis=2).mean()
    print(
        f"{width} neighbours of 300,000 x 384: {seconds:.0f} s, with a recall of {recall:.3f} for 15"
    )
    print_row("Search, on 40,000", "Clusters", "Weak", "Seconds for 200 replicates", header=True)
    for search in ("exact", "approximate"):
        start = time.perf_counter()
        leiden = gs.clusterers.Leiden(search=search)
        ensemble = gs.fit_ensemble(X[:40_000], clusterer=leiden, n_replicates=200, random_state=0)
        seconds = time.perf_counter() - start
        weak = gs.find_cores(ensemble).weak_fraction
        print_row(search, ensemble.n_clusters, f"{weak:.3f}", f"{seconds:.0f}")


def many(folder: str) -> None:
    with (
        enlarged(folder, 30_000, np.float16) as first,
        enlarged(folder, 600_000, np.float16, 1) as new,
    ):
        model = first.with_name("model.npz")
        gs.CoreClustering(300, n_replicates=100, random_state=0).fit(np.load(first)).save(model)
        capped("600,000 new rows at k = 300", 1, new, f"gs.load_model({str(model)!r}).assign(X)")
    X, _ = make_blobs(30_000, 32, centers=1000, random_state=0)
    start = time.perf_counter()
    verdicts = gs.CoreClustering(1000, n_replicates=100, random_state=0).fit(X).cores_.verdicts
    print(f"{verdicts.count('holds'):,} of 1,000 blobs hold: {time.perf_counter() - start:.0f} s")


class TimedText(io.StringIO):
    """Keeps the time at which each announcement was written."""

    def write(self, text: str) -> int:
        self.written = time.perf_counter()
        return super().write(text)


def announced(folder: str) -> None:
    with enlarged(folder, 100_000, np.float32) as path:
        X = np.load(path)
    jobs = {
        "100,000 x 384, k = 100": (X, 100, "kmeans", 1000),
        "100,000 x 384, Leiden": (X, None, "leiden", 3000),
        "1,000,000 x 8 of noise, k = 30": (
            np.random.default_rng(0).normal(size=(10**6, 8)),
            30,
            "kmeans",
            1000,
        ),
    }
    print_row("Job", "Announced", "Taken, s", header=True)
    for name, (rows, k, clusterer, n_replicates) in jobs.items():
        with contextlib.redirect_stderr(said := TimedText()):
            gs.fit_ensemble(rows, k, clusterer=clusterer, n_replicates=n_replicates, random_state=0)
        found = re.findall(r"fits will take about (\d+ \w+)", said.getvalue())
        print_row(
            name, *found, f"{time.perf_counter() - said.written:.0f}" if found else "Under a minute"
        )


PARTS = {part.__name__: part for part in (mapped, huge, command, neighbours, many, announced)}
