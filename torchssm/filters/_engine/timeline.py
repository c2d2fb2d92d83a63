"""The time and the inputs that a model's laws see at each step."""

from collections.abc import Iterator
from itertools import repeat

import torch
from torch import Tensor

from torchssm._core import Batch
from torchssm.models import Moment

_BLOCK = 128


class Timeline:
    """The `Moment` of each step of a batch. Past a length, the last step's time and inputs hold.

    The last tensor of an engine's belief is `steps_taken`, so that a stream keeps counting.
    """

    def __init__(self, batch: Batch) -> None:
        y, valid = batch.y, batch.valid
        before = torch.zeros_like(batch.lengths) if batch.state is None else batch.state.belief[-1]
        self.steps_before, self.steps_taken = before, before + batch.lengths
        if batch.times is None:
            time, self._gap = before[:, None] + valid.cumsum(1) - 1, y.new_ones(valid.shape)
        else:
            time, self._gap = batch.times, batch.gaps().where(valid, 1.0)
        self._y, self._time, self._inputs = y, time.to(y.dtype), batch.inputs
        if batch.inputs is not None:
            self._inputs = batch.inputs.where(valid[..., None], batch.last(batch.inputs)[:, None])

    def __getitem__(self, t: int) -> Moment:
        inputs = None if self._inputs is None else self._inputs.select(1, t)
        return Moment(self._time.select(1, t), self._gap.select(1, t), inputs)

    def flattened(self) -> Moment:
        """Return all the steps as one moment of B * T sequences."""
        inputs = None if self._inputs is None else self._inputs.flatten(0, 1)
        return Moment(self._time.flatten(), self._gap.flatten(), inputs)

    def between(self, start: int, stop: int) -> Iterator[tuple[Tensor, Moment]]:
        """Yield each step's observation (B, 1, D) and moment, cut in blocks to save calls."""
        for first in range(start, stop, _BLOCK):
            block = slice(first, min(first + _BLOCK, stop))
            time, gap = self._time[:, block].unbind(1), self._gap[:, block].unbind(1)
            inputs = repeat(None) if self._inputs is None else self._inputs[:, block].unbind(1)
            yield from zip(
                self._y[:, block, None].unbind(1), map(Moment, time, gap, inputs), strict=True
            )
