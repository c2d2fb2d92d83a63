"""The same recursions in float64 log space, for the sequences that scaled arithmetic gave up on.

Each kernel filters its sequences afresh: logarithms stored in float32 would be too coarse.
"""

from math import inf, log, nan

import numpy as np

from torchssm.kernels.cpu.compact import helper, inline, kernel
from torchssm.kernels.cpu.hmm.links import (
    LANES,
    Links,
    fill_links,
    new_links,
    padded,
    predict,
    run_of,
    weigh_origins,
)
from torchssm.kernels.cpu.hmm.rows import Array, Pointer, matrices_of, peak_of
from torchssm.kernels.cpu.numerics import exp, negligible
from torchssm.kernels.cpu.simd import (
    all_lanes,
    any_lane,
    load,
    max_lanes,
    maximum,
    pointer,
    splat,
    store,
    sum_lanes,
)


@helper
def normalize(log_weights: Pointer, probs: Pointer, size: int) -> float:
    """Turn a padded row that peaks at 0 into probabilities; return its total."""
    sums = splat(probs, 0.0)
    for j in range(0, size, LANES):
        store(probs, j, exp(load(log_weights, j)))
        sums += load(probs, j)
    total = sum_lanes(sums)
    for j in range(0, size, LANES):
        store(probs, j, load(probs, j) * (1 / total if total else 0.0))
    return total


@helper
def log_filter(potentials: tuple, b: int) -> tuple[Array, float, Links, Array]:
    """Return one sequence's log filtered weights, its score, its last links and room for shares.

    Rows are padded with -inf, and peak at 0 unless the sequence is impossible.
    """
    log_initial, log_transition, log_emission, lengths = potentials
    size = log_emission.shape[2]
    width, (transitions, stride) = padded(size), matrices_of(log_transition, b)
    beliefs, room = np.empty((lengths[b], width)), np.empty((size + 1) * width)
    links, shares = new_links(size), pointer(room, 0)
    score, valid = 0.0, True
    for t in range(lengths[b]):
        belief, emission = pointer(beliefs, t * width), pointer(log_emission, (b, t, 0))
        if t == 1 or (t > 1 and stride > 0):
            valid &= fill_links(links, pointer(transitions, (t - 1) * stride), size)
        if t:
            predict(links, pointer(belief, -width), shares, belief, size)
        else:
            for j in range(width):
                belief[j] = log_initial[b % log_initial.shape[0], j] if j < size else -inf
        # An outlier's huge potentials would round away whatever they were added to.
        largest = peak_of(emission, size)
        shift = largest if largest > -inf else 0.0  # in float64, like the literal
        for j in range(size):
            belief[j] += emission[j] - shift
        peaks = splat(belief, -inf)
        for j in range(0, size, LANES):
            valid &= all_lanes(load(belief, j) < inf)
            peaks = maximum(load(belief, j), peaks)
        peak = max_lanes(peaks)
        score += peak + shift
        for j in range(0, size if peak > -inf else 0, LANES):
            store(belief, j, load(belief, j) - peak)
    score += log(normalize(pointer(beliefs, (lengths[b] - 1) * width), shares, size))
    return beliefs, score if valid else nan, links, room


@kernel
def filter_exact(
    first: int, last: int, chosen: Array, potentials: tuple, scores: Array, filtered: Array
) -> None:
    """Redo `filter_scaled` for the `chosen` sequences."""
    size = filtered.shape[2]
    for b in chosen[first:last]:
        beliefs, scores[b], _, probs = log_filter(potentials, b)
        for t in range(len(beliefs) if filtered.size else 0):
            normalize(pointer(beliefs, (t, 0)), pointer(probs, 0), size)
            row = pointer(filtered, (b, t, 0))
            for j in range(size):
                row[j] = probs[j]


