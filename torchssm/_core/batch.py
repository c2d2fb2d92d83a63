"""Checked data in the one form that models and their parts work on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchssm._core.limits import check_memory


@dataclass(frozen=True)
class State:
    """All that a model keeps of the steps so far. Its size does not grow with them.

    Batch axes are flattened into one, B. Pass it back to the model that made it.

    Attributes:
        belief: Each (B, ...): the filtered distribution, as a named tuple of the model's own.
        past: (B, order, D): the latest observations, oldest first.
        time: (B,): the time of the latest step.
        owner: The kind of model that made it.
    """

    belief: tuple[Tensor, ...]
    past: Tensor
    time: Tensor | None
    owner: str = ""

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        """Apply a function to every tensor."""
        time = None if self.time is None else function(self.time)
        make = getattr(self.belief, "_make", tuple)
        return State(make(map(function, self.belief)), function(self.past), time, self.owner)

    def detach(self) -> "State":
        """Cut the state from the graph, so that gradients stop here."""
        return self.map(Tensor.detach)


@dataclass(frozen=True)
class Batch:
    """Sequences with one batch axis, in the model's dtype and on its device.

    Attributes:
        y: (B, T, D): NaN where missing, and past each length.
        lengths: (B,).
        shape: The caller's batch axes, whose product is B.
        inputs: (B, T, U): finite, 0 past each length.
        times: (B, T): float64, never decreasing, constant past each length.
        labels: (B, T) or (B,): -1 where unknown.
        state: What came before step 0; None at the start of the sequences.
    """

    y: Tensor
    lengths: Tensor
    shape: tuple[int, ...]
    inputs: Tensor | None = None
    times: Tensor | None = None
    labels: Tensor | None = None
    state: State | None = None

    @property
    def valid(self) -> Tensor:
        """(B, T): which steps lie within their sequence."""
        return torch.arange(self.y.shape[1], device=self.y.device) < self.lengths[:, None]

    @property
    def observed(self) -> Tensor:
        """(B, T, D): which values are present."""
        return ~self.y.isnan()

    def replace(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def last(self, values: Tensor) -> Tensor:
        """Pick each sequence's final step from (B, T, ...)."""
        if values.shape[1] == 1:
            return values[:, 0].clone()
        return values[torch.arange(len(values), device=values.device), self.lengths - 1]

    def lagged(self, order: int) -> Tensor:
        """(B, T, order, D): entry [t, i] is y[t - 1 - i], NaN where that is missing or unseen."""
        check_memory("Lagging", self.y.numel() * self.y.itemsize * order, self.y, order=order)
        return self._after_past(order).unfold(1, order, 1)[:, :-1].mT.flip(2)

    def gaps(self) -> Tensor:
        """(B, T): the time since the previous step; 0 at the very first."""
        if self.times is None:
            raise ValueError("This model runs in continuous time; pass times of shape (*batch, T).")
        previous = self.times[:, 0] if self.state is None else self.state.time
        if previous is None:
            raise ValueError("state holds no time; pass times at every step, the first included.")
        # Subtracting before the cast keeps the precision of times such as Unix seconds.
        return self.times.diff(dim=1, prepend=previous[:, None]).to(self.y.dtype)

    def final_state(self, belief: tuple[Tensor, ...], order: int) -> State:
        """Return the state after each sequence, keeping its last `order` observations."""
        past = self.y[:, :0]
        if order:
            steps = self.lengths[:, None] + torch.arange(order, device=self.y.device)
            past = self._after_past(order).take_along_dim(steps[..., None], dim=1)
        return State(belief, past, None if self.times is None else self.last(self.times))

    def select(self, index: Tensor) -> Self:
        """Return the sequences at `index`, which may repeat."""
        present = {name: getattr(self, name) for name in ("y", "lengths", *_OPTIONAL)}
        chosen = {name: value[index] for name, value in present.items() if value is not None}
        state = None if self.state is None else self.state.map(lambda value: value[index])
        return self.replace(**chosen, state=state, shape=(len(index),))

    def repeat(self, count: int) -> Self:
        """Return `count` copies of the batch, along a new first batch axis."""
        index = torch.arange(len(self.y), device=self.y.device).repeat(count)
        return self.select(index).replace(shape=(count, *self.shape))

    def window(self, start: int, stop: int, state: State | None) -> Self:
        """Return steps `start` to `stop`, carrying on from `state`.

        A sequence that ended earlier keeps one step, all missing.
        """
        present = {name: getattr(self, name) for name in ("y", *_OPTIONAL)}
        cut = {
            name: value[:, start:stop]
            for name, value in present.items()
            if value is not None and value.ndim > 1
        }
        return self.replace(
            **cut, lengths=(self.lengths - start).clamp(1, stop - start), state=state
        )

    def unflatten(self, result: Any) -> Any:
        """Give a tensor (B, ...), or each tensor of a record, the caller's batch axes."""
        if len(self.shape) == 1:
            return result
        if isinstance(result, Tensor):
            return result.reshape((*self.shape, *result.shape[1:]))
        if isinstance(result, tuple):
            return type(result)(*map(self.unflatten, result))
        return result

    def _after_past(self, order: int) -> Tensor:
        """(B, order + T, D): the observations, with the `order` that came before them in front."""
        known = self.y if self.state is None else torch.cat([self.state.past, self.y], dim=1)
        lacking = order + self.y.shape[1] - known.shape[1]  # negative: cut the surplus
        return torch.nn.functional.pad(known, (0, 0, lacking, 0), value=torch.nan)


_OPTIONAL = ("inputs", "times", "labels")
