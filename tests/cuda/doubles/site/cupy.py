"""Puts the double of CuPy in its own place."""

import sys

from tests.cuda.doubles.of_cupy import MODULES

sys.modules.update(MODULES)
