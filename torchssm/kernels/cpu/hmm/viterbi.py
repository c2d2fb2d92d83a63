"""The best path."""

from math import inf, nan

from torchssm.kernels.cpu.compact import helper, inline, kernel
from torchssm.kernels.cpu.hmm.panels import find_spans
from torchssm.kernels.cpu.hmm.rows import Array, Pointer, Vector, matrices_of, peak_of, transpose
from torchssm.kernels.cpu.simd import (
    all_lanes,
    lanes,
    load,
    load_first,
    max_lanes,
    maximum,
    min_lanes,
    pointer,
    prefetch,
    select,
    splat,
    store,
)


@kernel
def best_paths(
    first: int,
    last: int,
    scratch: Array,
    spans: Array,
    log_initial: Array,
    log_transition: Array,
    log_emission: Array,
    lengths: Array,
    trellis: Array,
    states: Array,
    scores: Array,
) -> None:
    """Fill `scores`, and `states` where a path exists. Ties go to the lowest state.

    `trellis` has room for one sequence and a vector to spare for each group. Only maxima are kept
    on the way forward: the way back finds the one choice in each step that it needs.
    """
    batch, steps, size = log_emission.shape
    groups, _, width = scratch.shape
    zero, wide = log_emission.dtype.type(0), size > lanes(scratch)
    for group in range(first, last):
        matrix, best = pointer(scratch, (group, 0, 0)), pointer(trellis, (group, 0))
        columns, reached = pointer(matrix, width * width), pointer(matrix, 2 * width * width)
        labels, span = pointer(reached, width), pointer(spans, (group, 0))
        for j in range(width):
            labels[j] = j
        loaded, sound = -1, True
        for b in range(group, batch, groups):
            initial = pointer(log_initial, b % log_initial.shape[0] * size)
            transitions, stride = matrices_of(log_transition, b)
            emissions, length = pointer(log_emission, b * steps * size), lengths[b]
            valid, peak = True, zero
            for t in range(length):
                if t > 0 and (stride > 0 or loaded != b % len(log_transition)):
                    loaded = b % len(log_transition)
                    sound = _pad(pointer(transitions, (t - 1) * stride), matrix, size, width)
                    if wide and not stride:
                        find_spans(matrix, span, size, width, -inf)
                        transpose(matrix, columns, size, width)
                valid &= sound or t == 0
                if t > 0 and wide and not stride:
                    _best_origins(pointer(best, (t - 1) * size), matrix, span, reached, width)
                # An outlier's huge potentials would round away whatever they were added to.
                shift = peak_of(pointer(emissions, t * size), size)
                shift = shift if shift > -inf else zero
                peaks = splat(best, -inf)
                for j in range(0, width, lanes(best)):
                    prefetch(emissions, (t + 3) * size + j)
                    if t > 0 and wide and not stride:
                        score = load(reached, j) - peak
                    elif t:
                        before = pointer(best, (t - 1) * size)
                        score = _best_origin(before, pointer(matrix, j), size, width) - peak
                    else:
                        score = load_first(initial, j, size - j, 0.0)
                    score += load_first(emissions, t * size + j, size - j, -inf) - shift
                    valid &= all_lanes(score < inf)
                    store(best, t * size + j, score)
                    peaks = maximum(score, peaks)
                # Subtracting the peak keeps float32 scores fine enough in long sequences.
                highest = max_lanes(peaks)
                peak = highest if highest > -inf else peak
            if not valid or highest == -inf:
                scores[b] = -inf if valid else nan
                continue

            total, state = 0.0, -1
            for t in range(length - 1, -1, -1):
                column = pointer(transitions, t * stride + state)
                row = pointer(best, t * size)
                if wide and state >= 0 and not stride:
                    choice = _first_best(row, pointer(columns, state * width), labels, size)
                else:
                    top, choice = log_emission.dtype.type(-inf), 0
                    for i in range(size):
                        candidate = row[i] + column[i * size] if state >= 0 else row[i]
                        choice = i if candidate > top else choice
                        top = candidate if candidate > top else top
                if state >= 0:
                    total += column[choice * size]
                total += emissions[t * size + choice]
                states[b, t] = state = choice
            scores[b] = total + initial[state]


@helper
def _pad(source: Pointer, matrix: Pointer, size: int, width: int) -> bool:
    """Copy a matrix into padded rows, and return whether it is free of NaN and +inf."""
    valid = True
    for i in range(size):
        for j in range(0, width, lanes(source)):
            row = load_first(source, i * size + j, size - j, -inf)
            valid &= all_lanes(row < inf)
            store(matrix, i * width + j, row)
    return valid


@inline
def _best_origin(before: Pointer, columns: Pointer, size: int, width: int) -> Vector:
    a = b = c = d = splat(before, -inf)
    whole = size - size % 4
    for i in range(0, whole, 4):
        a = maximum(load(columns, i * width) + before[i], a)
        b = maximum(load(columns, (i + 1) * width) + before[i + 1], b)
        c = maximum(load(columns, (i + 2) * width) + before[i + 2], c)
        d = maximum(load(columns, (i + 3) * width) + before[i + 3], d)
    for i in range(whole, size):
        a = maximum(load(columns, i * width) + before[i], a)
    return maximum(maximum(a, b), maximum(c, d))


@helper
def _best_origins(
    before: Pointer, matrix: Pointer, spans: Pointer, out: Pointer, width: int
) -> None:
    """Do `_best_origin` for a whole row, a panel and four origins at a time."""
    n = lanes(out)
    for j in range(0, width, 2 * n):
        start, stop = spans[j // n], spans[j // n + 1]
        whole = stop - (stop - start) % 4
        if j + n == width:
            columns = pointer(matrix, start * width + j)
            store(out, j, _best_origin(pointer(before, start), columns, stop - start, width))
            break
        a = b = c = d = e = f = g = h = splat(out, -inf)
        for i in range(start, whole, 4):
            row = pointer(matrix, i * width + j)
            a, e = _improve(a, e, row, before[i])
            b, f = _improve(b, f, pointer(row, width), before[i + 1])
            c, g = _improve(c, g, pointer(row, 2 * width), before[i + 2])
            d, h = _improve(d, h, pointer(row, 3 * width), before[i + 3])
        for i in range(whole, stop):
            a, e = _improve(a, e, pointer(matrix, i * width + j), before[i])
        store(out, j, maximum(maximum(a, b), maximum(c, d)))
        store(out, j + n, maximum(maximum(e, f), maximum(g, h)))


@inline
def _improve(left: Vector, right: Vector, row: Pointer, score: float) -> tuple[Vector, Vector]:
    return maximum(left, load(row, 0) + score), maximum(right, load(row, lanes(row)) + score)


@inline
def _first_best(scores: Pointer, column: Pointer, labels: Pointer, size: int) -> int:
    """Return the lowest state with the highest sum of score and column."""
    tops, choices = splat(scores, -inf), splat(scores, 0.0)
    for j in range(0, size, lanes(scores)):
        candidates = load_first(scores, j, size - j, -inf) + load(column, j)
        choices = select(candidates > tops, load(labels, j), choices)
        tops = maximum(candidates, tops)
    return int(min_lanes(select(tops == max_lanes(tops), choices, inf)))
