"""With this folder on ``PYTHONPATH``, ``import cupy`` gives the double in every new process."""

import sys

from tests.cuda.doubles.of_cupy import MODULES

sys.modules.update(MODULES)
