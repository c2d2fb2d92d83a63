"""A state-space model whose dynamics and emission are neural networks."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal
from torch.nn.functional import linear, pad, softplus

from torchssm._core import (
    MLP,
    Batch,
    Standardize,
    check_choice,
    check_count,
    check_nonnegative,
    may_restart,
    standardized,
)
from torchssm.emissions.internal import Bits, check_bits, check_whole_numbers
from torchssm.models._nonlinear.state_space import StateSpaceModel
from torchssm.parameters import Positive, Real

_START_NOISE = 0.5  # in standard deviations of the data


class DeepMarkovModel(StateSpaceModel):
    """Gated neural dynamics and a neural emission. Put it in a `ParticleFilter` to train it.

    The next state is normal. A network of the state and the inputs gives its scale, a candidate
    for its mean, and a gate that mixes the candidate with `transition @ x`. The emission's mean or
    logit is `loading @ x + bias`, plus a second network, which also scales a normal's `noise`.
    `initialize` starts both networks at 0. States have no units.

    Args:
        hidden: The widths of the hidden layers of each network.
        distribution: "normal" or "bernoulli"; the columns are independent given the state.
        variance_floor: For "normal", the least variance as a share of the column's in the data.

    Attributes:
        initial_mean, initial_scale: (n,).
        transition: (n, n).
        loading, bias, noise: (D, n), (D,) and (D,), all of standardised observations.
    """

    initial_mean: Tensor
    initial_scale: Tensor
    transition: Tensor
    loading: Tensor
    bias: Tensor
    noise: Tensor

    def __init__(
        self,
        state_dim: int,
        obs_dim: int,
        input_dim: int = 0,
        *,
        hidden: Sequence[int] = (32,),
        distribution: str = "normal",
        variance_floor: float = 1e-6,
    ) -> None:
        input_dim = check_count("input_dim", input_dim, least=0)
        super().__init__(obs_dim=check_count("obs_dim", obs_dim), input_dim=input_dim)
        self.state_dim = check_count("state_dim", state_dim)
        self.distribution = check_choice("distribution", distribution, ("normal", "bernoulli"))
        self.variance_floor = check_nonnegative("variance_floor", variance_floor)
        self.is_discrete = distribution == "bernoulli"
        self._initial_mean = Real(torch.zeros(state_dim))
        self._initial_scale = Positive(torch.ones(state_dim))
        self._transition = Real(torch.eye(state_dim))
        self._loading = Real(torch.randn(obs_dim, state_dim) / state_dim**0.5)
        self._bias = Real(torch.zeros(obs_dim))
        if not self.is_discrete:
            self._noise = Positive(torch.full((obs_dim,), _START_NOISE))
        width = state_dim + input_dim
        self.dynamics_network = MLP(width, 3 * state_dim, hidden)
        self.emission_network = MLP(width, obs_dim if self.is_discrete else 2 * obs_dim, hidden)
        self.units, self.input_units = Standardize(obs_dim), Standardize(input_dim)

    def initial(self) -> Normal:
        return Normal(self.initial_mean, self.initial_scale, validate_args=False)

    def dynamics(self, x: Tensor, inputs: Tensor | None = None) -> Normal:
        gate, candidate, spread = self.dynamics_network(self._features(x, inputs)).chunk(3, -1)
        mean = linear(x, self.transition).lerp(candidate, gate.sigmoid())
        return Normal(mean, softplus(spread), validate_args=False)

    def emission(self, x: Tensor, inputs: Tensor | None = None) -> Distribution:
        plain = linear(x, self.loading, self.bias)
        shifts = self.emission_network(self._features(x, inputs))
        if self.is_discrete:
            return Bits(logits=plain + shifts, validate_args=False)
        shift, spread = shifts.chunk(2, -1)
        variance = (2 * self.noise * spread.sigmoid()).square() + self.variance_floor
        scale = self.units.scale * variance.sqrt()
        return Normal(self.units.inverse(plain + shift), scale, validate_args=False)

    def extra_repr(self) -> str:
        sizes = f"state_dim={self.state_dim}, obs_dim={self.obs_dim}, input_dim={self.input_dim}"
        return f"{sizes}, distribution={self.distribution!r}"

    def _features(self, x: Tensor, inputs: Tensor | None) -> Tensor:
        """Squash large values, so that no network can make the states grow exponentially."""
        return (x if inputs is None else torch.cat([x, self.input_units(inputs)], dim=-1)).asinh()

    def check_observations(self, y: Tensor) -> Tensor:
        return check_binary(y) if self.is_discrete else y

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        y, networks = batch.y[batch.valid], (self.dynamics_network, self.emission_network)
        fresh = [net for net in networks if may_restart(net, self.units, keep=self._bias.fixed)]
        for network in fresh:
            network.restart()
        if len(fresh) == len(networks):  # a network that stays must keep the units it learnt in
            self.units.initialize(y)
            if batch.inputs is not None:
                self.input_units.initialize(batch.inputs[batch.valid])
        self._initial_mean.update(y.new_zeros(self.state_dim))
        self._initial_scale.update(y.new_ones(self.state_dim))
        self._transition.update(torch.eye(self.state_dim).to(y))
        self._loading.update(principal_loading(y, self.state_dim))
        if self.is_discrete:
            self._bias.update(((y.nansum(0) + 0.5) / ((~y.isnan()).sum(0) + 1)).logit())
        else:
            self._bias.update(self.units(y).nanmean(0).nan_to_num(0.0))
            self._noise.update(torch.full_like(self.bias, _START_NOISE))


def check_binary(y: Tensor) -> Tensor:
    """Refuse what distribution="bernoulli" cannot score, and mark missing values with NaN."""
    return check_bits(check_whole_numbers(y), "Use distribution='normal' for others.")


def principal_loading(y: Tensor, state_dim: int) -> Tensor:
    """(D, n): the main directions of (N, D), plus noise to give spare states a gradient."""
    rows = standardized(y).nan_to_num(0.0)
    variances, directions = torch.linalg.eigh(rows.T @ rows / len(rows))
    loading = (directions * variances.clamp(min=0).sqrt()).flip(1)
    loading = loading * torch.where(loading[0] < 0, -1, 1)  # rounding must not pick the signs
    loading = pad(loading, (0, state_dim - loading.shape[1]))
    return loading + 0.1 * torch.randn_like(loading)