@kernel
def pull_back_exact(
    first: int,
    last: int,
    groups: int,
    potentials: tuple,
    chosen: Array,
    weights: Array,
    masses: Array,
    pairs: Array,
) -> None:
    """Do `pull_back_scaled` where `chosen` is set. `masses` comes holding sources or zeros."""
    batch, steps, size = masses.shape
    mass, later = np.zeros(padded(size)), np.zeros(padded(size))
    for group in range(first, last):
        for b in range(group, batch, groups):
            if not chosen[b]:
                continue
            beliefs, _, links, shares = log_filter(potentials, b)
            transitions, stride = matrices_of(potentials[1], b)
            flows, flow_stride = matrices_of(pairs, b)
            length, own = len(beliefs), pointer(masses, (b, 0, 0))
            for index in range(length * size, steps * size):
                own[index] = 0
            normalize(pointer(beliefs, (length - 1, 0)), pointer(mass, 0), size)
            for j in range(0, size, LANES):
                store(mass, j, load(mass, j) * weights[b])
            for t in range(length - 1, -1, -1):
                if t < length - 1:
                    if stride:
                        fill_links(links, pointer(transitions, t * stride), size)
                    rows = pointer(beliefs, (t, 0)), pointer(later, 0), pointer(mass, 0)
                    flow = pointer(flows, t * flow_stride)
                    _pull(links, rows, pointer(shares, 0), flow, pairs.size > 0, size)
                for i in range(size):
                    total = mass[i] + own[t * size + i]
                    own[t * size + i] = later[i] = 0.0 if abs(total) < negligible(own) else total
                    mass[i] = 0.0


@inline
def _pull(
    links: Links,
    rows: tuple[Pointer, Pointer, Pointer],
    shares: Pointer,
    flow: Pointer,
    paired: bool,
    size: int,
) -> None:
    """Share out each state's later mass among its origins."""
    log_belief, later, mass = rows
    for first in range(0, size, LANES):
        if not any_lane(load(later, first) != 0.0):
            continue
        _, total = weigh_origins(links, first, log_belief, shares)
        store(later, first, load(later, first) / total)
        start, stop = run_of(links, first)
        for j in range(first, first + LANES if first + LANES < size else size):
            for link in range(start + j - first, stop if later[j] else 0, LANES):
                i, moved = links[1][link], shares[link] * later[j]
                mass[i] += moved
                if paired:
                    flow[i * size + j] += moved


@kernel
def expect_exact(
    first: int,
    last: int,
    groups: int,
    potentials: tuple,
    chosen: Array,
    smoothed: Array,
    rewards: Array,
    pair_rewards: Array,
    earned: Array,
    sources: Array,
    pairs: Array,
) -> None:
    """Do `expect_scaled` where `chosen` is set."""
    batch, _, size = smoothed.shape
    totals, past, value = np.empty(LANES), np.empty(size), np.empty(size)
    for group in range(first, last):
        for b in range(group, batch, groups):
            if not chosen[b]:
                continue
            beliefs, score, links, shares = log_filter(potentials, b)
            transitions, stride = matrices_of(potentials[1], b)
            flows, flow_stride = matrices_of(pairs, b)
            bonuses, bonus_stride = matrices_of(pair_rewards, b)
            for t in range(len(beliefs) if score > -inf else 0):
                if t > 0 and stride > 0:
                    fill_links(links, pointer(transitions, (t - 1) * stride), size)
                mean, start, stop = 0.0, 0, 0
                for j in range(size):
                    if t > 0 and j % LANES == 0:
                        before = pointer(beliefs, (t - 1, 0))
                        store(totals, 0, weigh_origins(links, j, before, pointer(shares, 0))[1])
                        start, stop = run_of(links, j)
                    so_far, inverse = 0.0, 1 / totals[j % LANES]
                    for link in range(start + j % LANES, stop, LANES):
                        if not shares[link]:
                            continue
                        i, share = links[1][link], shares[link] * inverse
                        marginal, gain, pair = share * smoothed[b, t, j], value[i], i * size + j
                        if pair_rewards.size:
                            bonus = bonuses[(t - 1) * bonus_stride + pair]
                            sources[b, t - 1, i] += marginal * bonus
                            gain += bonus
                        so_far += share * gain
                        if pairs.size:
                            flows[(t - 1) * flow_stride + pair] += marginal * gain
                    past[j], earned[b, t, j] = so_far, smoothed[b, t, j] * so_far
                    mean += smoothed[b, t, j] * (so_far + rewards[b, t, j])
                for j in range(size):
                    value[j] = past[j] + rewards[b, t, j] - mean
                    sources[b, t, j] = smoothed[b, t, j] * (rewards[b, t, j] - mean)
