"""Maps from inputs and earlier observations to log-weights on states."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchssm._core import MLP, Batch, Context, check_network, may_restart, readable, scatter_steps
from torchssm.parameters import Part, Real
from torchssm.parameters.internal import identified


class Drive(Part):
    """Maps a batch to log-weights (B, T, *shape), whose last axis is the state entered."""

    def __init__(self, context: Context, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.context, self.shape = context, shape

    def initialize(self, batch: Batch, keep: bool) -> None:
        """Start with no effect. `keep` says that the probabilities being tilted are fixed."""


class LinearDrive(Drive):
    """`weights` (*shape, F) times the context, in the data's units and measured from its mean."""

    weights: Tensor

    def __init__(self, context: Context, shape: tuple[int, ...]) -> None:
        super().__init__(context, shape)
        self._weights = _LogitWeights(torch.zeros(*shape, context.width))

    def forward(self, batch: Batch) -> Tensor:
        slopes = (self.weights * self.context.scales()).flatten(0, -2)
        return (self.context(batch) @ slopes.T).unflatten(-1, self.shape)

    def initialize(self, batch: Batch, keep: bool) -> None:
        if not self._weights.fixed:
            self.context.initialize(batch)
            self._weights.update(torch.zeros_like(self.weights))
            self._weights.set_units(1 / self.context.scales())


class MLPDrive(Drive):
    """A multilayer perceptron of the standardised context."""

    def __init__(
        self, context: Context, shape: tuple[int, ...], hidden: Sequence[int], dropout: float
    ) -> None:
        super().__init__(context, shape)
        self.network = MLP(context.width, math.prod(shape), hidden, dropout)

    def forward(self, batch: Batch) -> Tensor:
        context, valid = self.context(batch), batch.valid
        if valid.is_cpu and readable(valid):  # Elsewhere, skipping the padding would need a wait.
            weights = scatter_steps(self.network(context[valid]), valid)
        else:
            weights = self.network(context).where(valid[..., None], 0.0)
        return weights.to(batch.y.dtype).unflatten(-1, self.shape)

    def initialize(self, batch: Batch, keep: bool) -> None:
        if may_restart(self.network, self.context.standardize, keep):
            self.context.initialize(batch)
            self.network.restart()


class CustomDrive(Drive):
    """The user's network of the context, in the data's units."""

    def __init__(self, context: Context, shape: tuple[int, ...], network: nn.Module) -> None:
        super().__init__(context, shape)
        self.network = check_network(network)

    def forward(self, batch: Batch) -> Tensor:
        weights, expected = self.network(self.context(batch)), (*batch.y.shape[:2], *self.shape)
        got = tuple(weights.shape) if isinstance(weights, Tensor) else type(weights).__name__
        if got != expected:
            raise ValueError(f"network must return log-weights of shape {expected}, got {got}.")
        return weights.to(batch.y.dtype)


class _LogitWeights(Real):
    @property
    def num_free(self) -> int:
        """A shift common to all states changes nothing."""
        return self.raw[..., 1:, :].numel()


@identified.register
def _centered(weights: _LogitWeights) -> Tensor:
    return weights() - weights().mean(-2, keepdim=True)
