"""The waits before any work: importing, compiling, and reading a large file.

python -m benchmarks.starting
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits

from benchmarks.measure import median_seconds, print_machine, print_row
from gpustab._cli.flags import cores
from gpustab._cli.invocation import Flags
from gpustab._cli.loading import load


def commands(folder: Path) -> None:
    def python(*arguments: str, cache: str = "iris") -> None:
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)}
        subprocess.run(
            [sys.executable, *arguments], env=environment, check=True, capture_output=True
        )

    example = partial(python, "-m", "gpustab", "cores", "--example", "iris")
    np.save(folder / "digits.npy", load_digits().data)
    digits = "-m", "gpustab", "cores", str(folder / "digits.npy"), "-k", "10"
    first = {
        "The iris example, first run": example,
        "Digits, k=10, first run": partial(python, *digits, cache="digits"),
    }
    seconds = median_seconds(first, 1)
    later = {
        "The iris example, later runs": example,
        "`import gpustab`": partial(python, "-c", "import gpustab"),
        "`gpustab --help`": partial(python, "-m", "gpustab", "--help"),
    }
    for name, taken in (seconds | median_seconds(later, 5)).items():
        print_row(name, f"{taken:.2f} s")


def reading(path: Path) -> None:
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.normal(size=(10**6, 8)).round(5)).add_prefix("x")
    table.assign(label=generator.choice(["a", "b", "c"], 10**6)).to_csv(path, index=False)
    flags = Flags(**cores.make_context("cores", [str(path), "--label", "label"]).params)
    ours, theirs = median_seconds(
        {0: lambda: load(flags, ["kmeans"]), 1: lambda: pd.read_csv(path)}, 5
    ).values()
    print_row(
        "A CSV of 1,000,000 x 9", f"{ours:.2f} s, {ours / theirs:.2f} times `pandas.read_csv`"
    )


if __name__ == "__main__":
    print_machine()
    print_row("Step", "Time", header=True)
    with tempfile.TemporaryDirectory() as scratch:
        commands(Path(scratch))
        reading(Path(scratch) / "large.csv")
