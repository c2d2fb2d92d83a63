"""A compiled step over time, with a sequence in each lane.

Frames are (G, T, F, LANES) for G groups of sequences, and rows (G, T + 1, R, LANES). Row 0 holds
the belief to start from, at column `belief_at`. Step t runs the functions of phase t, or the last.
"""

import numpy as np
from numpy.typing import NDArray

from torchssm.kernels.cpu.compiled.abi import (
    BODY,
    LANES,
    ONCE,
    call,
    particle_key,
    step_key,
    uniform,
)
from torchssm.kernels.cpu.jit import helper, inline, kernel
from torchssm.kernels.cpu.simd import pointer


@kernel
def run(
    start: int,
    stop: int,
    functions: NDArray,
    shared: NDArray,
    frames: NDArray,
    rows: NDArray,
    belief_at: int,
    seed: int,
    is_backward: bool,
    shared_grad: NDArray,
    frame_grad: NDArray,
    row_grad: NDArray,
) -> None:
    """Add to the gradients or, going forward, fill in the rows, which are then `row_grad` too.

    A negative seed stands for a step that draws nothing.
    """
    prepared, keys, count = prepare(functions, shared), np.zeros(LANES), frames.shape[1]
    for group in range(start, stop):
        for turn in range(count):
            t = count - 1 - turn if is_backward else turn
            phase = min(t, len(functions) - 1)
            if seed >= 0:
                _set_keys(keys.view(np.uint64), seed, group, t)
            buffers = (
                pointer(prepared, (phase, 0)),
                pointer(frames, (group, t, 0, 0)),
                pointer(rows, (group, t, belief_at, 0)),
                pointer(keys, 0),
                pointer(row_grad, (group, t + 1, 0, 0)),
                pointer(shared_grad, (group, 0, 0)),
                pointer(frame_grad, (group, t, 0, 0)),
                pointer(row_grad, (group, t, belief_at, 0)),
            )
            call(functions[phase, BODY], buffers)


@kernel
def pack(values: NDArray, lanes: NDArray, step: int, column: int, repeats: bool) -> None:
    """Put (B, T, F) into lanes from a step and column on. Spare ones repeat the last, or stay."""
    size, count, width = values.shape
    for group in range(len(lanes)):
        used = LANES if repeats else min(LANES, size - group * LANES)
        for t in range(count):
            for index in range(width):
                for lane in range(used):
                    value = values[min(group * LANES + lane, size - 1), t, index]
                    lanes[group, step + t, column + index, lane] = value


@kernel
def unpack(lanes: NDArray, step: int, column: int, values: NDArray) -> None:
    size, count, width = values.shape
    for group in range(len(lanes)):
        for t in range(count):
            for index in range(width):
                for lane in range(min(LANES, size - group * LANES)):
                    value = lanes[group, step + t, column + index, lane]
                    values[group * LANES + lane, t, index] = value


@kernel
def uniforms(
    seed: int, step: int, size: int, num_particles: int, first: int, count: int
) -> NDArray:
    """Return the draws (B, N, count) that a compiled step makes, from its `first` on."""
    numbers = np.empty((size, num_particles, count))
    for sequence, particle, draw in np.ndindex(numbers.shape):
        key = particle_key(step_key(seed, sequence, step), particle)
        numbers[sequence, particle, draw] = uniform(key, first + draw)
    return numbers


@helper
def prepare(functions: NDArray, shared: NDArray) -> NDArray:
    """Copy the shared values for each phase, and append what the phase derives from them alone."""
    prepared = np.empty((len(functions), len(shared)))
    for phase in range(len(functions)):
        for index in range(len(shared)):
            prepared[phase, index] = shared[index]
        own = pointer(prepared, (phase, 0))
        call(functions[phase, ONCE], (own, own, own, own, own, own, own, own))
    return prepared


@inline
def _set_keys(keys: NDArray, seed: int, group: int, t: int) -> None:
    for lane in range(LANES):
        keys[lane] = step_key(seed, group * LANES + lane, t)
