"""The compiled entry points. Each takes a range of sequences and the memory to work in.

`unused` (B,) receives the log-likelihoods that a kernel has no need of, as it cannot allocate.
"""

from torchssm.kernels.cpu.jit import helper, inline
from torchssm.kernels.cpu.kalman.adjoint import record_backward, reverse_filter, reverse_smoother
from torchssm.kernels.cpu.kalman.backward import add_covariance_gradients, smooth_means
from torchssm.kernels.cpu.kalman.decorators import borrowing_kernel, compact_kernel
from torchssm.kernels.cpu.kalman.forward import filter_covariances, filter_means, judge_constraints
from torchssm.kernels.cpu.kalman.groups import group_stop
from torchssm.kernels.cpu.kalman.intrinsics import clear
from torchssm.kernels.cpu.kalman.layout import padded_size, take
from torchssm.kernels.cpu.kalman.matrices import unpad
from torchssm.kernels.cpu.kalman.records import Array, Indices, Moments, Parts, Problem, Tape
from torchssm.kernels.cpu.kalman.smoothing import mend_covariances, smooth_covariances

# Sequences that go through a product together: enough to amortise it, few enough to stay in cache.
_ROWS = 8
# More matrices than any chain of calls takes for intermediate results.
_SCRATCH_MATRICES = 32


def memory_needed(problem: Problem, num_sequences: int) -> int:
    """Return the size of `free` that suffices for every kernel."""
    _, steps, m = problem.parts.y.shape
    n, rows = problem.parts.transition.shape[2], min(num_sequences, _ROWS)
    padded_n, padded_m = padded_size(n), padded_size(m)
    tape = (n + m) * padded_n + 2 * m * padded_m
    means = rows * (padded_n + padded_m)
    adjoint = (n + 1) * padded_n
    scratch = _SCRATCH_MATRICES * max(padded_n, padded_m, _ROWS) ** 2
    return (steps + 1) * (tape + means + adjoint) + scratch


@inline
def _take_tape(problem: Problem, indices: Indices, free: Array) -> tuple[Tape, Array]:
    _, steps, m = problem.parts.y.shape
    n = problem.parts.transition.shape[2]
    cov, free = take(free, (steps, n, n))
    gain, free = take(free, (steps, m, n))
    whitener, free = take(free, (steps, m, m))
    constraints, free = take(free, (steps, m, m))
    return Tape(indices[0], indices[1], cov, gain, whitener, constraints), free


@helper
def _repeat(results: Array, first: int, stop: int) -> None:
    """Copy the first row of a group to the others."""
    for sequence in range(first + 1, stop):
        source, target = results[first].flat, results[sequence].flat
        for i in range(len(source)):
            target[i] = source[i]


@compact_kernel
def infer(
    first: int,
    stop: int,
    problem: Problem,
    indices: Indices,
    free: Array,
    smooth: bool,
    log_likelihood: Array,
    out: Moments,
    doubts: Array,
) -> bool:
    """Write log-likelihoods and, if `out` is not empty, filtered or smoothed moments.

    Returns whether a coordinate had no variance, which calls for `rule_out`.
    """
    n, m = problem.parts.transition.shape[2], problem.parts.y.shape[2]
    tape, free = _take_tape(problem, indices, free)
    constrained = False
    while first < stop:
        end, length = group_stop(problem, first, stop, None), problem.lengths[first]
        constant = filter_covariances(problem, first, tape, free)
        for t in range(length):
            constrained |= tape.num_exact[tape.run_start[t]] > 0
        for top in range(first, end, _ROWS):
            rows = min(_ROWS, end - top)
            means, rest = take(free, (length, rows, n))
            whitened, rest = take(rest, (length, rows, m))
            filter_means(problem, top, tape, means, whitened, log_likelihood, rest)
            if smooth:
                smooth_means(problem, top, tape, means, whitened, free[:0], problem.parts, rest)
            for row in range(rows):
                log_likelihood[top + row] += constant
                if len(out.mean):
                    for t in range(length):
                        for i in range(n):
                            out.mean[top + row, t, i] = means[t, row, i]
        if smooth:
            smooth_covariances(problem, first, tape, out, doubts[first], free)
            _repeat(out.cross_cov, first, end)
        if len(out.cov):
            if not smooth:
                for t in range(length):
                    unpad(out.cov[first, t], tape.cov[tape.run_start[t]])
            _repeat(out.cov, first, end)
        first = end
    return constrained


