"""Gradients through moments for given sizes: the sweeps of `adjoint`, on a `Trace`.

`x_grad` is the gradient with respect to `x`.
"""

from typing import NamedTuple

from torchssm.kernels.cpu.jit import helper
from torchssm.kernels.cpu.kalman.records import Array, Moments, Parts, Problem
from torchssm.kernels.cpu.kalman.sized_matrix import (
    ONE,
    Size,
    accumulate,
    add,
    affine,
    at,
    put,
    read,
    slot,
    symmetric,
    zeros,
)
from torchssm.kernels.cpu.kalman.sized_passes import Trace, absorb


class Seeds(NamedTuple):
    """Gradients with respect to the moments of one sequence."""

    mean: Array  # (T, n), smoothed until `reverse_smoother` makes them filtered
    cov: Array  # (T, n, n), likewise
    predicted_mean: Array  # (T + 1, n); before `reverse_smoother`, the scores
    predicted_cov: Array  # (T + 1, n, n); before `reverse_smoother`, the informations


@helper
def fill_seeds(seeds: Seeds, given: Moments, b: int, length: int, n: Size) -> None:
    """Copy a sequence's gradients from `given`, in which an empty array stands for zeros."""
    for t in range(length):
        put(slot(seeds.predicted_mean, t, ONE, n), zeros(ONE, n))
        put(slot(seeds.predicted_cov, t, n, n), zeros(n, n))
        put(slot(seeds.mean, t, ONE, n), zeros(ONE, n))
        put(slot(seeds.cov, t, n, n), zeros(n, n))
        if len(given.mean):
            put(slot(seeds.mean, t, ONE, n), read(given.mean, b * given.mean.shape[1] + t, ONE, n))
        if len(given.cov):
            put(slot(seeds.cov, t, n, n), read(given.cov, b * given.cov.shape[1] + t, n, n))


@helper
def reverse_smoother(
    problem: Problem,
    b: int,
    trace: Trace,
    seeds: Seeds,
    cross_seeds: Array,
    grads: Parts,
    n: Size,
    m: Size,
) -> None:
    """Turn gradients of smoothed moments into those of the filter's, after `smooth_means`."""
    parts, length = problem.parts, problem.lengths[b]
    scores, informations = seeds.predicted_mean, seeds.predicted_cov
    put(slot(informations, length, n, n), zeros(n, n))
    for t in range(length - 1, -1, -1):
        start, transition = trace.run_start[t], at(parts.transition, b, t, n, n)
        later = transition.T @ (slot(informations, t + 1, n, n) @ transition)
        gain, precision = slot(trace.gain, start, m, n), slot(trace.precision, start, m, m)
        design = at(parts.observation, b, t, m, n)
        absorb(slot(informations, t, n, n), later, design, gain, precision)

    score_grad, information_grad, predicted_grad = zeros(ONE, n), zeros(n, n), zeros(n, n)
    for t in range(length):
        start = trace.run_start[t]
        cov, gain = slot(trace.cov, start, n, n), slot(trace.gain, start, m, n)
        precision, residual = slot(trace.precision, start, m, m), slot(trace.residual, t, ONE, m)
        transition, design = at(parts.transition, b, t, n, n), at(parts.observation, b, t, m, n)
        transposed = at(problem.transition_transposed, b, t, n, n)
        design_columns = at(problem.observation_transposed, b, t, n, m)
        score, information = slot(scores, t, ONE, n), slot(informations, t, n, n)
        next_score, following = slot(scores, t + 1, ONE, n), slot(informations, t + 1, n, n)
        pulled = following @ transition
        later = transition.T @ pulled

        # Back through the observation's share of the score and the information.
        weighted, gain_later = precision @ design, gain @ later
        sensitivity = (
            weighted - gain_later + (gain_later @ slot(trace.gain_columns, start, n, m)) @ design
        )
        seen_score, seen_information = (
            score_grad @ design_columns,
            information_grad @ design_columns,
        )
        innovation_grad = seen_score @ precision
        later_score_grad = score_grad - seen_score @ gain
        looped_grad = information_grad - seen_information @ gain
        seen_looped = design @ looped_grad
        later_grad = looped_grad - gain.T @ seen_looped
        weighted_grad = seen_information @ precision
        if len(grads.y):
            add(at(grads.y, b, t, ONE, m), innovation_grad)
        if len(grads.observation_offset):
            add(at(grads.observation_offset, b, t, ONE, m), -1.0 * innovation_grad)
        if len(grads.observation):
            term = 2.0 * (sensitivity @ looped_grad - ((precision @ seen_looped) @ later) @ cov)
            term_of_means = innovation_grad.T @ slot(trace.mean, t, ONE, n)
            grad = affine(term - term_of_means, residual.T, later_score_grad)
            add(at(grads.observation, b, t, m, n), grad)
        if len(grads.observation_cov):
            grad_of_noise = (weighted - 2.0 * sensitivity) @ weighted_grad
            add(at(grads.observation_cov, b, t, m, m), grad_of_noise - innovation_grad.T @ residual)
        mean_grad = (-1.0 * innovation_grad) @ design
        factor = weighted_grad.T @ (design.T @ weighted - 2.0 * information)
        put(information, affine(affine(predicted_grad, design.T, factor), mean_grad.T, score))
        put(score, mean_grad)
        if t == length - 1:
            break

        # Back through the smoothed mean and covariance.
        mean_seed, cov_seed = slot(seeds.mean, t, ONE, n), slot(seeds.cov, t, n, n)
        accumulate(later_score_grad, mean_seed, cov)
        product = (-1.0 * symmetric(cov_seed)) @ cov
        accumulate(later_grad, cov, product)
        accumulate(cov_seed, 2.0 * product, later)
        accumulate(cov_seed, mean_seed.T, next_score @ transition)

        # Back through the transition, and the cross-covariance if it is used.
        put(score_grad, later_score_grad @ transposed)
        carried = (transition @ later_grad) @ transposed
        if len(grads.transition):
            outer = next_score.T @ later_score_grad
            add(at(grads.transition, b, t, n, n), affine(outer, 2.0 * pulled, later_grad))
        if len(cross_seeds):
            cross_seed, pushed = (
                read(cross_seeds, b * cross_seeds.shape[1] + t, n, n),
                transition @ cov,
            )
            predicted = affine(at(parts.transition_cov, b, t, n, n), pushed, transposed)
            pushed_seed = -1.0 * (pushed @ cross_seed)
            accumulate(carried, pushed_seed, predicted)
            put(predicted_grad, following @ pushed_seed)
            pushed_grad = cross_seed - (cross_seed @ predicted) @ following
            accumulate(cov_seed, pushed_grad, transition)
            if len(grads.transition):
                accumulate(at(grads.transition, b, t, n, n), pushed_grad.T, cov)
        put(information_grad, symmetric(carried))


