"""The scaled forward and backward recursions over a block of windows, one in each lane.

Scratch memory holds vectors, and a row is one vector for each state. With `A` the shifted matrix
and `q[t]` the emissions divided by the sum of `u[t-1]`:

    u[t] = (u[t-1] A) q[t]      b[t-1] = A (q[t] b[t])      marginals[t] = u[t] b[t]

The sweeps are long because their stages share the vectors that they keep in registers.
"""

from math import inf, log, nan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchssm.kernels.cpu.compact import helper, kernel
from torchssm.kernels.cpu.hmm_lanes.intrinsics import accumulate, exponent, mantissa
from torchssm.kernels.cpu.hmm_lanes.rows import (
    Pointer,
    center,
    copy,
    multiply,
    peak_of,
    read,
    write,
)
from torchssm.kernels.cpu.numerics import exp, flush_subnormals, least_safe, negligible, rounding
from torchssm.kernels.cpu.simd import (
    any_lane,
    fma,
    lane,
    lanes,
    load,
    minimum,
    pointer,
    prefetch,
    select,
    splat,
    store,
)

TILE = 16  # Steps transposed at a time. Whatever K is, they make whole squares of vectors.
SEAMS = 4  # Rows that follow a window's pair sums: u and b before its core, then at its end.
_AHEAD = 4  # Steps by which the backward sweep prefetches.
_LN2 = log(2)


def scratch_rows(size: int, span: int) -> int:
    """Return how many rows `sweep_windows` needs for each thread."""
    return 2 * span + 3 * size + 3 * TILE + SEAMS + 8


@kernel
def sweep_windows(
    first: int,
    last: int,
    scratch: NDArray,
    log_initial: NDArray,
    log_transition: NDArray,
    log_emission: NDArray,
    lengths: NDArray,
    owners: NDArray,
    starts: NDArray,
    overlap: int,
    span: int,
    scores: NDArray,
    records: NDArray,
    probs: NDArray,
) -> None:
    """Fill each window's score, NaN if in doubt, its record and, unless empty, its marginals.

    Window n covers `span` steps of sequence `owners[n]` from `starts[n]`. It answers for its core:
    all but `overlap` steps at each end that is not an end of the sequence. The function is long
    because it lays out the memory that the sweeps share.
    """
    _, steps, size = log_emission.shape
    width, windows = lanes(scratch), len(owners)
    row, square = size * width, size * size
    table, sums = np.empty(10 * width, np.int64), np.empty(width)
    emitted, moved, begun = pointer(table, 0), pointer(table, 3 * width), pointer(table, 5 * width)
    recorded, written = pointer(table, 7 * width), pointer(table, 2 * width)
    flushed = flush_subnormals(True)  # They are far below what the sweeps drop anyway.
    for group in range(first, last):
        bounds = pointer(scratch, (group, 0, 0))
        matrix = pointer(bounds, 3 * row)
        pairs = pointer(matrix, 2 * size * row)  # The transposed matrix lies between.
        seams = pointer(pairs, size * row)
        carried = pointer(seams, SEAMS * row)
        tile = pointer(carried, 2 * row)
        states = pointer(tile, (TILE + 1) * row)
        weights = pointer(states, span * row)
        for block in range(group * width, windows, len(scratch) * width):
            longest = 0
            for i in range(width):
                n = min(block + i, windows - 1)
                b, start, used = owners[n], starts[n], block + i < windows
                count = min(lengths[b] - start, span) * used
                final = start + span >= lengths[b]
                low, high = overlap * (start > 0), count - overlap * (used and not final)
                bounds[i], bounds[width + i], bounds[2 * width + i] = low, high, count
                emitted[i], emitted[width + i] = (b * steps + start) * size, count * size
                moved[i], moved[width + i] = b * square * (len(log_transition) > 1), square
                begun[i], begun[width + i] = b * size * (len(log_initial) > 1), size * (start == 0)
                recorded[i], recorded[width + i] = n * records.shape[1], records.shape[1] * used
                longest = max(longest, count)
                if final and used and probs.size:
                    padding = pointer(probs, (b * steps + lengths[b]) * size)
                    for k in range((steps - lengths[b]) * size):
                        padding[k] = 0
            read(pointer(log_transition, 0), moved, 0, square, matrix)
            read(pointer(log_initial, 0), begun, 0, size, tile)
            shift = center(matrix, size * row)
            for k in range(0, size * row, width):
                store(matrix, k, exp(load(matrix, k)))
                store(pairs, k, 0.0)
            memory = bounds, matrix, pairs, seams, carried, tile, states, weights
            sizes = size, longest, overlap, span - overlap
            inputs = pointer(log_emission, 0), emitted, pointer(sums, 0)
            used_lanes = load(bounds, 2 * width) > 0
            for attempt in range(1 if overlap else 2):  # The bound cannot cross a seam.
                rest = _forward(inputs, memory, sizes, attempt > 0)
                if not any_lane(used_lanes & ~(rest[0] > 0)):
                    break
            for i in range(min(width, windows - block)):
                moves = np.float64(bounds[width + i] - max(bounds[i], 1))
                scores[block + i] = sums[i] + log(np.float64(lane(rest[0], i)))
                scores[block + i] += _LN2 * lane(rest[1], i) + moves * lane(shift, i)
            if probs.size and any_lane(rest[0] > 0):
                _backward(pointer(probs, 0), emitted, written, memory, sizes)
            write(
                pointer(records, 0), recorded, pointer(recorded, width), 0, records.shape[1], pairs
            )
    flush_subnormals(flushed)
    table[0] = sums[0] > 0  # Pointers do not keep these two arrays alive.


