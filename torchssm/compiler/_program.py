"""The phases that a job runs through, and one call's tensors for them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchssm.compiler import _trees as trees
from torchssm.compiler._phase import Phase
from torchssm.kernels.cpu.compiled import abi


class FaultError(Exception):
    """A step met something for which the eager loop raises an error, or takes special care."""


@dataclass
class Program:
    """Step t runs phase t. The last one keeps its belief's form, and runs all later steps."""

    phases: list[Phase]
    draws: bool
    places: dict[Phase, Any] = field(default_factory=dict)  # of tensors, by the phase that ends
    _checks: set[tuple[bool, int]] = field(default_factory=set)

    def note_check(self, size: int, count: int) -> None:
        """Note that it has matched the eager loop on `size` sequences of `count` steps."""
        self._checks |= {(size > 1, used + 1) for used in range(min(count, len(self.phases)))}

    def is_checked(self, size: int, count: int) -> bool:
        """A single sequence says nothing of several, nor does one phase of the next."""
        return (size > 1, min(count, len(self.phases))) in self._checks

    @cached_property
    def forward(self) -> NDArray:
        return np.array([phase.forward for phase in self.phases], np.int64)

    @cached_property
    def backward(self) -> NDArray:
        return np.array([phase.backward for phase in self.phases], np.int64)

    @cached_property
    def belief_at(self) -> int:
        return 1 + trees.width(self.phases[0].record)

    @cached_property
    def row_size(self) -> int:
        return self.belief_at + max(trees.width(phase.belief) for phase in self.phases)

    @cached_property
    def frame_columns(self) -> frozenset[int]:
        return frozenset().union(*(phase.frame_columns for phase in self.phases))

    def size(self, buffer: int) -> int:
        return max(phase.sizes[buffer] for phase in self.phases)

    def shared_buffer(self, tensors: Any) -> NDArray:
        buffer, at = np.empty(self.size(abi.SHARED) + 1), 0
        for tensor in tensors:
            values = tensor.numpy(force=True).ravel()
            buffer[at : at + len(values)] = values
            at += len(values)
        return buffer

    def reads(self, first: int, size: int) -> bool:
        return not self.frame_columns.isdisjoint(range(first, first + size))


class Arguments(NamedTuple):
    """What a call's steps read."""

    shared: list[Tensor]
    own: list[Tensor]  # each (B, ...)
    series: Any  # the frames of all steps as one, whose tensors are (B, T, ...)
    belief: Any
    first_step: int
    seed: int

    def frame_tensors(self) -> list[Tensor]:
        """Return all that goes into the frames' buffer, (B, T, ...)."""
        tensors = trees.flatten(self.series, 2)[0]
        count = tensors[0].shape[1]
        return [*tensors, *(x[:, None].expand(-1, count, *x.shape[1:]) for x in self.own)]

    def cut(self, start: int, stop: int) -> "Arguments":
        series = trees.mapped(lambda x: x[:, start:stop], self.series)
        return self._replace(series=series, first_step=self.first_step + start)

    def frames(self) -> Iterator[Any]:
        """Yield the steps as a compiled one sees them, with no flag that skips work."""
        tensors, form = trees.flatten(self.series, 2)
        for t, row in enumerate(zip(*(x.unbind(1) for x in tensors), strict=True), self.first_step):
            yield trees.unflatten(form, iter(row))._replace(position=t)


def as_doubles(tensor: Tensor, size: int, count: int) -> NDArray:
    """Return (B, T, F) as the kernels take it."""
    values = np.ascontiguousarray(tensor.numpy(force=True), np.float64)
    return values.reshape(size, count, values.size // (size * count))


def as_tensor(values: NDArray, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    tensor = torch.from_numpy(values.reshape(shape))
    return tensor if dtype is torch.float64 else tensor.to(dtype)


def shared_gradients(totals: NDArray, forms: list[trees.Leaf], needs: Any) -> list[Tensor | None]:
    placed = trees.columns(trees.Branch(tuple, tuple(forms)))
    return [
        as_tensor(totals[at : at + leaf.size].copy(), leaf.shape, leaf.dtype) if need else None
        for (at, leaf), need in zip(placed, needs, strict=False)
    ]
