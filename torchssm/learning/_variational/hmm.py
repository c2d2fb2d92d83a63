"""Variational Bayes for HMMs: forward-backward on expected log-probabilities."""

from typing import cast

import torch
from torch import Tensor

from torchssm import emissions
from torchssm import functional as F
from torchssm._core import Batch
from torchssm.learning._priors.conjugate import TRANSITIONS
from torchssm.learning._variational.factors import Equation, Factor, Probabilities, Rates
from torchssm.models import HMM
from torchssm.models.internal import clamped
from torchssm.parameters.internal import Moments, weighted_moments


class VariationalHMM:
    """The two steps of coordinate ascent. It changes the model that it is given."""

    def __init__(self, model: HMM, batch: Batch) -> None:
        if type(model.transitions) not in TRANSITIONS:
            raise ValueError(
                "Variational Bayes needs Dense, Sticky, Masked or LeftToRight transitions, got "
                f"{type(model.transitions).__name__}. Metropolis-Hastings takes any model."
            )
        self.model, self.batch = model, batch
        self.initial = Probabilities(model, "transitions.initial")
        self.matrix = Probabilities(model, "transitions.matrix")
        self.emission = _emission_of(model)
        self.factors: list[Factor] = [self.initial, self.matrix, *self.emission.factors]

    def infer_states(self) -> F.HMMSmoothed:
        emitted = clamped(self.emission.expected_log_prob(self.batch), self.batch.labels)
        operands = self.initial.log, self.matrix.log, emitted
        posterior = F.hmm_smooth(
            *operands, self.batch.lengths, pairwise="sum", backend=self.model.backend
        )
        self.states = posterior
        return posterior

    def update_parameters(self) -> None:
        self.initial.update(self.states.probs[:, 0].sum(0))
        self.matrix.update(cast(Tensor, self.states.pairwise).sum(0))
        self.emission.update(self.batch, self.states.probs)


class _Known:
    """An emission of any kind with nothing to learn."""

    def __init__(self, model: HMM) -> None:
        self.part = model.emission
        self.factors: list[Factor] = []

    def expected_log_prob(self, batch: Batch) -> Tensor:
        return self.part.log_prob(batch)

    def update(self, batch: Batch, weights: Tensor) -> None:
        """Update the posterior from the states' probabilities (B, T, K)."""


class _Categorical(_Known):
    part: emissions.Categorical

    def __init__(self, model: HMM) -> None:
        self.part = cast(emissions.Categorical, model.emission)
        self.probs = Probabilities(model, "emission.probs")
        self.factors = [self.probs]

    def expected_log_prob(self, batch: Batch) -> Tensor:
        logs = self.probs.log.view(self.part.num_states, self.part.dim, -1)
        table = torch.nn.functional.pad(logs, (0, 1)).flatten(1).T  # a missing symbol scores 0
        return table[self.part._cells(batch)].sum(-2)

    def update(self, batch: Batch, weights: Tensor) -> None:
        self.probs.update(*self.part.statistics(batch, weights))


class _Poisson(_Known):
    part: emissions.Poisson

    def __init__(self, model: HMM) -> None:
        self.part = cast(emissions.Poisson, model.emission)
        self.rates = Rates(model, "emission.rate")
        self.factors = [self.rates]

    def expected_log_prob(self, batch: Batch) -> Tensor:
        counts, seen = batch.y.nan_to_num(0.0), batch.observed.to(batch.y.dtype)
        constant = (counts + 1).lgamma().sum(-1, keepdim=True)
        return counts @ self.rates.log.T - seen @ self.rates.mean.T - constant

    def update(self, batch: Batch, weights: Tensor) -> None:
        self.rates.update(*self.part.statistics(batch, weights))


class _Gaussian(_Known):
    """Under a full covariance, the gaps in a partly observed step are latent too."""

    part: emissions.Gaussian

    def __init__(self, model: HMM) -> None:
        self.part = cast(emissions.Gaussian, model.emission)
        self.equation = Equation(model, ["emission.mean"], "emission.cov")
        self.factors = [self.equation]

    def expected_log_prob(self, batch: Batch) -> Tensor:
        cost, seen = self.equation.gap - self.equation.doubt[..., 0, 0] / 2, batch.observed
        if not self.equation.prior.is_diagonal:
            cost, seen = cost[:, None], seen.any(-1, keepdim=True)
        return self.part.log_prob(batch) + seen.to(cost.dtype) @ cost.T

    def update(self, batch: Batch, weights: Tensor) -> None:
        if not self.equation.prior.is_diagonal:
            self.equation.update(Moments(*self.part.statistics(batch, weights)))
            return
        residuals, seen = self.part._residuals(batch)
        shares = weights.flatten(0, 1).T[:, None] * seen.T
        ones = residuals.new_ones(len(residuals), 1)
        self.equation.update(weighted_moments(shares, ones, residuals.permute(1, 2, 0)[..., None]))


_EMISSIONS: dict[type, type[_Known]] = {
    emissions.Categorical: _Categorical,
    emissions.Poisson: _Poisson,
    emissions.Gaussian: _Gaussian,
}


def _emission_of(model: HMM) -> _Known:
    if not any(parameter.requires_grad for parameter in model.emission.parameters()):
        return _Known(model)
    if type(model.emission) not in _EMISSIONS:
        raise ValueError(
            "Variational Bayes learns Categorical, Poisson and Gaussian emissions, got "
            f"{type(model.emission).__name__}. Freeze the emission, or sample by "
            "Metropolis-Hastings, which takes any model."
        )
    return _EMISSIONS[type(model.emission)](model)