@helper
def _forward(inputs: Any, memory: Any, sizes: Any, bounded: bool) -> Any:
    """Store u and q, sum the cores' emission peaks, and return the rest of the scores.

    That is a mantissa, NaN where underflow could matter, and an exponent. A lane is accepted if no
    prediction comes near underflow or, when `bounded`, if a running upper bound on the mass that
    was dropped stays below rounding.
    """
    source, table, sums = inputs
    bounds, matrix, _, seams, reached, tile, states, weights = memory
    size, longest, head, tail = sizes
    width = lanes(matrix)
    row = size * width
    low, high, count = load(bounds, 0), load(bounds, width), load(bounds, 2 * width)
    safe = least_safe(matrix, size)
    scale, product, power = splat(low, 1), splat(low, 1), splat(low, 0)
    check = splat(low, 0)
    for k in range(0, size * row, width):
        check += load(matrix, k)
    sound = dense = (check > 0) & (count > 0)
    contained = sound & (splat(low, bounded) > 0)
    lost, spread = pointer(tile, row), pointer(tile, 2 * row)
    for i in range(width):
        sums[i] = 0.0
    for begin in range(0, longest, TILE):
        end = min(begin + TILE, longest)
        read(source, table, begin * size, end * size, pointer(weights, begin * row))
        if begin == 0:  # The initial potentials join in log space, where none is too small.
            accumulate(sums, select(low > 0, 0.0, center(weights, row)))
            for k in range(0, row, width):
                store(weights, k, load(weights, k) + load(tile, k))
                store(reached, k, 1.0)
                store(states, k - row, 0.0)
                store(lost, k, 0.0)
        for t in range(begin, end):
            weight = pointer(weights, t * row)
            peak = peak_of(weight, row)
            accumulate(sums, select((low <= t) & (high > t), peak, 0.0))
            for k in range(0, row, width):
                store(weight, k, exp(load(weight, k) - peak))
        for t in range(begin, end):
            weight, state = pointer(weights, t * row), pointer(states, t * row)
            if t:
                multiply(pointer(state, -row), width, matrix, size, size, reached)
            loss = splat(low, 0)
            if bounded:
                multiply(lost, width, matrix, size, size, spread)
                for k in range(0, row, width):
                    # A step can lose two units in the prediction and three in weighing it.
                    bound = fma(load(spread, k) + 2.0, load(weight, k) * scale, 3.0)
                    store(lost, k, bound)
                    loss += bound
            # Past a window's end, everything is dropped and the total is 1.
            ended = count <= t
            floor = select(ended, inf, splat(low, negligible(low)))
            total, lowest = select(ended, 1.0, splat(low, 0)), splat(low, inf)
            for k in range(0, row, width):
                prior, scaled = load(reached, k), load(weight, k) * scale
                joint = prior * scaled
                dropped = minimum(prior, joint) < floor
                joint = select(dropped, 0.0, joint)
                store(state, k, joint)
                store(weight, k, select(dropped, 0.0, scaled))
                total += joint
                lowest = minimum(prior, lowest)
            dense &= ended | (lowest >= safe)
            contained &= ended | (loss * negligible(low) <= total * rounding(low))
            sound &= (total >= safe) & (dense | contained)
            scale = select(ended, scale, 1.0 / total)
            product *= select((low <= t) & (high > t), total, 1.0)
            power += exponent(product)
            product = mantissa(product)
        # A block that will be run again with the bound need not finish.
        if not any_lane(sound) or (not (bounded or head) and any_lane(~sound & (count > 0))):
            break
    store(reached, row, scale)
    if head and tail <= longest:
        copy(pointer(states, (tail - 1) * row), pointer(seams, 2 * row), row)
    if head and head <= longest:
        copy(pointer(states, (head - 1) * row), seams, row)
    return select(sound, product, nan), power


