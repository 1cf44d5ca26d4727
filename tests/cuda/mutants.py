"""Shows that the CUDA tests can fail: plants one fault at a time in a copy, and runs them.

python -m tests.cuda.mutants [NAME ...]
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAIRS, SCORING, SEEDING, LLOYD, SUMS, WIDE, WEIGHTS = (
    f"kernels/{name}"
    for name in (
        "pairs.cu",
        "scoring.cuh",
        "seeding.cu",
        "lloyd.cu",
        "sums.cuh",
        "wide.cu",
        "weights.cu",
    )
)
LAUNCH = "gpustab/_backends/cuda/launch.py"
FAULTS = {
    "no fault": (PAIRS, "", ""),
    "no bounds check on planes": (PAIRS, "item < planes.n_items ?", "true ?"),
    "a 32-bit index": (PAIRS, "(long long)row * cols", "row * cols"),
    "a wrong argument width": (LAUNCH, "np.int32(value)", "np.int64(value)"),
    "a tile fetched past the end": (SCORING, "stays || tile + 1 < end_tile", "true"),
    "centres read past the last": (SCORING, "c + 1 < centres.count", "c < centres.count"),
    "a sum that is not atomic": (SUMS, "if (are_shared) cells", "if (true) cells"),
    "ties to the last centre": (LLOYD, "scores[r][c] < least[r]", "scores[r][c] <= least[r]"),
    "sums truncated": (SUMS, "__float2int_rn(", "int("),
    "one pass too many": (LLOYD, "pass + 1 >= max_iter", "pass >= max_iter"),
    "a wrong tolerance": (LLOYD, "mass * n_features", "mass"),
    "an undrawn row as a centre": (LLOYD, "if (weight[row] == 0) continue;", ""),
    "the worst start": (LLOYD, "inertias[fit] < inertias[best]", "inertias[fit] > inertias[best]"),
    "the first trial always": (SEEDING, "trial == 0 || left < least", "trial == 0"),
    "unweighted potentials": (SEEDING, "fmaf((float)weight[r], ", "fmaf(1.f, "),
    "starts that repeat across turns": (SEEDING, "first_start + number", "number"),
    "no rejection of biased draws": (WEIGHTS, ">= biased_below", ">= 0"),
    "no second scoring": (WIDE, "for (; near_ties;", "for (; false;"),
    "no bound for rounded rows": (WIDE, "row.length, row.residual)", "row.length, 0.f)"),
    "no bound for rounded centres": (WIDE, "per_residual, centre.residual", "per_residual, 0.f"),
    "half the bound for cuBLAS": (WIDE, "width * PRODUCT_ERROR +", "width * PRODUCT_ERROR / 2 +"),
    "only the first 32 rivals": (WIDE, "(first += 32) < count", "(first += 32) < 32"),
    "wide ties to the last centre": (WIDE, "score < least)", "score <= least)"),
    "padding that is not zero": (WIDE, "feature < half_width;", "feature < width;"),
}
FAULTS |= {
    f"no barrier in {file}: {reason}": (file, barrier + reason, reason)
    for file in (PAIRS, SCORING, SEEDING, LLOYD, WEIGHTS)
    for barrier, reason in re.findall(r"(__sync\w+\(\);)(  // .*)", (ROOT / file).read_text())
}


def tests_pass(file, right, wrong):
    with tempfile.TemporaryDirectory() as folder:
        for part in ("gpustab", "kernels", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        (ROOT / "build").mkdir(exist_ok=True)
        Path(folder, "build").symlink_to(ROOT / "build")
        source = (ROOT / file).read_text()
        assert right in source
        Path(folder, file).write_text(source.replace(right, wrong))
        names = ("wide",) if file == WIDE else ("sanitizers", "batched_kmeans")
        tests = [f"tests/cuda/test_{name}.py" for name in names]
        command = [sys.executable, "-m", "pytest", "-x", "--no-skips", *tests]
        environment = os.environ | {"PYTHONPATH": folder}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
        return done.returncode == 0


if __name__ == "__main__":
    surprises = 0
    for name in sys.argv[1:] or FAULTS:
        passed = tests_pass(*FAULTS[name])
        surprises += passed != (name == "no fault")
        print(f"{name}: the tests {'pass' if passed else 'fail'}", flush=True)
    sys.exit(surprises)
