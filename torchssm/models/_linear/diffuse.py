"""The exact diffuse start, as a correction to an ordinary Kalman pass.

The first state is a proper Gaussian plus `directions @ d`, under a flat prior on d. The kernels
solve the case d = 0. Means are linear in d and covariances do not depend on it, so what remains
is a least-squares problem in d (de Jong, 1991), however late a direction is first seen.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, apply, keep
from torchssm.functional.internal import innovations
from torchssm.models._linear.diffuse_estimate import CANCELLED, Estimate, estimate
from torchssm.parameters import Constrained, Real

_ROUNDING = 1e-13  # an entry this small beside its like stands for 0, as sin(pi) does
_LEAST_SIZE = 1e-7  # the scale at which `estimate` takes such an entry for 0


class DiffusePass:
    """Inference for a system with T-1 transitions whose start is flat along (..., n, d).

    `reach` (n,) is the system's, from `state_reach`. If its states are centred, `shift` says how.
    """

    def __init__(
        self,
        batch: Batch,
        system: F.LinearGaussian,
        directions: Tensor,
        reach: Tensor,
        options: dict[str, Any],
        shift: Tensor | None = None,
    ) -> None:
        system = _with_stand_in(system, directions, reach)
        self.batch, self.options, self.shift = batch, options, shift
        self.reach = reach.where(reach > 0, reach.amax().where(reach.any(), 1.0))
        self.spent = torch.diag_embed(~directions.any(-2))[..., None, :, :]  # by earlier calls
        self.operands = batch.y, system, batch.lengths
        self.proper = F.kalman_filter(*self.operands, **options)
        self.steps = steps = innovations(*self.operands, self.proper)
        self.gain = steps.gain
        self.moves = system.transition.expand(*steps.cov[:, 1:].shape).unbind(1)
        effects = [directions.expand(len(batch.y), -1, -1)]
        updates = zip(self.moves, self.gain.unbind(1), steps.sensor.unbind(1), strict=False)
        for move, gain, sensor in updates:
            effects.append(move @ (effects[-1] - gain @ (sensor @ effects[-1])))
        self.effect = keep(batch.valid, torch.stack(effects, 1))  # of d on each predicted mean
        self.design = steps.sensor @ self.effect
        self.sizes = self._sizes()
        rows, values = self.design.flatten(1, 2)[:, None], steps.values.flatten(1)[:, None]
        sizes = self.sizes.sum((1, 2))[:, None]
        self.final = self._estimate(rows.mT @ rows, apply(rows.mT, values), sizes)

    def log_likelihood(self) -> Tensor:
        # Summing squared residuals avoids the cancellation in correcting the kernel's total.
        residuals = self.steps.values - apply(self.design, self.final.mean)
        terms = residuals.square() + (2 * math.pi * self.steps.variances).log()
        total = -0.5 * (terms.where(self.steps.kept, 0.0).sum((1, 2)) + self.final.log_det[:, 0])
        return total.where(~self.proper.log_likelihood.isneginf(), -torch.inf)

    def filter(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return means, finite covariances, and the directions (B, T, n, d) still diffuse."""
        parts = self.design.mT @ self.design, apply(self.design.mT, self.steps.values)
        so_far = self._estimate(*(part.cumsum(1) for part in (*parts, self.sizes.sum(2))))
        effect = self.effect - self.gain @ self.design
        spread = effect @ so_far.factor
        mean = self.proper.mean + apply(effect, so_far.mean)
        flat = product(effect, so_far.unseen)
        seen = self.reach[:, None] * flat.abs()
        flat = flat.where(seen > _ROUNDING * seen.amax(-2, keepdim=True), 0.0)
        return mean, self.proper.cov + spread @ spread.mT, flat

    def smooth(self) -> F.KalmanSmoothed:
        effect, proper = self._smoothed_effect(), F.kalman_smooth(*self.operands, **self.options)
        spread = effect @ self.final.factor
        return F.KalmanSmoothed(
            proper.mean + apply(effect, self.final.mean),
            proper.cov + spread @ spread.mT,
            proper.cross_cov + spread[:, :-1] @ spread[:, 1:].mT,
            self.log_likelihood(),
        )

    def sample(self, count: int) -> Tensor:
        effect, mean = self._smoothed_effect(), self.final.mean
        paths = F.kalman_sample_posterior(*self.operands, num_samples=count, **self.options)
        draws = mean + apply(self.final.factor, mean.new_empty(count, *mean.shape).normal_())
        return paths + apply(effect, draws)

    def innovations(self) -> Tensor:
        """Return recursive residuals (B, T, D): NaN where a value reveals a new direction."""
        rows, values = self.design.flatten(1, 2), self.steps.values.flatten(1)
        parts = rows[..., None] * rows[..., None, :], rows * values[..., None]
        padded = (torch.cat([0 * x[:, :1], x], 1) for x in (*parts, self.sizes.flatten(1, 2)))
        mean, factor, unseen, _ = self._estimate(*(x.cumsum(1) for x in padded))
        variance = 1 + apply(factor[:, :-1].mT, rows).square().sum(-1)
        scores = (values - (rows * mean[:, :-1]).sum(-1)) / variance.sqrt()
        reveals = unseen.any(-2).sum(-1).diff(dim=1) < 0
        return scores.where(self.steps.kept.flatten(1) & ~reveals, torch.nan).view_as(self.batch.y)

    def _estimate(self, information: Tensor, score: Tensor, sizes: Tensor) -> Estimate:
        """Solve equations (B, N, d, d). A direction of zeros counts as known, and costs nothing."""
        return estimate(information + self.spent, score, sizes)

    @torch.no_grad()
    def _sizes(self) -> Tensor:
        """(B, T, D, d): what each square of the design would be, if no terms cancelled."""
        sensor, effect = self.steps.sensor.abs(), self.effect.abs()
        rows = (sensor / self.reach).amax(-1, keepdim=True)
        columns = (self.reach[:, None] * effect).amax(-2, keepdim=True)
        return (sensor @ effect).maximum(_LEAST_SIZE * rows * columns).square()

    def _smoothed_effect(self) -> Tensor:
        check_identified(product(self.effect, self.final.unseen), "Smoothing")
        sensors, gains = self.steps.sensor.unbind(1), self.gain.unbind(1)
        designs = self.design.unbind(1)
        scores = [sensors[-1].mT @ designs[-1]]
        for t in reversed(range(len(self.moves))):
            later = self.moves[t].mT @ scores[-1]
            scores.append(later + sensors[t].mT @ (designs[t] - gains[t].mT @ later))
        return self.effect - self.steps.cov @ torch.stack(scores[::-1], 1)


