"""Cutting sequences in time: into windows that run side by side, or one after another."""

import torch
from torch import Tensor

from torchssm.training._data.subset import Spans


def side_by_side(whole: Spans, size: int, burn_in: int) -> Spans:
    """Tile each sequence with windows at a random offset, so that every step is scored once.

    Up to `burn_in` steps before a window come with it, as its context.
    """
    lengths, longest = whole.stop[:, None], int(whole.stop.max())
    offsets = torch.randint(size, lengths.shape).where(lengths > size, 0)
    edges = (torch.arange(0, longest + 2 * size, size) - offsets).clamp(min=0).minimum(lengths)
    rows, columns = edges.diff().nonzero(as_tuple=True)
    start, stop = edges[rows, columns], edges[rows, columns + 1]
    context = start.clamp(max=burn_in)
    return Spans(whole.index[rows], start - context, stop, context)


def in_turn(whole: Spans, size: int, turn: int) -> Spans:
    """Return each sequence's window number `turn`, which is empty if the sequence has ended.

    A window is all context or all scored, so one pass gives both its score and the next state.
    """
    unscored = _count(whole.context, size)
    early = turn < unscored
    end = whole.context.where(early, whole.stop)
    start = torch.where(early, turn * size, whole.context + (turn - unscored) * size).minimum(end)
    stop = (start + size).minimum(end)
    return Spans(whole.index, start, stop, (stop - start) * early)


def num_turns(whole: Spans, size: int) -> int:
    return int((_count(whole.context, size) + _count(whole.stop - whole.context, size)).max())


def _count(steps: Tensor, size: int) -> Tensor:
    return (steps + size - 1) // size
