"""The scaled backward recursion for packs of sequences that share one matrix."""

from torchssm.kernels.cpu.compact import inline, kernel
from torchssm.kernels.cpu.hmm.panels import (
    PACK,
    add_pair_counts,
    cut_panels,
    find_spans,
    multiply_pack,
)
from torchssm.kernels.cpu.hmm.rows import (
    TILE,
    Array,
    Pointer,
    clear,
    drain_counts,
    exponentiate,
    matrices_of,
    put,
    reciprocal,
    transpose,
)
from torchssm.kernels.cpu.numerics import negligible, one
from torchssm.kernels.cpu.simd import (
    lanes,
    load,
    load_first,
    pointer,
    prefetch,
    select,
    splat,
    store,
    sum_lanes,
)

_STEPS_AHEAD = 3
_TURNS = 2 * PACK


@kernel
def pull_back_packs(
    first: int,
    last: int,
    scratch: Array,
    spans: Array,
    order: Array,
    log_transition: Array,
    lengths: Array,
    filtered: Array,
    predicted: Array,
    weights: Array,
    sourced: bool,
    masses: Array,
    pairs: Array,
) -> None:
    """Do `pull_back_scaled` in packs cut from `order`, which lists the longest sequences first.

    Skipped sequences have length 0. `pairs` has one matrix for each group, each sequence or none.
    """
    batch, steps, size = filtered.shape
    groups, _, width = scratch.shape
    arrays = pointer(filtered, 0), pointer(predicted, 0), pointer(masses, 0)
    inputs = pointer(lengths, 0), pointer(weights, 0), steps, sourced
    paired, apart = pairs.size > 0, width * width if len(pairs) > groups else 0
    for group in range(first, last):
        matrix, panels = pointer(scratch, (group, 0, 0)), pointer(scratch, (group, width, 0))
        rows = pointer(panels, width * width)
        counts = pointer(rows, PACK * (2 * TILE + 3) * width)
        onward, back = pointer(spans, (group, 0)), pointer(spans, (group, spans.shape[1] // 2))
        exponentiate(pointer(log_transition, 0), matrix, size, width)
        find_spans(matrix, onward, size, width, 0.0)
        transpose(matrix, counts, size, width)
        cut_panels(counts, panels, back, size, width)
        clear(counts, 0, width * width)
        for head in range(group * PACK, batch, groups * PACK):
            count = PACK if head + PACK < batch else batch - head
            pack, sums = (pointer(order, head), count), (paired, counts, apart, onward)
            _sweep(pack, inputs, arrays, sums, panels, back, rows, size, width)
            for r in range(count):
                b = order[head + r]
                if lengths[b] or not sourced:
                    clear(arrays[2], (b * steps + lengths[b]) * size, (b + 1) * steps * size)
                if paired and lengths[b] > 1 and (apart > 0 or r == 0):
                    flows = matrices_of(pairs, b if apart else group)[0]
                    drain_counts(pointer(counts, r * apart), matrix, flows, size, width)


@inline
def _sweep(
    pack: tuple[Pointer, int],
    inputs: tuple[Pointer, Pointer, int, bool],
    arrays: tuple[Pointer, Pointer, Pointer],
    sums: tuple[bool, Pointer, int, Pointer],
    panels: Pointer,
    spans: Pointer,
    pulled: Pointer,
    size: int,
    width: int,
) -> None:
    """Pull one pack back. Each sequence joins in when the sweep comes to its last step."""
    (members, count), (lengths, weights, steps, sourced) = pack, inputs
    (filtered, predicted, masses), (paired, counts, apart, onward) = arrays, sums
    n, stride = lanes(panels), (TILE + 1) * width
    beliefs = pointer(pulled, PACK * width)
    ratios = pointer(beliefs, PACK * stride)
    active, pace = 0, -(-_TURNS // (width // (2 * n)))
    for start in range((lengths[members[0]] - 1) // TILE * TILE, -1, -TILE):
        stop = start + TILE if start + TILE < lengths[members[0]] else lengths[members[0]]
        for t in range(stop - 1, start - 1, -1):
            slot = (t - start) * width
            # Each sequence's filtered and predicted rows take turns at being prefetched.
            turn = members[t // 2 % count]
            ahead = pointer(arrays[t & 1], (turn * steps + t - 2 * _TURNS) * size)
            later = pointer(ratios, slot + width)
            multiply_pack(later, stride, panels, spans, pulled, size, width, ahead, pace)
            while active < count and lengths[members[active]] > t:
                for j in range(0, width, n):
                    store(pulled, active * width + j, weights[members[active]])
                active += 1
            for r in range(active):
                row, own = (members[r] * steps + t) * size, r * stride + slot
                for j in range(0, width, n):
                    at = row + j
                    prefetch(filtered, at - _STEPS_AHEAD * size)
                    prefetch(predicted, at - _STEPS_AHEAD * size)
                    prefetch(masses, at - _STEPS_AHEAD * size)
                    probs = load_first(filtered, at, size - j, 0.0)
                    mass = probs * load(pulled, r * width + j)
                    if sourced:
                        mass += load_first(masses, at, size - j, 0.0)
                    mass = select(abs(mass) < negligible(panels), 0.0, mass)
                    inverse = reciprocal(load_first(predicted, at, size - j, 0.0))
                    store(ratios, own + j, mass * inverse)
                    store(beliefs, own + j, probs)
                    put(masses, at, row + size, mass)

        for r in range(active):
            b, ratio = members[r], pointer(ratios, r * stride)
            if paired:
                moves = (stop if stop < lengths[b] else lengths[b] - 1) - start
                total, belief = pointer(counts, r * apart), pointer(beliefs, r * stride)
                add_pair_counts(total, belief, pointer(ratio, width), moves, onward, width)
            correction = one(panels)
            if not sourced:  # Mass is conserved, so rounding errors need not pile up across tiles.
                found = splat(panels, 0.0)
                for j in range(0, width, n):
                    found += load_first(masses, (b * steps + start) * size + j, size - j, 0.0)
                correction = weights[b] / sum_lanes(found) if sum_lanes(found) else correction
            for j in range(0, width, n):
                store(ratio, TILE * width + j, load(ratio, j) * correction)
