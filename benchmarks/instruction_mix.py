"""The count kernel's inner loops, from its disassembly. Needs the nvrtc extra, but no GPU.

python -m benchmarks.instruction_mix

instruction_mix.md, beside this file, has the counts and the speed that they suggest.
"""

import os
import re
import subprocess
import tempfile
from collections import Counter
from importlib.metadata import files

from benchmarks.measure import print_row
from gpustab._backends.cuda.sources import PAIRS
from tests.cuda.nvrtc import compile_for

KINDS = ("POPC", "LOP3", "LDS", "IADD", "IMAD")


def tool(name: str) -> str:
    return str(
        next(file for file in files(f"nvidia-cuda-{name}") or () if file.name == name).locate()
    )


def loops(architecture: int) -> list[list[str]]:
    """The opcodes of each loop, shortest loop first."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        cubin.write(compile_for(architecture, PAIRS)[0])
        cubin.flush()
        listing = subprocess.check_output(
            [tool("cuobjdump"), "-sass", "-fun", "accumulate_counts", cubin.name],
            env=os.environ | {"NVDISASM_PATH": os.path.dirname(tool("nvdisasm"))},
            text=True,
        )
    lines = re.findall(r"/\*([0-9a-f]{4})\*/\s+(?:@!?U?P\d )?\s*([A-Z0-9]+)(.*?);", listing)
    found = []
    for end, opcode, operands in lines:
        if opcode == "BRA" and (start := int(operands.split()[-1], 16)) < int(end, 16):
            found.append([code for at, code, _ in lines if start <= int(at, 16) <= int(end, 16)])
    return sorted(found, key=len)


if __name__ == "__main__":
    print_row("Target", "Loop", *KINDS, "Other", header=True)
    for architecture in (75, 80, 90):
        found = loops(architecture)
        digit = Counter(next(loop for loop in found if loop.count("LOP3") >= 16 and "LDS" in loop))
        word = Counter(next(loop for loop in found if "POPC" in loop)) - digit
        for name, mix in (("each word", word), ("each label plane", digit)):
            counts = [sum(n for code, n in mix.items() if code.startswith(kind)) for kind in KINDS]
            print_row(f"sm_{architecture}", name, *counts, mix.total() - sum(counts))
