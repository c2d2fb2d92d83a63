"""What an engine is told of each step: its observation, time and inputs."""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import Batch, readable
from torchssm.models import Moment

_BLOCK = 128


class Frame(NamedTuple):
    """One step of B sequences. The three flags let a step skip work; the defaults always hold.

    Attributes:
        y: (B, 1, D), NaN where missing and past a length.
        moment: what the model's laws take beside the state.
        position: the step's index in the batch, for error messages.
        active: (B,), the sequences that have not ended; None for all.
        has_gaps: False if no value of `y` is missing.
        is_blank: True if all are.
        needs_gradient: False if the caller takes no gradient, and can do with fewer digits.
    """

    y: Tensor
    moment: Moment
    position: int = 0
    active: Tensor | None = None
    has_gaps: bool = True
    is_blank: bool = False
    needs_gradient: bool = True


def steps_before(batch: Batch) -> Tensor:
    """(B,): the steps of a stream so far, which the last field of an engine's belief counts."""
    return torch.zeros_like(batch.lengths) if batch.state is None else batch.state.belief[-1]


class Timeline:
    """The steps of a batch. Past a length, the last step's time and inputs hold.

    The flags of its frames are read from the data on the CPU, and elsewhere if it pays to `wait`.
    """

    def __init__(self, batch: Batch, wait: bool = False) -> None:
        self._wait = wait
        y, valid = batch.y, batch.valid
        before = self.steps_before = steps_before(batch)
        if batch.times is None:
            time, self._gap = valid.cumsum(1) - 1, y.new_ones(valid.shape)
            time = time if batch.state is None else time + before[:, None]
        else:
            time, self._gap = batch.times, batch.gaps().where(valid, 1.0)
        self._y, self.valid, self._time, self._inputs = y, valid, time.to(y.dtype), batch.inputs
        if batch.inputs is not None:
            self._inputs = batch.inputs.where(valid[..., None], batch.last(batch.inputs)[:, None])

    def __getitem__(self, t: int) -> Moment:
        inputs = None if self._inputs is None else self._inputs.select(1, t)
        return Moment(self._time.select(1, t), self._gap.select(1, t), inputs)

    def flattened(self) -> Moment:
        """Return all the steps as one moment of B * T sequences."""
        inputs = None if self._inputs is None else self._inputs.flatten(0, 1)
        return Moment(self._time.flatten(), self._gap.flatten(), inputs)

    def series(self) -> Frame:
        moment = Moment(self._time, self._gap, self._inputs)
        return Frame(self._y[:, :, None], moment, active=self.valid)

    def frames(self, start: int = 0, stop: int | None = None) -> Iterator[Frame]:
        """Yield the steps, cut in blocks to save calls."""
        y, valid = self._y[:, start:stop], self.valid[:, start:stop]
        flags = repeat([False, True, False], y.shape[1])
        if self._wait or (y.is_cpu and readable(y)):
            missing = y.isnan().transpose(0, 1).flatten(1)
            flags = iter(torch.stack([valid.all(0), missing.any(1), missing.all(1)], 1).tolist())  # type: ignore[assignment]
        end = start + y.shape[1]
        for first in range(start, end, _BLOCK):
            block = slice(first, min(first + _BLOCK, end))
            time, gap = self._time[:, block].unbind(1), self._gap[:, block].unbind(1)
            inputs = repeat(None) if self._inputs is None else self._inputs[:, block].unbind(1)
            rows = self._y[:, block, None].unbind(1), map(Moment, time, gap, inputs)
            for t, (values, moment) in enumerate(zip(*rows, strict=True), first):
                is_whole, has_gaps, is_blank = next(flags)
                active = None if is_whole else self.valid[:, t]
                yield Frame(values, moment, t, active, has_gaps, is_blank)
