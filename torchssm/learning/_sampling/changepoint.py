"""Counts whose Poisson rate changes once, at an unknown step."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Gamma

from torchssm._core import as_sequences, broadcast_shape, check_count, random_scope, widest_dtype
from torchssm.emissions.internal import check_whole_numbers
from torchssm.learning._conjugate.priors import gamma_posterior
from torchssm.learning._sampling.draws import Draws, check_draws, collect
from torchssm.models.internal import Data, observations


class ChangepointPosterior(NamedTuple):
    """The exact posterior of each sequence.

    Attributes:
        probs: (*batch, T - 1): the chance that a step is the last of the first regime.
        rate_mean: (*batch, 2, D): before the change, and after.
        rate_variance: (*batch, 2, D).
        log_evidence: (*batch,).
    """

    probs: Tensor
    rate_mean: Tensor
    rate_variance: Tensor
    log_evidence: Tensor


def poisson_changepoint(
    y: Data, lengths: Data | None = None, *, prior: Gamma
) -> ChangepointPosterior:
    """Sum over every place of the change, in time linear in T.

    Each sequence has its own rates and its own change, which its D columns share. The change is
    uniform over the places that leave each regime at least one step.

    Args:
        y: (*batch, T, D) counts.
        prior: Of the rates; it broadcasts to (2, D).
    """
    splits = _Splits(y, lengths, prior)
    rates = gamma_posterior(splits.prior, splits.events, splits.steps)
    gains = (_log_normalizer(rates) - _log_normalizer(splits.prior)).sum((-2, -1))
    log_joint = splits.log_prior + gains
    probs = log_joint.softmax(-1)
    weights = probs[..., None, None]
    mean = (weights * rates.mean).sum(1)
    variance = (weights * (rates.variance + (rates.mean - mean[:, None]).square())).sum(1)
    log_evidence = log_joint.logsumexp(-1) - (splits.batch.y + 1).lgamma().nansum((1, 2))
    return splits.batch.unflatten(ChangepointPosterior(probs, mean, variance, log_evidence))


@torch.no_grad()
def gibbs_changepoint(
    y: Data,
    lengths: Data | None = None,
    *,
    prior: Gamma,
    num_draws: int = 1000,
    warmup: int = 500,
    num_chains: int = 4,
    seed: int | None = None,
    generator: torch.Generator | None = None,
) -> Draws:
    """Sample the model of `poisson_changepoint`. Each chain starts at a random change.

    Returns:
        "last_step" (chains, draws, *batch), the last step of the first regime counted from 0, and
        "rate" (chains, draws, *batch, 2, D).
    """
    check_count("num_draws", num_draws), check_count("warmup", warmup, least=0)
    check_count("num_chains", num_chains)
    splits = _Splits(y, lengths, prior)
    size, _, dim = (like := splits.batch.y).shape
    check_draws(3 * splits.log_prior.numel(), like, num_chains=num_chains)
    check_draws(2 * size * (1 + 2 * dim), like, num_chains=num_chains, num_draws=num_draws)
    with random_scope(generator, seed, splits.events.device):
        return collect(splits.sweeps(num_chains), ["last_step", "rate"], warmup, num_draws)


class _Splits:
    """The events and observed steps (B, T - 1, 2, D) on each side of every possible change."""

    def __init__(self, y: Data, lengths: Data | None, prior: Gamma) -> None:
        device = as_sequences("y", y, lengths)[0].device
        like = torch.empty(0, dtype=widest_dtype(device), device=device)
        batch = observations(y, lengths, 0, like)
        self.batch = batch = batch.replace(y=check_whole_numbers(batch.y))
        if (batch.lengths < 2).any():
            raise ValueError(
                f"A change needs at least 2 steps, but sequence {int(batch.lengths.argmin())} has "
                "1. y is (*batch, T, D): sequences of single counts need y[..., None]."
            )
        self.prior = _checked_prior(prior, batch.y)
        self.events = _either_side(batch.y.nan_to_num(0.0))
        self.steps = _either_side(batch.observed.to(like))
        self.log_prior = (batch.valid[:, 1:].to(like) / (batch.lengths[:, None] - 1)).log()

    def draw_rate(self, last_step: Tensor) -> Tensor:
        """Draw (chains, B, 2, D) given changes (chains, B)."""
        at = torch.arange(len(self.events), device=last_step.device), last_step
        return gamma_posterior(self.prior, self.events[at], self.steps[at]).sample()

    def draw_last_step(self, rate: Tensor) -> Tensor:
        gain = torch.einsum("btrd,cbrd->cbt", self.events, rate.log())
        cost = torch.einsum("btrd,cbrd->cbt", self.steps, rate)
        return Categorical(logits=self.log_prior + gain - cost, validate_args=False).sample()

    def sweeps(self, num_chains: int) -> Iterator[dict[str, Tensor]]:
        shape = (num_chains, *self.batch.shape)
        last_step = Categorical(logits=self.log_prior).sample((num_chains,))
        while True:
            rate = self.draw_rate(last_step)
            last_step = self.draw_last_step(rate)
            yield {"last_step": last_step.reshape(shape), "rate": rate.reshape(*shape, 2, -1)}


def _checked_prior(prior: Gamma, y: Tensor) -> Gamma:
    if not isinstance(prior, Gamma):
        raise TypeError(f"prior must be a torch.distributions.Gamma, got {type(prior).__name__}.")
    shape = (2, y.shape[-1])
    if broadcast_shape(prior.batch_shape, shape) != shape:
        raise ValueError(
            f"prior must broadcast to (regimes, columns) = {shape}, got shape "
            f"{tuple(prior.batch_shape)}. A prior for each regime has shape (2, 1)."
        )
    return Gamma(prior.concentration.to(y), prior.rate.to(y))


def _either_side(values: Tensor) -> Tensor:
    totals = values.cumsum(1)
    return torch.stack([totals[:, :-1], totals[:, -1:] - totals[:, :-1]], dim=2)


def _log_normalizer(gamma: Gamma) -> Tensor:
    return gamma.concentration.lgamma() - gamma.concentration * gamma.rate.log()
