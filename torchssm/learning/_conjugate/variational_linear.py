"""Variational Bayes for the linear dynamical system: Kalman smoothing with pseudo-observations.

Doubt about an equation's coefficients costs `z' doubt z / 2` at each use, for z = (1, x, u). With
`doubt = L L'`, that is the cost of seeing `L' z` come out as 0 under unit noise. So the ordinary
smoother gives the states' exact variational posterior.
"""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchssm import functional as F
from torchssm._core import Batch, apply, psd_cholesky
from torchssm.learning._conjugate.factors import Equation, Factor
from torchssm.models import LinearGaussianSSM
from torchssm.models.internal import all_moments, kalman_options, trimmed
from torchssm.parameters.internal import Moments


class _Penalty(NamedTuple):
    """What uncertain parameters add to one equation's log-density."""

    y: Tensor  # (B, T, R): pseudo-observations, NaN at steps that do not use the equation
    observation: Tensor  # (R, n), or (B, T, R, n)
    constant: Tensor  # (B,)


class VariationalLinear:
    """The two steps of coordinate ascent. It changes the model that it is given."""

    def __init__(self, model: LinearGaussianSSM, batch: Batch) -> None:
        if model.start != "known":
            raise ValueError(
                f"Variational Bayes needs start='known', got {model.start!r}. For a vague start, "
                "freeze a wide initial_cov. Metropolis-Hastings takes any model."
            )
        self.model, self.batch = model, batch
        self.initial = Equation(model, ["initial_mean"], "initial_cov")
        self.dynamics, self.emission = (
            _equation(model, "transition"),
            _equation(model, "observation"),
        )
        self.factors: list[Factor] = [self.initial, self.dynamics, self.emission]

    def infer_states(self) -> F.KalmanSmoothed:
        batch, model = self.batch, self.model
        self.system = model.build_system(batch)
        penalties = self._dynamics_penalty(), self._emission_penalty()
        y = torch.cat([batch.y, *(penalty.y for penalty in penalties)], dim=-1)
        system = _augmented(trimmed(self.system), [p.observation for p in penalties])
        smoothed = F.kalman_smooth(y, system, batch.lengths, **kalman_options(model))
        start = (self.initial.gap - self.initial.doubt[..., 0, 0] / 2).sum()
        total = smoothed.log_likelihood + start + sum(penalty.constant for penalty in penalties)
        self.states = smoothed._replace(log_likelihood=total)
        return self.states

    def update_parameters(self) -> None:
        entries, size = all_moments(self.batch, self.system, self.states), len(Moments._fields)
        first, moves, seen = (Moments(*entries[i : i + size]) for i in range(0, 3 * size, size))
        self.initial.update(self.initial.prior.by_group(first))
        self.dynamics.update(self.dynamics.prior.by_group(moves))
        self.emission.update(seen)  # these come by group

    def _dynamics_penalty(self) -> _Penalty:
        """The state at step t is a regressor of the move into step t + 1, if there is one."""
        batch = self.batch
        moves = pad(batch.valid[:, 1:], (0, 1))[..., None]
        inputs = None if batch.inputs is None else batch.inputs.roll(-1, dims=1)
        return self._penalty(self.dynamics, moves, inputs)

    def _emission_penalty(self) -> _Penalty:
        seen = self.batch.observed
        used = seen if self.emission.prior.is_diagonal else seen.any(-1, keepdim=True)
        return self._penalty(self.emission, used, self.batch.inputs)

    def _penalty(self, equation: Equation, used: Tensor, inputs: Tensor | None) -> _Penalty:
        """`used` (B, T, 1 or groups) tells which of the equation's groups each step uses."""
        size, active = self.model.state_dim, used.any(-1, keepdim=True)
        gap = equation.gap.flatten()
        doubt = equation.doubt.reshape(len(gap), *equation.doubt.shape[-2:])
        constant = (used * gap).sum((1, 2))
        if not doubt.any():
            return _Penalty(self.batch.y[..., :0], doubt.new_zeros(0, size), constant)
        if (used == active).all():
            rows = psd_cholesky(doubt.sum(0)).mT
        else:
            patterns, index = used.flatten(0, 1).unique(dim=0, return_inverse=True)
            rows = psd_cholesky(torch.tensordot(patterns.to(doubt.dtype), doubt, dims=1)).mT
            rows = rows[index.view(used.shape[:2])]
        known = rows[..., 0]
        if inputs is not None and self.model.input_dim:
            known = known + apply(rows[..., 1 + size :], inputs)
        # The smoother will count each pseudo-observation's normalising constant; give it back.
        surplus = rows.shape[-2] * math.log(2 * math.pi) / 2 * active.sum((1, 2), dtype=gap.dtype)
        return _Penalty(
            (-known).where(active, torch.nan), rows[..., 1 : 1 + size], constant + surplus
        )


def _equation(model: LinearGaussianSSM, name: str) -> Equation:
    driven = [f"{name}_input"] if model.input_dim else []
    return Equation(model, [f"{name}_offset", name, *driven], f"{name}_cov")


def _augmented(system: F.LinearGaussian, rows: list[Tensor]) -> F.LinearGaussian:
    """Add rows to the observation, each with no offset and with unit noise of its own."""
    blocks, noise = [system.observation, *rows], system.observation_cov
    leading = torch.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    ones = system.observation.new_ones(sum(block.shape[-2] for block in rows))
    return system._replace(
        observation=torch.cat([block.expand(*leading, -1, -1) for block in blocks], dim=-2),
        observation_offset=pad(cast(Tensor, system.observation_offset), (0, len(ones))),
        observation_cov=F.Diagonal(torch.cat([noise.variances, ones]))
        if isinstance(noise, F.Diagonal)
        else torch.block_diag(noise, ones.diag()),
    )
