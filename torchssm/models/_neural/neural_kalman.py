"""A linear-Gaussian model whose matrices a network computes from the inputs."""

import math
from collections.abc import Mapping, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from torchssm import functional as F
from torchssm._core import (
    MLP,
    Batch,
    Standardize,
    center_and_scale,
    check_choice,
    check_count,
    check_network,
    may_restart,
    scatter_steps,
    triangle,
    triangle_size,
)
from torchssm.models._linear.base import KalmanModel, trimmed
from torchssm.models._linear.linear_gaussian import LinearGaussianSSM
from torchssm.models._protocol.prepare import Data
from torchssm.parameters import Covariance
from torchssm.parameters.internal import all_fixed

Shapes = dict[str, tuple[int, ...]]


class NeuralKalman(KalmanModel):
    """A network maps each step's inputs to parts of a linear-Gaussian system.

    Given the inputs the model is still linear, so its likelihood and every verb are exact.

    Args:
        varying: What the network gives, among "transition", "transition_cov", "transition_offset",
            "observation", "observation_cov" and "observation_offset".
        network: Your own module, in place of the MLP. It maps the inputs (N, U) of N steps, each
            on its own, to a dict with the values (N, ...) of the names in `varying`.
        hidden: The widths of the MLP's hidden layers.
        backend: Passed to `torchssm.functional`.

    Attributes:
        linear: The `LinearGaussianSSM` that holds all that does not vary. The MLP starts at 0 and
            moves the rest away from its values; your own network replaces them.
    """

    def __init__(
        self,
        state_dim: int,
        obs_dim: int,
        input_dim: int,
        *,
        varying: Sequence[str] = ("transition", "transition_offset"),
        network: nn.Module | None = None,
        hidden: Sequence[int] = (32,),
        backend: str = "auto",
    ) -> None:
        super().__init__(state_dim, obs_dim, backend)
        self.input_dim = check_count("input_dim", input_dim)
        self._shapes = _shapes(varying, state_dim, obs_dim)
        self.varying = tuple(self._shapes)
        self.linear = LinearGaussianSSM(state_dim, obs_dim)
        if network is None:
            network = _Shifts(input_dim, obs_dim, self._shapes, hidden)
        else:
            self.linear.freeze(*self.varying)  # unused, so no degrees of freedom
        self.network = check_network(network)

    def system(self, inputs: Data) -> F.LinearGaussian:
        """Return the operands of the Kalman functions, for inputs (*batch, T, U)."""
        inputs = cast(Tensor, self._checked_inputs(inputs))
        steps = self._at_steps(inputs.flatten(0, -2))
        changes = {name: value.unflatten(0, inputs.shape[:-1]) for name, value in steps.items()}
        return trimmed(self.linear.system()._replace(**changes))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, varying={self.varying}"

    def build_system(self, batch: Batch) -> F.LinearGaussian:
        steps = self._at_steps(cast(Tensor, batch.inputs)[batch.valid])
        changes = {name: scatter_steps(value, batch.valid) for name, value in steps.items()}
        return self.linear.system()._replace(**changes)

    def _at_steps(self, inputs: Tensor) -> dict[str, Tensor]:
        if isinstance(self.network, _Shifts):
            return self.network(inputs, self.linear)
        return _checked(self.network(inputs), len(inputs), self._shapes)

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        if isinstance(self.network, _Shifts):
            self.network.initialize(batch, keep=all_fixed(self.linear))
        self.linear.initialize_batch(batch.replace(inputs=None), attempt)


class _Shifts(nn.Module):
    """An MLP that adds to a linear model's maps and offsets, and rescales its noises."""

    obs_scale: Tensor

    def __init__(self, input_dim: int, obs_dim: int, shapes: Shapes, hidden: Sequence[int]) -> None:
        super().__init__()
        self.shapes = shapes
        self.widths = [
            triangle_size(shape[0]) if name.endswith("_cov") else math.prod(shape)
            for name, shape in shapes.items()
        ]
        self.units, self.mlp = Standardize(input_dim), MLP(input_dim, sum(self.widths), hidden)
        self.register_buffer("obs_scale", torch.ones(obs_dim))
        self.mlp.restart()

    def forward(self, inputs: Tensor, linear: LinearGaussianSSM) -> dict[str, Tensor]:
        shifts = self.mlp(self.units(inputs)).split(self.widths, -1)
        pairs = zip(self.shapes, shifts, strict=True)
        return {name: self._moved(linear, name, shift) for name, shift in pairs}

    def initialize(self, batch: Batch, keep: bool) -> None:
        if may_restart(self.mlp, self.units, keep):
            self.mlp.restart()
            self.units.initialize(cast(Tensor, batch.inputs)[batch.valid])
            self.obs_scale.copy_(center_and_scale(batch.y)[1])

    def _moved(self, linear: LinearGaussianSSM, name: str, shift: Tensor) -> Tensor:
        parameter, shape = linear.constrained(name), self.shapes[name]
        if isinstance(parameter, Covariance):
            factor = parameter.factor() @ triangle(shift, shape[0])
            lacking = (parameter.floor - factor.diagonal(dim1=-2, dim2=-1)).clamp(min=0)
            factor = factor + torch.diag_embed(lacking)
            return factor @ factor.mT
        # Sharing a step among the columns keeps it as large for any size of state.
        rows = shift.unflatten(-1, (shape[0], -1)) / math.prod(shape[1:])
        if name.startswith("observation"):
            rows = self.obs_scale[:, None] * rows
        return parameter() + rows.reshape(-1, *shape)


def _shapes(varying: Sequence[str], n: int, m: int) -> Shapes:
    known: Shapes = {
        "transition": (n, n),
        "transition_cov": (n, n),
        "transition_offset": (n,),
        "observation": (m, n),
        "observation_cov": (m, m),
        "observation_offset": (m,),
    }
    if isinstance(varying, str) or not isinstance(varying, Sequence) or not varying:
        raise ValueError(f"varying must list names, such as ['transition']; got {varying!r}.")
    chosen = {check_choice("each name in varying", name, known) for name in varying}
    return {name: shape for name, shape in known.items() if name in chosen}


def _checked(given: Mapping[str, Tensor], count: int, shapes: Shapes) -> dict[str, Tensor]:
    if not isinstance(given, Mapping) or set(given) != set(shapes):
        got = list(given) if isinstance(given, Mapping) else type(given).__name__
        raise ValueError(
            f"network must return a dict with the keys in varying, {list(shapes)}; got {got}."
        )
    for name, shape in shapes.items():
        value = given[name]
        got_shape = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        if got_shape != (count, *shape):
            raise ValueError(
                f"network must return {name} as a tensor of shape {(count, *shape)}, one for each "
                f"row of its inputs; got {got_shape}."
            )
    return dict(given)
