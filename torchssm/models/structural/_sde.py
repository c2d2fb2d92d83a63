"""A linear stochastic differential equation with free coefficients."""

from typing import Any, Self, cast

import torch
from torch import Tensor

from torchssm._core import (
    Batch,
    as_tensor,
    center_and_scale,
    check_choice,
    check_count,
    identity_like,
    widen,
)
from torchssm.functional.internal import discretize, settled_cov
from torchssm.models._linear.diffuse import check_anchored
from torchssm.models._linear.linear_gaussian import common_dtype, matrix_shape
from torchssm.models.structural._component import Component, narrowed
from torchssm.models.structural._continuous_start import correlation_time
from torchssm.models.structural._summand import Block
from torchssm.parameters import FullCovariance, Real


class SDE(Component):
    """The process `dx = drift @ x dt + diffusion @ dw`, which adds `observation @ x` to the data.

    Args:
        obs_dim: The number of series, D.
        noise_dim: The number of Wiener processes in w; by default, `state_dim`.
        start: The state at each sequence's first time: "stationary", which needs a stable drift,
            "known", which adds the parameters `initial_mean` and `initial_cov`, or "diffuse".

    Attributes:
        drift: (n, n), for n = `state_dim`.
        diffusion: (n, noise_dim).
        observation: (D, n).
        initial_mean, initial_cov: (n,) and (n, n), under a known start.
    """

    variance = None
    initial_mean: Any
    initial_cov: Any

    def __init__(
        self,
        state_dim: int,
        obs_dim: int = 1,
        *,
        noise_dim: int | None = None,
        start: str = "stationary",
    ) -> None:
        super().__init__(state_dim, obs_dim)
        self.start = check_choice("start", start, ("stationary", "known", "diffuse"))
        self.diffuse = start == "diffuse"
        self.noise_dim = state_dim if noise_dim is None else check_count("noise_dim", noise_dim)
        for name, value in self._generic().items():
            setattr(self, name, Real(value))
        if start == "known":
            self.initial_mean = Real(torch.zeros(state_dim))
            self.initial_cov = FullCovariance(torch.eye(state_dim))

    @classmethod
    def from_parameters(
        cls, drift: Any, diffusion: Any, observation: Any, *, start: str = "stationary"
    ) -> Self:
        """Build a part from matrices (n, n), (n, k) and (D, n), in the widest of their dtypes."""
        given = {"drift": drift, "diffusion": diffusion, "observation": observation}
        values = {name: as_tensor(name, value) for name, value in given.items()}
        (size, _), (_, noise_dim), (dim, _) = (matrix_shape(*item) for item in values.items())
        part = cls(size, dim, noise_dim=noise_dim, start=start)
        part.to(values["observation"].device, common_dtype(given))
        for name, value in given.items():
            setattr(part, name, value)
        return part

    def block(self, batch: Batch) -> Block:
        drift, diffusion = widen(self.drift), widen(self.diffusion)
        gaps = widen(batch.gaps())
        moves = discretize(drift, diffusion, gaps)
        mean, cov = torch.zeros_like(drift[0]), torch.zeros_like(drift)
        if self.start == "known":
            mean, cov = self.initial_mean, self.initial_cov
        elif self.start == "stationary":
            cov = settled_cov(drift, diffusion)
        return narrowed(Block(mean, cov, *moves, self.observation), gaps, batch.y.dtype)

    def initialize(self, batch: Batch, variance: Tensor, attempt: int) -> None:
        if self.diffuse:
            check_anchored(self.constrained("observation"), self.constrained("diffusion"))
        rate = 1 / correlation_time(batch)
        if attempt:
            rate = rate * torch.randn_like(rate).exp()
        scale = center_and_scale(batch.y)[1][:, None]
        state_scale = self._state_scale(scale)
        units = {"drift": rate, "diffusion": state_scale * rate.sqrt(), "observation": scale}
        for name, value in self._generic().items():
            parameter = cast(Real, self.constrained(name))
            parameter.update(units[name] * value.to(rate))
            size = parameter().abs().amax(-1, keepdim=True)
            parameter.set_units(size.where(size > 0, units[name]))
        if self.start == "known":
            mean = cast(Real, self.constrained("initial_mean"))
            mean.set_units(state_scale)
            mean.update(torch.zeros_like(self.initial_mean))
            self.constrained("initial_cov").update(state_scale**2 * identity_like(self.drift))

    def extra_repr(self) -> str:
        return f"state_dim={self.state_dim}, start={self.start!r}"

    def _state_scale(self, scale: Tensor) -> Tensor:
        """Return 1, or the size of state that a given `observation` maps to the data's (D, 1)."""
        if not self.constrained("observation").fixed:
            return scale.new_ones(())
        ratios = scale / self.observation.norm(dim=-1, keepdim=True)
        return ratios[ratios.isfinite()].median().nan_to_num(1.0)

    def _generic(self) -> dict[str, Tensor]:
        """Return stable values of size 1, in which no two states are alike."""
        rates = 2 ** -torch.linspace(0, 1, self.state_dim)
        coupling = torch.ones(self.state_dim - 1).diag(1) / 2
        series, states = torch.arange(self.obs_dim)[:, None], torch.arange(self.state_dim)
        return {
            "drift": coupling - coupling.mT - rates.diag(),
            "diffusion": (2 * rates[:, None]).sqrt() * torch.eye(self.state_dim, self.noise_dim),
            "observation": (series * (states + 1)).cos() / self.state_dim**0.5,
        }
