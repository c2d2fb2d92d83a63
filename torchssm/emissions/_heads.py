"""The ready-made networks of `Neural`: each state's own parameters, shifted by an MLP."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchssm._core import MLP, Standardize, one_hot
from torchssm.emissions._base import of_states
from torchssm.emissions._bernoulli import Bits
from torchssm.emissions._categorical import Symbols
from torchssm.emissions._poisson import LogRateCounts
from torchssm.parameters import Part, Real

_MAX_LOG_VARIANCE = 40.0  # an outlier in the context could otherwise overflow float32


class Head(Part):
    """Maps a context (..., F) to element-wise distributions (..., K, D).

    Attributes:
        bias: (K, D, P), the P unconstrained parameters of each distribution before the shift.
    """

    bias: Tensor

    def __init__(
        self,
        shape: tuple[int, int, int],
        width: int,
        hidden: Sequence[int],
        dropout: float,
        shared: bool,
    ) -> None:
        super().__init__()
        self._bias = Real(torch.randn(shape) / 2)
        self.shift_shape = torch.Size((1, *shape[1:]) if shared else shape)
        self.mlp = MLP(width, self.shift_shape.numel(), hidden, dropout)

    def forward(self, context: Tensor) -> Distribution:
        return self.distribution(self.bias + self.mlp(context).unflatten(-1, self.shift_shape))

    def in_states(self, context: Tensor, states: Tensor) -> Distribution:
        """Return the distributions (B, T, D) of the given states (B, T) alone."""
        shifts = self.mlp(context).unflatten(-1, (self.shift_shape[0], -1))
        shifts = of_states(shifts, states) if self.shift_shape[0] > 1 else shifts.squeeze(-2)
        return self.distribution(self.bias[states] + shifts.unflatten(-1, self.shift_shape[1:]))

    def distribution(self, parameters: Tensor) -> Distribution:
        raise NotImplementedError

    def estimate(self, y: Tensor, weights: Tensor) -> Tensor:
        """Return a `bias` for rows y (N, D) that the states share by weights (N, K)."""
        raise NotImplementedError

    def restart(self, y: Tensor) -> None:
        self.mlp.restart()


class NormalHead(Head):
    """The parameters are a mean and a log-variance, both of standardised observations."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        width: int,
        hidden: Sequence[int],
        dropout: float,
        shared: bool,
        variance_floor: float,
    ) -> None:
        super().__init__(shape, width, hidden, dropout, shared)
        self.units, self.variance_floor = Standardize(shape[1]), variance_floor

    def distribution(self, parameters: Tensor) -> Normal:
        mean, log_variance = parameters.unbind(-1)
        variance = log_variance.clamp(max=_MAX_LOG_VARIANCE).exp()
        scale = self.units.scale * (variance + self.variance_floor).sqrt()
        return Normal(self.units.inverse(mean), scale, validate_args=False)

    def estimate(self, y: Tensor, weights: Tensor) -> Tensor:
        values = self.units(y)
        mean = _averages(values, weights, 0.0)
        variance = _averages(values.square(), weights, 1.0) - mean.square()
        return torch.stack([mean, variance.log()], dim=-1)

    def restart(self, y: Tensor) -> None:
        super().restart(y)
        self.units.initialize(y)


class BernoulliHead(Head):
    def distribution(self, parameters: Tensor) -> Bits:
        return Bits(logits=parameters[..., 0], validate_args=False)

    def estimate(self, y: Tensor, weights: Tensor) -> Tensor:
        return _blurred(y, weights, 0.5).logit()[..., None]


class PoissonHead(Head):
    def distribution(self, parameters: Tensor) -> LogRateCounts:
        return LogRateCounts(parameters[..., 0])

    def estimate(self, y: Tensor, weights: Tensor) -> Tensor:
        return _blurred(y, weights, 1.0).log()[..., None]


class CategoricalHead(Head):
    def distribution(self, parameters: Tensor) -> Symbols:
        return Symbols(logits=parameters, validate_args=False)

    def estimate(self, y: Tensor, weights: Tensor) -> Tensor:
        num_symbols = self._bias.shape[-1]
        shares = _blurred(one_hot(y, num_symbols), weights, 1 / num_symbols)
        return shares.log().view(self._bias.shape)


def _averages(values: Tensor, weights: Tensor, imagined: Tensor | float) -> Tensor:
    """Return each state's mean (K, D) of (N, D), skipping NaN, with one imagined row more."""
    counts = weights.T @ (~values.isnan()).to(values.dtype)
    return (weights.T @ values.nan_to_num(0.0) + imagined) / (counts + 1)


def _blurred(values: Tensor, weights: Tensor, imagined: float) -> Tensor:
    """Clusters of discrete values never overlap, and gradients are slow to leave a rate of 0."""
    pooled = _averages(values, weights.sum(-1, keepdim=True), imagined)
    return _averages(values, weights, pooled).lerp(pooled, 0.1)
