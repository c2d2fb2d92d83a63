"""Gradients through filtered and smoothed moments: the recursions run in reverse, step by step.

`x_grad` is the gradient with respect to `x`. Gradients of covariances are symmetrised only where a
product needs it.
"""

from torchssm.kernels.cpu.kalman.backward import absorb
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
from torchssm.kernels.cpu.kalman.matrices import set_identity, symmetrize, transpose
from torchssm.kernels.cpu.kalman.records import Array, Moments, Parts, Problem, Tape


@compact_helper
def record_backward(
    problem: Problem,
    sequence: int,
    tape: Tape,
    whitened: Array,
    scores: Array,
    informations: Array,
    free: Array,
) -> None:
    """Keep every step's score and information, and zeros after the last."""
    parts = problem.parts
    length, n, m = len(whitened), parts.transition.shape[2], parts.y.shape[2]
    product, free = take(free, (n, n))
    later, free = take(free, (n, n))
    gain, free = take(free, (n, m))
    residual, free = take(free, (m,))
    clear(scores[length])
    clear(informations[length])
    for t in range(length - 1, -1, -1):
        start = tape.run_start[t]
        transition, design = (
            entry(parts.transition, sequence, t),
            entry(parts.observation, sequence, t),
        )
        transpose(gain, tape.gain[start])
        multiply(scores[t], scores[t + 1], transition)
        multiply(residual, whitened[t, 0], tape.whitener[start])
        accumulate(residual, -1.0, scores[t], gain)
        accumulate(scores[t], 1.0, residual, design)
        multiply(product, informations[t + 1], transition)
        multiply(later, transition.T, product)
        absorb(informations[t], later, design, tape.gain[start], tape.whitener[start], free)


@compact_helper
def reverse_smoother(
    problem: Problem,
    sequence: int,
    tape: Tape,
    means: Array,
    whitened: Array,
    scores: Array,
    informations: Array,
    seeds: Moments,
    grads: Parts,
    free: Array,
) -> None:
    """Turn gradients of smoothed moments into gradients of the filter's moments, in place.

    Those of filtered moments replace `seeds`; those of predicted ones replace `scores` and
    `informations`.
    """
    parts = problem.parts
    length, n, m = len(means), parts.transition.shape[2], parts.y.shape[2]
    square, free = take(free, (11, n, n))
    information_grad, later_grad, predicted_grad = square[0], square[1], square[2]
    later, pulled, loop, loop_transposed = square[3], square[4], square[5], square[6]
    looped_grad, product, other, predicted = square[7], square[8], square[9], square[10]
    vector, free = take(free, (4, n))
    score_grad, later_score_grad, later_score, mean = vector[0], vector[1], vector[2], vector[3]
    wide, free = take(free, (4, m, n))
    weighted, sensitivity, wide_product, wide_other = wide[0], wide[1], wide[2], wide[3]
    tall, free = take(free, (2, n, m))
    tall_transposed, tall_product = tall[0], tall[1]
    residual, free = take(free, (m,))
    innovation_grad, free = take(free, (m,))
    clear(square)
    clear(vector)
    for t in range(length):
        start = tape.run_start[t]
        cov, gain, whitener = tape.cov[start], tape.gain[start], tape.whitener[start]
        transition, design = (
            entry(parts.transition, sequence, t),
            entry(parts.observation, sequence, t),
        )
        transposed = entry(problem.transition_transposed, sequence, t)
        following, cov_seed = informations[t + 1], seeds.cov[sequence, t]

        # This step of the smoother, again.
        multiply(later_score, scores[t + 1], transition)
        multiply(pulled, following, transition)
        multiply(later, transition.T, pulled)
        add_product(mean, means[t, 0], 1.0, later_score, cov)
        transpose(tall_transposed, gain)
        multiply(residual, whitened[t, 0], whitener)
        accumulate(residual, -1.0, later_score, tall_transposed)
        set_identity(loop)
        accumulate(loop, -1.0, gain.T, design)
        transpose(loop_transposed, loop)
        multiply(wide_product, whitener, design)
        multiply(weighted, whitener.T, wide_product)
        multiply(wide_product, gain, later)
        add_product(sensitivity, weighted, -1.0, wide_product, loop)

        # Back through the observation's share of the score and the information.
        transpose(tall_transposed, weighted)
        multiply(innovation_grad, score_grad, tall_transposed)
        multiply(later_score_grad, score_grad, loop_transposed)
        multiply(looped_grad, information_grad, loop_transposed)
        multiply(later_grad, loop, looped_grad)
        if len(grads.y):
            add(grads.y[sequence, t], 1.0, innovation_grad)
        if len(grads.observation_offset):
            add(entry(grads.observation_offset, sequence, t), -1.0, innovation_grad)
        if len(grads.observation):
            grad = entry(grads.observation, sequence, t)
            accumulate(grad, 1.0, residual, later_score_grad)
            accumulate(grad, -1.0, innovation_grad, mean)
            accumulate(grad, 2.0, sensitivity, looped_grad)
            multiply(wide_product, weighted, looped_grad)
            multiply(wide_other, wide_product, later)
            accumulate(grad, -2.0, wide_other, cov)
        if len(grads.observation_cov):
            grad = entry(grads.observation_cov, sequence, t)
            multiply(tall_product, information_grad, tall_transposed)
            accumulate(grad, -1.0, innovation_grad, residual)
            accumulate(grad, 1.0, weighted, tall_product)
            accumulate(grad, -2.0, sensitivity, tall_product)
        multiply(other, design.T, weighted)
        multiply(product, other, information_grad)
        add(other, -2.0, informations[t])
        add_product(informations[t], predicted_grad, 1.0, product, other)
        multiply(mean, innovation_grad, design)
        accumulate(informations[t], -1.0, mean, scores[t])
        assign(scores[t], -1.0, mean)
        if t == length - 1:
            break

        # Back through the smoothed mean and covariance.
        symmetrize(cov_seed)
        accumulate(later_score_grad, 1.0, seeds.mean[sequence, t], cov)
        multiply(product, cov_seed, cov)
        accumulate(later_grad, -1.0, cov, product)
        accumulate(cov_seed, -2.0, product, later)
        accumulate(cov_seed, 1.0, seeds.mean[sequence, t], later_score)

        # Back through the transition, and the cross-covariance if it is used.
        multiply(score_grad, later_score_grad, transposed)
        multiply(product, transition, later_grad)
        multiply(information_grad, product, transposed)
        if len(grads.transition):
            grad = entry(grads.transition, sequence, t)
            accumulate(grad, 1.0, scores[t + 1], later_score_grad)
            accumulate(grad, 2.0, pulled, later_grad)
        if len(seeds.cross_cov):
            cross_seed = seeds.cross_cov[sequence, t]
            multiply(other, transition, cov)
            add_product(predicted, entry(parts.transition_cov, sequence, t), 1.0, other, transposed)
            multiply(product, other, cross_seed)
            accumulate(information_grad, -1.0, product, predicted)
            clear(predicted_grad)
            accumulate(predicted_grad, -1.0, following, product)
            multiply(product, cross_seed, predicted)
            add_product(other, cross_seed, -1.0, product, following)
            accumulate(cov_seed, 1.0, other, transition)
            if len(grads.transition):
                accumulate(entry(grads.transition, sequence, t), 1.0, other.T, cov)
        symmetrize(information_grad)