@borrowing_kernel
def rule_out(
    first: int,
    stop: int,
    problem: Problem,
    indices: Indices,
    free: Array,
    unused: Array,
    log_likelihood: Array,
) -> None:
    """Give -inf to sequences in which a coordinate without variance is off its prediction.

    They get +inf instead if amplified rounding could explain the difference.
    """
    n, m = problem.parts.transition.shape[2], problem.parts.y.shape[2]
    tape, free = _take_tape(problem, indices, free)
    for sequence in range(first, stop):
        means, rest = take(free, (problem.lengths[sequence], 1, n))
        whitened, rest = take(rest, (problem.lengths[sequence], 1, m))
        filter_covariances(problem, sequence, tape, rest)
        filter_means(problem, sequence, tape, means, whitened, unused, rest)
        verdict = judge_constraints(problem, sequence, tape, means, rest)
        if verdict != 0.0:
            log_likelihood[sequence] = verdict


@borrowing_kernel
def mend(
    first: int,
    stop: int,
    problem: Problem,
    indices: Indices,
    free: Array,
    out: Moments,
    doubts: Array,
) -> None:
    """Recompute the smoothed covariances about which `infer` had `doubts` (B, T)."""
    tape, free = _take_tape(problem, indices, free)
    while first < stop:
        end = group_stop(problem, first, stop, None)
        filter_covariances(problem, first, tape, free)
        mend_covariances(problem, first, tape, out, doubts[first], free)
        _repeat(out.cov, first, end)
        _repeat(out.cross_cov, first, end)
        first = end


@compact_kernel
def likelihood_gradient(
    first: int,
    stop: int,
    problem: Problem,
    indices: Indices,
    free: Array,
    grads: Parts,
    unused: Array,
    weights: Array,
) -> None:
    """Add the gradient of the weighted sum of log-likelihoods to `grads`."""
    n, m = problem.parts.transition.shape[2], problem.parts.y.shape[2]
    tape, free = _take_tape(problem, indices, free)
    wanted = len(grads.initial_cov) + len(grads.transition) + len(grads.transition_cov)
    wanted += len(grads.observation) + len(grads.observation_cov)
    while first < stop:
        end, length = group_stop(problem, first, stop, None), problem.lengths[first]
        filter_covariances(problem, first, tape, free)
        weight = 0.0
        for top in range(first, end, _ROWS):
            rows = min(_ROWS, end - top)
            means, rest = take(free, (length, rows, n))
            whitened, rest = take(rest, (length, rows, m))
            filter_means(problem, top, tape, means, whitened, unused, rest)
            smooth_means(problem, top, tape, means, whitened, weights, grads, rest)
            for row in range(rows):
                weight += weights[top + row]
        if wanted:
            add_covariance_gradients(problem, first, tape, weight, grads, free)
        first = end


@compact_kernel
def moment_gradient(
    first: int,
    stop: int,
    problem: Problem,
    indices: Indices,
    free: Array,
    grads: Parts,
    unused: Array,
    smooth: bool,
    seeds: Moments,
) -> None:
    """Add the gradient that flows from the padded `seeds`, which it overwrites, to `grads`."""
    n, m = problem.parts.transition.shape[2], problem.parts.y.shape[2]
    tape, free = _take_tape(problem, indices, free)
    while first < stop:
        end, length = group_stop(problem, first, stop, None), problem.lengths[first]
        filter_covariances(problem, first, tape, free)
        means, rest = take(free, (length, 1, n))
        whitened, rest = take(rest, (length, 1, m))
        vectors, rest = take(rest, (length + 1, n))
        matrices, rest = take(rest, (length + 1, n, n))
        for sequence in range(first, end):
            filter_means(problem, sequence, tape, means, whitened, unused, rest)
            if smooth:
                record_backward(problem, sequence, tape, whitened, vectors, matrices, rest)
                reverse_smoother(
                    problem, sequence, tape, means, whitened, vectors, matrices, seeds, grads, rest
                )
            else:
                clear(vectors)
                clear(matrices)
            reverse_filter(
                problem, sequence, tape, means, whitened, vectors, matrices, seeds, grads, rest
            )
        first = end
