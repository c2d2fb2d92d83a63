"""A compiled particle filter, with a particle in each lane: resample, move, reweight.

The compiled function moves each of N particles into K candidates of n values, and gives each a gain
in log-weight. Resampling keeps N of them. K is 1, or the regimes of a Rao-Blackwellised filter.
Rows are (B, T + 1, V, R, LANES) for V vectors of particles, whose spare lanes repeat the last one.
Log-weights are (B, T + 1, K N + spare), and -inf in the spare entries. Step 0 of both is the start.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchssm.kernels.cpu.compiled import ancestors as resampling
from torchssm.kernels.cpu.compiled.abi import (
    BODY,
    LANES,
    PER_FRAME,
    call,
    particle_key,
    step_key,
    uniform,
)
from torchssm.kernels.cpu.compiled.sequences import prepare
from torchssm.kernels.cpu.jit import helper, inline, kernel
from torchssm.kernels.cpu.numerics import exp
from torchssm.kernels.cpu.particle.resampling import workspace
from torchssm.kernels.cpu.simd import (
    load,
    load_first,
    max_lanes,
    maximum,
    pointer,
    splat,
    store,
    sum_lanes,
)

GAINS = 1  # the column of a row at which they begin


class Plan(NamedTuple):
    num_particles: int
    num_kinds: int  # K
    state_size: int
    belief_at: int  # the column of a row at which the candidates begin
    frame_size: int  # with what a phase derives from a frame
    resampler: int
    trigger: float  # the effective sample size below which a sequence resamples
    softness: float  # the share of uniform chance in resampling
    weights_carry: bool  # whether gradients pass resampling through the weights
    truncate: int  # 0 for never
    first_step: int
    seed: int


class History(NamedTuple):
    rows: NDArray
    log_weights: NDArray
    ancestors: NDArray  # (B, T, N): candidates of the step before, where `resampled`
    resampled: NDArray  # (B, T)
    evidence: NDArray  # (B, T): NaN from a step that needs the eager filter's care
    ess: NDArray  # (B, T)


class Gradients(NamedTuple):
    rows: NDArray  # given, as are the next two; an array of no sequences stands for zeros
    log_weights: NDArray
    evidence: NDArray
    shared: NDArray  # (B, S, LANES), and the rest, are added to
    frames: NDArray  # (B, T, F)
    first_rows: NDArray
    first_log_weights: NDArray


@kernel
def forward(
    start: int,
    stop: int,
    functions: NDArray,
    shared: NDArray,
    frames: NDArray,
    active: NDArray,
    plan: Plan,
    history: History,
) -> None:
    """With two phases, the first starts the sequences. Steps that are not `active` hold all."""
    rows, log_weights, count = history.rows, history.log_weights, plan.num_particles
    total, vectors = plan.num_kinds * count, rows.shape[2]
    prepared, frame = prepare(functions, shared), np.zeros(plan.frame_size)
    keys, gathered = np.zeros(vectors * LANES), np.zeros((vectors, plan.state_size, LANES))
    weights, prior = np.zeros(log_weights.shape[2]), np.zeros(log_weights.shape[2])
    picks, points, space = np.empty(total, np.int64), np.empty(total), workspace(total)
    chances, words = weights[:total], keys.view(np.uint64)
    for b in range(start, stop):
        ess = _normalize(pointer(log_weights, (b, 0, 0)), weights, False)[1]
        for t in range(frames.shape[1]):
            before, after = pointer(log_weights, (b, t, 0)), pointer(log_weights, (b, t + 1, 0))
            history.resampled[b, t], history.evidence[b, t], history.ess[b, t] = False, 0.0, ess
            if not active[b, t]:
                _copy(
                    pointer(rows, (b, t, 0, 0, 0)),
                    pointer(rows, (b, t + 1, 0, 0, 0)),
                    rows[0, 0].size,
                )
                _copy(before, after, len(weights))
                continue
            phase, key = min(t, len(functions) - 1), step_key(plan.seed, b, plan.first_step + t)
            is_due = phase == len(functions) - 1 and ess < plan.trigger
            if is_due:
                history.resampled[b, t] = True
                _resample(plan, key, chances, prior, history.ancestors, b, t, picks, points, space)
                _gather(plan, history, b, t, gathered)
            _set_up(plan, functions, phase, prepared, frames, b, t, frame, key, words)
            faults = splat(weights, 0.0)
            for v in range(vectors):
                row = pointer(rows, (b, t + 1, v, 0, 0))
                given = (
                    pointer(gathered, (v, 0, 0))
                    if is_due
                    else pointer(rows, (b, t, v, plan.belief_at, 0))
                )
                reads = (
                    pointer(prepared, (phase, 0)),
                    pointer(frame, 0),
                    given,
                    pointer(keys, v * LANES),
                )
                call(functions[phase, BODY], (*reads, row, row, row, row))
                faults += load(row, 0)
            # In rising order, each store overwrites the spare lanes of the one before.
            source = pointer(prior, 0) if is_due else before
            for kind in range(plan.num_kinds):
                for v in range(vectors):
                    gain = load(rows, (b, t + 1, v, GAINS + kind, 0))
                    store(after, kind * count + v * LANES, load(source, v * LANES) + gain)
            for spare in range(total, len(weights)):
                after[spare] = -np.inf
            history.evidence[b, t], ess = _normalize(after, weights, True)
            history.ess[b, t] = ess
            if sum_lanes(faults) != 0 or not ess > 0:
                history.evidence[b, t] = np.nan
                break


@kernel
def backward(
    start: int,
    stop: int,
    functions: NDArray,
    shared: NDArray,
    frames: NDArray,
    active: NDArray,
    plan: Plan,
    history: History,
    grads: Gradients,
) -> None:
    rows, log_weights, count = history.rows, history.log_weights, plan.num_particles
    vectors, width = rows.shape[2], log_weights.shape[2]
    prepared, frame = prepare(functions, shared), np.zeros(plan.frame_size)
    keys, gathered = np.zeros(vectors * LANES), np.zeros((vectors, plan.state_size, LANES))
    moved, of_frame = np.zeros_like(gathered), np.zeros((frames.shape[2], LANES))
    of_prior, words = np.zeros(width), keys.view(np.uint64)
    for b in range(start, stop):
        of_row, of_weights = grads.first_rows[b], grads.first_log_weights[b]
        for t in range(frames.shape[1] - 1, -2, -1):
            if len(grads.rows):
                _add(pointer(grads.rows, (b, t + 1, 0, 0, 0)), pointer(of_row, 0), of_row.size)
            if len(grads.log_weights):
                _add(pointer(grads.log_weights, (b, t + 1, 0)), pointer(of_weights, 0), width)
            if t < 0 or not active[b, t]:
                continue
            _normalize_backward(
                pointer(log_weights, (b, t + 1, 0)), grads.evidence[b, t], of_weights
            )
            _clear(of_prior)
            for kind in range(plan.num_kinds):
                for v in range(vectors):
                    part = load_first(of_weights, kind * count + v * LANES, count - v * LANES, 0.0)
                    store(of_row, (v, GAINS + kind, 0), part)
                    store(of_prior, v * LANES, load(of_prior, v * LANES) + part)
            phase, key = min(t, len(functions) - 1), step_key(plan.seed, b, plan.first_step + t)
            is_due = history.resampled[b, t]
            if is_due:
                _gather(plan, history, b, t, gathered)
            _set_up(plan, functions, phase, prepared, frames, b, t, frame, key, words)
            _clear(moved)
            _clear(of_frame)
            for v in range(vectors):
                given = (
                    pointer(gathered, (v, 0, 0))
                    if is_due
                    else pointer(rows, (b, t, v, plan.belief_at, 0))
                )
                reads = (
                    pointer(prepared, (phase, 0)),
                    pointer(frame, 0),
                    given,
                    pointer(keys, v * LANES),
                )
                sums = (
                    pointer(grads.shared, (b, 0, 0)),
                    pointer(of_frame, 0),
                    pointer(moved, (v, 0, 0)),
                )
                call(functions[phase, BODY], (*reads, pointer(of_row, (v, 0, 0)), *sums))
            for index in range(len(of_frame)):
                grads.frames[b, t, index] = sum_lanes(load(of_frame, (index, 0)))
            _clear(of_row)
            _clear(of_weights)
            position = plan.first_step + t
            if plan.truncate and position and position % plan.truncate == 0:
                continue
            if is_due:
                _resample_backward(plan, history, b, t, moved, of_prior, of_row, of_weights)
                continue
            _copy(pointer(of_prior, 0), pointer(of_weights, 0), width)
            for v in range(vectors):
                target = pointer(of_row, (v, plan.belief_at, 0))
                _copy(pointer(moved, (v, 0, 0)), target, plan.state_size * LANES)


@inline
def _set_up(
    plan: Plan,
    functions: NDArray,
    phase: int,
    prepared: NDArray,
    frames: NDArray,
    b: int,
    t: int,
    frame: NDArray,
    key: np.uint64,
    keys: NDArray,
) -> None:
    """Fill in what all the particles of a step read: its frame, and their keys."""
    for index in range(frames.shape[2]):
        frame[index] = frames[b, t, index]
    own = pointer(frame, 0)
    call(
        functions[phase, PER_FRAME],
        (pointer(prepared, (phase, 0)), own, own, own, own, own, own, own),
    )
    for particle in range(len(keys)):
        keys[particle] = particle_key(key, min(particle, plan.num_particles - 1))


@inline
def _normalize(log_weights: NDArray, weights: NDArray, writes: bool) -> tuple[float, float]:
    """Set the weights in proportion. Return the logarithm of their sum, and the sample size."""
    peaks = splat(weights, -np.inf)
    for at in range(0, len(weights), LANES):
        peaks = maximum(peaks, load(log_weights, at))
    peak, sums, squares = max_lanes(peaks), splat(weights, 0.0), splat(weights, 0.0)
    for at in range(0, len(weights), LANES):
        part = exp(load(log_weights, at) - peak)
        store(weights, at, part)
        sums += part
        squares += part * part
    total = sum_lanes(sums)
    log_total = np.log(total)
    for at in range(0, len(weights) * writes, LANES):
        store(log_weights, at, (load(log_weights, at) - peak) - log_total)
    return peak + log_total, total * total / sum_lanes(squares)


@inline
def _normalize_backward(log_weights: NDArray, of_evidence: float, gradient: NDArray) -> None:
    sums = splat(gradient, 0.0)
    for at in range(0, len(gradient), LANES):
        sums += load(gradient, at)
    rest = of_evidence - sum_lanes(sums)
    for at in range(0, len(gradient), LANES):
        store(gradient, at, load(gradient, at) + exp(load(log_weights, at)) * rest)


@helper
def _resample(
    plan: Plan,
    key: np.uint64,
    chances: NDArray,
    prior: NDArray,
    ancestors: NDArray,
    b: int,
    t: int,
    picks: NDArray,
    points: NDArray,
    space: tuple,
) -> None:
    """Pick ancestors by chance, and weigh each by its old weight over N times that chance."""
    count, soft = plan.num_particles, plan.softness
    if soft:
        shares = chances / chances.sum()
        for particle in range(count):
            chances[particle] = (1 - soft) * shares[particle] + soft / count
    resampling.draw(plan.resampler, chances, key, picks, points, space)
    first = int(uniform(key, resampling.FIRST) * plan.num_kinds)
    log_uniform = -np.log(count)
    for particle in range(count):
        ancestors[b, t, particle] = picks[first + particle * plan.num_kinds]
        prior[particle] = log_uniform
    if soft:
        for particle in range(count):
            prior[particle] += np.log(shares[picks[particle]] / chances[picks[particle]])


@helper
def _resample_backward(
    plan: Plan,
    history: History,
    b: int,
    t: int,
    moved: NDArray,
    of_prior: NDArray,
    of_row: NDArray,
    of_weights: NDArray,
) -> None:
    count, soft = plan.num_particles, plan.softness
    if soft:  # The new weights count as normalised, and their chances depend on the old ones.
        ratios = np.empty(count)
        for particle in range(count):
            weight = np.exp(history.log_weights[b, t, history.ancestors[b, t, particle]])
            ratios[particle] = weight / ((1 - soft) * weight + soft / count)
        mean = of_prior.sum() / ratios.sum()
        for particle in range(count):
            ratio = ratios[particle]
            of_prior[particle] = (of_prior[particle] - mean * ratio) * (1 - (1 - soft) * ratio)
    source, target = pointer(moved, 0), pointer(of_row, 0)
    for particle in range(count):
        pick = history.ancestors[b, t, particle]
        origin, own = _place(plan, of_row.shape[1], pick), _lane(particle, plan.state_size)
        for index in range(plan.state_size):
            target[origin + index * LANES] += source[own + index * LANES]
        if plan.weights_carry:
            of_weights[np.uint64(pick)] += of_prior[particle]


@inline
def _gather(plan: Plan, history: History, b: int, t: int, gathered: NDArray) -> None:
    source, target = pointer(history.rows, (b, t, 0, 0, 0)), pointer(gathered, 0)
    for particle in range(len(gathered) * LANES):
        pick = history.ancestors[b, t, min(particle, plan.num_particles - 1)]
        origin, own = _place(plan, history.rows.shape[3], pick), _lane(particle, plan.state_size)
        for index in range(plan.state_size):
            target[own + index * LANES] = source[origin + index * LANES]


@inline
def _place(plan: Plan, row_size: int, candidate: int) -> int:
    """Return where a candidate's first value lies among a step's rows."""
    kind = candidate // plan.num_particles if plan.num_kinds > 1 else 0
    column = plan.belief_at + kind * plan.state_size
    return _lane(candidate - kind * plan.num_particles, row_size) + column * LANES


@inline
def _lane(particle: int, width: int) -> int:
    lane = particle & (LANES - 1)
    return (particle - lane) * width + lane


@inline
def _copy(source: NDArray, target: NDArray, size: int) -> None:
    for at in range(0, size, LANES):
        store(target, at, load(source, at))


@inline
def _add(source: NDArray, target: NDArray, size: int) -> None:
    for at in range(0, size, LANES):
        store(target, at, load(target, at) + load(source, at))


@inline
def _clear(values: NDArray) -> None:
    for at in range(0, values.size, LANES):
        store(values, at, 0.0)
