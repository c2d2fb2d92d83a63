"""Conditioning a covariance on a noisy linear measurement, one coordinate at a time."""

import math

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
from torchssm.kernels.cpu.kalman.layout import take
from torchssm.kernels.cpu.kalman.matrices import (
    EPSILON,
    MARGIN,
    clear_coordinate,
    reach,
    set_identity,
    symmetrize,
)
from torchssm.kernels.cpu.kalman.records import Array

MISSING = -1.0
# Above this ratio of signal to noise, an update is refined: its rounding could rival its result.
SHARP = 1e4


@compact_helper
def decorrelate(
    mixing: Array, variances: Array, noise_cov: Array, values: Array, epsilon: float, free: Array
) -> bool:
    """Find unit-triangular `mixing` that makes the noise independent; tell if any has none.

    The variance is `MISSING` where `values` is NaN.
    """
    size = len(noise_cov)
    rest, free = take(free, (size, size))
    assign(rest, 1.0, noise_cov)
    set_identity(mixing)
    noiseless = False
    for i in range(size):
        variance = rest[i, i]
        if math.isnan(values[i]):
            variance = MISSING
        elif variance <= MARGIN * epsilon * reach(mixing[i], noise_cov) ** 2:
            variance, noiseless = 0.0, True
        else:
            for j in range(i + 1, size):
                if rest[j, i] != 0.0:
                    slope = -rest[j, i] / variance
                    add(rest[j], slope, rest[i])
                    add(mixing[j], slope, mixing[i])
        variances[i] = variance
    return noiseless


@compact_helper
def start_tracking(error: Array, cov: Array, epsilon: float) -> None:
    """Start `error`, a matrix that estimates how much rounding `cov` holds in each direction."""
    clear(error)
    for i in range(len(cov)):
        error[i, i] = epsilon * abs(cov[i, i])


@compact_helper
def _track_update(error: Array, cov: Array, row: Array, gain: Array, free: Array) -> None:
    """Carry `error` through an update, and add the update's own rounding."""
    product, free = take(free, (len(cov),))
    multiply(product, row, error)
    accumulate(error, -1.0, product, gain)
    multiply(product, row, error)
    accumulate(error, -1.0, gain, product)
    total = reach(row, cov)
    for i in range(len(cov)):
        spread = math.sqrt(abs(cov[i, i]))
        before = spread + abs(gain[i]) * total
        others = abs(total - abs(row[i]) * spread)
        after = abs(1.0 - gain[i] * row[i]) * spread + abs(gain[i]) * others
        error[i, i] += EPSILON * before * (after + EPSILON * before)


@compact_helper
def condition(
    cov: Array,
    error: Array,
    tracking: bool,
    design: Array,
    mixing: Array,
    variances: Array,
    gain: Array,
    whitener: Array,
    constraints: Array,
    epsilon: float,
    free: Array,
) -> tuple[float, int]:
    """Condition `cov` on `design @ x + noise`, with the noise as `decorrelate` describes it.

    Fills the (n, m) `gain`, `whitener` and `constraints`. Returns the log-density of a zero
    innovation, and the number of constraints. A noiseless coordinate needs `tracking`.
    """
    n = len(cov)
    row, free = take(free, (n,))
    product, free = take(free, (n,))
    step_gain, free = take(free, (n,))
    log_density, num_exact = 0.0, 0
    clear(gain)
    for i in range(len(design)):
        noise, weights = variances[i], whitener[i]
        if noise == MISSING:
            clear(weights)
            continue
        multiply(row, mixing[i], design)
        add_product(weights, mixing[i], -1.0, row, gain)
        multiply(product, row, cov)
        signal = dot(row, product)
        if noise == 0.0:
            multiply(step_gain, row, error)
            cancelled = 0.0
            for j in range(i + 1):
                cancelled += abs(mixing[i, j]) * reach(design[j], cov)
            rounding = abs(dot(row, step_gain)) + (epsilon * cancelled) ** 2
            if signal <= MARGIN * (rounding + EPSILON * reach(row, cov) ** 2):
                assign(constraints[num_exact], 1.0, weights)
                clear(weights)
                num_exact += 1
                continue
        variance = max(signal, 0.0) + noise
        if signal > 0.0:
            assign(step_gain, 1.0 / variance, product)
            if tracking:
                _track_update(error, cov, row, step_gain, free)
            # Joseph's form in two rank-one steps: the second removes the first's rounding error.
            for repetition in range(2 if signal > SHARP * noise else 1):
                if repetition:
                    symmetrize(cov)
                    multiply(product, row, cov)
                    add(product, -noise, step_gain)
                accumulate(cov, -1.0, product, step_gain)
                multiply(product, row, cov)
                add(product, -noise, step_gain)
                accumulate(cov, -1.0, step_gain, product)
            accumulate(gain, 1.0, step_gain, weights)
        assign(weights, 1.0 / math.sqrt(variance), weights)
        log_density -= 0.5 * math.log(2.0 * math.pi * variance)
    symmetrize(cov)
    if tracking:
        symmetrize(error)
        for i in range(n):
            if cov[i, i] <= MARGIN * error[i, i]:
                clear_coordinate(cov, i)
                clear_coordinate(error, i)
    return log_density, num_exact
