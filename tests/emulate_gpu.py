"""Runs the gpustab command with the emulator in place of a GPU. Needs g++.

python -m tests.emulate_gpu cores FILE -k 3 --backend cupy
"""

import sys

from gpustab._cli.main import main
from tests.cuda import doubles

if __name__ == "__main__":
    sys.modules.update(doubles.MODULES)
    main(sys.argv[1:])
