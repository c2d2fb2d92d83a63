"""Entry-by-entry operations on padded matrices."""

import math

from torchssm.kernels.cpu.kalman.decorators import compact_helper
from torchssm.kernels.cpu.kalman.intrinsics import clear
from torchssm.kernels.cpu.kalman.records import Array

EPSILON = 2.0**-52
# How many estimated rounding errors a quantity may hold and still count as zero.
MARGIN = 8.0


@compact_helper
def transpose(out: Array, matrix: Array) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = matrix[j, i] if j < len(matrix) else 0.0


@compact_helper
def symmetrize(matrix: Array) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = 0.5 * (matrix[i, j] + matrix[j, i])


@compact_helper
def set_identity(out: Array) -> None:
    clear(out)
    for i in range(len(out)):
        out[i, i] = 1.0


@compact_helper
def clear_coordinate(matrix: Array, index: int) -> None:
    for i in range(len(matrix)):
        matrix[i, index] = matrix[index, i] = 0.0


@compact_helper
def unpad(out: Array, matrix: Array) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = matrix[i, j]


@compact_helper
def reach(weights: Array, cov: Array) -> float:
    """Return the standard deviation that `weights @ x` would have if nothing cancelled."""
    total = 0.0
    for i in range(len(cov)):
        if weights[i] != 0.0:
            total += abs(weights[i]) * math.sqrt(abs(cov[i, i]))
    return total


@compact_helper
def has_converged(cov: Array, previous: Array) -> bool:
    """Tell whether two covariances agree to rounding, each entry in its own units."""
    for i in range(len(cov)):
        for j in range(i + 1):
            change = (cov[i, j] - previous[i, j]) / (MARGIN * EPSILON)
            if not abs(change) <= math.sqrt(abs(cov[i, i])) * math.sqrt(abs(cov[j, j])):
                return False
    return True