@torch.no_grad()
def state_reach(system: F.LinearGaussian) -> Tensor:
    """Return (n,): by how many deviations of the noise a unit of each state moves an observation.

    That may take some steps, as for a slope. A state that no observation sees gets 0.
    """
    reach = system.observation.abs().reshape(-1, *system.observation.shape[-2:]).amax(0)
    reach = reach * (reach > _ROUNDING * reach.amax(-1, keepdim=True).clamp(max=1))
    move = _typical(system.transition).fill_diagonal_(0)
    move = move * (move > _ROUNDING)
    for _ in range(len(move) - 1):
        further = reach.maximum((reach[..., None] * move).amax(-2))
        if torch.equal(further, reach):
            break
        reach = further
    noise = noise_variances(system).reshape(-1, len(reach)).mean(0)
    noise = noise + reach.square() @ _typical(system.transition_cov).diagonal()
    return (reach * noise.where(noise > 0, 1.0).rsqrt()[:, None]).amax(0)


def opened(system: F.LinearGaussian, mask: Tensor) -> tuple[F.LinearGaussian, Tensor]:
    """Return a system that starts the masked states at 0, and their directions (n, d)."""
    cov = system.initial_cov.where(~(mask[:, None] | mask), 0.0)
    start = system._replace(initial_mean=system.initial_mean.where(~mask, 0.0), initial_cov=cov)
    return start, torch.diag(mask.to(cov.dtype))[:, mask]


def noise_variances(system: F.LinearGaussian) -> Tensor:
    noise = system.observation_cov
    return noise.variances if isinstance(noise, F.Diagonal) else noise.diagonal(dim1=-2, dim2=-1)


def product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices, with an exact 0 wherever the terms cancel."""
    result = left @ right
    return result.where(result.abs() > CANCELLED * (left.abs() @ right.abs()), 0.0)


def check_identified(directions: Tensor, action: str) -> None:
    if directions.any():
        raise ValueError(
            f"{action} needs states that the data have not identified: under a diffuse start "
            "their variance is still infinite. Give more observations, remove redundant states "
            "or inputs, or use a known start."
        )


def check_anchored(observation: Constrained, noise: Constrained) -> None:
    """Refuse to learn a diffuse model in which nothing fixes the scale of the states."""
    for anchor in (observation, noise):
        is_pinned = isinstance(anchor, Real) and anchor.pinned.any()
        if anchor.frozen or anchor.prior is not None or is_pinned:
            return
    raise ValueError(
        "Under a diffuse start the likelihood grows without bound as `observation` shrinks. Fix "
        "the states' scale: assign `observation`, and freeze it or enough of its entries."
    )


def _with_stand_in(system: F.LinearGaussian, directions: Tensor, reach: Tensor) -> F.LinearGaussian:
    """Give the flat directions a variance on the scale of the noise, which keeps the most digits.

    A flat prior absorbs any variance, and having one lets observations be exact.
    """
    lengths = (reach[:, None] * directions.detach().abs()).amax(-2, keepdim=True)
    if noise_variances(system).all():  # a state not seen yet has no scale, and needs none
        lengths = lengths * ~directions[..., reach == 0, :].any(-2, keepdim=True)
    spread = directions / lengths.where(lengths > 0, torch.inf)
    return system._replace(initial_cov=system.initial_cov + spread @ spread.mT)


def _typical(matrices: Tensor) -> Tensor:
    """Return each entry's median size (n, n) over the steps at which it is not 0."""
    sizes = matrices.abs().reshape(-1, *matrices.shape[-2:])
    return sizes.where(sizes > 0, torch.nan).nanmedian(0).values.nan_to_num(0.0)
