"""Batches of sequences with similar lengths, each divided among the processes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count, islice
from typing import Any

import torch
from torch import Tensor

from torchssm.learning.internal import gathered, rank_and_count
from torchssm.training._data.splits import scored_lengths
from torchssm.training._data.subset import Arguments, Spans, Subset
from torchssm.training._data.windows import in_turn, num_turns, side_by_side

_LENGTH_JITTER = 0.2  # of log lengths: enough to change a batch's members, and to pad little


@dataclass
class Batches:
    """One pass over a part, read a batch at a time.

    Every process gets its share of every batch, so all take the same number of steps, and together
    they do what one would. Besides a model's arguments, a batch holds the `rows` and `start` (B,)
    that its sequences came from, and may hold their `context`.

    Args:
        carried: Serve each batch as windows of so many steps, numbered by `turn`.
    """

    part: Subset
    batch_size: int | None
    carried: int | None = None

    def __len__(self) -> int:
        if self.carried is None:
            return self._num_groups
        return sum(num_turns(whole, self.carried) for whole in self.groups())

    def __iter__(self) -> Iterator[Arguments]:
        for whole in self.groups():
            yield from self._serve(whole)

    @property
    def _num_groups(self) -> int:
        return math.ceil(len(self.part.lengths) / (self.batch_size or self.part.most_sequences))

    def groups(self) -> list[Spans]:
        """Return the whole sequences of each batch, which are of like length."""
        lengths, size = self.part.lengths, self._num_groups
        order = torch.arange(len(lengths)) if size == 1 else lengths.argsort(stable=True)
        return [self.part.whole(index) for index in order.tensor_split(size)]

    def _serve(self, spans: Spans, is_window: bool = False) -> Iterator[Arguments]:
        own = _own(spans)
        if not len(own.index):  # one unscored step keeps this process in pace with the others
            zero = spans.index.new_zeros(1)
            own = Spans(spans.index[:1], zero, zero + 1, zero + 1)
        if self.carried is None:
            yield self._read(own, is_window)
            return
        for turn in range(num_turns(spans, self.carried)):
            yield self._read(in_turn(own, self.carried, turn), True) | {"turn": torch.tensor(turn)}

    def _read(self, spans: Spans, is_window: bool) -> Arguments:
        batch = self.part.read(spans) | {"rows": self.part.rows[spans.index], "start": spans.start}
        context = spans.context.where(spans.stop > spans.start, 1)
        if context.any():
            batch["context"] = context
        if is_window and "times" not in batch:
            # A model that reads the step's number must not see it restart in each window.
            batch["times"] = (spans.start[:, None] + torch.arange(batch["y"].shape[1])).double()
        return batch


@dataclass
class TrainingBatches(Batches):
    """A shuffled epoch. Each batch has its `share` of the part's steps, and their `mean_steps`.

    Args:
        num_batches: None makes one pass. Carried windows round it up to whole passes.
        window: Cut each batch into windows of so many steps, which run side by side.
    """

    num_batches: int | None = None
    augment: Callable[[Tensor], Tensor] | None = None
    window: int | None = None
    burn_in: int = 0

    def __len__(self) -> int:
        per_pass = super().__len__()
        wanted = self.num_batches or per_pass
        return wanted if self.carried is None else per_pass * math.ceil(wanted / per_pass)

    def __iter__(self) -> Iterator[Arguments]:
        total = self.part.lengths.sum().double()
        # Processes average their gradients, so each divides by its own part of a batch's steps.
        mean_steps = total / super().__len__() / rank_and_count()[1]
        for batch in islice(chain.from_iterable(self._one_pass() for _ in count()), len(self)):
            if self.augment is not None:
                batch["y"] = self.augment(batch["y"])
            share = scored_lengths(batch).sum() / total
            yield batch | {"share": share, "mean_steps": mean_steps}

    def _one_pass(self) -> Iterator[Arguments]:
        for whole in self._shuffled():
            if self.window is None:
                yield from self._serve(whole)
            else:
                yield from self._serve(
                    _agreed(side_by_side(whole, self.window, self.burn_in)), True
                )

    def _shuffled(self) -> list[Spans]:
        groups, size = self.groups(), self._num_groups
        if size == 1:
            return groups
        if self.carried is None:  # other members would change the number of windows in a pass
            keys = self.part.lengths.log() + _LENGTH_JITTER * torch.randn(len(self.part.lengths))
            groups = [self.part.whole(i) for i in _agreed(keys).argsort().tensor_split(size)]
        return [groups[index] for index in _agreed(torch.randperm(size))]


class WholeSequences(Sequence[Arguments]):
    """This process's share of each batch of a part, as `fit_batches` takes them."""

    def __init__(self, part: Subset, batch_size: int | None) -> None:
        shares = map(_own, Batches(part, batch_size).groups())
        self._part, self._shares = part, [spans for spans in shares if len(spans.index)]

    def __len__(self) -> int:
        return len(self._shares)

    def __getitem__(self, index: Any) -> Any:
        spans = self._shares[index]
        return self._part.read(spans) | {"rows": self._part.rows[spans.index]}


def _own(spans: Spans) -> Spans:
    rank, size = rank_and_count()
    return Spans(*(field[rank::size] for field in spans))


def _agreed(draw: Any) -> Any:
    """Return the first process's draw: dropout and particles put random streams out of step."""
    return gathered(draw)[0]
