"""Matrix products for a pack of sequences, which share each load of the matrix.

A panel is two vectors' worth of a matrix's columns. Its span is the range of rows outside which
it holds only zeros, so a banded matrix costs in proportion to its band.
"""

from torchssm.kernels.cpu.compact import helper, inline
from torchssm.kernels.cpu.hmm.rows import Pointer, Vector
from torchssm.kernels.cpu.simd import (
    any_lane,
    fma,
    lanes,
    load,
    load_first,
    pointer,
    prefetch,
    splat,
    store,
)

PACK = 4  # Four rows by two vectors keep the multipliers busy, and fit in 16 registers.


@helper
def find_spans(matrix: Pointer, spans: Pointer, size: int, width: int, absent: float) -> None:
    """Write each panel's first and last + 1 row that holds anything but `absent`."""
    n = lanes(matrix)
    for j in range(0, width, 2 * n):
        start, stop = 0, 0
        for i in range(size):
            left = load_first(matrix, i * width + j, size - j, absent)
            right = load_first(matrix, i * width + j + n, size - j - n, absent)
            if any_lane((left != absent) | (right != absent)):
                start, stop = start if stop else i, i + 1
        spans[j // n], spans[j // n + 1] = start, stop


@helper
def cut_panels(matrix: Pointer, panels: Pointer, spans: Pointer, size: int, width: int) -> None:
    """Copy a matrix so that each panel is contiguous, and find the spans."""
    n = lanes(matrix)
    find_spans(matrix, spans, size, width, 0.0)
    for j in range(0, width, 2 * n):
        breadth = 2 * n if j + n < width else n
        for i in range(size):
            for k in range(0, breadth, n):
                store(panels, j * size + i * breadth + k, load(matrix, i * width + j + k))


@helper
def multiply_pack(
    rows: Pointer,
    stride: int,
    panels: Pointer,
    spans: Pointer,
    out: Pointer,
    size: int,
    width: int,
    ahead: Pointer,
    pace: int,
) -> None:
    """Set the `PACK` rows of `out` to `rows`, which lie `stride` apart, times the matrix.

    Meanwhile, prefetch from `ahead`, `pace` elements for each row of a panel. The memory is idle
    during a product, whereas a burst of requests between two products would have to wait.
    """
    n = lanes(rows)
    for j in range(0, width, 2 * n):
        start, stop = spans[j // n], spans[j // n + 1]
        left, target = pointer(rows, start), pointer(out, j)
        if j + n < width:
            right = pointer(panels, j * size + start * 2 * n)
            _two_columns(
                left, stride, 1, right, 2 * n, stop - start, target, width, False, ahead, pace
            )
            ahead = pointer(ahead, pace * (stop - start))
        else:
            right = pointer(panels, j * size + start * n)
            _one_column(left, stride, 1, right, n, stop - start, target, width, False)


@helper
def add_pair_counts(
    total: Pointer, left: Pointer, right: Pointer, steps: int, spans: Pointer, width: int
) -> None:
    """Add left.T @ right, both of `steps` rows, within the spans."""
    n = lanes(total)
    for j in range(0, width, 2 * n):
        for i in range(spans[j // n] // PACK * PACK, spans[j // n + 1], PACK):
            rows, columns = pointer(left, i), pointer(right, j)
            target = pointer(total, i * width + j)
            if j + n < width:
                _two_columns(rows, 1, width, columns, width, steps, target, width, True, target, 0)
            else:
                _one_column(rows, 1, width, columns, width, steps, target, width, True)


@inline
def _two_columns(
    left: Pointer,
    apart: int,
    left_step: int,
    right: Pointer,
    right_step: int,
    count: int,
    out: Pointer,
    width: int,
    adding: bool,
    ahead: Pointer,
    pace: int,
) -> None:
    """Sum `count` outer products of four numbers, `apart` from each other, and two vectors."""
    a = b = c = d = e = f = g = h = splat(out, 0.0)
    for _ in range(count):
        if not adding:
            prefetch(ahead, 0)
            ahead = pointer(ahead, pace)
        x, y = load(right, 0), load(right, lanes(out))
        a, e = fma(x, left[0], a), fma(y, left[0], e)
        b, f = fma(x, left[apart], b), fma(y, left[apart], f)
        c, g = fma(x, left[2 * apart], c), fma(y, left[2 * apart], g)
        d, h = fma(x, left[3 * apart], d), fma(y, left[3 * apart], h)
        left, right = pointer(left, left_step), pointer(right, right_step)
    _write_column(out, width, adding, a, b, c, d)
    _write_column(pointer(out, lanes(out)), width, adding, e, f, g, h)


@inline
def _one_column(
    left: Pointer,
    apart: int,
    left_step: int,
    right: Pointer,
    right_step: int,
    count: int,
    out: Pointer,
    width: int,
    adding: bool,
) -> None:
    a = b = c = d = splat(out, 0.0)
    for _ in range(count):
        x = load(right, 0)
        a, b = fma(x, left[0], a), fma(x, left[apart], b)
        c, d = fma(x, left[2 * apart], c), fma(x, left[3 * apart], d)
        left, right = pointer(left, left_step), pointer(right, right_step)
    _write_column(out, width, adding, a, b, c, d)


@inline
def _write_column(
    out: Pointer, width: int, adding: bool, a: Vector, b: Vector, c: Vector, d: Vector
) -> None:
    if adding:
        a, b = a + load(out, 0), b + load(out, width)
        c, d = c + load(out, 2 * width), d + load(out, 3 * width)
    store(out, 0, a)
    store(out, width, b)
    store(out, 2 * width, c)
    store(out, 3 * width, d)
