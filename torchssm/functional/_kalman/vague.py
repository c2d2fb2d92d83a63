"""A vague start, as a correction to a pass from a modest one.

The first state is a Gaussian on the scale of the noise, plus `directions @ d` with d standard
normal. Any back end solves the case d = 0. Means are linear in d and covariances do not depend on
it, so what remains is a least-squares problem in d (de Jong, 1991). It is solved by QR, and so
loses half the digits that the covariance form would. No value may be certain.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import apply, identity_like, invert_triangle, symmetrize
from torchssm.functional._kalman.innovations import innovate, responses, smoothed_responses
from torchssm.functional._kalman.operands import Backend, Operands
from torchssm.functional._kalman.square_root import beyond_factor, cov_factor
from torchssm.functional._kalman.triage import least_variances

_MOST_RATIO = 1e24  # of a variance to the noise; beyond it, the factors lose their digits too
_MOST_GAIN = 1e6  # of information, that normal equations may add at once


class _Estimate(NamedTuple):
    mean: Tensor  # (B, ..., n), of d
    factor: Tensor  # (B, ..., n, n), of its covariance; triangular


class VagueStart:
    """The three results of a back end, in the widest dtype."""

    def __init__(self, backend: Backend, operands: Operands) -> None:
        modest, directions, self.is_lost = _split(operands)
        self.backend = backend
        self.operands = operands = operands.widened()._replace(initial_cov=modest)
        self.modest = backend.filter(operands)
        self.steps = innovate(operands, *self.modest[:2])
        self.effect = responses(operands, self.steps, directions)
        self.design = self.steps.sensor @ self.effect
        identity = identity_like(modest).expand(len(operands.y), -1, -1)
        self.prior = _Estimate(torch.zeros_like(identity[:, 0]), identity)
        self.final = self._absorbed(self.prior, slice(None))

    def log_likelihood(self) -> Tensor:
        (mean, factor), steps, modest = self.final, self.steps, self.modest[2].detach()
        residuals = steps.values - apply(self.design, mean[:, None])
        terms = (residuals.square() + (2 * math.pi * steps.variances).log()).where(steps.kept, 0.0)
        own = mean.square() - 2 * factor.diagonal(0, 1, 2).abs().log()
        total = -0.5 * (terms.sum((1, 2)) + own.sum(1))
        failed = self.is_lost | (steps.kept != steps.present).flatten(1).any(1)
        return total.where(modest.isfinite(), modest).masked_fill(failed, torch.inf)

    def filter(self) -> tuple[Tensor, Tensor, Tensor]:
        effect, so_far = self.effect - self.steps.gain @ self.design, self._running()
        spread = effect @ so_far.factor
        mean, cov, _ = self.modest
        moments = mean + apply(effect, so_far.mean), cov + symmetrize(spread @ spread.mT)
        return *moments, self.log_likelihood()

    def smooth(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        effect = smoothed_responses(self.operands, self.steps, self.effect)
        spread = effect @ self.final.factor[:, None]
        mean, cov, cross_cov, _ = self.backend.smooth(self.operands)
        return (
            mean + apply(effect, self.final.mean[:, None]),
            cov + symmetrize(spread @ spread.mT),
            cross_cov + spread[:, :-1] @ spread[:, 1:].mT,
            self.log_likelihood(),
        )

    def _equations(self, known: _Estimate, steps: slice) -> tuple[Tensor, Tensor]:
        """Return rows (B, k, m, n) and values (B, k, m) for what `known` leaves of d, whitened."""
        design = self.design[:, steps]
        residuals = self.steps.values[:, steps] - apply(design, known.mean[:, None])
        return design @ known.factor[:, None], residuals

    def _absorbed(self, known: _Estimate, steps: slice) -> _Estimate:
        rows, values = (x.flatten(1, 2) for x in self._equations(known, steps))
        rotation, triangle = torch.linalg.qr(torch.cat([rows, self.prior.factor], 1))
        factor = torch.linalg.solve_triangular(triangle, known.factor, upper=True, left=False)
        pull = apply(rotation[:, : rows.shape[1]].mT, values)
        return _Estimate(known.mean + apply(factor, pull), factor)

    def _running(self) -> _Estimate:
        """Estimate d after each step. Steps that reveal little are taken together, by sums."""
        known, done = self.prior, 0
        blocks: list[tuple[Tensor, ...]] = []
        while done < self.design.shape[1]:
            rows, values = self._equations(known, slice(done, None))
            gains = rows.detach().square().sum((2, 3)).cumsum(1).amax(0)
            if count := int((gains <= _MOST_GAIN).sum()):
                rows, values = rows[:, :count], values[:, :count]
                information = (rows.mT @ rows).cumsum(1) + self.prior.factor[:, None]
                inverse = invert_triangle(torch.linalg.cholesky_ex(information).L)
                factor = known.factor[:, None] @ inverse.mT
                pull = apply(inverse, apply(rows.mT, values).cumsum(1))
                blocks.append((known.mean[:, None] + apply(factor, pull), factor))
            else:
                count = 1
                blocks.append(
                    tuple(x[:, None] for x in self._absorbed(known, slice(done, done + 1)))
                )
            known, done = _Estimate(*(x[:, -1] for x in blocks[-1])), done + count
        return _Estimate(*(torch.cat(x, 1) for x in zip(*blocks, strict=True)))


def _split(operands: Operands) -> tuple[Tensor, Tensor, Tensor]:
    """Return the modest covariance, the directions, and whether (1|B,) even they are too vague."""
    cov = operands.initial_cov
    factor = cov_factor(cov)
    ratios = _ratios(operands.widened(), factor.detach())
    largest = ratios.amax(1, keepdim=True)
    shares = (1 / ratios.where(ratios > 0, largest)).clamp(max=1)[:, None]
    modest = symmetrize((factor * shares) @ factor.mT) + (beyond_factor(cov) - cov.detach())
    is_lost = (largest[:, 0] > _MOST_RATIO) & (cov.shape[-1] > 1)
    return modest, factor * (1 - shares).sqrt(), is_lost


@torch.no_grad()
def _ratios(operands: Operands, columns: Tensor) -> Tensor:
    """Return (1|B, n): the most variance that each column gives a sensor, in units of its noise."""
    moves, size = operands.transition, columns.shape[-1]
    reach = columns.abs()
    for step in range(min(size, operands.y.shape[1]) - 1):
        columns = moves[:, min(step, moves.shape[1] - 1)] @ columns
        reach = reach.maximum(columns.abs())
    seen = operands.observation.abs().amax(1) @ reach
    return (seen.square() / least_variances(operands)[..., None]).amax(1)