@helper
def reverse_filter(
    problem: Problem, b: int, trace: Trace, seeds: Seeds, grads: Parts, n: Size, m: Size
) -> None:
    """Add to `grads` what flows from filtered and predicted moments."""
    parts, length = problem.parts, problem.lengths[b]
    next_mean_grad, next_cov_grad = zeros(ONE, n), zeros(n, n)
    for t in range(length - 1, -1, -1):
        start = trace.run_start[t]
        cov, gain = slot(trace.cov, start, n, n), slot(trace.gain, start, m, n)
        gain_columns = slot(trace.gain_columns, start, n, m)
        mean, residual = slot(trace.mean, t, ONE, n), slot(trace.residual, t, ONE, m)
        transition, design = at(parts.transition, b, t, n, n), at(parts.observation, b, t, m, n)
        product = next_cov_grad @ transition
        cov_grad = symmetric(affine(slot(seeds.cov, t, n, n), transition.T, product))
        mean_grad = affine(slot(seeds.mean, t, ONE, n), next_mean_grad, transition)
        innovation_grad, gain_product = mean_grad @ gain_columns, gain @ cov_grad
        if len(grads.transition):
            add(
                at(grads.transition, b, t, n, n),
                affine(next_mean_grad.T @ mean, 2.0 * product, cov),
            )
        if len(grads.transition_cov):
            add(at(grads.transition_cov, b, t, n, n), next_cov_grad)
        if len(grads.transition_offset):
            add(at(grads.transition_offset, b, t, ONE, n), next_mean_grad)
        if len(grads.y):
            add(at(grads.y, b, t, ONE, m), innovation_grad)
        if len(grads.observation_offset):
            add(at(grads.observation_offset, b, t, ONE, m), -1.0 * innovation_grad)
        if len(grads.observation):
            term = (residual.T @ mean_grad - 2.0 * gain_product) @ cov
            add(at(grads.observation, b, t, m, n), term - innovation_grad.T @ mean)
        if len(grads.observation_cov):
            term_of_noise = gain_product @ gain_columns - innovation_grad.T @ residual
            add(at(grads.observation_cov, b, t, m, m), term_of_noise)

        passed = mean_grad - innovation_grad @ design
        half = cov_grad - gain_product.T @ design
        whole = affine(half - design.T @ (gain @ half), passed.T, residual @ design)
        put(next_mean_grad, slot(seeds.predicted_mean, t, ONE, n) + passed)
        put(next_cov_grad, symmetric(slot(seeds.predicted_cov, t, n, n) + whole))
    if len(grads.initial_mean):
        add(at(grads.initial_mean, b, 0, ONE, n), next_mean_grad)
    if len(grads.initial_cov):
        add(at(grads.initial_cov, b, 0, n, n), next_cov_grad)
