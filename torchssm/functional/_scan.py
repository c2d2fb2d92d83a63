"""Recursions over time in O(log T) tensor operations, a chunk of steps at a time.

States and elements are tuples of tensors whose axes start with (batch, time).
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchssm._core import under_transform
from torchssm.functional._autograd import needs_gradient

Parts = Sequence[Tensor]
Rule = Callable[[Parts, Parts], Parts]

CHUNK_ENTRIES = 2**25  # the most that one temporary tensor holds: 256 MiB in float64


def scan(first: Parts, elements: Parts, combine: Rule, advance: Rule) -> Parts:
    """Return the states x[0] = first and x[t+1] = advance(x[t], elements[t]), in O(T) work.

    `first` has a time axis of size 1. `combine(a, b)` is the element that does a, then b.
    """
    count = elements[0].shape[1]
    if count == 0:
        return first
    leading, trailing = at(elements, slice(0, None, 2)), at(elements, slice(1, None, 2))
    even = first
    if count > 1:
        even = scan(first, combine(at(leading, slice(count // 2)), trailing), combine, advance)
    odd = advance(at(even, slice((count + 1) // 2)), leading)
    return [_interleave(*pair) for pair in zip(even, odd, strict=True)]


def scan_back(last: Parts, elements: Parts, combine: Rule, advance: Rule) -> Parts:
    """Return the states x[-1] = last and x[t] = advance(x[t+1], elements[t])."""
    states = scan(last, [part.flip(1) for part in elements], combine, advance)
    return [part.flip(1) for part in states]


def in_chunks(
    function: Callable[[Parts, Parts], tuple[Parts, Parts]],
    carry: Parts,
    operands: Parts,
    entries_per_step: int,
    reverse: bool = False,
) -> tuple[Parts, list[Tensor]]:
    """Thread `carry, outputs = function(carry, chunk)` through time, and join the outputs.

    The first operand has every step; the others may be shared, with a time axis of size 1. If there
    are several chunks, the backward pass recomputes each instead of keeping its temporaries.
    """
    count, size = operands[0].shape[1], max(1, CHUNK_ENTRIES // entries_per_step)
    if count <= size:
        carry, outputs = function(carry, operands)
        return carry, list(outputs)
    number = -(-count // size)
    pieces = [x.split(size, 1) if x.shape[1] == count else [x] * number for x in operands]
    chunks, results = list(zip(*pieces, strict=True)), []
    needed = needs_gradient((*carry, *operands))
    for chunk in chunks[::-1] if reverse else chunks:
        if needed and not under_transform():
            carry, outputs = checkpoint(
                function, carry, chunk, use_reentrant=False, preserve_rng_state=False
            )
        else:
            carry, outputs = function(carry, chunk)
        results.append(outputs)
    ordered = results[::-1] if reverse else results
    return carry, [torch.cat(parts, 1) for parts in zip(*ordered, strict=True)]


def at(parts: Parts, steps: slice) -> Parts:
    return [part[:, steps] for part in parts]


def join(*runs: Parts) -> Parts:
    """Put runs of steps one after another."""
    return [torch.cat(parts, 1) for parts in zip(*runs, strict=True)]


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    count = odd.shape[1]
    paired = torch.stack([even[:, :count], odd], 2).flatten(1, 2)
    return paired if even.shape[1] == count else torch.cat([paired, even[:, count:]], 1)
