"""The scaled forward recursion, which gives up where underflow could change its result."""

from math import inf, log, nan

from torchssm.kernels.cpu.compact import helper, inline, kernel
from torchssm.kernels.cpu.hmm.rows import (
    TILE,
    Array,
    Pointer,
    clear,
    exponentiate,
    matrices_of,
    multiply,
    put,
)
from torchssm.kernels.cpu.numerics import exp, least_safe, negligible, one, rounding
from torchssm.kernels.cpu.simd import (
    fma,
    lanes,
    load,
    load_first,
    max_lanes,
    maximum,
    min_lanes,
    minimum,
    pointer,
    select,
    splat,
    store,
    sum_lanes,
)


@kernel
def filter_scaled(
    first: int,
    last: int,
    scratch: Array,
    log_initial: Array,
    log_transition: Array,
    log_emission: Array,
    lengths: Array,
    scores: Array,
    filtered: Array,
    predicted: Array,
) -> None:
    """Fill `scores`, with NaN where log space is needed, and the other outputs unless empty."""
    batch, steps, size = log_emission.shape
    groups, _, width = scratch.shape
    kept = filtered.size > 0, predicted.size > 0
    for group in range(first, last):
        work = pointer(scratch, (group, 0, 0))
        for b in range(group, batch, groups):
            initial = pointer(log_initial, b % log_initial.shape[0] * size)
            transitions, stride = matrices_of(log_transition, b)
            at, length = b * steps * size, lengths[b]
            inputs = initial, transitions, stride, pointer(log_emission, at), length
            outputs = pointer(filtered, at), pointer(predicted, at)
            shift = 0.0
            if not stride:
                shift += exponentiate(transitions, work, size, width) if length > 1 else 0.0
            for attempt in range(2):
                varying, bounded = stride > 0, attempt > 0
                # With a constant width and flags, LLVM removes the inner loops and branches.
                if width == lanes(work) and not varying and not bounded:
                    score = _sweep(inputs, outputs, kept, work, size, lanes(work), varying, bounded)
                else:
                    score = _sweep(inputs, outputs, kept, work, size, width, varying, bounded)
                if score == score:
                    break
            scores[b] = score + shift * (length - 1)
            for index in range(2):
                if kept[index]:
                    clear(outputs[index], length * size if score == score else 0, steps * size)


@inline
def _sweep(
    inputs: tuple[Pointer, Pointer, int, Pointer, int],
    outputs: tuple[Pointer, Pointer],
    kept: tuple[bool, bool],
    matrix: Pointer,
    size: int,
    width: int,
    varying: bool,
    bounded: bool,
) -> float:
    """Filter one sequence, and return its score or NaN.

    It is accepted if no prediction comes near underflow or, when `bounded`, if a running upper
    bound on the mass that was dropped stays below rounding.
    """
    initial, transitions, stride, emissions, length = inputs
    filtered, predicted = outputs
    state = pointer(matrix, width * width)
    reached, lost = pointer(state, width), pointer(state, 2 * width)
    spread, weight = pointer(state, 3 * width), pointer(state, 4 * width)
    centered = pointer(state, 5 * width)
    for j in range(0, width, lanes(state)):
        store(reached, j, 1.0)
        store(spread, j, 0.0)
    safe = least_safe(state, size)
    score, product, scale, lowest = 0.0, 1.0, one(state), splat(state, inf)

    score += center(emissions, centered, size, width)
    score += add_initial(initial, centered, size, width)
    for t in range(length):
        for j in range(0, width, lanes(state)):
            store(weight, j, exp(load(centered, j)))
        # The next step's emissions are prepared while this step waits for its operands.
        if t + 1 < length:
            score += center(pointer(emissions, (t + 1) * size), centered, size, width)
        if t:
            if varying:
                score += exponentiate(pointer(transitions, (t - 1) * stride), matrix, size, width)
            multiply(state, matrix, reached, size, width, t)
        # The state is normalised one step late, so the sum and the product run side by side.
        sums = splat(state, -0.0)
        for j in range(0, width, lanes(state)):
            prior = load(reached, j)
            joint = prior * (load(weight, j) * scale)
            joint = select(joint < negligible(state), 0.0, joint)
            store(state, j, joint)
            sums += joint
            lowest = minimum(prior, lowest)
            if kept[1]:
                put(predicted, t * size + j, length * size, prior * scale)
        total = sum_lanes(sums)
        if not total >= safe:
            return nan
        if bounded:
            if t:
                multiply(lost, matrix, spread, size, width, t + 1)
            bound = bound_loss(lost, spread, weight, scale, width)
            if not bound * negligible(state) <= total * rounding(state):
                return nan
        elif t % TILE == 2 and min_lanes(lowest) < safe:
            return nan
        scale = one(state) / total
        if kept[0]:
            for j in range(0, width, lanes(state)):
                put(filtered, t * size + j, length * size, load(state, j) * scale)
        if total > 1e-100 and product > 1e-200 and product < 1e200:
            product *= total
        else:
            score += log(product) + log(total)
            product = 1.0
    return score + log(product) if bounded or min_lanes(lowest) >= safe else nan


@inline
def center(potentials: Pointer, out: Pointer, size: int, width: int) -> float:
    """Copy a row less its peak, padded with -inf, and return the peak."""
    peaks = splat(out, -inf)
    for j in range(0, width, lanes(out)):
        row = load_first(potentials, j, size - j, -inf)
        store(out, j, row)
        peaks = maximum(row, peaks) if j else row
    peak = max_lanes(peaks)
    for j in range(0, width, lanes(out)):
        store(out, j, load(out, j) - peak)
    return peak


@helper
def add_initial(initial: Pointer, weight: Pointer, size: int, width: int) -> float:
    """Join the first step in log space, where no probability is too small; return the new peak."""
    for j in range(0, width, lanes(weight)):
        store(weight, j, load(weight, j) + load_first(initial, j, size - j, 0.0))
    return center(weight, weight, size, width)


@inline
def bound_loss(lost: Pointer, spread: Pointer, weight: Pointer, scale: float, width: int) -> float:
    """Advance and sum the bound on each state's dropped mass, in units of `negligible`."""
    sums = splat(lost, 0.0)
    for j in range(0, width, lanes(lost)):
        # A step can lose two units in the prediction and three in weighing it.
        bound = fma(load(spread, j) + 2.0, load(weight, j) * scale, 3.0)
        store(lost, j, bound)
        sums += bound
    return sum_lanes(sums)
