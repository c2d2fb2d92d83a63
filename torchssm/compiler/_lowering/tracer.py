"""Run torch code once on example tensors, and write down what becomes of each scalar.

Each storage has a shadow, which holds the `Value` behind each of its entries. Views and writes in
place then need no rules: strides say which entries they mean. Tensors with no shadow are constants.
"""

import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchssm._core import decomposition, tree_map
from torchssm.compiler._errors import refusal, running_distribution
from torchssm.compiler._graph import Cell, Graph, Level, Value
from torchssm.compiler._lowering.arrays import Array, as_array, each
from torchssm.compiler._lowering.draws import Drawing
from torchssm.compiler._lowering.indexing import INDEXING, MOVES
from torchssm.compiler._lowering.matrices import MATRICES
from torchssm.compiler._lowering.pointwise import POINTWISE
from torchssm.compiler._lowering.reductions import REDUCTIONS

ROWS = REDUCTIONS | INDEXING | MATRICES
_SAME_AS = {"_index_put_impl": "index_put", "_unsafe_index": "index", "zero": "fill"}
_OF_BOOLEANS = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor", "not")}
_FROM_SHAPES = {
    *("zeros_like", "ones_like", "full_like", "empty_like"),
    *("new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided"),
}
_BRANCHES = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "_is_all_true"}


class _Loop(NamedTuple):
    carried: tuple[Value, ...]
    nexts: tuple[Value, ...]
    done: Value
    limit: int


