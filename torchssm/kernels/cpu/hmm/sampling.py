"""Paths drawn from the posterior."""

from math import exp, inf

import numpy as np

from torchssm.kernels.cpu.compact import inline, kernel
from torchssm.kernels.cpu.hmm.exact import log_filter
from torchssm.kernels.cpu.hmm.rows import Array, exponentiate, matrices_of
from torchssm.kernels.cpu.simd import pointer


@inline
def _invert(weights: Array, uniform: float) -> int:
    """Return the first state whose cumulative share exceeds `uniform`, never one of weight 0."""
    total = 0.0
    for i in range(weights.size):
        total += weights[i]
    rest, state = uniform * total, 0
    for i in range(weights.size):
        state = i if (weights[i] > 0) & (rest >= 0) else state
        rest -= weights[i]
    return state


@kernel
def sample_scaled(
    first: int,
    last: int,
    scratch: Array,
    log_transition: Array,
    lengths: Array,
    filtered: Array,
    skipped: Array,
    uniforms: Array,
    states: Array,
) -> None:
    """Draw `states` (S, B, T) from the last step to the first, within each length."""
    batch, _, size = filtered.shape
    groups, _, width = scratch.shape
    for group in range(first, last):
        matrix, weights = pointer(scratch, (group, 0, 0)), scratch[group, width, :size]
        for b in range(group, batch, groups):
            transitions, stride = matrices_of(log_transition, b)
            final = -1 if skipped[b] else lengths[b] - 1
            for t in range(final, -1, -1):
                if t == final - 1 or (t < final and stride > 0):
                    exponentiate(pointer(transitions, t * stride), matrix, size, width)
                for draw in range(states.shape[0]):
                    for i in range(size):
                        weights[i] = filtered[b, t, i]
                        if t < final:
                            weights[i] *= matrix[i * width + states[draw, b, t + 1]]
                    states[draw, b, t] = _invert(weights, uniforms[draw, b, t])


@kernel
def sample_exact(
    first: int, last: int, chosen: Array, potentials: tuple, uniforms: Array, states: Array
) -> None:
    """Do `sample_scaled` in log space for the `chosen` sequences."""
    size = potentials[2].shape[2]
    weights = np.empty(size)
    for b in chosen[first:last]:
        beliefs, score, _, _ = log_filter(potentials, b)
        transitions, stride = matrices_of(potentials[1], b)
        final = len(beliefs) - 1 if score > -inf else -1
        for t in range(final, -1, -1):
            for draw in range(states.shape[0]):
                peak = -inf
                for i in range(size):
                    weights[i] = beliefs[t, i]
                    if t < final:
                        weights[i] += transitions[t * stride + i * size + states[draw, b, t + 1]]
                    peak = weights[i] if weights[i] > peak else peak
                for i in range(size):
                    weights[i] = exp(weights[i] - peak) if weights[i] > -inf else 0.0
                states[draw, b, t] = _invert(weights, uniforms[draw, b, t])
