"""The scaled backward recursion: smoothing, and the adjoint of the filter."""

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

_PREFETCH_DISTANCE = 128


@kernel
def pull_back_scaled(
    first: int,
    last: int,
    scratch: Array,
    log_transition: Array,
    lengths: Array,
    filtered: Array,
    predicted: Array,
    skipped: Array,
    weights: Array,
    sourced: bool,
    masses: Array,
    pairs: Array,
) -> None:
    """Carry mass from the last step to the first along the posterior's reverse transitions.

    A sequence starts with its weight times its last filtered row. If `sourced`, `masses` comes
    holding what to add at each step. The flow between states is added to `pairs`, unless empty.
    """
    batch, steps, size = filtered.shape
    groups, _, width = scratch.shape
    for group in range(first, last):
        matrix = pointer(scratch, (group, 0, 0))
        transposed, counts = pointer(matrix, width * width), pointer(matrix, 2 * width * width)
        loaded = -1
        for b in range(group, batch, groups):
            at, length = b * steps * size, lengths[b]
            mass = pointer(masses, at)
            clear(mass, 0 if skipped[b] and not sourced else length * size, steps * size)
            if skipped[b]:
                continue
            transitions, flows = matrices_of(log_transition, b), matrices_of(pairs, b)
            if not transitions[1] and loaded != b % log_transition.shape[0]:
                loaded = b % log_transition.shape[0]
                exponentiate(transitions[0], matrix, size, width)
                transpose(matrix, transposed, size, width)
            rows = pointer(filtered, at), pointer(predicted, at), mass
            job = rows, transitions, flows, length, weights[b], sourced, pairs.size > 0
            stepwise = transitions[1] + flows[1] > 0
            # With a constant width and flag, LLVM removes the inner loops and branches.
            if width == lanes(matrix) and not stepwise:
                _sweep(job, matrix, size, lanes(matrix), stepwise)
            else:
                _sweep(job, matrix, size, width, stepwise)
            if pairs.size > 0 and length > 1 and not stepwise:
                drain_counts(counts, matrix, flows[0], size, width)


@inline
def _sweep(job: tuple, matrix: Pointer, size: int, width: int, stepwise: bool) -> None:
    """Pull one sequence back. Unless `stepwise`, flows are summed by a product for each tile."""
    rows, (transitions, stride), (flows, flow_stride), length, weight, sourced, paired = job
    filtered, predicted, masses = rows
    transposed, counts = pointer(matrix, width * width), pointer(matrix, 2 * width * width)
    pulled = pointer(matrix, 3 * width * width)
    beliefs = pointer(pulled, width)
    tile, ratios = pointer(beliefs, TILE * width), pointer(beliefs, 2 * TILE * width)
    for j in range(0, width, lanes(matrix)):
        store(pulled, j, weight)

    correction, ahead = one(matrix), size + _PREFETCH_DISTANCE
    for stop in range(length, 0, -TILE):
        start = stop - TILE if stop > TILE else 0
        for j in range(0, width, lanes(matrix)):
            store(ratios, (stop - start) * width + j, load(ratios, j) * correction)
        for t in range(stop - 1, start - 1, -1):
            slot = (t - start) * width
            if t < length - 1:
                ratio = pointer(ratios, slot + width)
                if stepwise:
                    if stride:
                        exponentiate(pointer(transitions, t * stride), matrix, size, width)
                    belief, flow = pointer(filtered, t * size), pointer(flows, t * flow_stride)
                    _pull_by_rows(matrix, belief, ratio, pulled, flow, paired, size, width)
                else:
                    multiply(ratio, transposed, pulled, size, width, t)
            for j in range(0, width, lanes(matrix)):
                at = t * size + j
                # Rising within falling rows is a pattern that processors do not foresee.
                prefetch(filtered, at - ahead)
                prefetch(predicted, at - ahead)
                prefetch(masses, at)
                probs = load_first(filtered, at, size - j, 0.0)
                mass = probs * load(pulled, j)
                if sourced:
                    mass += load_first(masses, at, size - j, 0.0)
                # Mass that dwindles would otherwise linger as slow subnormal numbers.
                mass = select(abs(mass) < negligible(matrix), 0.0, mass)
                store(ratios, slot + j, mass * reciprocal(load_first(predicted, at, size - j, 0.0)))
                store(beliefs, slot + j, probs)
                store(tile, slot + j, mass)

        for t in range(start, stop):
            for j in range(0, width, lanes(matrix)):
                put(masses, t * size + j, stop * size, load(tile, (t - start) * width + j))
        if paired and not stepwise:
            moves = stop - start - (stop == length)
            add_outer_products(counts, beliefs, pointer(ratios, width), moves, size, width)
        if not sourced:  # Mass is conserved, so rounding errors need not pile up across tiles.
            sums = splat(matrix, 0.0)
            for j in range(0, width, lanes(matrix)):
                sums += load(tile, j)
            total = sum_lanes(sums)
            correction = weight / total if total else one(matrix)


@helper
def _pull_by_rows(
    matrix: Pointer,
    belief: Pointer,
    ratio: Pointer,
    pulled: Pointer,
    flow: Pointer,
    paired: bool,
    size: int,
    width: int,
) -> None:
    """Set `pulled` to matrix @ ratio without a transpose and, if `paired`, add to `flow`."""
    for i in range(size):
        sums = splat(matrix, 0.0)
        for j in range(0, width, lanes(matrix)):
            share = load(matrix, i * width + j) * load(ratio, j)
            sums += share
            if paired:
                add_to(flow, i * size + j, size - j, share * belief[i])
        pulled[i] = sum_lanes(sums)
