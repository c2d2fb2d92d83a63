"""The two blocks of a Gibbs sweep for a hidden Markov model.

Emissions see N steps: `y` is (chains or 1, N, D), and `members` (chains, K, N) marks their states.
"""

import torch
from torch import Tensor

from torchssm import emissions
from torchssm import functional as F
from torchssm._core import Batch
from torchssm.emissions.internal import factored_log_density
from torchssm.learning._priors.conjugate import (
    TRANSITIONS,
    Regression,
    dirichlet_posterior,
    dirichlet_prior,
    gamma_posterior,
    gamma_prior,
)
from torchssm.learning._sampling.gibbs_regression import Values, draw_regression
from torchssm.models import HMM


class _Categorical:
    def __init__(self, model: HMM, observed: Tensor) -> None:
        self.prior, self.observed = dirichlet_prior(model, "emission.probs"), observed

    def log_prob(self, values: Values, y: Tensor) -> Tensor:
        logs = self._table(values).log().take_along_dim(self._symbols(y), dim=-1)
        return logs.where(self.observed.T, 0.0).sum(-2).mT

    def draw(self, values: Values, members: Tensor, y: Tensor) -> Values:
        if self.prior is None:
            return {}
        used = (members[:, :, None] & self.observed.T).to(y)
        counts = torch.zeros_like(self._table(values))
        counts = counts.scatter_add(-1, self._symbols(y).expand_as(used), used)
        posterior = dirichlet_posterior(self.prior, counts.reshape_as(values["emission.probs"]))
        return {"emission.probs": posterior.sample()}

    def _table(self, values: Values) -> Tensor:
        probs = values["emission.probs"]
        return probs.reshape(*probs.shape[:2], -1, probs.shape[-1])

    def _symbols(self, y: Tensor) -> Tensor:
        return y.nan_to_num(0.0).long().mT[:, None]


class _Poisson:
    def __init__(self, model: HMM, observed: Tensor) -> None:
        self.prior, self.observed = gamma_prior(model, "emission.rate"), observed

    def log_prob(self, values: Values, y: Tensor) -> Tensor:
        """Leave out the factorials, which are the same in every state."""
        rate = values["emission.rate"].mT
        return y.nan_to_num(0.0) @ rate.log() - self.observed.to(y) @ rate

    def draw(self, values: Values, members: Tensor, y: Tensor) -> Values:
        if self.prior is None:
            return {}
        events, steps = members.to(y) @ y.nan_to_num(0.0), members.to(y) @ self.observed.to(y)
        return {"emission.rate": gamma_posterior(self.prior, events, steps).sample()}


class _Gaussian:
    def __init__(self, model: HMM, observed: Tensor) -> None:
        self.equation = Regression(model, ["emission.mean"], "emission.cov")
        self.observed = observed

    def log_prob(self, values: Values, y: Tensor) -> Tensor:
        """Score every state of every chain as one long list of states."""
        mean, cov = values["emission.mean"], values["emission.cov"]
        cov = (cov if cov.ndim == 4 else cov[:, None]).expand(*mean.shape, -1).flatten(0, 1)
        is_diagonal = self.equation.is_diagonal
        factor = (
            cov.diagonal(dim1=-2, dim2=-1).sqrt() if is_diagonal else torch.linalg.cholesky(cov)
        )
        residuals = (y[:, None] - mean[:, :, None]).where(self.observed, 0.0).flatten(0, 1)
        density = factored_log_density(residuals.transpose(0, 1), self.observed, factor)
        return density.unflatten(1, mean.shape[:2]).transpose(0, 1)

    def draw(self, values: Values, members: Tensor, y: Tensor) -> Values:
        ones = torch.ones_like(y[0, :, :1])
        return draw_regression(self.equation, values, ones, y[:, None], self.observed, members)


_EMISSIONS: dict[type, type[_Categorical | _Poisson | _Gaussian]] = {
    emissions.Categorical: _Categorical,
    emissions.Poisson: _Poisson,
    emissions.Gaussian: _Gaussian,
}


class HMMBlocks:
    """Observations `y` are (chains or 1, B, T, D), with the gaps of `batch.y`."""

    def __init__(self, model: HMM, batch: Batch) -> None:
        for part, kinds in ((model.emission, _EMISSIONS), (model.transitions, TRANSITIONS)):
            if type(part) not in kinds:
                raise TypeError(
                    f"Gibbs sampling has no conjugate update for {type(part).__name__}. "
                    f"Use one of {', '.join(kind.__name__ for kind in kinds)}, or metropolis."
                )
        self.batch, self.backend = batch, model.backend
        self.emission = _EMISSIONS[type(model.emission)](model, batch.observed.flatten(0, 1))
        names = ("transitions.initial", "transitions.matrix")
        self.priors = {name: dirichlet_prior(model, name) for name in names}
        self.numbers = torch.arange(model.num_states, device=batch.y.device)

    def draw_states(self, values: Values, y: Tensor) -> Tensor:
        """Draw paths (chains, B, T)."""
        logs = self.emission.log_prob(values, y.flatten(1, 2)).unflatten(1, y.shape[1:3])
        if (labels := self.batch.labels) is not None:
            allowed = (labels[..., None] < 0) | (labels[..., None] == self.numbers)
            logs = logs.where(allowed, -torch.inf)
        initial = values["transitions.initial"].log()[:, None]
        moves = values["transitions.matrix"].log()[:, None, None]
        return F.hmm_sample_posterior(
            initial, moves, logs, self.batch.lengths, backend=self.backend
        )

    def draw_parameters(self, values: Values, states: Tensor, y: Tensor) -> Values:
        members = states[..., None] == self.numbers  # false throughout past a length
        drawn = self.emission.draw(values, members.flatten(1, 2).mT, y.flatten(1, 2))
        visits = members.to(y)
        pairs = visits[:, :, :-1].flatten(1, 2).mT @ visits[:, :, 1:].flatten(1, 2)
        statistics = visits[:, :, 0].sum(1), pairs
        for (name, prior), counts in zip(self.priors.items(), statistics, strict=True):
            if prior is not None:
                drawn[name] = dirichlet_posterior(prior, counts).sample()
        return drawn