class Tracer(Drawing):
    """While it is active, every operator on a traced tensor adds its scalars to `graph`."""

    def __init__(self) -> None:
        super().__init__(num_rows=1)
        self.graph = Graph()
        self._shadows: dict[int, tuple[Tensor, Array]] = {}  # The tensor keeps its address taken.
        self._made: dict[int, Tensor] = {}  # the constants that the step has computed
        self._read_only: set[int] = set()
        self._unfolding: list[Any] = []  # the operators whose decompositions are running
        self._drawn_by: dict[int, str] = {}  # for errors in the backward pass
        self._is_paused = False

    def input(self, example: Tensor, first: Cell, level: Level) -> Tensor:
        """Return a copy of a tensor that stands for the consecutive cells from `first`."""
        self.graph.reserve(example.numel())
        cells = (Cell(first.buffer, first.place + k) for k in range(example.numel()))
        copy = self._holding(example, [self.graph.load(cell, level) for cell in cells])
        self._read_only.add(_address(copy))
        return copy

    def values(self, tensor: Tensor) -> Array:
        if (known := self._shadows.get(_address(tensor))) is None:
            return each(
                self.graph.lift,
                as_array(tensor.tolist() if _address(tensor) else np.zeros(tensor.shape)),
            ).reshape(tensor.shape)
        return as_array(known[1][_places(tensor)])

    def numbers(self, first: int, count: int) -> Tensor:
        draws = [self.graph.node("uniform", (), first + k, Level.LANE) for k in range(count)]
        return self._holding(torch.full((1, count), 0.5, dtype=torch.float64), draws)

    def iterate(
        self, step: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, limit: int
    ) -> Tensor:
        """Trace the body of `_core.iterate` once, as a loop."""
        graph, tag = self.graph, object()
        outer_faults, graph.faults = graph.faults, []
        *carried, failed = (
            graph.node("carried", (value,), (tag, k), Level.ITERATION)
            for k, value in enumerate([*self.values(start).flat, graph.lift(0.0)])
        )
        end, is_done = step(self._holding(start, carried))
        nexts = *self.values(end).flat, reduce(operator.or_, graph.faults, failed)
        done = reduce(operator.and_, self.values(is_done).flat)
        loop = _Loop((*carried, failed), nexts, done, limit)
        node = graph.node("loop", (*loop.carried, *nexts, done), loop, Level.LANE)
        *results, failed = (graph.node("result", (node,), k) for k in range(len(nexts)))
        graph.faults = [*outer_faults, failed]
        return self._holding(end, results)

    def answer(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        name = func.overloadpacket.__name__
        is_view = func.is_view or torch.Tag.inplace_view in func.tags or name == "_unsafe_view"
        if is_view or self._is_paused:
            return func(*args, **kwargs)
        tensors = list(_tensors((args, list(kwargs.values()))))
        for x in tensors:
            is_unseen = (
                x.numel() and _address(x) not in self._shadows and _address(x) not in self._made
            )
            if is_unseen and (x.requires_grad or isinstance(x, nn.Parameter)):
                raise refusal(
                    "A compiled step cannot find again, at each call, a parameter that is read",
                    "Read it in plain Python on every path, and not in TorchScript",
                )
        if name in _FROM_SHAPES or all(map(self._is_constant, tensors)):
            return self._on_constants(func, args, kwargs)
        if any(map(_is_complex, (*args, *kwargs.values(), *tensors))):
            raise refusal(
                f"A compiled step cannot compute with complex numbers ({func})",
                "Keep the real and imaginary parts in real tensors",
            )
        is_check = func.namespace == "torchssm" and args[0].dtype == torch.bool  # of a mask
        if is_check or name == "_linalg_check_errors":
            self.graph.faults += [value.ne(0.0) for value in self.values(args[0]).flat]
            return torch.ones((), dtype=torch.bool) if is_check else None
        if name in _BRANCHES:
            raise refusal(
                f"A compiled step cannot branch on a tensor's value ({func})", "Use torch.where"
            )
        name = _SAME_AS.get(name.removesuffix("_"), name.removesuffix("_"))
        if name == "index_put" and _puts_scalar_by_mask(*args):
            name = "masked_put"
        if all(x.dtype == torch.bool for x in tensors):
            name = _OF_BOOLEANS.get(name, name)
        with suppress(NotImplementedError):  # for these arguments
            if func.namespace == "aten" and (name in POINTWISE or name in ROWS or name in MOVES):
                return self._lower(name, func, args, kwargs, tensors)
        if (simpler := decomposition(func)) is not None and func not in self._unfolding:
            self._unfolding.append(func)  # Two rules may each lead to the other.
            with self:
                result = simpler(*args, **kwargs)
            self._unfolding.pop()
            if result is not NotImplemented:
                return result
        func = self._unfolding[0] if self._unfolding else func
        method = next(filter(None, (self._drawn_by.get(_address(x)) for x in tensors)), "")
        subject = f" on a draw of {method}" if method else ""
        raise refusal(
            f"A compiled step cannot run {func}{subject}", "Write it with other operators"
        )

    def _draw(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> Tensor:
        """Round a float32 draw, and nothing else, so that eager steps can get the same number."""
        drawn = super()._draw(func, args, kwargs)
        self._drawn_by[_address(drawn)] = running_distribution()
        if drawn.dtype == torch.float32:
            self._assign(drawn, each(lambda value: value.apply("narrow"), self.values(drawn)))
        return drawn

    def _lower(self, name: str, func: Any, args: Any, kwargs: Any, tensors: list[Tensor]) -> Any:
        operands, options = (
            self._operands(name, args),
            {k: v for k, v in kwargs.items() if k != "out"},
        )
        if name in MOVES:
            lowered = self._moved(getattr(torch.ops.aten, name), operands, options)
        elif name in POINTWISE:
            self.graph.reserve(max(x.numel() for x in tensors))
            scalars = [self.graph.lift(x) if isinstance(x, int | float) else x for x in operands]
            lowered = each(partial(POINTWISE[name], **options), *self._arrays(scalars))
        else:
            lowered = ROWS[name](*self._arrays(operands), **options)
        result = func(*args, **kwargs)
        pairs = (
            zip(result, lowered, strict=True) if isinstance(result, tuple) else [(result, lowered)]
        )
        is_cast = name in ("copy", "_to_copy", "fill") and any(
            x.is_floating_point() for x in tensors
        )
        for tensor, values in pairs:
            self._assign(tensor, values, is_cast)
        return result

    def _operands(self, name: str, args: Any) -> list[Any]:
        """Spell out the arguments whose meaning depends on a dtype, which rows do not see."""
        if name == "nan_to_num":
            limit, given = torch.finfo(args[0].dtype).max, [*args[1:], None, None, None]
            return [
                args[0],
                *(b if a is None else a for a, b in zip(given, (0, limit, -limit), strict=False)),
            ]
        if name in ("index", "index_put"):
            return [args[0], [part for x in args[1] for part in self._as_indices(x)], *args[2:]]
        return [*args, 0] if name == "fill" and len(args) == 1 else list(args)

    def _as_indices(self, index: Tensor | None) -> tuple[Tensor | None, ...]:
        if index is None or index.dtype != torch.bool:
            return (index,)
        if not self._is_constant(index):
            raise refusal(
                "A compiled step cannot index by a mask that depends on values", "Use torch.where"
            )
        return index.nonzero().unbind(1)

    def _arrays(self, operands: Any) -> Any:
        return tree_map(lambda x: self.values(x) if torch.is_tensor(x) else x, operands)

    def _moved(self, move: Any, operands: list[Any], options: dict[str, Any]) -> Array:
        pool = [self.graph.lift(0.0)]

        def numbered(x: Any) -> Any:
            if not torch.is_tensor(x):
                return x
            pool.extend(self.values(x).flat)
            return torch.arange(len(pool) - x.numel(), len(pool)).reshape(x.shape)

        numbers = move(*tree_map(numbered, operands), **options)
        return as_array(as_array(pool)[numbers.numpy()])

    def _on_constants(self, func: Any, args: Any, kwargs: Any) -> Any:
        result = func(*args, **kwargs)
        for tensor in _tensors(result):
            if _address(tensor) in self._shadows:  # written in place
                self._assign(tensor, tensor.tolist())
            self._made[_address(tensor)] = tensor
        return result

    def _assign(self, tensor: Tensor, values: Any, is_cast: bool = False) -> None:
        address, lift = _address(tensor), self.graph.lift
        if not tensor.numel():
            return
        if address in self._read_only:
            raise refusal("A compiled step cannot change its inputs in place", "Make a new tensor")
        if address not in self._shadows:
            whole = tensor.as_strided(
                (tensor.untyped_storage().nbytes() // tensor.itemsize,), (1,), 0
            )
            is_covered = whole.numel() == tensor.numel()
            shadow = np.empty(whole.numel(), object) if is_covered else self.values(whole)
            self._shadows[address] = tensor, shadow
        values = each(
            lift,
            self.graph.node("unknown", level=Level.LANE) if values is None else as_array(values),
        )
        if tensor.dtype == torch.bool:
            values = each(lambda value: value.ne(0.0), values)
        elif is_cast and not tensor.is_floating_point():
            values = each(lambda value: value.apply("trunc"), values)
        fits = values.size == tensor.numel()
        places = _places(tensor).ravel()
        self._shadows[address][1][places] = (
            values if fits else np.broadcast_to(values, tensor.shape)
        ).ravel()

    def _holding(self, example: Tensor, values: Any) -> Tensor:
        self._is_paused = True
        tensor = example.detach().clone(memory_format=torch.contiguous_format)
        self._assign(tensor, values)
        self._is_paused = False
        return tensor

    def _is_constant(self, tensor: Tensor) -> bool:
        if not tensor.numel() or _address(tensor) not in self._shadows:
            return True
        return not any(value.level for value in self.values(tensor).flat)


def _address(tensor: Tensor) -> int:
    try:
        return tensor.untyped_storage().data_ptr()
    except RuntimeError:  # Autograd's zeros have no storage.
        return 0


def _puts_scalar_by_mask(_: Tensor, indices: Any, values: Tensor, *options: bool) -> bool:
    """Tell `x[mask] = 0`, whose shapes do not depend on the mask's values."""
    return not values.ndim and [x.dtype for x in indices if x is not None] == [torch.bool]


def _is_complex(x: Any) -> bool:
    kind = x.dtype if isinstance(x, Tensor) else x
    return kind.is_complex if isinstance(kind, torch.dtype) else isinstance(x, complex)


def _places(tensor: Tensor) -> Array:
    """Return where in its storage each entry lies."""
    places = np.asarray(tensor.storage_offset())
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        places = places[..., None] + stride * np.arange(size)
    return places


def _tensors(tree: Any) -> Iterator[Tensor]:
    if isinstance(tree, Tensor):
        yield tree
    elif isinstance(tree, list | tuple):
        for item in tree:
            yield from _tensors(item)
