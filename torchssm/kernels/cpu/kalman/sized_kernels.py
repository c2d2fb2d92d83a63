"""Entry points that are compiled for each state size `n` and observed size `m`.

Each works through a range of sequences and returns the first that it leaves to `kernels`, because
its system is ill-conditioned, or else the end of the range.
"""

import math

from torchssm.kernels.cpu.jit import inline
from torchssm.kernels.cpu.kalman.decorators import borrowing_kernel
from torchssm.kernels.cpu.kalman.groups import group_stop
from torchssm.kernels.cpu.kalman.layout import padded_size, take
from torchssm.kernels.cpu.kalman.records import Array, Indices, Moments, Parts, Problem
from torchssm.kernels.cpu.kalman.sized_adjoint import (
    Seeds,
    fill_seeds,
    reverse_filter,
    reverse_smoother,
)
from torchssm.kernels.cpu.kalman.sized_matrix import ONE, Size, slot, symmetric, write
from torchssm.kernels.cpu.kalman.sized_passes import (
    Trace,
    add_covariance_gradients,
    add_mean_gradients,
    filter_covariances,
    filter_means,
    smooth_covariances,
    smooth_means,
)


def memory_needed(steps: int, n: int, m: int) -> int:
    """Return the size of `free` that suffices for every kernel."""
    return (steps + 1) * ((3 * n + m + 3) * padded_size(n) + (n + m + 1) * padded_size(m))


@inline
def _take_trace(indices: Indices, free: Array, n: int, m: int) -> tuple[Trace, Array, Array]:
    """Return a trace, room for the scores, and the rest of `free`."""
    steps = indices.shape[1]
    cov, free = take(free, (steps, n, n))
    gain, free = take(free, (steps, m, n))
    gain_columns, free = take(free, (steps, n, m))
    precision, free = take(free, (steps, m, m))
    mean, free = take(free, (steps, n))
    residual, free = take(free, (steps, m))
    scores, free = take(free, (steps + 1, n))
    return Trace(indices[0], cov, gain, gain_columns, precision, mean, residual), scores, free


@borrowing_kernel
def infer(
    first: int,
    stop: int,
    problem: Problem,
    indices: Indices,
    free: Array,
    n: Size,
    m: Size,
    log_likelihood: Array,
    filtered: Moments | None,
    smoothed: Moments | None,
) -> int:
    """Write log-likelihoods, and the moments that are not None: only those are compiled."""
    trace, scores, _ = _take_trace(indices, free, len(n), len(m))
    steps = indices.shape[1]
    while first < stop:
        end = group_stop(problem, first, stop, m)
        constant = filter_covariances(problem, first, trace, n, m)
        if math.isnan(constant):
            return first
        for b in range(first, end):
            score = constant + filter_means(problem, b, trace, n, m)
            if filtered is not None:
                for t in range(problem.lengths[b]):
                    cov = slot(trace.cov, trace.run_start[t], n, n)
                    write(filtered.mean, b * steps + t, slot(trace.mean, t, ONE, n))
                    write(filtered.cov, b * steps + t, symmetric(cov))
            if smoothed is not None:
                if not smooth_covariances(problem, b, trace, smoothed, n, m):
                    return b
                smooth_means(problem, b, trace, scores, n, m)
                for t in range(problem.lengths[b]):
                    write(smoothed.mean, b * steps + t, slot(trace.mean, t, ONE, n))
            log_likelihood[b] = score
        first = end
    return stop


@borrowing_kernel
def likelihood_gradient(
    first: int,
    stop: int,
    problem: Problem,
    indices: Indices,
    free: Array,
    n: Size,
    m: Size,
    grads: Parts,
    weights: Array,
) -> int:
    """Add the gradient of the weighted sum of log-likelihoods to `grads`."""
    trace, scores, _ = _take_trace(indices, free, len(n), len(m))
    wanted = len(grads.initial_cov) + len(grads.transition) + len(grads.transition_cov)
    wanted += len(grads.observation) + len(grads.observation_cov)
    while first < stop:
        end, weight = group_stop(problem, first, stop, m), 0.0
        if math.isnan(filter_covariances(problem, first, trace, n, m)):
            return first
        for b in range(first, end):
            filter_means(problem, b, trace, n, m)
            smooth_means(problem, b, trace, scores, n, m)
            add_mean_gradients(b, problem.lengths[b], trace, scores, weights[b], grads, n, m)
            weight += weights[b]
        if wanted:
            add_covariance_gradients(problem, first, trace, weight, grads, n, m)
        first = end
    return stop


@borrowing_kernel
def moment_gradient(
    first: int,
    stop: int,
    problem: Problem,
    indices: Indices,
    free: Array,
    n: Size,
    m: Size,
    grads: Parts,
    given: Moments,
    cross_seeds: Array | None,
) -> int:
    """Add the gradient that flows from `given` to `grads`; without `cross_seeds`, a filter's."""
    trace, scores, free = _take_trace(indices, free, len(n), len(m))
    steps = indices.shape[1]
    means, free = take(free, (steps, len(n)))
    covs, free = take(free, (2, steps + 1, len(n), len(n)))
    seeds = Seeds(means, covs[0], scores, covs[1])
    while first < stop:
        end = group_stop(problem, first, stop, m)
        if math.isnan(filter_covariances(problem, first, trace, n, m)):
            return first
        for b in range(first, end):
            fill_seeds(seeds, given, b, problem.lengths[b], n)
            filter_means(problem, b, trace, n, m)
            if cross_seeds is not None:
                smooth_means(problem, b, trace, scores, n, m)
                reverse_smoother(problem, b, trace, seeds, cross_seeds, grads, n, m)
                filter_means(problem, b, trace, n, m)
            reverse_filter(problem, b, trace, seeds, grads, n, m)
        first = end
    return stop
