"""Nested tuples of tensors, as their tensors and a description that can be compared and hashed."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Leaf(NamedTuple):
    """A tensor, less its leading axes for sequences and time."""

    shape: tuple[int, ...]
    dtype: torch.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Branch(NamedTuple):
    kind: Any
    items: tuple[Any, ...]


def flatten(tree: Any, leading: int) -> tuple[list[Tensor], Any]:
    tensors: list[Tensor] = []

    def describe(item: Any) -> Any:
        if isinstance(item, Tensor):
            tensors.append(item)
            return Leaf(item.shape[leading:], item.dtype)
        return Branch(type(item), tuple(map(describe, item))) if isinstance(item, tuple) else item

    return tensors, describe(tree)


def unflatten(form: Any, tensors: Iterator[Any]) -> Any:
    if isinstance(form, Branch):
        return getattr(form.kind, "_make", tuple)([unflatten(item, tensors) for item in form.items])
    return next(tensors) if isinstance(form, Leaf) else form


def leaves(form: Any) -> list[Leaf]:
    if isinstance(form, Branch):
        return [leaf for item in form.items for leaf in leaves(item)]
    return [form] if isinstance(form, Leaf) else []


def mapped(function: Callable[[Tensor], Any], tree: Any) -> Any:
    tensors, form = flatten(tree, 0)
    return unflatten(form, map(function, tensors))


def columns(form: Any, first: int = 0) -> list[tuple[int, Leaf]]:
    """Lay the tensors' entries out side by side, and say where each tensor begins."""
    placed = []
    for leaf in leaves(form):
        placed.append((first, leaf))
        first += leaf.size
    return placed


def width(form: Any) -> int:
    return sum(leaf.size for leaf in leaves(form))
