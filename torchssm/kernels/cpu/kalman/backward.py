"""The backward recursion of de Jong and of Durbin and Koopman, and the likelihood's gradient.

`score` and `information` are the gradient and the negative Hessian of the log-likelihood with
respect to a step's predicted mean. The prefix `later_` takes them with respect to the filtered
mean, so that they count later steps only.
"""

from torchssm.kernels.cpu.kalman.decorators import compact_helper
from torchssm.kernels.cpu.kalman.intrinsics import (
    accumulate,
    add,
    add_product,
    assign,
    clear,
    multiply,
)
from torchssm.kernels.cpu.kalman.layout import entry, take
from torchssm.kernels.cpu.kalman.matrices import has_converged, symmetrize, transpose
from torchssm.kernels.cpu.kalman.records import Array, Parts, Problem, Tape


@compact_helper
def smooth_means(
    problem: Problem,
    first: int,
    tape: Tape,
    means: Array,
    whitened: Array,
    weights: Array,
    grads: Parts,
    free: Array,
) -> None:
    """Smooth `means` in place. Unless `weights` is empty, add the data's terms to `grads`."""
    parts = problem.parts
    length, rows = len(means), means.shape[1]
    n, m = parts.transition.shape[2], parts.y.shape[2]
    score, free = take(free, (rows, n))
    later_score, free = take(free, (rows, n))
    weighted_score, free = take(free, (rows, n))
    residual, free = take(free, (rows, m))
    weighted_residual, free = take(free, (rows, m))
    gain, free = take(free, (n, m))
    clear(score)
    for t in range(length - 1, -1, -1):
        start, mean = tape.run_start[t], means[t]
        if t == length - 1 or start != tape.run_start[t + 1]:
            transpose(gain, tape.gain[start])
        multiply(later_score, score, entry(parts.transition, first, t))
        if len(weights) == 0:
            for i in range(n):
                if tape.cov[start, i, i] == 0.0:  # a known coordinate's is unused, and may overflow
                    for row in range(rows):
                        later_score[row, i] = 0.0
        multiply(residual, whitened[t], tape.whitener[start])
        accumulate(residual, -1.0, later_score, gain)
        accumulate(mean, 1.0, later_score, tape.cov[start])
        if len(weights):
            if t < length - 1 and len(grads.transition):
                accumulate(entry(grads.transition, first, t), 1.0, weighted_score.T, mean)
            if t < length - 1 and len(grads.transition_cov):
                accumulate(entry(grads.transition_cov, first, t), 0.5, weighted_score.T, score)
        add_product(score, later_score, 1.0, residual, entry(parts.observation, first, t))
        if len(weights):
            for row in range(rows):
                sequence = first + row
                assign(weighted_score[row], weights[sequence], score[row])
                assign(weighted_residual[row], weights[sequence], residual[row])
                if len(grads.y):
                    assign(grads.y[sequence, t], -1.0, weighted_residual[row])
                if len(grads.observation_offset):
                    add(entry(grads.observation_offset, sequence, t), 1.0, weighted_residual[row])
                if t > 0 and len(grads.transition_offset):
                    add(entry(grads.transition_offset, sequence, t - 1), 1.0, weighted_score[row])
                if t == 0 and len(grads.initial_mean):
                    add(entry(grads.initial_mean, sequence, 0), 1.0, weighted_score[row])
            if len(grads.observation):
                accumulate(entry(grads.observation, first, t), 1.0, weighted_residual.T, mean)
            if len(grads.observation_cov):
                accumulate(
                    entry(grads.observation_cov, first, t), 0.5, weighted_residual.T, residual
                )
            if t == 0 and len(grads.initial_cov):
                accumulate(entry(grads.initial_cov, first, 0), 0.5, weighted_score.T, score)


@compact_helper
def absorb(
    information: Array, later: Array, design: Array, gain: Array, whitener: Array, free: Array
) -> None:
    """Add a step's observation to the `later` information."""
    m, n = len(design), len(later)
    product, free = take(free, (m, n))
    rest, free = take(free, (m, n))
    # The closed loop is applied in two factors: the second removes the first's rounding error.
    multiply(product, gain, later)
    add_product(information, later, -1.0, product.T, design)
    multiply(product, whitener, design)
    multiply(rest, whitener.T, product)
    accumulate(rest, -1.0, gain, information)
    accumulate(information, 1.0, design.T, rest)
    symmetrize(information)


@compact_helper
def add_covariance_gradients(
    problem: Problem, first: int, tape: Tape, weight: float, grads: Parts, free: Array
) -> None:
    """Add the terms of `grads` that a group shares; `weight` is the sum over its sequences."""
    parts = problem.parts
    n, m = parts.transition.shape[2], parts.y.shape[2]
    information, free = take(free, (n, n))
    following, free = take(free, (n, n))
    later, free = take(free, (n, n))
    pulled, free = take(free, (n, n))
    gain_later, free = take(free, (m, n))
    gain_columns, free = take(free, (n, m))
    clear(information)
    t = last = problem.lengths[first] - 1
    while t >= 0:
        start = tape.run_start[t]
        cov, gain, whitener = tape.cov[start], tape.gain[start], tape.whitener[start]
        transition = entry(parts.transition, first, t)
        assign(following, 1.0, information)
        multiply(pulled, following, transition)
        multiply(later, transition.T, pulled)
        absorb(information, later, entry(parts.observation, first, t), gain, whitener, free)
        steady = start < t < last and has_converged(information, following)
        repeats = t - start + 1 if steady else 1
        scale = -weight * repeats

        multiply(gain_later, gain, later)
        if len(grads.transition):
            accumulate(entry(grads.transition, first, t), scale, pulled, cov)
        if len(grads.transition_cov):
            add(entry(grads.transition_cov, first, t), 0.5 * scale, following)
        if len(grads.observation):
            grad = entry(grads.observation, first, t)
            add(grad, scale, gain)
            accumulate(grad, -scale, gain_later, cov)
        if len(grads.observation_cov):
            grad = entry(grads.observation_cov, first, t)
            transpose(gain_columns, gain)
            accumulate(grad, 0.5 * scale, whitener.T, whitener)
            accumulate(grad, 0.5 * scale, gain_later, gain_columns)
        t -= repeats
    if len(grads.initial_cov):
        add(entry(grads.initial_cov, first, 0), -0.5 * weight, information)
