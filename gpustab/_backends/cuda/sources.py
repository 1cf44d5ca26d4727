"""The kernels' source text, and the constants that it is compiled with."""

import math
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.protocol import CONSENSUS_UNIT, MAX_VARIANCE_RATIO, MIN_RESOLVED_SHARE
from gpustab._data.labels import label_dtype

OPTIONS = ("--std=c++17", "-fmad=false")

BLOCK = 256
WARPS = BLOCK // 32
# Allows 128 registers a thread. Left to choose, the assembler aims for more blocks and spills.
BLOCKS_PER_SM = 2

# Counting: the side of a square of pairs, and how many words of each item are staged at once.
TILE, SLOTS = 64, 48
EXCHANGE_BYTES = 2 * 4 * SLOTS * TILE

# k-means: the rows and features that are staged at once.
TILE_ROWS, CHUNK = 128, 32
# Scores for more centres than this would spill from the registers.
MAX_GROUP = 10
GRID = 2**30
# Within clusters, for each feature. With less, rounding to the grid would show.
MIN_VARIANCE = (256 / GRID) ** 2

# Wide rows are multiplied in float16, whose range this power of two makes the most of.
HALF_SCALE = 2**14
# What cuBLAS may lose in a sum, for each of its terms, as a share of their absolute total. Adding in
# float32 loses 2**-24. Tensor cores cut off instead of rounding, and do so twice.
PRODUCT_ERROR = 2**-22

_LABEL_TYPES = {1: "signed char", 2: "short", 4: "int", 8: "long long"}


class Program(NamedTuple):
    """One file of kernels, as it is compiled."""

    files: tuple[str, ...]
    constants: tuple[tuple[str, Any], ...]

    @property
    def source(self) -> str:
        defined = [f"#define {name} {value}\n" for name, value in self.constants]
        return "".join(defined + [f'#line 1 "{file}"\n{read_file(file)}' for file in self.files])


def read_file(name: str) -> str:
    package = Path(__file__).resolve().parents[2]
    # A wheel carries the sources inside the package; in a checkout they lie beside it.
    folder = package / "_kernels" if (package / "_kernels").is_dir() else package.parent / "kernels"
    return (folder / name).read_text(encoding="utf-8")


def _program(*files: str, **constants: Any) -> Program:
    shared = {"BLOCK": BLOCK, "BLOCKS_PER_SM": BLOCKS_PER_SM}
    return Program(("common.cuh", *files), tuple((shared | constants).items()))


PAIRS = _program(
    "pairs.cu",
    TILE=TILE,
    SLOTS=SLOTS,
    EXCHANGE_BYTES=EXCHANGE_BYTES,
    CONSENSUS_UNIT=float(CONSENSUS_UNIT),
)
WEIGHTS = _program("weights.cu", TILE_ROWS=TILE_ROWS)


@cache
def pack_program(labels: np.dtype) -> Program:
    return _program("pack.cu", LABEL=_LABEL_TYPES[labels.itemsize])


def staged_bytes(group: int) -> int:
    """The shared memory in which a tile is scored against ``group`` centres for each warp."""
    return 4 * (TILE_ROWS * (CHUNK + 4) + WARPS * group * (CHUNK + 1))


_TILE_SIZES = {"TILE_ROWS": TILE_ROWS, "REACH": TILE_ROWS // 32}


def _scoring_program(*files: str, group: int, **constants: Any) -> Program:
    sizes = _TILE_SIZES | {"CHUNK": CHUNK, "STAGED_BYTES": staged_bytes(group)}
    return _program("scoring.cuh", *files, GROUP=group, **sizes, **constants)


def _summing_constants(n_clusters: int) -> dict[str, Any]:
    return {"LABEL": _LABEL_TYPES[label_dtype(n_clusters - 1).itemsize], "GRID": f"{GRID}.f"}


def n_trials(n_clusters: int) -> int:
    """As many as scikit-learn makes."""
    return 2 + int(math.log(n_clusters))


def seeding_program(n_clusters: int) -> Program:
    return _scoring_program("seeding.cu", group=1 + n_trials(n_clusters))


def group_size(n_clusters: int) -> int:
    """The centres are scored in as few groups as can be, of one size."""
    return math.ceil(n_clusters / math.ceil(n_clusters / MAX_GROUP))


def lloyd_program(n_clusters: int) -> Program:
    """The number of features is not compiled in, so that a few programs serve all data."""
    return _scoring_program(
        "sums.cuh",
        "lloyd.cu",
        group=group_size(n_clusters),
        **_summing_constants(n_clusters),
        MIN_VARIANCE=MIN_VARIANCE,
        MIN_RESOLVED_SHARE=MIN_RESOLVED_SHARE,
        MAX_VARIANCE_RATIO=MAX_VARIANCE_RATIO,
    )


def wide_program(n_clusters: int) -> Program:
    return _program(
        "sums.cuh",
        "wide.cu",
        **_TILE_SIZES,
        **_summing_constants(n_clusters),
        HALF_SCALE=f"{HALF_SCALE}.f",
        PRODUCT_ERROR=f"{PRODUCT_ERROR.hex()}f",
    )
