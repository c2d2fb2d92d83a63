"""Building blocks over rows of states.

Operands have rows of `size` states. Scratch rows are padded with zeros to `width`, a whole number
of vectors, and scratch matrices have `width` such rows.
"""

from math import inf
from typing import Any

from torchssm.kernels.cpu.compact import helper, inline
from torchssm.kernels.cpu.numerics import exp, negligible
from torchssm.kernels.cpu.simd import (
    fma,
    lanes,
    load,
    load_first,
    max_lanes,
    maximum,
    pointer,
    select,
    splat,
    store,
    store_first,
)

Array = Any  # A C-contiguous NumPy array.
Pointer = Any
Vector = Any

TILE = 32  # Steps whose scratch rows stay in the first-level cache together.


@inline
def put(target: Pointer, index: int, end: int, value: Vector) -> None:
    """Store a vector short of `end`. Rows written in rising order overwrite each other's excess."""
    if index + lanes(target) <= end:
        store(target, index, value)
    else:
        store_first(target, index, end - index, value)


@inline
def add_to(target: Pointer, index: int, count: int, value: Vector) -> None:
    put(target, index, index + count, load_first(target, index, count, 0.0) + value)


@inline
def reciprocal(predicted: Vector) -> Vector:
    """Return 1 / predicted, and 0 for states so unlikely that the filter dropped them."""
    return select(predicted + predicted < negligible(predicted), 0.0, 1.0 / predicted)


@inline
def matrices_of(array: Array, sequence: int) -> tuple[Pointer, int]:
    """Return a sequence's first matrix in a (slots, 1|T-1, K, K) array, and the stride in time."""
    slots, steps, size, _ = array.shape
    slot = sequence % slots if slots else 0
    return pointer(array, slot * steps * size * size), size * size if steps > 1 else 0


@inline
def peak_of(source: Pointer, count: int) -> float:
    """Return the largest of `count` elements, passing over NaN."""
    peaks = splat(source, -inf)
    for index in range(0, count, lanes(source)):
        peaks = maximum(load_first(source, index, count - index, -inf), peaks)
    return max_lanes(peaks)


@helper
def clear(target: Pointer, start: int, stop: int) -> None:
    for index in range(start, stop, lanes(target)):
        put(target, index, stop, splat(target, 0.0))


@helper
def exponentiate(source: Pointer, matrix: Pointer, size: int, width: int) -> float:
    """Fill `matrix` with exp(source - peak) and return the peak.

    Padding columns hold 1, so that they never look like a state that is hard to reach.
    """
    peak = peak_of(source, size * size)
    for i in range(size):
        for j in range(0, width, lanes(source)):
            row = load_first(source, i * size + j, size - j, peak)
            store(matrix, i * width + j, exp(row - peak))
    return peak


@helper
def transpose(matrix: Pointer, out: Pointer, size: int, width: int) -> None:
    for start in range(0, size, 8):  # Eight rows stay in the cache whatever their distance.
        for j in range(size):
            for i in range(start, start + 8 if start + 8 < size else size):
                out[j * width + i] = matrix[i * width + j]


@inline
def multiply(row: Pointer, matrix: Pointer, out: Pointer, size: int, width: int, step: int) -> None:
    """Set `out` to row @ matrix, for the given step of a recursion."""
    blocked = width - width % (4 * lanes(row))
    if blocked:
        _multiply_blocks(row, matrix, out, size, width, blocked, step)
    for j in range(blocked, width, lanes(row)):
        # Four sums, because each addition waits for the one before it.
        a = load(matrix, j) * row[0]
        b = load(matrix, j + width) * row[1]
        c = load(matrix, j + 2 * width) * row[2]
        d = load(matrix, j + 3 * width) * row[3]
        i = 4
        while i < size and i < width:
            at = i * width + j
            a = fma(load(matrix, at), row[i], a)
            b = fma(load(matrix, at + width), row[i + 1], b)
            c = fma(load(matrix, at + 2 * width), row[i + 2], c)
            d = fma(load(matrix, at + 3 * width), row[i + 3], d)
            i += 4
        store(out, j, (a + b) + (c + d))


@helper
def _multiply_blocks(
    row: Pointer, matrix: Pointer, out: Pointer, size: int, width: int, blocked: int, step: int
) -> None:
    n = lanes(row)
    for block in range(0, blocked, 4 * n):
        # Odd steps go backwards, starting on the columns that are still in the cache.
        j = blocked - 4 * n - block if step & 1 else block
        a = b = c = d = e = f = g = h = splat(row, 0.0)
        for i in range(0, size, 2):
            even, odd = pointer(matrix, i * width + j), pointer(matrix, (i + 1) * width + j)
            x, y = row[i], row[i + 1]
            a, b = fma(load(even, 0), x, a), fma(load(even, n), x, b)
            c, d = fma(load(even, 2 * n), x, c), fma(load(even, 3 * n), x, d)
            e, f = fma(load(odd, 0), y, e), fma(load(odd, n), y, f)
            g, h = fma(load(odd, 2 * n), y, g), fma(load(odd, 3 * n), y, h)
        store(out, j, a + e)
        store(out, j + n, b + f)
        store(out, j + 2 * n, c + g)
        store(out, j + 3 * n, d + h)


@helper
def add_outer_products(
    total: Pointer, left: Pointer, right: Pointer, steps: int, size: int, width: int
) -> None:
    """Add left.T @ right, both of `steps` rows, in register blocks of four rows by two vectors."""
    n = lanes(total)
    for j in range(0, width, 2 * n):
        second = n if j + n < width else 0
        for i in range(0, size, 4):
            a = b = c = d = e = f = g = h = splat(total, 0.0)
            for t in range(steps):
                x, y = load(right, t * width + j), load(right, t * width + j + second)
                row = pointer(left, t * width + i)
                a, e = fma(x, row[0], a), fma(y, row[0], e)
                b, f = fma(x, row[1], b), fma(y, row[1], f)
                c, g = fma(x, row[2], c), fma(y, row[2], g)
                d, h = fma(x, row[3], d), fma(y, row[3], h)
            _add_column(pointer(total, i * width + j), width, a, b, c, d)
            if second:
                _add_column(pointer(total, i * width + j + n), width, e, f, g, h)


@inline
def _add_column(total: Pointer, width: int, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    store(total, 0, load(total, 0) + a)
    store(total, width, load(total, width) + b)
    store(total, 2 * width, load(total, 2 * width) + c)
    store(total, 3 * width, load(total, 3 * width) + d)


@helper
def drain_counts(counts: Pointer, matrix: Pointer, pairs: Pointer, size: int, width: int) -> None:
    """Add counts * matrix to `pairs`, and reset the counts."""
    for i in range(size):
        for j in range(0, width, lanes(counts)):
            at = i * width + j
            add_to(pairs, i * size + j, size - j, load(counts, at) * load(matrix, at))
            store(counts, at, 0.0)
