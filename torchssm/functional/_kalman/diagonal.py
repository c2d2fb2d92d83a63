"""Diagonal observation noise, at a cost linear in the number of series.

Divided by its standard deviation, each series is a row of `[observation, y]` with unit noise. The
rows matter only through their n + 1 columns' inner products, so they are rotated onto n + 1 rows.
The rotation is held constant. What it drops is zero and enters the density squared, so first
derivatives are exact at any rank, with no derivative of a QR decomposition.

Here `Operands.observation_cov` holds the variances, (1|B, 1|T, m).
"""

import math
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchssm._core import hold_values, keep, under_transform, widen
from torchssm.functional._kalman import sampling
from torchssm.functional._kalman.first_order import Exact, first_order
from torchssm.functional._kalman.operands import Backend, Operands

_SPARE_SERIES = 16  # collapsing pays once it removes about this many


def infer(run: Exact, operands: Operands) -> Any:
    """Return `run` of the dense problem, whose last result is the log-likelihood."""
    if not _worth_collapsing(operands):
        return run(_dense(operands))
    collapsed, remainder = _collapse(operands)
    *moments, total = run(collapsed)
    total = keep(~total.isneginf(), total + remainder, -torch.inf).to(total.dtype)
    return first_order([*moments, total], operands, lambda given: run(_dense(given)))


def sample(
    backend: Backend, operands: Operands, count: int, generator: torch.Generator | None
) -> Any:
    """Return what `sampling.sample` does."""
    if not _worth_collapsing(operands):
        return sampling.sample(backend, _dense(operands), count, generator)
    results = sampling.sample(backend, _collapse(operands)[0], count, generator)
    return first_order(results, operands, _refuse_second_derivatives)


def _refuse_second_derivatives(operands: Operands) -> NoReturn:
    raise NotImplementedError(
        "Samples under Diagonal noise have first derivatives only. Pass observation_cov.dense()."
    )


def _worth_collapsing(operands: Operands) -> bool:
    m, n = operands.observation.shape[-2:]
    # The collapsed shapes depend on how many series are exact, which a trace cannot know.
    return m > 2 * n + _SPARE_SERIES and hold_values(operands.y) and not under_transform()


def _dense(operands: Operands) -> Operands:
    return operands._replace(observation_cov=torch.diag_embed(operands.observation_cov))


def _collapse(operands: Operands) -> tuple[Operands, Tensor]:
    """Return a problem with the same posterior, and what its log-likelihood (B,) lacks."""
    y, n = operands.y, operands.initial_mean.shape[-1]
    present = operands.present()
    sharp = _sharpest(operands, present)
    pooled = present.scatter(2, sharp, False)

    variances = widen(operands.observation_cov).where(pooled, 1.0)
    weights = pooled * variances.rsqrt()
    values = (widen(y.where(pooled, 0.0)) - operands.observation_offset) * weights
    rows = torch.cat([operands.observation * weights[..., None], values[..., None]], -1)
    rotated = (torch.linalg.qr(rows.detach()).Q.mT @ rows).to(y.dtype)
    surplus = widen(pooled.sum((1, 2)) - (n + 1) * operands.lengths)
    remainder = -0.5 * (variances.log().sum((1, 2)) + surplus * math.log(2 * math.pi))

    def joined(original: Tensor, added: Tensor) -> Tensor:
        return torch.cat([original.expand_as(y).gather(2, sharp), added], 2)

    matrix = operands.observation.expand(*y.shape, n).take_along_dim(sharp[..., None], 2)
    ones = torch.ones_like(rotated[..., n])
    collapsed = operands._replace(
        y=joined(y, rotated[..., n]),
        observation=torch.cat([matrix, rotated[..., :n]], 2),
        observation_cov=joined(operands.observation_cov, ones),
        observation_offset=joined(operands.observation_offset, 0 * ones),
    )
    return _dense(collapsed), remainder


@torch.no_grad()
def _sharpest(operands: Operands, present: Tensor) -> Tensor:
    """Return the indices (B, T, k), in order, of the series that are left as they are.

    Exact series cannot be divided by their noise, and nearly exact ones would drown the others.
    """
    variances, n = widen(operands.observation_cov), operands.initial_mean.shape[-1]
    exact = variances == 0
    sharpness = (widen(operands.observation).square().sum(-1) / variances).where(~exact, torch.inf)
    count = max(n, int((exact & present).sum(-1).max()))
    return sharpness.where(present, -1.0).topk(count).indices.sort().values
