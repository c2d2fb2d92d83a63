"""The filter: covariances once for a group of sequences, then means a few sequences at a time."""

import math

from torchssm.kernels.cpu.kalman.conditioning import condition, decorrelate, start_tracking
from torchssm.kernels.cpu.kalman.decorators import compact_helper
from torchssm.kernels.cpu.kalman.intrinsics import (
    accumulate,
    add,
    add_product,
    assign,
    clear,
    dot,
    multiply,
)
from torchssm.kernels.cpu.kalman.layout import entry, take
from torchssm.kernels.cpu.kalman.matrices import (
    EPSILON,
    has_converged,
    reach,
    symmetrize,
    transpose,
)
from torchssm.kernels.cpu.kalman.records import Array, Problem, Tape

# A constraint's own rounding leaks a little of each standard deviation into it, even at zero data.
_SPREAD_SHARE = 1e3 * math.sqrt(EPSILON)
# How many rounding errors a value or a filtered mean may hold.
_DRIFT = 64.0


@compact_helper
def filter_covariances(problem: Problem, sequence: int, tape: Tape, free: Array) -> float:
    """Fill `tape`; return the log-likelihood that innovations of zero would have."""
    parts, epsilon = problem.parts, problem.epsilon
    n, m = parts.transition.shape[2], parts.y.shape[2]
    predicted, free = take(free, (n, n))
    previous, free = take(free, (n, n))
    product, free = take(free, (n, n))
    error, free = take(free, (n, n))
    gain, free = take(free, (n, m))
    mixing, free = take(free, (m, m))
    variances, free = take(free, (m,))
    noise_varies = parts.observation_cov.shape[1] > 1
    varies = noise_varies or parts.observation.shape[1] > 1
    varies = varies or parts.transition.shape[1] > 1 or parts.transition_cov.shape[1] > 1
    y = parts.y[sequence]
    assign(predicted, 1.0, entry(parts.initial_cov, sequence, 0))
    steady = tracking = False
    total = log_density = 0.0
    for t in range(problem.lengths[sequence]):
        same_gaps = t > 0
        for i in range(m):
            same_gaps &= math.isnan(y[t, i]) == math.isnan(y[max(t - 1, 0), i])
        if steady and same_gaps:
            tape.run_start[t] = tape.run_start[t - 1]
            total += log_density
            continue

        if noise_varies or not same_gaps:
            noise_cov = entry(parts.observation_cov, sequence, t)
            if decorrelate(mixing, variances, noise_cov, y[t], epsilon, free) and not tracking:
                start_tracking(error, predicted, epsilon)
                tracking = True
        cov, design = tape.cov[t], entry(parts.observation, sequence, t)
        assign(cov, 1.0, predicted)
        log_density, tape.num_exact[t] = condition(
            cov, error, tracking, design, mixing, variances,
            gain, tape.whitener[t], tape.constraints[t], epsilon, free,
        )  # fmt: skip
        transpose(tape.gain[t], gain)
        tape.run_start[t] = t
        total += log_density

        transition = entry(parts.transition, sequence, t)
        transposed = entry(problem.transition_transposed, sequence, t)
        noise_cov = entry(parts.transition_cov, sequence, t)
        assign(previous, 1.0, predicted)
        multiply(product, transition, cov)
        add_product(predicted, noise_cov, 1.0, product, transposed)
        symmetrize(predicted)
        steady = not varies and has_converged(predicted, previous)
        if tracking:
            multiply(product, transition, error)
            multiply(error, product, transposed)
            for i in range(n):
                error[i, i] += EPSILON * reach(transition[i], cov) ** 2 + epsilon * noise_cov[i, i]
    return total


