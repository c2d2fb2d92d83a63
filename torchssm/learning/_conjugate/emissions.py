"""The emissions that have conjugate priors. A new one needs a class and a row of `EMISSIONS`."""

from typing import cast

import torch
from torch import Tensor

from torchssm import emissions
from torchssm._core import Batch
from torchssm.emissions.internal import factored_log_density
from torchssm.learning._conjugate.factors import Equation, Factor, Probabilities, Rates
from torchssm.learning._conjugate.gibbs_regression import Values, draw_regression
from torchssm.learning._conjugate.priors import dirichlet_posterior, gamma_posterior
from torchssm.models import HMM
from torchssm.parameters import Statistics
from torchssm.parameters.internal import Moments, weighted_moments


class Known:
    """An emission of any kind with nothing to learn, as variational Bayes sees it."""

    factor: Factor | None = None

    def __init__(self, model: HMM, batch: Batch) -> None:
        self.part, self.batch, self.observed = model.emission, batch, batch.observed.flatten(0, 1)

    def expected_log_prob(self) -> Tensor:
        """Return log-densities (B, T, K), averaged over the variational posterior."""
        return self.part.log_prob(self.batch)

    def update(self, weights: Tensor) -> None:
        """Update the variational posterior from the states' probabilities (B, T, K)."""


class Conjugate(Known):
    """One that Gibbs sampling can learn too. It sees N steps: `y` is (chains or 1, N, D)."""

    def log_prob(self, values: Values, y: Tensor) -> Tensor:
        """Return log-densities (chains, N, K), up to a term that is the same in every state."""
        raise NotImplementedError

    def draw(self, values: Values, members: Tensor, y: Tensor) -> Values:
        """Draw the free parameters, given the marks (chains, K, N) of each state's steps."""
        raise NotImplementedError

    def _statistics(self, weights: Tensor) -> Statistics:
        return cast(Statistics, self.part.statistics(self.batch, weights))


class _Categorical(Conjugate):
    factor: Probabilities

    def __init__(self, model: HMM, batch: Batch) -> None:
        super().__init__(model, batch)
        self.factor = Probabilities(model, "emission.probs")

    def expected_log_prob(self) -> Tensor:
        y = self.batch.y
        return self._score(self.factor.log[None], y.flatten(0, 1)[None])[0].unflatten(
            0, y.shape[:2]
        )

    def update(self, weights: Tensor) -> None:
        self.factor.update(*self._statistics(weights))

    def log_prob(self, values: Values, y: Tensor) -> Tensor:
        return self._score(values["emission.probs"].log(), y)

    def draw(self, values: Values, members: Tensor, y: Tensor) -> Values:
        if self.factor.prior is None:
            return {}
        used = (members[:, :, None] & self.observed.T).to(y)
        counts = torch.zeros_like(self._table(values["emission.probs"]))
        counts = counts.scatter_add(-1, self._symbols(y).expand_as(used), used)
        posterior = dirichlet_posterior(
            self.factor.prior, counts.reshape_as(values["emission.probs"])
        )
        return {"emission.probs": posterior.sample()}

    def _score(self, logs: Tensor, y: Tensor) -> Tensor:
        logs = self._table(logs).take_along_dim(self._symbols(y), dim=-1)
        return logs.where(self.observed.T, 0.0).sum(-2).mT

    def _table(self, probs: Tensor) -> Tensor:
        return probs.reshape(*probs.shape[:2], -1, probs.shape[-1])

    def _symbols(self, y: Tensor) -> Tensor:
        return y.nan_to_num(0.0).long().mT[:, None]


class _Poisson(Conjugate):
    factor: Rates

    def __init__(self, model: HMM, batch: Batch) -> None:
        super().__init__(model, batch)
        self.factor = Rates(model, "emission.rate")

    def expected_log_prob(self) -> Tensor:
        counts, seen = self.batch.y.nan_to_num(0.0), self.batch.observed.to(self.batch.y)
        constant = (counts + 1).lgamma().sum(-1, keepdim=True)
        return counts @ self.factor.log.T - seen @ self.factor.mean.T - constant

    def update(self, weights: Tensor) -> None:
        self.factor.update(*self._statistics(weights))

    def log_prob(self, values: Values, y: Tensor) -> Tensor:
        """Leave out the factorials, which are the same in every state."""
        rate = values["emission.rate"].mT
        return y.nan_to_num(0.0) @ rate.log() - self.observed.to(y) @ rate

    def draw(self, values: Values, members: Tensor, y: Tensor) -> Values:
        if self.factor.prior is None:
            return {}
        events, steps = members.to(y) @ y.nan_to_num(0.0), members.to(y) @ self.observed.to(y)
        return {"emission.rate": gamma_posterior(self.factor.prior, events, steps).sample()}


class _Gaussian(Conjugate):
    """Under a full covariance, the gaps in a partly observed step are latent too."""

    factor: Equation
    part: emissions.Gaussian

    def __init__(self, model: HMM, batch: Batch) -> None:
        super().__init__(model, batch)
        self.factor = Equation(model, ["emission.mean"], "emission.cov")

    def expected_log_prob(self) -> Tensor:
        cost, seen = self.factor.gap - self.factor.doubt[..., 0, 0] / 2, self.batch.observed
        if not self.factor.prior.is_diagonal:
            cost, seen = cost[:, None], seen.any(-1, keepdim=True)
        return self.part.log_prob(self.batch) + seen.to(cost.dtype) @ cost.T

    def update(self, weights: Tensor) -> None:
        batch = self.batch
        if not self.factor.prior.is_diagonal:
            self.factor.update(Moments(*self._statistics(weights)))
            return
        y, seen = batch.y.flatten(0, 1), batch.observed.flatten(0, 1)
        residuals = (y[:, None] - self.part.mean).where(seen[:, None], 0.0)
        shares = weights.flatten(0, 1).T[:, None] * seen.T
        ones = residuals.new_ones(len(residuals), 1)
        self.factor.update(weighted_moments(shares, ones, residuals.permute(1, 2, 0)[..., None]))

    def log_prob(self, values: Values, y: Tensor) -> Tensor:
        """Score every state of every chain as one long list of states."""
        mean, cov = values["emission.mean"], values["emission.cov"]
        cov = (cov if cov.ndim == 4 else cov[:, None]).expand(*mean.shape, -1).flatten(0, 1)
        is_diagonal = self.factor.prior.is_diagonal
        factor = (
            cov.diagonal(dim1=-2, dim2=-1).sqrt() if is_diagonal else torch.linalg.cholesky(cov)
        )
        residuals = (y[:, None] - mean[:, :, None]).where(self.observed, 0.0).flatten(0, 1)
        density = factored_log_density(residuals.transpose(0, 1), self.observed, factor)
        return density.unflatten(1, mean.shape[:2]).transpose(0, 1)

    def draw(self, values: Values, members: Tensor, y: Tensor) -> Values:
        ones = torch.ones_like(y[0, :, :1])
        return draw_regression(self.factor.prior, values, ones, y[:, None], self.observed, members)


EMISSIONS: dict[type, type[Conjugate]] = {
    emissions.Categorical: _Categorical,
    emissions.Poisson: _Poisson,
    emissions.Gaussian: _Gaussian,
}
