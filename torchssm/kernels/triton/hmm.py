"""The HMM forward and backward recursions, each in one launch with a program for each sequence.

Both work in log space, so zeros and far-apart emissions need no second path. A program holds its
transition matrix in registers, padded with -inf to BLOCK, a power of two. Arrays are contiguous; a
stride is 0 where an operand is shared. Nothing past a length is read or written.
The kernels are long because each is one loop over the values that it keeps in registers.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as kernel types, so only compile-time arguments have them.

import triton
import triton.language as tl


@triton.jit
def _finite(peak):
    return tl.where(peak == float("-inf"), 0.0, peak)


@triton.jit
def _nonzero(mass):
    return tl.where(mass == 0, 1.0, mass)


@triton.jit
def _arrivals(log_probs, log_transition):
    """Return the weights [from, to], scaled by column, and each column's log-scale."""
    joint = log_probs[:, None] + log_transition
    peaks = tl.max(joint, 0)
    return tl.exp(joint - _finite(peaks)[None, :]), peaks


@triton.jit
def forward(
    log_initial,  # (1|B, K)
    log_transition,  # (1|B, 1|T-1, K, K)
    log_emission,  # (B, T, K)
    lengths,  # (B,)
    log_filtered,  # out: (B, T, K), if KEEP
    totals,  # out: (B,)
    num_steps,
    size,
    initial_stride,
    transition_stride,
    BLOCK: tl.constexpr,
    VARYING: tl.constexpr,
    KEEP: tl.constexpr,
):
    sequence = tl.program_id(0).to(tl.int64)
    states = tl.arange(0, BLOCK)
    real = states < size
    cells, real_cells = states[:, None] * size + states[None, :], real[:, None] & real[None, :]
    log_transition += sequence * transition_stride
    moves = tl.load(log_transition + cells, real_cells, float("-inf"))
    predicted = tl.load(log_initial + sequence * initial_stride + states, real, float("-inf"))
    length = tl.load(lengths + sequence)
    total = tl.zeros((), tl.float64)
    step = tl.zeros((), tl.int64)
    while step < length:
        row = (sequence * num_steps + step) * size + states
        emitted = tl.load(log_emission + row, real, float("-inf"))
        # An outlier's huge potentials would round away whatever they were added to.
        shift = _finite(tl.max(emitted, 0))
        log_probs = predicted + (emitted - shift)
        peak = tl.max(log_probs, 0)
        log_probs -= _finite(peak)
        log_mass = tl.log(_nonzero(tl.sum(tl.exp(log_probs), 0)))
        log_probs -= log_mass
        total += shift.to(tl.float64) + peak.to(tl.float64) + log_mass.to(tl.float64)
        if KEEP:
            tl.store(log_filtered + row, log_probs, real)
        if step + 1 < length:
            if VARYING:
                entry = log_transition + step * size * size
                moves = tl.load(entry + cells, real_cells, float("-inf"))
            weights, peaks = _arrivals(log_probs, moves)
            predicted = peaks + tl.log(_nonzero(tl.sum(weights, 0)))
        step += 1
    tl.store(totals + sequence, total)


@triton.jit
def backward(
    log_transition,  # (1|B, 1|T-1, K, K)
    log_filtered,  # (B, T, K)
    lengths,  # (B,)
    grad_totals,  # (B,)
    grad_probs,  # (B, T, K), of the filtered probabilities, if FILTERED
    grad_emission,  # out: (B, T, K)
    grad_transition,  # out: (B, T-1, K, K) if STEPS, else (B, 1, K, K)
    num_steps,
    size,
    transition_stride,
    BLOCK: tl.constexpr,
    VARYING: tl.constexpr,
    FILTERED: tl.constexpr,
    STEPS: tl.constexpr,
):
    """With `grad_totals` 1 and no `grad_probs`, the gradients are the smoothed marginals."""
    sequence = tl.program_id(0).to(tl.int64)
    states = tl.arange(0, BLOCK)
    real = states < size
    cells, real_cells = states[:, None] * size + states[None, :], real[:, None] & real[None, :]
    log_transition += sequence * transition_stride
    moves = tl.load(log_transition + cells, real_cells, float("-inf"))
    scale = tl.load(grad_totals + sequence)
    step = tl.load(lengths + sequence) - 1
    row = (sequence * num_steps + step) * size + states
    log_probs = tl.load(log_filtered + row, real, float("-inf"))
    smoothed = tl.exp(log_probs)
    adjoint = tl.zeros_like(smoothed)  # what the filtered probabilities add to the gradient
    pair_sum = tl.zeros((BLOCK, BLOCK), tl.float64)
    while step >= 0:
        if FILTERED:
            probs, seeds = tl.exp(log_probs), tl.load(grad_probs + row, real, 0.0)
            adjoint += probs * (seeds - tl.sum(probs * seeds, 0))
        gradient = scale * smoothed + adjoint
        tl.store(grad_emission + row, gradient, real)
        step -= 1
        row -= size
        if step >= 0:
            log_probs = tl.load(log_filtered + row, real, float("-inf"))
            if VARYING:
                entry = log_transition + step * size * size
                moves = tl.load(entry + cells, real_cells, float("-inf"))
            weights, _ = _arrivals(log_probs, moves)
            given_next = weights / _nonzero(tl.sum(weights, 0))[None, :]
            pairs = given_next * gradient[None, :]
            if STEPS:
                target = grad_transition + (sequence * (num_steps - 1) + step) * size * size
                tl.store(target + cells, pairs, real_cells)
            else:
                pair_sum += pairs.to(tl.float64)
            smoothed = tl.sum(given_next * smoothed[None, :], 1)
            smoothed /= _nonzero(tl.sum(smoothed, 0))
            if FILTERED:
                adjoint = tl.sum(given_next * adjoint[None, :], 1)
    if not STEPS:
        tl.store(grad_transition + sequence * size * size + cells, pair_sum, real_cells)


INTERPRETED = not isinstance(forward, triton.JITFunction)  # under TRITON_INTERPRET=1
