"""Operations on runs of vectors. Offsets and counts are in numbers, not vectors."""

from typing import Any

from torchssm.kernels.cpu.compact import helper, inline
from torchssm.kernels.cpu.hmm_lanes.intrinsics import combine_rows, read_square, write_square
from torchssm.kernels.cpu.simd import lanes, load, maximum, pointer, store

Pointer = Any


@helper
def multiply(x: Pointer, step: int, rows: Pointer, terms: int, size: int, out: Pointer) -> None:
    """Call `combine_rows`, whose many loops are then compiled only once."""
    combine_rows(x, step, rows, terms, size, out)


@inline
def peak_of(values: Pointer, count: int) -> Any:
    peak = load(values, 0)
    for k in range(lanes(values), count, lanes(values)):
        peak = maximum(load(values, k), peak)
    return peak


@helper
def center(values: Pointer, count: int) -> Any:
    """Subtract each lane's peak, and return it."""
    peak = peak_of(values, count)
    for k in range(0, count, lanes(values)):
        store(values, k, load(values, k) - peak)
    return peak


@inline
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for k in range(0, count, lanes(source)):
        store(target, k, load(source, k))


@helper
def read(source: Pointer, table: Pointer, begin: int, end: int, out: Pointer) -> None:
    """Transpose entries `begin` to `end`, rounded up, by a table of starts and then counts."""
    width = lanes(out)
    for at in range(begin, end, width):
        read_square(source, table, pointer(table, width), at, pointer(out, (at - begin) * width))


@helper
def write(
    target: Pointer, starts: Pointer, stops: Pointer, begin: int, end: int, source: Pointer
) -> None:
    width = lanes(source)
    for at in range(begin, end, width):
        write_square(target, starts, stops, at, pointer(source, (at - begin) * width), begin - end)