@helper
def _backward(target: Pointer, table: Pointer, stops: Pointer, memory: Any, sizes: Any) -> None:
    """Write the cores' marginals to `target`, and sum the pairs that end in them."""
    bounds, matrix, pairs, seams, pulled, tile, states, weights = memory
    size, longest, head, tail = sizes
    width = lanes(matrix)
    row = size * width
    low, high, count = load(bounds, 0), load(bounds, width), load(bounds, 2 * width)
    at_end, scale = load(pulled, row), splat(low, 1)
    partial, reverse = pointer(pulled, row), pointer(matrix, size * row)
    for i in range(size):
        for j in range(size):
            store(reverse, j * row + i * width, load(matrix, i * row + j * width))
    for begin in range((longest - 1) // TILE * TILE, -1, -TILE):
        end = min(begin + TILE, longest)
        for t in range(end - 1, begin - 1, -1):
            weight, state = pointer(weights, t * row), pointer(states, t * row)
            ending, total = count <= t + 1, splat(low, 0)
            for k in range(0, row, width):
                future = select(ending, at_end, load(pulled, k) * scale)
                marginal = load(state, k) * future
                store(tile, (t - begin) * row + k, marginal)
                store(weight, k, load(weight, k) * future)
                total += marginal
                prefetch(state, k - _AHEAD * row)
                prefetch(weight, k - _AHEAD * row)
            if t + 1 == head or t + 1 == tail:
                for k in range(0, row, width):
                    store(seams, (1 if t + 1 == head else 3) * row + k, load(pulled, k) * scale)
            scale = 1.0 / total  # It would be 1, but for rounding that must not build up.
            multiply(weight, width, reverse, size, size, pulled)
            outside = (low > t) | (high <= t)
            if any_lane(outside):
                for k in range(0, row, width):
                    store(weight, k, select(outside, 0.0, load(weight, k)))
        for i in range(width):  # An overlap is a whole number of tiles.
            stops[i] = int(bounds[width + i]) * size * (begin >= bounds[i])
        write(target, table, stops, begin * size, end * size, tile)
        for i in range(size):
            before = pointer(states, (begin - 1) * row + i * width)
            multiply(before, row, pointer(weights, begin * row), end - begin, size, partial)
            for k in range(0, row, width):
                at = i * row + k
                store(pairs, at, fma(load(partial, k), load(matrix, at), load(pairs, at)))
