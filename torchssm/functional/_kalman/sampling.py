"""Posterior paths from any back end's smoother.

A simulated path minus its own smoothed mean has the posterior's covariance, so adding the smoothed
mean of the data makes it a posterior draw (the simulation smoother of Durbin and Koopman). Under
unstable dynamics that path would explode. So it is steered back towards 0 by feedback from its own
observations, and the smoother is told the feedback as a known offset. Whatever the feedback gain,
it cancels exactly.
"""

import torch
from torch import Tensor

from torchssm._core import (
    apply,
    deviations,
    keep,
    psd_cholesky,
    psd_solve,
    push,
    symmetrize,
    valid_steps,
    widen,
)
from torchssm.functional._kalman.operands import Backend, Operands
from torchssm.functional._recursion import linear_recursion

_COVARIANCES = ("initial_cov", "transition_cov", "observation_cov")


def sample(
    backend: Backend, operands: Operands, count: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Return paths (S, B, T, n), and a score (B,) that is NaN or +inf if the smoother failed."""
    dtype, (batch_size, num_steps, _) = operands.y.dtype, operands.y.shape
    factors = [widen(psd_cholesky(getattr(operands, name))) for name in _COVARIANCES]
    operands = _widened(operands, factors)

    def noise(factor: Tensor, steps: int) -> Tensor:
        shape = (count, batch_size, steps, factor.shape[-1])
        normal = torch.randn(shape, generator=generator, dtype=dtype, device=factor.device)
        return apply(factor, widen(normal))

    start = noise(factors[0][:, None], 1)
    kicks, errors = noise(factors[1], num_steps - 1), noise(factors[2], num_steps)
    valid = valid_steps(operands.lengths, num_steps)
    transition = keep(valid[:, 1:], operands.transition)
    feedback = transition.detach() @ _stabilizing_gain(backend, operands)[:, :-1]
    closed_loop = transition - feedback @ operands.observation[:, : num_steps - 1]
    drive = torch.cat([start, kicks - apply(feedback, errors[:, :, :-1])], 2)
    path = linear_recursion(closed_loop, drive)
    simulated = apply(operands.observation, path) + errors

    # The smoothed mean is linear, so one pass over the difference serves data and simulation.
    offset = operands.transition_offset
    if num_steps > 1:
        offset = offset + apply(feedback, simulated[:, :, :-1])
    difference = _repeated(operands, count)._replace(
        y=(operands.y - simulated).flatten(0, 1),
        transition_offset=offset.expand(count, batch_size, -1, -1).flatten(0, 1),
    )
    mean, _, _, score = backend.smooth(difference)
    paths = (path + mean.reshape(path.shape)).where(valid[..., None], 0.0)
    return paths.to(dtype), score.reshape(count, batch_size).amax(0)


def _widened(operands: Operands, factors: list[Tensor]) -> Operands:
    """Widen the dtype, and make the covariances exactly those of the simulated noise."""
    covs = [symmetrize(factor @ factor.mT) for factor in factors]
    return operands.widened()._replace(**dict(zip(_COVARIANCES, covs, strict=True)))


def _repeated(operands: Operands, count: int) -> Operands:
    """Repeat the batch `count` times. What was shared stays shared."""
    tiled = (x if x.shape[0] == 1 else x.repeat(count, *[1] * (x.ndim - 1)) for x in operands)
    return Operands(*tiled)._replace(lengths=operands.lengths.repeat(count))


@torch.no_grad()
def _stabilizing_gain(backend: Backend, operands: Operands) -> Tensor:
    """Return the Kalman gains (B, T, n, m) of slightly noisier sensors.

    Exact sensors would make some gains a ratio of rounding errors. The noise affects no sample.
    """
    y, observation = operands.y, operands.observation
    spread = deviations(operands.initial_cov) + deviations(operands.transition_cov).amax(1)
    reach = observation.abs().amax(1, keepdim=True)
    extra = torch.finfo(y.dtype).eps ** 0.75 * apply(reach, spread[:, None]).square()
    noise_cov = operands.observation_cov + torch.diag_embed(extra)
    filtered = backend.filter(operands._replace(observation_cov=noise_cov))[1]
    first = operands.initial_cov[:, None].expand_as(filtered[:, :1])
    later = push(operands.transition, filtered[:, :-1]) + operands.transition_cov
    present = operands.present()
    observation = keep(present, observation)
    cross = observation @ torch.cat([first, later], 1)
    noise_cov = keep(present[..., None] & present[..., None, :], noise_cov)
    return psd_solve(cross @ observation.mT + noise_cov, cross).mT