@compact_helper
def filter_means(
    problem: Problem,
    first: int,
    tape: Tape,
    means: Array,
    whitened: Array,
    scores: Array,
    free: Array,
) -> None:
    """Filter the sequences from `first` on, which are the rows of every product.

    Fills `means` (length, rows, n) and the `whitened` innovations (length, rows, m), and adds what
    these contribute to the log-likelihood to `scores` (B,).
    """
    parts = problem.parts
    length, rows, m = len(means), means.shape[1], parts.y.shape[2]
    innovations, free = take(free, (rows, m))
    whitener, free = take(free, (m, m))
    # Written ahead of the recursion: a vector load stalls on scalars that were only just stored.
    clear(whitened)
    for row in range(rows):
        sequence = first + row
        y = parts.y[sequence]
        for t in range(length):
            offset = entry(parts.observation_offset, sequence, t)
            for i in range(m):
                whitened[t, row, i] = 0.0 if math.isnan(y[t, i]) else y[t, i] - offset[i]
        assign(means[0, row], 1.0, entry(parts.initial_mean, sequence, 0))
        for t in range(1, length):
            assign(means[t, row], 1.0, entry(parts.transition_offset, sequence, t - 1))

    for t in range(length):
        start, mean = tape.run_start[t], means[t]
        if start == t:
            transpose(whitener, tape.whitener[t])
        if t > 0:
            accumulate(mean, 1.0, means[t - 1], entry(problem.transition_transposed, first, t - 1))
        add_product(
            innovations, whitened[t], -1.0, mean, entry(problem.observation_transposed, first, t)
        )
        accumulate(mean, 1.0, innovations, tape.gain[start])
        multiply(whitened[t], innovations, whitener)

    for row in range(rows):
        squares = 0.0
        for t in range(length):
            squares += dot(whitened[t, row], whitened[t, row])
        scores[first + row] -= 0.5 * squares


@compact_helper
def judge_constraints(
    problem: Problem, sequence: int, tape: Tape, means: Array, free: Array
) -> float:
    """Return 0 if every coordinate without variance equals its prediction, given filtered means.

    At the first that does not, return -inf, or +inf if the filter's own rounding could be why.
    A mean that should be zero holds the rounding of the terms that it came from, however long ago,
    so the yardstick is the largest of those.
    """
    parts = problem.parts
    n, m = parts.transition.shape[2], parts.y.shape[2]
    predicted, free = take(free, (n,))
    largest, free = take(free, (n,))
    assign(predicted, 1.0, entry(parts.initial_mean, sequence, 0))
    clear(largest)
    fresh_cov = entry(parts.initial_cov, sequence, 0)
    for t in range(len(means)):
        start, design = tape.run_start[t], entry(parts.observation, sequence, t)
        offset = entry(parts.observation_offset, sequence, t)
        noise_cov = entry(parts.observation_cov, sequence, t)
        for i in range(n):
            spread = _SPREAD_SHARE * math.sqrt(abs(fresh_cov[i, i]))
            largest[i] = max(largest[i], abs(predicted[i]) + spread)
        for index in range(tape.num_exact[start]):
            residual = size = 0.0
            for i in range(m):
                weight, y = tape.constraints[start, index, i], parts.y[sequence, t, i]
                if weight != 0.0:
                    residual += weight * (y - offset[i] - dot(design[i], predicted))
                    spread = _SPREAD_SHARE * math.sqrt(abs(noise_cov[i, i]))
                    size += abs(weight) * (abs(y) + spread + _absolute_dot(design[i], largest))
            if abs(residual) > math.sqrt(problem.epsilon) * size:
                constraint = tape.constraints[start, index]
                exposure = _exposure(problem, sequence, tape, means[:t], constraint, free)
                return (
                    math.inf if abs(residual) <= _DRIFT * problem.epsilon * exposure else -math.inf
                )
        transition, mean = entry(parts.transition, sequence, t), means[t, 0]
        offset = entry(parts.transition_offset, sequence, t)
        fresh_cov = entry(parts.transition_cov, sequence, t)
        for i in range(n):
            predicted[i] = offset[i] + dot(transition[i], mean)
            largest[i] = max(largest[i], _absolute_dot(transition[i], mean))
    return 0.0


@compact_helper
def _exposure(
    problem: Problem, sequence: int, tape: Tape, means: Array, constraint: Array, free: Array
) -> float:
    """Return how far a `constraint` on the step after `means` moves per relative error in the past.

    Exact sensors can make the filter unstable, so that this grows with every step.
    """
    parts = problem.parts
    n, m = parts.transition.shape[2], parts.y.shape[2]
    slope, free = take(free, (n,))  # in the predicted mean
    earlier, free = take(free, (n,))  # in the filtered mean before it
    multiply(slope, constraint, entry(parts.observation, sequence, len(means)))
    total = 0.0
    for t in range(len(means) - 1, -1, -1):
        multiply(earlier, slope, entry(parts.transition, sequence, t))
        total += _absolute_dot(earlier, means[t, 0])
        assign(slope, 1.0, earlier)
        design, gain = entry(parts.observation, sequence, t), tape.gain[tape.run_start[t]]
        for i in range(m):
            weight, y = dot(earlier, gain[i]), parts.y[sequence, t, i]
            if not math.isnan(y):
                total += abs(weight) * (abs(y) + _absolute_dot(design[i], means[t, 0]))
                add(slope, -weight, design[i])
    return total


@compact_helper
def _absolute_dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += abs(left[i] * right[i])
    return total
