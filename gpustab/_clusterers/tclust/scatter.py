"""Eigenvalues of tclust's scatter matrices, and the restriction on their ratio."""

import math

import numpy as np

from gpustab._jit.decorators import subroutine
from gpustab._jit.scalars import ONE

_MAX_SWEEPS = 30
_NEGLIGIBLE = 1e-7


@subroutine
def diagonalise(matrix: np.ndarray, axes: np.ndarray, values: np.ndarray) -> None:
    """Jacobi's method; for matrices this small, a LAPACK call costs more. Overwrites ``matrix``."""
    size = len(values)
    trace = 0.0
    for row in range(size):
        trace += matrix[row, row]
        for col in range(size):
            axes[row, col] = row == col
    # Beside one absurd value, such as 1e99 for a missing one, the squares below would underflow.
    unit = 2.0**-600 if trace < 2.0**-300 else 1.0
    trace /= unit
    for row in range(size if unit < 1 else 0):
        for col in range(size):
            matrix[row, col] /= unit
    for _ in range(_MAX_SWEEPS):
        rotated = False
        for p in range(np.uint64(size)):
            for q in range(p + ONE, np.uint64(size)):
                coupling = matrix[p, q]
                upper, lower = matrix[p, p], matrix[q, q]
                if coupling**2 <= _NEGLIGIBLE**2 * abs(upper * lower) + (1e-18 * trace) ** 2:
                    continue
                rotated = True
                offset = (lower - upper) / 2
                radius = math.sqrt(offset**2 + coupling**2)
                tangent = coupling / (offset + math.copysign(radius, offset))
                cosine = math.sqrt(0.5 + 0.5 * abs(offset) / radius)  # Need not wait for tangent.
                sine = tangent * cosine
                for at in range(np.uint64(size)):
                    first, second = matrix[p, at], matrix[q, at]
                    matrix[p, at] = matrix[at, p] = cosine * first - sine * second
                    matrix[q, at] = matrix[at, q] = sine * first + cosine * second
                    first, second = axes[p, at], axes[q, at]
                    axes[p, at] = cosine * first - sine * second
                    axes[q, at] = sine * first + cosine * second
                # The four entries that both rotations touch have a closed form.
                matrix[p, p], matrix[q, q] = upper - tangent * coupling, lower + tangent * coupling
                matrix[p, q] = matrix[q, p] = 0
        if not rotated:
            break
    for row in range(size):
        values[row] = max(matrix[row, row], 0.0) * unit


@subroutine
def _slope(values: np.ndarray, masses: np.ndarray, ratio: float, floor: float) -> float:
    slope = 0.0
    for cluster in range(len(masses)):
        for value in values[cluster]:
            slope += masses[cluster] * (max(floor - value, 0.0) + min(floor - value / ratio, 0.0))
    return slope


@subroutine
def restrict(values: np.ndarray, masses: np.ndarray, ratio: float) -> float:
    """Clip all eigenvalues to [t, ratio * t], and return t, which is 0 if all of them are.

    t minimises ``sum(mass * (log(clipped) + value / clipped))``. The derivative of that has the
    sign of `_slope`, which rises and is linear between the points where clipping starts.
    """
    below, above = 0.0, np.inf
    slope_below = slope_above = 0.0
    for cluster in range(len(masses)):
        for value in values[cluster]:
            for corner in (value, value / ratio):
                if masses[cluster] > 0 and below <= corner < above:
                    slope = _slope(values, masses, ratio, corner)
                    if slope < 0:
                        below, slope_below = corner, slope
                    else:
                        above, slope_above = corner, slope
    floor = above
    if slope_below < 0:
        floor = below + (above - below) * slope_below / (slope_below - slope_above)
    for cluster in range(len(masses)):
        for axis in range(values.shape[1]):
            values[cluster, axis] = min(max(values[cluster, axis], floor), ratio * floor)
    return floor
