"""Smoothed covariances: by the backward recursion, then by regression where that lost digits."""

from torchssm.kernels.cpu.kalman.backward import absorb
from torchssm.kernels.cpu.kalman.conditioning import condition, decorrelate, start_tracking
from torchssm.kernels.cpu.kalman.decorators import compact_helper
from torchssm.kernels.cpu.kalman.intrinsics import accumulate, add_product, assign, clear, multiply
from torchssm.kernels.cpu.kalman.layout import entry, take
from torchssm.kernels.cpu.kalman.matrices import (
    EPSILON,
    clear_coordinate,
    has_converged,
    reach,
    symmetrize,
    transpose,
    unpad,
)
from torchssm.kernels.cpu.kalman.records import Array, Moments, Problem, Tape

# A smoothed variance this much smaller than the terms that it came from is in doubt.
CANCELLATION = 1e4
# A generous bound on the rounding error of a smoothing step, relative to those terms.
_ROUNDING = 1e3 * EPSILON


@compact_helper
def _doubt(cov: Array, smoothed: Array, pushed: Array, information: Array, largest: Array) -> float:
    """Return 0, or if digits cancelled, a bound on the error of `smoothed` relative to `cov`."""
    cancelled, amplification = False, 1.0
    for i in range(len(cov)):
        largest[i, i] = max(largest[i, i], information[i, i])
        cancelled |= reach(pushed[i], information) ** 2 > CANCELLATION * smoothed[i, i]
    if not cancelled:
        return 0.0
    for i in range(len(cov)):
        if cov[i, i] > 0.0:  # The information still holds the rounding of its largest values.
            amplification += reach(pushed[i], largest) ** 2 / cov[i, i]
    return _ROUNDING * amplification


@compact_helper
def smooth_covariances(
    problem: Problem, first: int, tape: Tape, out: Moments, doubts: Array, free: Array
) -> None:
    """Write one sequence's covariances and cross-covariances, and `_doubt` about each (T,)."""
    parts = problem.parts
    n = parts.transition.shape[2]
    square, free = take(free, (9, n, n))
    information, following, later, pushed = square[0], square[1], square[2], square[3]
    product, predicted, smoothed, cross = square[4], square[5], square[6], square[7]
    largest = square[8]
    clear(square)
    steady, doubt = False, 0.0
    last = problem.lengths[first] - 1
    for t in range(last, -1, -1):
        start = tape.run_start[t]
        if not (steady and start == tape.run_start[t + 1]):
            cov, transition = tape.cov[start], entry(parts.transition, first, t)
            assign(following, 1.0, information)
            multiply(product, following, transition)
            multiply(later, transition.T, product)
            for i in range(n):
                if cov[i, i] == 0.0:  # A known coordinate's information is unused and may overflow.
                    clear_coordinate(later, i)
            design = entry(parts.observation, first, t)
            absorb(information, later, design, tape.gain[start], tape.whitener[start], free)
            steady = start < t < last and has_converged(information, following)

            multiply(pushed, cov, entry(problem.transition_transposed, first, t))
            add_product(predicted, entry(parts.transition_cov, first, t), 1.0, transition, pushed)
            multiply(product, cov, later)
            add_product(smoothed, cov, -1.0, product, cov)
            symmetrize(smoothed)
            multiply(product, pushed, following)
            add_product(cross, pushed, -1.0, product, predicted)
            doubt = _doubt(cov, smoothed, pushed, following, largest)
        unpad(out.cov[first, t], smoothed)
        if t < last:
            unpad(out.cross_cov[first, t], cross)
            doubts[t] = doubt


@compact_helper
def mend_covariances(
    problem: Problem, first: int, tape: Tape, out: Moments, doubts: Array, free: Array
) -> None:
    """Redo the doubtful steps after Rauch, Tung and Striebel, as a sum in which nothing cancels.

    That form can amplify errors when a direction has no noise, so its result stands only if it lies
    within the doubt about the first.
    """
    parts, epsilon = problem.parts, problem.epsilon
    n = parts.transition.shape[2]
    square, free = take(free, (8, n, n))
    smoothed, cross, mixing, error = square[0], square[1], square[2], square[3]
    slope, other, whitener, constraints = square[4], square[5], square[6], square[7]
    variances, free = take(free, (n,))
    for t in range(problem.lengths[first] - 2, -1, -1):
        if doubts[t] == 0.0:
            continue
        cov, transition = tape.cov[tape.run_start[t]], entry(parts.transition, first, t)
        noise_cov = entry(parts.transition_cov, first, t)
        clear(variances)  # as the values of the next state, none of which is missing
        tracking = decorrelate(mixing, variances, noise_cov, variances, epsilon, free)
        assign(smoothed, 1.0, cov)
        start_tracking(error, cov, EPSILON)
        condition(
            smoothed, error, tracking, transition, mixing, variances,
            slope, whitener, constraints, epsilon, free,
        )  # fmt: skip
        transpose(other, out.cov[first, t + 1])
        multiply(cross, slope, other)
        transpose(other, slope)
        accumulate(smoothed, 1.0, cross, other)
        symmetrize(smoothed)
        distance = 0.0
        for i in range(n):
            if cov[i, i] > 0.0:
                distance += abs(smoothed[i, i] - out.cov[first, t, i, i]) / cov[i, i]
        if distance <= doubts[t]:
            unpad(out.cov[first, t], smoothed)
            unpad(out.cross_cov[first, t], cross)
