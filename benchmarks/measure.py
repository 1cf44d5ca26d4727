"""Timing and reporting that all benchmarks share."""

import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Timing(NamedTuple):
    seconds: float
    processor_seconds: float
    """Summed over this process's threads."""


def time_in_turn(
    rivals: Mapping[str, Callable[[], object]], repeats: int, pause: float = 0
) -> dict[str, list[Timing]]:
    """Run the rivals in turn, so that a slow spell of the machine falls on all of them."""
    timings: dict[str, list[Timing]] = {name: [] for name in rivals}
    for _ in range(repeats):
        for name, run in rivals.items():
            time.sleep(pause)
            used, start = time.process_time(), time.perf_counter()
            run()
            timings[name].append(Timing(time.perf_counter() - start, time.process_time() - used))
    return timings


def median_seconds(
    rivals: Mapping[str, Callable[[], object]], repeats: int, pause: float = 0
) -> dict[str, float]:
    timings = time_in_turn(rivals, repeats, pause)
    return {name: statistics.median(run.seconds for run in runs) for name, runs in timings.items()}


def run_part(parts: Iterable[Callable[..., object]], usage: str | None) -> None:
    """The one that the command line names, with the words that follow."""
    by_name = {part.__name__: part for part in parts}
    if len(sys.argv) < 2 or sys.argv[1] not in by_name:
        sys.exit(usage)
    by_name[sys.argv[1]](*sys.argv[2:])


def print_machine() -> None:
    from llvmlite.binding import get_host_cpu_name

    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "scikit-learn"))
    machine = f"{os.cpu_count()} cores of {get_host_cpu_name()}"
    print(f"{machine}, Python {platform.python_version()}, {versions}\n")


def print_row(*cells: object, header: bool = False) -> None:
    """A line of a Markdown table, as the docs show it."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if header:
        print_row(*["---"] * len(cells))


def read_labelled(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Read NAME.csv or NAME.csv.gz: numeric features, then a column called ``label``."""
    table = pd.read_csv(next(iter(sorted(folder.glob(f"{name}.csv*"))), folder / f"{name}.csv"))
    classes = table.pop("label").to_numpy()
    return np.ascontiguousarray(table, np.float64), classes
