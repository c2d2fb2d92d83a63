"""LLVM IR for arithmetic on matrices whose sizes are known when compiling.

A row is one vector. Small operations are written out in full, which lets LLVM keep their operands
in registers; large ones become loops.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from llvmlite import ir

from torchssm.kernels.cpu.kalman.layout import DOUBLE, INDEX, padded_size
from torchssm.kernels.cpu.numba_private import cgutils
from torchssm.kernels.cpu.simd import VECTOR_BYTES, call_llvm, shuffle

# The most row operations that are emitted in the caller, and that are emitted without a loop.
_INLINED, _UNROLLED = 16, 64


class Block(NamedTuple):
    """The address and sizes of a matrix with padded rows, and the builder that works on it."""

    builder: Any
    data: Any
    rows: int
    columns: int
    transposed: bool = False  # Only `element` reads a transposed block.

    @property
    def vector(self) -> Any:
        return ir.VectorType(DOUBLE, padded_size(self.columns))

    def address(self, row: Any, column: Any) -> Any:
        row, column = (INDEX(i) if isinstance(i, int) else i for i in (row, column))
        width = INDEX(padded_size(self.rows if self.transposed else self.columns))
        offset = self.builder.add(self.builder.mul(row, width), column)
        return self.builder.gep(self.data, [offset], inbounds=True)

    def element(self, row: Any, column: Any) -> Any:
        position = (column, row) if self.transposed else (row, column)
        return self.builder.load(self.address(*position), align=8)

    def _row_address(self, row: Any) -> Any:
        return self.builder.bitcast(self.address(row, 0), self.vector.as_pointer())

    def load(self, row: Any) -> Any:
        return self.builder.load(self._row_address(row), align=8)

    def store(self, row: Any, value: Any) -> None:
        self.builder.store(value, self._row_address(row), align=8)

    def splat(self, scalar: Any) -> Any:
        first = self.builder.insert_element(self.vector(None), scalar, INDEX(0))
        return shuffle(self.builder, first, first, [0] * self.vector.count)

    def pack(self, scalars: list[Any]) -> Any:
        row = self.vector(None)
        for column, scalar in enumerate(scalars):
            row = self.builder.insert_element(row, scalar, INDEX(column))
        return row

    def each_row(self) -> Iterator[Any]:
        return _count(self.builder, self.rows, self.rows * self.vector.count <= _UNROLLED)


def allocate(builder: Any, rows: int, columns: int) -> Block:
    """Return an uninitialised matrix on the stack."""
    builder.function.attributes.add("optsize")  # Unrolling its loops would only cost compilation.
    with builder.goto_entry_block():
        data = builder.alloca(ir.ArrayType(DOUBLE, rows * padded_size(columns)))
    data.align = 64
    return Block(builder, builder.bitcast(data, DOUBLE.as_pointer()), rows, columns)


def _count(builder: Any, stop: int, unrolled: bool) -> Iterator[Any]:
    if unrolled or stop <= 1:
        yield from map(INDEX, range(stop))
        return
    with cgutils.for_range(builder, INDEX(stop)) as loop:
        yield loop.index


def _dense_row(block: Block, data: Any, index: Any, row: Any) -> Any:
    """Return the address of a row of the matrix number `index`, in an array without padding."""
    builder = block.builder
    position = builder.add(builder.mul(index, INDEX(block.rows)), row)
    first = builder.gep(data, [builder.mul(position, INDEX(block.columns))])
    return builder.bitcast(first, ir.VectorType(DOUBLE, block.columns).as_pointer())


def read(out: Block, data: Any, index: Any) -> None:
    """Emit a copy from an array without padding."""
    order = [min(column, out.columns) for column in range(out.vector.count)]
    for row in out.each_row():
        value = out.builder.load(_dense_row(out, data, index, row), align=8)
        out.store(row, shuffle(out.builder, value, value.type(None), order))


def write(source: Block, data: Any, index: Any) -> None:
    """Emit a copy to an array without padding."""
    for row in source.each_row():
        padded = source.load(row)
        value = shuffle(source.builder, padded, padded, list(range(source.columns)))
        source.builder.store(value, _dense_row(source, data, index, row), align=8)


def map_rows(out: Block, build: Callable[..., Any], *operands: Any) -> None:
    """Emit `out = build(builder, *operands)` row by row. An operand may be a scalar."""
    for row in out.each_row():
        values = [x.load(row) if isinstance(x, Block) else out.splat(x) for x in operands]
        out.store(row, build(out.builder, *values))


def _share(emit: Callable[..., None], *blocks: Block) -> None:
    """Call a function whose body `emit` writes, once for these sizes: it saves compilation."""
    builder = blocks[0].builder
    name = "_".join(["torchssm", emit.__name__, *(str(int(x)) for b in blocks for x in b[2:])])
    kind = ir.FunctionType(ir.VoidType(), [block.data.type for block in blocks])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    if function.is_declaration:
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        function.attributes.add("optsize")
        for source in function.args[1:3]:  # Only the base of a product may also be its result.
            source.add_attribute("noalias")
        body = ir.IRBuilder(function.append_basic_block())
        emit(*(Block(body, x, *block[2:]) for x, block in zip(function.args, blocks, strict=True)))
        body.ret_void()
    builder.call(function, [block.data for block in blocks])


def multiply(out: Block, left: Block, right: Block, *base: Block) -> None:
    """Emit `out = base + left @ right`."""
    if out.rows * right.rows <= _INLINED:
        _multiply(out, left, right, *base)
    else:
        _share(_multiply, out, left, right, *base)


def _multiply(out: Block, left: Block, right: Block, base: Block | None = None) -> None:
    builder, width = out.builder, out.vector.count
    if out.rows * right.rows <= max(_INLINED, _UNROLLED // 2):
        for row in range(out.rows):
            out.store(row, _row_product(out, left, right, base, row))
        return
    height = max(1, min(out.rows, 8, VECTOR_BYTES // width))  # eight registers of sums
    for tile in _count(builder, out.rows // height, unrolled=False):
        top = builder.mul(tile, INDEX(height))
        _tile_product(out, left, right, base, [builder.add(top, INDEX(i)) for i in range(height)])
    if rest := out.rows % height:
        _tile_product(out, left, right, base, list(range(out.rows - rest, out.rows)))


def _row_product(out: Block, left: Block, right: Block, base: Block | None, row: int) -> Any:
    """Sum even and odd terms apart where there is one row: the chain of waits is half as long."""
    builder, zero = out.builder, out.vector([-0.0] * out.vector.count)
    sums = [base.load(row) if base else zero, zero]
    chains = 2 if out.rows == 1 and right.rows > 3 else 1
    for inner in range(right.rows):
        factors = out.splat(left.element(row, inner)), right.load(inner)
        sums[inner % chains] = call_llvm(builder, "fmuladd", *factors, sums[inner % chains])
    return builder.fadd(*sums)


def _tile_product(out: Block, left: Block, right: Block, base: Block | None, rows: Any) -> None:
    builder = out.builder
    sums = [cgutils.alloca_once(builder, out.vector) for _ in rows]
    for row, total in zip(rows, sums, strict=True):
        builder.store(base.load(row) if base else out.vector(None), total)
    for inner in _count(builder, right.rows, unrolled=False):
        vector = right.load(inner)
        for row, total in zip(rows, sums, strict=True):
            factor = out.splat(left.element(row, inner))
            builder.store(call_llvm(builder, "fmuladd", factor, vector, builder.load(total)), total)
    for row, total in zip(rows, sums, strict=True):
        out.store(row, builder.load(total))


def transpose(out: Block, matrix: Block) -> None:
    """Emit `out = matrix.T`."""
    if out.rows * out.columns <= _INLINED:
        _shuffle_tiles(out, matrix)
    else:
        _share(_shuffle_tiles, out, matrix)


def _shuffle_tiles(out: Block, matrix: Block) -> None:
    builder, quad = out.builder, ir.VectorType(DOUBLE, 4)

    def tile(block: Block, row: int, column: int) -> Any:
        return builder.bitcast(block.address(row, column), quad.as_pointer())

    for top in range(0, matrix.rows, 4):
        for first in range(0, matrix.columns, 4):
            rows = [
                builder.load(tile(matrix, row, first), align=8) if row < matrix.rows else quad(None)
                for row in range(top, top + 4)
            ]
            pairs = [
                [shuffle(builder, rows[i], rows[i + 1], [j, j + 4, j + 2, j + 6]) for i in (0, 2)]
                for j in (0, 1)
            ]
            for j in range(min(4, matrix.columns - first)):
                upper, lower = pairs[j % 2]
                column = shuffle(builder, upper, lower, [2, 3, 6, 7] if j > 1 else [0, 1, 4, 5])
                builder.store(column, tile(out, first + j, top), align=8)


def eliminate(unit: Block, scaled: Block, matrix: Block, gaps: Any) -> Any:
    """Emit Gaussian elimination that passes over the coordinates whose bit is set in `gaps`."""
    builder, size, one = matrix.builder, matrix.rows, DOUBLE(1)
    rest = [matrix.load(i) for i in range(size)]
    mixing = [unit.vector([float(i == j) for j in range(unit.vector.count)]) for i in range(size)]
    determinant = one
    for i in range(size):
        missing = builder.trunc(builder.lshr(gaps, INDEX(i)), ir.IntType(1))
        pivot = builder.select(missing, one, builder.extract_element(rest[i], INDEX(i)))
        determinant = builder.fmul(determinant, pivot)
        inverse = builder.fdiv(builder.uitofp(builder.not_(missing), DOUBLE), pivot)
        unit.store(i, mixing[i])
        scaled.store(i, builder.fmul(unit.splat(inverse), mixing[i]))
        for j in range(i + 1, size):
            entry = builder.fneg(builder.extract_element(rest[j], INDEX(i)))
            slope = unit.splat(builder.fmul(entry, inverse))
            rest[j] = call_llvm(builder, "fmuladd", slope, rest[i], rest[j])
            mixing[j] = call_llvm(builder, "fmuladd", slope, mixing[i], mixing[j])
    return determinant
