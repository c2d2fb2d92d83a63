"""Inversion of cumulative weights, in time linear in the number of particles.

Sums are in float64 whatever the weights' dtype. A row without a positive, finite total has no
distribution to draw from; it gets indices that are in range and mean nothing. Indices are unsigned
inside the loops, which spares Numba's check for negative ones.
"""

import numpy as np
from numpy.typing import NDArray

from torchssm.kernels.cpu.jit import helper, kernel


@kernel
def invert_strata(weights: NDArray, offsets: NDArray) -> NDArray:
    """Find the particle under each point (i + offsets[i]) / N. One offset can serve a whole row."""
    picks = np.empty(weights.shape, np.int64)
    edges, passed, ends = workspace(weights.shape[1])
    for row in range(len(weights)):
        invert_row(weights[row], offsets[row], picks[row], (edges, passed, ends))
    return picks


@kernel
def invert(weights: NDArray, points: NDArray) -> NDArray:
    """Find the particle under each of `points`, which lie in [0, 1) in any order."""
    count = weights.shape[1]
    picks = np.empty(points.shape, np.int64)
    edges, passed, ends = workspace(count)
    guide = np.empty(count, np.int64)  # where each stratum's search starts: O(1) steps on average
    no_offset = np.zeros(1)
    for row in range(len(weights)):
        invert_row(weights[row], no_offset, guide, (edges, passed, ends))
        for draw in range(points.shape[1]):
            point = points[row, draw] * count
            pick = guide[_stratum(point, count)]
            while edges[np.uint64(pick)] <= point and edges[np.uint64(pick)] < count:
                pick += 1
            picks[row, draw] = pick
    return picks


@helper
def invert_row(weights: NDArray, offsets: NDArray, picks: NDArray, space: tuple) -> None:
    """Do one row of `invert_strata`, within the arrays of `workspace`."""
    edges, passed, ends = space
    _accumulate(weights, edges)
    _count_passed(edges, offsets, passed)
    _expand(passed, ends, picks)


@helper
def workspace(count: int) -> tuple[NDArray, NDArray, NDArray]:
    return np.empty(count), np.empty(count, np.int64), np.empty(count + 1, np.int64)


@helper
def _accumulate(weights: NDArray, edges: NDArray) -> None:
    """Write cumulative weights on a scale of N, exactly N from the last positive weight on."""
    count = len(weights)
    total = 0.0
    for particle in range(count):
        total += weights[particle]
        edges[particle] = total
    scale = count / total
    if 0 < scale < np.inf:
        for particle in range(count):
            edge = edges[particle]
            edges[particle] = min(max(edge * scale, 0.0), count) if edge < total else count
    else:
        for particle in range(count):
            edges[particle] = particle + 1


@helper
def _count_passed(edges: NDArray, offsets: NDArray, passed: NDArray) -> None:
    """Count the points i + offsets[i] that lie below each edge."""
    count = len(edges)
    if len(offsets) == 1:  # Without the look-up, the loop is vectorised.
        offset = offsets[0]
        for particle in range(count):
            whole = np.int64(edges[particle])
            passed[particle] = whole + (offset < edges[particle] - whole)
    else:
        for particle in range(count):
            whole = np.int64(edges[particle])
            passed[particle] = whole + (offsets[_stratum(whole, count)] < edges[particle] - whole)


@helper
def _expand(passed: NDArray, ends: NDArray, picks: NDArray) -> None:
    """Mark where each particle's offspring end, then sum: no branch depends on the data."""
    ends[:] = 0
    for particle in range(len(picks) - 1):
        ends[np.uint64(passed[particle])] += 1
    pick = 0
    for slot in range(len(picks)):
        pick += ends[slot]
        picks[slot] = pick


@helper
def _stratum(position: float, count: int) -> np.uint64:
    return np.uint64(max(0, min(int(position), count - 1)))
