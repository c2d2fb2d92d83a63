"""The forward half of the smoother's adjoint, in scaled arithmetic."""

from torchssm.kernels.cpu.compact import helper, inline, kernel
from torchssm.kernels.cpu.hmm.rows import (
    TILE,
    Array,
    Pointer,
    add_outer_products,
    add_to,
    clear,
    drain_counts,
    exponentiate,
    matrices_of,
    multiply,
    put,
    reciprocal,
)
from torchssm.kernels.cpu.simd import (
    fma,
    lanes,
    load,
    load_first,
    pointer,
    prefetch,
    splat,
    store,
    sum_lanes,
)


@kernel
def expect_scaled(
    first: int,
    last: int,
    scratch: Array,
    log_transition: Array,
    lengths: Array,
    filtered: Array,
    predicted: Array,
    skipped: Array,
    smoothed: Array,
    rewards: Array,
    pair_rewards: Array,
    earned: Array,
    sources: Array,
    pairs: Array,
) -> None:
    """Follow the reward that a posterior path has collected, given its present state.

    The past's share of the gradient goes to `earned` and, unless empty, `pairs`. Pulling `sources`
    back gives the future's share. `pairs` comes zeroed; `pair_rewards` may be empty.
    """
    batch, steps, size = filtered.shape
    groups, _, width = scratch.shape
    paired, rewarded = pairs.size > 0, pair_rewards.size > 0
    given = pointer(filtered, 0), pointer(predicted, 0), pointer(smoothed, 0), pointer(rewards, 0)
    found = pointer(earned, 0), pointer(sources, 0)
    for group in range(first, last):
        matrix = pointer(scratch, (group, 0, 0))
        counts, past = pointer(matrix, width * width), pointer(matrix, 2 * width * width)
        value, lefts = pointer(past, width), pointer(past, 2 * width)
        ratios = pointer(lefts, TILE * width)
        for b in range(group, batch, groups):
            end = (b * steps + (0 if skipped[b] else lengths[b])) * size
            clear(pointer(earned, 0), end, (b + 1) * steps * size)
            clear(pointer(sources, 0), end, (b + 1) * steps * size)
            if skipped[b]:
                continue
            transitions, stride = matrices_of(log_transition, b)
            flows, flow_stride = matrices_of(pairs, b)
            bonuses, bonus_stride = matrices_of(pair_rewards, b)
            stepwise = rewarded or stride > 0
            length, moves = lengths[b], 0
            for t in range(length):
                at = (b * steps + t) * size
                if t == 1 or (t > 1 and stride > 0):
                    exponentiate(pointer(transitions, (t - 1) * stride), matrix, size, width)
                left, ratio = pointer(lefts, moves * width), pointer(ratios, moves * width)
                for j in range(0, width, lanes(matrix)):
                    store(past, j, 0.0)
                if t > 0 and stepwise:
                    for j in range(0, width, lanes(matrix)):
                        inverse = reciprocal(load_first(predicted, at + j, size - j, 0.0))
                        store(ratio, j, load_first(smoothed, at + j, size - j, 0.0) * inverse)
                    rows = pointer(filtered, at - size), value, ratio, pointer(sources, at - size)
                    bonus = pointer(bonuses, (t - 1) * bonus_stride)
                    flow = pointer(flows, (t - 1) * flow_stride)
                    _push_by_rows(matrix, rows, past, bonus, rewarded, flow, paired, size, width)
                elif t > 0:
                    weigh(pointer(filtered, at - size), value, left, size, width)
                    multiply(left, matrix, past, size, width, t)
                    moves += 1
                settle(given, found, at, end, past, value, ratio, size, width)
                if moves == TILE or t == length - 1:
                    if paired and moves > 0:
                        add_outer_products(counts, lefts, ratios, moves, size, width)
                    moves = 0
            if paired and length > 1 and not stepwise:
                drain_counts(counts, matrix, flows, size, width)


@inline
def weigh(belief: Pointer, value: Pointer, out: Pointer, size: int, width: int) -> None:
    for j in range(0, width, lanes(out)):
        prefetch(belief, 3 * size + j)
        store(out, j, load_first(belief, j, size - j, 0.0) * load(value, j))


@inline
def settle(
    given: tuple[Pointer, Pointer, Pointer, Pointer],
    found: tuple[Pointer, Pointer],
    at: int,
    end: int,
    past: Pointer,
    value: Pointer,
    ratio: Pointer,
    size: int,
    width: int,
) -> None:
    """Add the reward of the row `at` to the `past` one, and write that row's results."""
    (_, predicted, smoothed, rewards), (earned, sources) = given, found
    sums = splat(past, 0.0)
    for j in range(0, width, lanes(past)):
        ahead = at + 3 * size + j
        prefetch(predicted, ahead)
        prefetch(smoothed, ahead)
        prefetch(rewards, ahead)
        probs = load_first(smoothed, at + j, size - j, 0.0)
        inverse = reciprocal(load_first(predicted, at + j, size - j, 0.0))
        store(ratio, j, probs * inverse)
        so_far = load(past, j) * inverse
        put(earned, at + j, end, probs * so_far)
        so_far += load_first(rewards, at + j, size - j, 0.0)
        store(value, j, so_far)
        sums = fma(probs, so_far, sums)
    # Centring every step keeps values from growing with the sequence's length.
    mean = sum_lanes(sums)
    for j in range(0, width, lanes(past)):
        store(value, j, load(value, j) - mean)
        excess = load_first(rewards, at + j, size - j, 0.0) - mean
        put(sources, at + j, end, load_first(smoothed, at + j, size - j, 0.0) * excess)


@helper
def _push_by_rows(
    matrix: Pointer,
    rows: tuple[Pointer, Pointer, Pointer, Pointer],
    past: Pointer,
    bonus: Pointer,
    rewarded: bool,
    flow: Pointer,
    paired: bool,
    size: int,
    width: int,
) -> None:
    """Take one step whose matrix, or whose reward for each pair of states, is its own."""
    belief, value, ratio, source = rows
    for i in range(size):
        sums = splat(matrix, 0.0)
        for j in range(0, width, lanes(matrix)):
            joint = load(matrix, i * width + j) * belief[i]
            marginal = joint * load(ratio, j)
            reward = load_first(bonus, i * size + j, size - j if rewarded else 0, 0.0)
            sums = fma(marginal, reward, sums)
            store(past, j, fma(joint, reward + value[i], load(past, j)))
            if paired:
                add_to(flow, i * size + j, size - j, marginal * (reward + value[i]))
        source[i] += sum_lanes(sums)
