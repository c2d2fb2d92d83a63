"""Sums over data that comes in batches, and that several processes may share."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, distributed

from torchssm._core import Batch
from torchssm.learning._fit.objective import locating
from torchssm.models import SequenceModel

Terms = Iterable[tuple[Hashable, Tensor]]
"""Named summands. A name may come any number of times."""


def rank_and_count() -> tuple[int, int]:
    """Return this process's number in `torch.distributed`, and how many there are."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


def gathered(value: Any) -> list[Any]:
    """Return every process's value, by rank. All of them must call this."""
    values = [value] * rank_and_count()[1]
    if len(values) > 1:
        distributed.all_gather_object(values, value)
    return values


class Shard:
    """The batches of a data set that this process works on.

    Args:
        batches: The model's keyword arguments. They are read again for each sum, and only one is
            held at a time. An entry "rows" gives the sequences' numbers, for error messages.
        shared: Whether the other processes hold the rest. Then all must make the same calls.
        prepared: The only batch, if the model has checked it already.
    """

    def __init__(
        self,
        model: SequenceModel,
        batches: Sequence[Mapping[str, Any]],
        shared: bool = False,
        prepared: Batch | None = None,
    ) -> None:
        self._model, self._batches, self._shared = model, batches, shared
        self._only: tuple[Batch, Tensor | None] | None = None
        if len(batches) == 1:
            self._only = self._read(0) if prepared is None else (prepared, None)

    @cached_property
    def num_steps(self) -> int:
        return int(self.sum(lambda batch: batch.lengths.sum()))

    def sum(self, measure: Callable[[Batch], Tensor]) -> Tensor:
        return self.sums(lambda batch: [("", measure(batch))])[""]

    def sums(self, measure: Callable[[Batch], Terms]) -> dict[Hashable, Tensor]:
        """Add up terms by name, over all the batches of all processes."""
        if not self._shared:
            return _added(self._terms(measure))
        own: list[tuple[Hashable, Tensor]] | Exception
        try:
            own = [(name, total.cpu()) for name, total in _added(self._terms(measure)).items()]
        except (ValueError, torch.linalg.LinAlgError) as error:
            own = error  # fitting recovers from some, which works only if every process does
        results, device = gathered(own), self._model.reference_tensor().device
        for result in results:
            if isinstance(result, Exception):
                raise result
        return _added((name, total.to(device)) for result in results for name, total in result)

    def synchronize(self) -> None:
        """Give the model the first process's values."""
        if self._shared:
            values = self._model.state_dict()
            values |= {name: x.cpu() for name, x in values.items() if isinstance(x, Tensor)}
            self._model.load_state_dict(gathered(values)[0])

    def _terms(self, measure: Callable[[Batch], Terms]) -> Terms:
        for index in range(len(self._batches)):
            batch, rows = self._only or self._read(index)
            with locating(rows):
                yield from measure(batch)

    @torch.no_grad()
    def _read(self, index: int) -> tuple[Batch, Tensor | None]:
        arguments = dict(self._batches[index])
        rows = arguments.pop("rows", None)
        return self._model.prepare_batch(**arguments), rows


def _added(terms: Terms) -> dict[Hashable, Tensor]:
    totals: dict[Hashable, Tensor] = {}
    for name, term in terms:
        totals[name] = totals[name] + term if name in totals else term
    return totals
