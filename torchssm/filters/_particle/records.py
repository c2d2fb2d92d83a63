"""What a particle filter reports, and how weighted particles become it."""

from typing import NamedTuple

from torch import Tensor

from torchssm._core import keep, symmetrize


class ParticleEstimate(NamedTuple):
    """The moments of each step's state.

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


def summarize(particles: Tensor, weights: Tensor, num_categories: int) -> tuple[Tensor, ...]:
    """Return the mean and covariance of particles (..., N, n), and any categories' shares."""
    values, row = particles.to(weights.dtype), weights[..., None, :]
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
