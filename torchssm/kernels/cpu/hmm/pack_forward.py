"""The scaled forward recursion for packs of sequences that share one matrix."""

from math import inf, log, nan

from torchssm.kernels.cpu.compact import inline, kernel
from torchssm.kernels.cpu.hmm.forward import add_initial, bound_loss, center
from torchssm.kernels.cpu.hmm.panels import PACK, cut_panels, multiply_pack
from torchssm.kernels.cpu.hmm.rows import Array, Pointer, clear, exponentiate, put
from torchssm.kernels.cpu.numerics import exp, least_safe, negligible, one, rounding
from torchssm.kernels.cpu.simd import (
    any_lane,
    lanes,
    load,
    minimum,
    pointer,
    prefetch,
    select,
    splat,
    store,
    sum_lanes,
)

_STEPS_AHEAD = 3


@kernel
def filter_packs(
    first: int,
    last: int,
    scratch: Array,
    spans: Array,
    order: Array,
    tallies: Array,
    log_initial: Array,
    log_transition: Array,
    log_emission: Array,
    lengths: Array,
    scores: Array,
    filtered: Array,
    predicted: Array,
) -> None:
    """Do `filter_scaled` in packs cut from `order`, which lists the longest sequences first."""
    batch, steps, size = log_emission.shape
    groups, _, width = scratch.shape
    kept = filtered.size > 0, predicted.size > 0
    outputs = pointer(filtered, 0), pointer(predicted, 0)
    initial = pointer(log_initial, 0), size if len(log_initial) > 1 else 0
    inputs = initial, pointer(log_emission, 0), pointer(lengths, 0), steps
    for group in range(first, last):
        matrix, panels = pointer(scratch, (group, 0, 0)), pointer(scratch, (group, width, 0))
        span, tally = pointer(spans, (group, 0)), pointer(tallies, (group, 0))
        shift = exponentiate(pointer(log_transition, 0), matrix, size, width)
        cut_panels(matrix, panels, span, size, width)
        for head in range(group * PACK, batch, groups * PACK):
            count = PACK if head + PACK < batch else batch - head
            pack = pointer(order, head), count, tally
            for attempt in range(2):
                if _sweep(pack, inputs, outputs, kept, panels, span, size, width, attempt > 0):
                    break
            for r in range(count):
                b = order[head + r]
                score = tally[r] + log(tally[PACK + r])
                scores[b] = score + shift * (lengths[b] - 1.0) if lengths[b] > 1 else score
                end = b * steps + (lengths[b] if score == score else 0)
                for index in range(2):
                    if kept[index]:
                        clear(outputs[index], end * size, (b + 1) * steps * size)


@inline
def _sweep(
    pack: tuple[Pointer, int, Pointer],
    inputs: tuple[tuple[Pointer, int], Pointer, Pointer, int],
    outputs: tuple[Pointer, Pointer],
    kept: tuple[bool, bool],
    panels: Pointer,
    spans: Pointer,
    size: int,
    width: int,
    bounded: bool,
) -> bool:
    """Leave each score as a sum and a product in `tally`, with NaN where log space is needed.

    Unless `bounded`, return False at the first doubt. Each stage of a step runs over the whole
    pack, so that one sequence's reduction overlaps with the next one's.
    """
    members, active, tally = pack
    (initial, initial_stride), emissions, lengths, steps = inputs
    filtered, predicted = outputs
    n, block = lanes(panels), PACK * width
    state = pointer(panels, width * width)
    reached, weight = pointer(state, block), pointer(state, 2 * block)
    lost, spread = pointer(state, 3 * block), pointer(state, 4 * block)
    totals, scales = pointer(state, 5 * block), pointer(state, 5 * block + PACK)
    safe = least_safe(state, size)
    for j in range(0, block, n):
        store(reached, j, 1.0)
        store(spread, j, 0.0)
    for r in range(active):
        tally[r], tally[PACK + r], scales[r] = 0.0, 1.0, 1.0

    alive = active
    for t in range(lengths[members[0]]):
        while lengths[members[active - 1]] <= t:
            active -= 1
            alive -= tally[active] == tally[active]
        if not alive:
            break
        for r in range(active):
            row, own = pointer(emissions, (members[r] * steps + t) * size), r * width
            tally[r] += center(row, pointer(weight, own), size, width)
            if not t:
                start = pointer(initial, members[r] * initial_stride)
                tally[r] += add_initial(start, pointer(weight, own), size, width)
        if t:
            multiply_pack(state, width, panels, spans, reached, size, width, reached, 0)
            if bounded:
                multiply_pack(lost, width, panels, spans, spread, size, width, spread, 0)
        for j in range(0, active * width, n):
            store(weight, j, exp(load(weight, j)))

        lowest = splat(state, inf)
        for r in range(active):
            at, own = (members[r] * steps + t) * size, r * width
            sums, scale, ahead = splat(state, -0.0), scales[r], at + _STEPS_AHEAD * size
            for j in range(0, width, n):
                prefetch(emissions, ahead + j)
                prior = load(reached, own + j)
                joint = prior * (load(weight, own + j) * scale)
                joint = select(joint < negligible(state), 0.0, joint)
                store(state, own + j, joint)
                sums += joint
                lowest = minimum(prior, lowest)
                if kept[1]:
                    prefetch(predicted, ahead + j)
                    put(predicted, at + j, at + size, prior * scale)
            totals[r] = sum_lanes(sums)
        if not bounded and any_lane(lowest < safe):
            return False

        alive = 0
        for r in range(active):
            at, own, total = (members[r] * steps + t) * size, r * width, totals[r]
            sound = total >= safe
            if bounded:
                rows = pointer(lost, own), pointer(spread, own), pointer(weight, own)
                bound = bound_loss(rows[0], rows[1], rows[2], scales[r], width)
                sound &= bound * negligible(state) <= total * rounding(state)
            scales[r] = scale = one(state) / total
            if kept[0]:
                for j in range(0, width, n):
                    prefetch(filtered, at + _STEPS_AHEAD * size + j)
                    put(filtered, at + j, at + size, load(state, own + j) * scale)
            product = tally[PACK + r]
            if not sound:
                tally[r] = nan
            elif total > 1e-100 and product > 1e-200 and product < 1e200:
                tally[PACK + r] = product * total
            else:
                tally[r] += log(product) + log(total)
                tally[PACK + r] = 1.0
            alive += tally[r] == tally[r]
    return True
