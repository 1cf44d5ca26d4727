"""Do associations and topics say the right thing, and what do they cost?

python -m benchmarks.describing shuffled | words | million DATA_FOLDER
python -m benchmarks.describing report
"""

import re
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import make_blobs

import gpustab as gs
from benchmarks.measure import run_part


def shuffled(folder: str) -> None:
    """The folder holds leukaemia.tsv.gz and leukaemia_clinical.csv."""
    table = gs.read_table(Path(folder, "leukaemia.tsv.gz"), transpose=True)
    clinical = gs.read_table(Path(folder, "leukaemia_clinical.csv"))
    cores = gs.CoreClustering(2, random_state=0).fit(table).cores_
    print(gs.associations(cores, clinical).drop(columns="table"))
    generator = np.random.default_rng(0)
    runs = (
        gs.associations(cores, clinical.set_axis(generator.permutation(clinical.index)))
        for _ in range(2000)
    )
    print(
        f"Shuffled: {np.mean([run['p_value'].min() < 0.05 for run in runs]):.1%} of runs show any"
    )


def words(folder: str) -> None:
    arrays = np.load(Path(folder, "banking77.npz"))
    for n_clusters in (None, 77):
        cores = gs.CoreClustering(n_clusters, random_state=0).fit(arrays["X"]).cores_
        intents = (
            pd.Series(arrays["classes"][arrays["y"]])
            .groupby(cores.reference)
            .agg(lambda names: names.mode()[0])
        )
        found = gs.topics(cores, arrays["texts"])["words"]
        is_shared = np.array(
            [
                bool({*re.split("_", name.lower())} & {*keys})
                for name, keys in zip(intents, found, strict=True)
            ]
        )
        holds = np.array(cores.verdicts) == "holds"
        print(
            f"{cores.ensemble.settings['clusterer']}: a word of the intent is a key word of "
            f"{is_shared[holds].sum()} of {holds.sum()} clusters that hold, "
            f"and {is_shared.sum()} of all {len(holds)}"
        )


def million(folder: str) -> None:
    arrays = np.load(Path(folder, "banking77.npz"))
    generator = np.random.default_rng(0)
    drawn = generator.integers(len(arrays["y"]), size=10**6)
    cores = gs.find_cores(
        gs.Ensemble.from_labels(np.tile(arrays["y"][drawn].astype(np.int8), (20, 1)))
    )
    texts = [f"{text} {at}" for at, text in enumerate(arrays["texts"][drawn].tolist())]
    known = pd.DataFrame(generator.normal(size=(10**6, 10)))
    for n_levels in range(2, 102, 10):
        known[f"of {n_levels}"] = generator.integers(n_levels, size=10**6).astype(str)
    for name, work, given in (
        ("20 associations", gs.associations, known),
        ("Topics", gs.topics, texts),
    ):
        start = time.perf_counter()
        work(cores, given)
        print(f"{name}: {time.perf_counter() - start:.1f} s")


def report() -> None:
    X, y = make_blobs(30_000, 16, centers=1000, cluster_std=2.5, random_state=0)
    cores = gs.CoreClustering(1000, n_replicates=100, random_state=0).fit(X).cores_
    texts = [
        f"topic{kind} and word{at % 997} in a text of some length" for at, kind in enumerate(y)
    ]
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        gs.report(
            cores,
            path := Path(scratch, "report.html"),
            X=X,
            texts=texts,
            annotations=pd.DataFrame({"kind": y % 20}),
        )
        print(
            f"1,000 clusters: {time.perf_counter() - start:.0f} s, {path.stat().st_size / 1e6:.1f} MB"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", gs.StabilityWarning)
    run_part([shuffled, words, million, report], __doc__)
