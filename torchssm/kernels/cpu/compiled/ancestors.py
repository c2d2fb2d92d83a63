"""The resamplers of a compiled particle filter. Each takes the draws that its eager twin does."""

import numpy as np
from numpy.typing import NDArray

from torchssm.kernels.cpu.compiled.abi import particle_key, uniform
from torchssm.kernels.cpu.jit import helper
from torchssm.kernels.cpu.particle.resampling import invert, invert_row

SYSTEMATIC, STRATIFIED, MULTINOMIAL, RESIDUAL = range(4)
KINDS = {
    "systematic": SYSTEMATIC,
    "stratified": STRATIFIED,
    "multinomial": MULTINOMIAL,
    "residual": RESIDUAL,
}
POINT, FIRST = -1, -2  # the draws that place a resampler's points, and that thin its picks


@helper
def draw(
    kind: int, chances: NDArray, key: np.uint64, picks: NDArray, points: NDArray, space: tuple
) -> None:
    """Pick as many candidates as there are."""
    count = 1 if kind == SYSTEMATIC else len(chances)
    for slot in range(count):
        points[slot] = uniform(particle_key(key, slot), POINT)
    if kind in (SYSTEMATIC, STRATIFIED):
        invert_row(chances, points[:count], picks, space)
        return
    filled, rest = 0, np.empty((1, count))
    scale = count / chances.sum() if kind == RESIDUAL else 1.0
    for candidate in range(count):
        expected = chances[candidate] * scale
        copies = min(int(expected + 1e-9), count - filled) if kind == RESIDUAL else 0
        for _ in range(copies):
            picks[filled] = candidate
            filled += 1
        rest[0, candidate] = max(expected - copies, 0.0)
    drawn = invert(rest, points.reshape(1, count))
    for slot in range(filled, count):
        picks[slot] = drawn[0, slot]
