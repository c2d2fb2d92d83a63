"""A part of a table that is read a batch at a time, so that the table may be memory-mapped."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm.data import Table

Arguments = dict[str, Tensor]
"""A model's keyword arguments. A part that was cut in time adds `context` (B,): the number of
leading steps that are conditioned on, but not scored."""

MOST_VALUES = 2**22  # read at once, padding included, unless a batch size asks for more
_BLANKS = {"y": torch.nan, "inputs": None, "times": None, "labels": -1}  # past a span's end


class Spans(NamedTuple):
    """Stretches of sequences, each field (B,). The first `context` steps of each go unscored."""

    index: Tensor  # type: ignore[assignment]
    start: Tensor
    stop: Tensor
    context: Tensor


class Subset(Mapping[str, Tensor]):
    """The first `lengths` steps of a table's sequences `rows`. Later steps are never read.

    As a mapping it is the `Arguments` of the whole part, each read into memory when first asked
    for. `read`, `pieces` and `sample` touch only what they return.
    """

    def __init__(
        self,
        table: Table,
        rows: Tensor | None = None,
        lengths: Tensor | None = None,
        context: Tensor | None = None,
    ) -> None:
        self.rows = torch.arange(len(table.lengths)) if rows is None else rows
        self.lengths = table.lengths[self.rows] if lengths is None else lengths
        self._sources = {k: v for k in _BLANKS if (v := getattr(table, k)) is not None}
        self._held = {"lengths": self.lengths} | ({} if context is None else {"context": context})
        self._names = (*self._sources, *self._held)
        self._most_steps = max(MOST_VALUES // table.y.shape[-1], 1)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._held:
            values = self._sources[name]
            self._held[name] = cut({name: values}, self.rows, 0 * self.lengths, self.lengths)[name]
        return self._held[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    @property
    def most_sequences(self) -> int:
        """The number of sequences that are read at once by default."""
        return max(self._most_steps // int(self.lengths.max()), 1)

    def whole(self, index: Tensor) -> Spans:
        """Return the sequences at `index`, from start to end."""
        zeros = torch.zeros_like(index)
        context = self["context"][index] if "context" in self else zeros
        return Spans(index, zeros, self.lengths[index], context)

    def read(self, spans: Spans) -> Arguments:
        """Return spans as new sequences, trimmed to the longest of them."""
        return cut(self._sources, self.rows[spans.index], spans.start, spans.stop)

    def pieces(self) -> Iterator[Arguments]:
        """Yield every step once, in pieces of a bounded size."""
        for index in torch.arange(len(self.rows)).split(self.most_sequences):
            spans = self.whole(index)
            for start in range(0, int(spans.stop.max()), self._most_steps):
                stop = spans.stop.clamp(max=start + self._most_steps)
                yield self.read(spans._replace(start=spans.start + start, stop=stop))

    def sample(self) -> Arguments:
        """Return the part; if that is too large, the first steps of evenly spread sequences."""
        size = len(self.rows)
        count = min(size, self.most_sequences)
        index = torch.arange(count) * size // count
        if count < size and "labels" in self:  # a class with no sequence could not start
            classes = self._sources["labels"].amax(1)[self.rows]
            firsts = [(classes == label).nonzero()[0] for label in classes.unique()]
            index = torch.cat([index, *firsts]).unique()
        spans = self.whole(index)
        return self.read(spans._replace(stop=spans.stop.clamp(max=self._most_steps)))


def cut(fields: Mapping[str, Tensor], rows: Tensor, start: Tensor, stop: Tensor) -> Arguments:
    """Return steps `start` to `stop` of the sequences `rows`, each (B,), as new sequences.

    An empty span becomes one missing step, which scores 0.
    """
    lengths = (stop - start).clamp(min=1)
    steps = start[:, None] + torch.arange(int(lengths.max()), device=start.device)
    index, past = (rows[:, None], steps.minimum(stop[:, None] - 1)), steps >= stop[:, None]
    result = {"lengths": lengths}
    for name in filter(fields.__contains__, _BLANKS):
        values, blank = fields[name][index], _BLANKS[name]
        if name == "y" and not values.is_floating_point():
            values = values.double()
        if blank is not None:
            values.masked_fill_(past[..., None] if name == "y" else past, blank)
        result[name] = values
    return result
