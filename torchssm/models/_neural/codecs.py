"""The ready encoder and decoder of `EncodedKalman`. Each is a linear map plus an MLP."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from torchssm._core import MLP, Standardize, triangle, triangle_size
from torchssm.emissions.internal import Bits

_START_NOISE = 0.5  # in standard deviations of the data, and of the states


class Codec(nn.Module):
    """What the two share: their layers, and the units of the data."""

    def __init__(
        self, widths: tuple[int, int, int], obs_dim: int, input_dim: int, hidden: Sequence[int]
    ) -> None:
        super().__init__()
        num_read, num_located, num_spread = widths
        self.linear = nn.Linear(num_read + input_dim, num_located)
        self.mlp = MLP(num_read + input_dim, num_located + num_spread, hidden)
        self.units, self.input_units = Standardize(obs_dim), Standardize(input_dim)
        self.mlp.restart()

    def restart(self, y: Tensor, inputs: Tensor | None, loading: Tensor) -> None:
        """Start as the linear map `loading` (D, n), from states to the standardised y (N, D)."""
        self.mlp.restart()
        self.units.initialize(y)
        if inputs is not None:
            self.input_units.initialize(inputs)
        self.linear.weight.zero_(), self.linear.bias.zero_()

    def _location_and_spread(self, values: Tensor, inputs: Tensor | None) -> tuple[Tensor, Tensor]:
        if inputs is not None:
            values = torch.cat([values, self.input_units(inputs)], dim=-1)
        outputs, width = self.mlp(values), self.linear.out_features
        return self.linear(values) + outputs[..., :width], outputs[..., width:]


class Encoder(Codec):
    """Reads a step's values and which are missing, and gives evidence of full precision matrix."""

    def __init__(self, state_dim: int, obs_dim: int, input_dim: int, hidden: Sequence[int]) -> None:
        widths = (2 * obs_dim, state_dim, triangle_size(state_dim))
        super().__init__(widths, obs_dim, input_dim, hidden)

    def forward(
        self, y: Tensor, observed: Tensor, inputs: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        values = torch.cat([self.units(y).where(observed, 0.0), (~observed).to(y.dtype)], dim=-1)
        mean, spread = self._location_and_spread(values, inputs)
        share = observed.to(y.dtype).mean(-1)[..., None, None]
        matrix = triangle(spread, mean.shape[-1]) * share.sqrt() / _START_NOISE
        return (matrix @ mean[..., None])[..., 0], matrix

    def restart(self, y: Tensor, inputs: Tensor | None, loading: Tensor) -> None:
        super().restart(y, inputs, loading)
        # The ridge keeps a direction that the data hardly fill from being blown up.
        ridge = _START_NOISE**2 * torch.eye(loading.shape[1]).to(loading)
        inverse = torch.linalg.solve(loading.T @ loading + ridge, loading.T)
        self.linear.weight[:, : len(loading)] = inverse
        self.linear.bias.copy_(-inverse @ self.units(y).nanmean(0).nan_to_num(0.0))


class Decoder(Codec):
    """Gives independent normal or Bernoulli columns."""

    def __init__(
        self,
        state_dim: int,
        obs_dim: int,
        input_dim: int,
        hidden: Sequence[int],
        is_binary: bool,
        variance_floor: float,
    ) -> None:
        widths = (state_dim, obs_dim, 0 if is_binary else obs_dim)
        super().__init__(widths, obs_dim, input_dim, hidden)
        self.is_binary, self.variance_floor = is_binary, variance_floor

    def forward(self, x: Tensor, inputs: Tensor | None = None) -> Distribution:
        location, spread = self._location_and_spread(x, inputs)
        if self.is_binary:
            return Bits(logits=location, validate_args=False)
        variance = nn.functional.softplus(spread).square() * _START_NOISE + self.variance_floor
        scale = self.units.scale * variance.sqrt()
        return Normal(self.units.inverse(location), scale, validate_args=False)

    def restart(self, y: Tensor, inputs: Tensor | None, loading: Tensor) -> None:
        super().restart(y, inputs, loading)
        self.linear.weight[:, : loading.shape[1]] = loading
        if self.is_binary:
            self.linear.bias.copy_(((y.nansum(0) + 0.5) / ((~y.isnan()).sum(0) + 1)).logit())
        else:
            self.linear.bias.copy_(self.units(y).nanmean(0).nan_to_num(0.0))
