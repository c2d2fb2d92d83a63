"""The two blocks of a Gibbs sweep for a linear dynamical system."""

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch
from torchssm.learning._conjugate.gibbs_regression import Values, draw_regression
from torchssm.learning._conjugate.priors import Regression
from torchssm.models import LinearGaussianSSM
from torchssm.models.internal import kalman_options


class LinearBlocks:
    """Observations `y` are (chains or 1, B, T, D), with the gaps of `batch.y`."""

    def __init__(self, model: LinearGaussianSSM, batch: Batch) -> None:
        if model.start != "known":
            raise ValueError(
                f"Gibbs sampling needs start='known', got {model.start!r}. Build the model so, "
                "with a wide frozen initial_cov for a vague start, or use metropolis."
            )
        self.batch, self.options = batch, kalman_options(model)
        self.initial = Regression(model, ["initial_mean"], "initial_cov")
        suffixes = ["_offset", "", "_input"] if model.input_dim else ["_offset", ""]
        self.dynamics, self.emission = (
            Regression(model, [name + suffix for suffix in suffixes], f"{name}_cov")
            for name in ("transition", "observation")
        )

    def draw_states(self, values: Values, y: Tensor) -> Tensor:
        """Draw paths (chains, B, T, n)."""
        shared = {name: value[:, None, None] for name, value in values.items()}
        push, shift = shared["transition_offset"], shared["observation_offset"]
        if (inputs := self.batch.inputs) is not None:
            push = push + inputs[:, 1:] @ values["transition_input"][:, None].mT
            shift = shift + inputs @ values["observation_input"][:, None].mT
        noise = shared["observation_cov"]
        system = F.LinearGaussian(
            values["initial_mean"][:, None],
            values["initial_cov"][:, None],
            shared["transition"],
            shared["transition_cov"],
            shared["observation"],
            F.Diagonal(noise.diagonal(dim1=-2, dim2=-1)) if self.emission.is_diagonal else noise,
            push,
            shift,
        )
        y = y.expand(len(noise), -1, -1, -1)
        return F.kalman_sample_posterior(y, system, self.batch.lengths, **self.options)

    def draw_parameters(self, values: Values, states: Tensor, y: Tensor) -> Values:
        first, moved = states[:, :, 0], self.batch.valid[:, 1:, None].expand_as(states[0, :, 1:])
        equations = [
            (
                self.initial,
                torch.ones_like(first[..., :1]),
                first,
                torch.ones_like(first[0], dtype=torch.bool),
            ),
            (
                self.dynamics,
                self._regressors(states[:, :, :-1], 1),
                states[:, :, 1:].flatten(1, 2),
                moved.flatten(0, 1),
            ),
            (
                self.emission,
                self._regressors(states, 0),
                y.flatten(1, 2),
                self.batch.observed.flatten(0, 1),
            ),
        ]
        drawn: Values = {}
        for equation, *rows in equations:
            drawn |= draw_regression(equation, values, *rows)
        return drawn

    def _regressors(self, states: Tensor, first_step: int) -> Tensor:
        columns = [torch.ones_like(states[..., :1]), states]
        if self.batch.inputs is not None:
            columns.append(self.batch.inputs[:, first_step:].expand(len(states), -1, -1, -1))
        return torch.cat(columns, dim=-1).flatten(1, 2)