@compact_helper
def reverse_filter(
    problem: Problem,
    sequence: int,
    tape: Tape,
    means: Array,
    whitened: Array,
    mean_seeds: Array,
    cov_seeds: Array,
    seeds: Moments,
    grads: Parts,
    free: Array,
) -> None:
    """Add to `grads` what flows from filtered moments (`seeds`) and predicted ones (the others)."""
    parts = problem.parts
    length, n, m = len(means), parts.transition.shape[2], parts.y.shape[2]
    product, free = take(free, (n, n))
    mean_grad, free = take(free, (n,))
    correction, free = take(free, (n,))
    gain_product, free = take(free, (m, n))
    gain_columns, free = take(free, (n, m))
    residual, free = take(free, (m,))
    innovation_grad, free = take(free, (m,))
    for t in range(length - 1, -1, -1):
        start, mean = tape.run_start[t], means[t, 0]
        cov, gain, design = tape.cov[start], tape.gain[start], entry(parts.observation, sequence, t)
        cov_grad = seeds.cov[sequence, t]
        assign(mean_grad, 1.0, seeds.mean[sequence, t])
        if t < length - 1:
            transition = entry(parts.transition, sequence, t)
            multiply(product, cov_seeds[t + 1], transition)
            accumulate(cov_grad, 1.0, transition.T, product)
            accumulate(mean_grad, 1.0, mean_seeds[t + 1], transition)
            if len(grads.transition):
                grad = entry(grads.transition, sequence, t)
                accumulate(grad, 1.0, mean_seeds[t + 1], mean)
                accumulate(grad, 2.0, product, cov)
            if len(grads.transition_cov):
                add(entry(grads.transition_cov, sequence, t), 1.0, cov_seeds[t + 1])
            if len(grads.transition_offset):
                add(entry(grads.transition_offset, sequence, t), 1.0, mean_seeds[t + 1])
        symmetrize(cov_grad)

        transpose(gain_columns, gain)
        multiply(residual, whitened[t, 0], tape.whitener[start])
        multiply(innovation_grad, mean_grad, gain_columns)
        multiply(gain_product, gain, cov_grad)
        if len(grads.y):
            add(grads.y[sequence, t], 1.0, innovation_grad)
        if len(grads.observation_offset):
            add(entry(grads.observation_offset, sequence, t), -1.0, innovation_grad)
        if len(grads.observation):
            grad = entry(grads.observation, sequence, t)
            multiply(correction, mean_grad, cov)
            accumulate(grad, 1.0, residual, correction)
            accumulate(grad, -1.0, innovation_grad, mean)
            accumulate(grad, -2.0, gain_product, cov)
        if len(grads.observation_cov):
            grad = entry(grads.observation_cov, sequence, t)
            accumulate(grad, 1.0, gain_product, gain_columns)
            accumulate(grad, -1.0, innovation_grad, residual)

        accumulate(mean_grad, -1.0, innovation_grad, design)
        add(mean_seeds[t], 1.0, mean_grad)
        accumulate(cov_grad, -1.0, gain_product.T, design)
        multiply(gain_product, gain, cov_grad)
        accumulate(cov_grad, -1.0, design.T, gain_product)
        multiply(correction, residual, design)
        accumulate(cov_grad, 1.0, mean_grad, correction)
        add(cov_seeds[t], 1.0, cov_grad)
        symmetrize(cov_seeds[t])
    if len(grads.initial_mean):
        add(entry(grads.initial_mean, sequence, 0), 1.0, mean_seeds[0])
    if len(grads.initial_cov):
        add(entry(grads.initial_cov, sequence, 0), 1.0, cov_seeds[0])
