"""What a particle filter reports, and how weighted particles become it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import Batch, keep, random_scope, symmetrize
from torchssm.filters._engine.timeline import Timeline
from torchssm.models import StateSpaceModel
from torchssm.models.internal import stepping


class ParticleEstimate(NamedTuple):
    """The moments of each step's state.

    If the initial or the dynamics law is a `VonMises`, they are the mean direction in (-pi, pi],
    and the mean products of the deviations from it, each taken the short way round.

    Attributes:
        mean: (*batch, T, n).
        cov: (*batch, T, n, n).
        log_likelihood: (*batch,).
        ess: (*batch, T), the filter's effective sample size after weighting.
    """

    mean: Tensor
    cov: Tensor
    log_likelihood: Tensor
    ess: Tensor


class CategoricalEstimate(NamedTuple):
    """The probabilities of categorical states, and then the fields of a `ParticleEstimate`.

    Attributes:
        probs: (*batch, T, K), or (*batch, T, n, K) for several symbols a step.
        mean: (*batch, T, n).
        cov: (*batch, T, n, n).
        log_likelihood: (*batch,).
        ess: (*batch, T).
    """

    probs: Tensor
    mean: Tensor
    cov: Tensor
    log_likelihood: Tensor
    ess: Tensor


class ParticlePath(NamedTuple):
    """The most probable path of continuous states through the particles.

    Attributes:
        mean: (*batch, T, n), the path, under the name that Gaussian models give it.
        cov: (*batch, T, n, n), the smoothed covariance.
        log_prob: (*batch,), of the path jointly with the observations.
    """

    mean: Tensor
    cov: Tensor
    log_prob: Tensor


@torch.no_grad()
def states_are_angles(model: StateSpaceModel, batch: Batch) -> bool:
    """Whether the initial or the dynamics law is circular. No random number is spent."""
    count = min(2, batch.y.shape[1])
    timeline = Timeline(batch.window(0, count, batch.state))
    moment = timeline[count - 1]
    if count == 1:  # A first step has no gap, and the dynamics may need one.
        moment = moment._replace(dt=torch.ones_like(moment.dt))
    with random_scope(None, 0, batch.y.device), stepping(model):
        initial = model.initial_law(timeline[0], (len(batch.y), 1))
        if initial.is_circular or initial.is_discrete:
            return initial.is_circular
        return model.dynamics_law(initial.draw().to(batch.y.device), moment).is_circular


def principal(angles: Tensor) -> Tensor:
    """Bring angles into (-pi, pi]."""
    return angles - math.tau * (angles.detach() / math.tau - 0.5).ceil()


def summarize(
    particles: Tensor, weights: Tensor, num_categories: int, are_angles: bool
) -> tuple[Tensor, ...]:
    """Return the mean and covariance of particles (..., N, n), and any categories' shares."""
    values, row = particles.to(weights.dtype), weights[..., None, :]
    if are_angles:
        mean = principal((row @ values.sin()).atan2(row @ values.cos()))
        offsets = principal(values - mean)
    else:
        mean = row @ values
        offsets = values - mean
    moments = mean[..., 0, :], symmetrize((offsets.mT * row) @ offsets)
    if not num_categories:
        return moments
    if particles.is_floating_point():  # one-hot
        return *moments, moments[0]
    symbols = particles.mT
    shares = weights.new_zeros(*symbols.shape[:-1], num_categories)
    return *moments, shares.scatter_add(-1, symbols, row.expand_as(symbols)).squeeze(-2)


def estimate(
    summary: tuple[Tensor, ...], log_likelihood: Tensor, ess: Tensor, valid: Tensor
) -> ParticleEstimate | CategoricalEstimate:
    """Build the record from what `summarize` gave for (B, T) steps."""
    mean, cov, *probs = (keep(valid, field) for field in summary)
    fields = mean, cov, log_likelihood, keep(valid, ess)
    return CategoricalEstimate(probs[0], *fields) if probs else ParticleEstimate(*fields)
