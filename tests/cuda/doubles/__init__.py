"""Strict stand-ins for the parts of CuPy, cuDF, cuML and RMM that the GPU backends use.

They raise where the real ones would raise, and also where those would silently compute nonsense.
Anything not listed here does not exist, and every call is logged for `real_stack.py` to bind to the
real signature. Kernels run on the emulator.
"""

from tests.cuda.doubles import of_cupy, of_rapids
from tests.cuda.doubles.state import device

__all__ = ["MODULES", "device"]

MODULES = of_cupy.MODULES | of_rapids.MODULES
