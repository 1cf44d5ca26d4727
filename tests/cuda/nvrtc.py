"""Compiles the kernels as CuPy would, with no device.

python -m tests.cuda.nvrtc    prints registers and spills as JSON
"""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gpustab._backends.cuda import sources

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
# The number of features is not compiled in, so each of these stands for data of any width.
CLUSTER_COUNTS = (3, 5, 10, 26, 150)


def programs(cluster_counts=CLUSTER_COUNTS):
    found = [sources.PAIRS, sources.WEIGHTS]
    found += [sources.pack_program(np.dtype(labels)) for labels in (np.int8, np.int32)]
    for n_clusters in cluster_counts:
        found += [sources.seeding_program(n_clusters), sources.lloyd_program(n_clusters)]
    found += [sources.wide_program(100), sources.wide_program(1000)]
    return list(dict.fromkeys(found))


def compile_for(architecture, program):
    """Return the cubin, and the assembler's log."""
    from cupy.cuda import nvrtc

    unit = nvrtc.createProgram(program.source, program.files[-1], [], [])
    # CuPy adds -ftz=true to every compilation.
    options = [*sources.OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(unit, options)
    except RuntimeError as error:
        raise SystemExit(nvrtc.getProgramLog(unit)) from error
    return nvrtc.getCUBIN(unit) + b"\0", nvrtc.getProgramLog(unit)  # CuPy strips that byte.


def resources(architecture, cluster_counts=CLUSTER_COUNTS):
    found = []
    for program in programs(cluster_counts):
        log = compile_for(architecture, program)[1]
        assert "warning" not in log, log
        found += [
            {
                "architecture": architecture,
                "kernel": part.partition("'")[0],
                "group": dict(program.constants).get("GROUP"),
                "local_bytes": [*map(int, re.findall(r"(\d+) bytes (?:stack|spill)", part))],
                "registers": int(re.search(r"Used (\d+) registers", part)[1]),
            }
            for part in log.split("Compiling entry function '")[1:]
        ]
    return found


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        print(json.dumps([row for rows in pool.map(resources, ARCHITECTURES) for row in rows]))
