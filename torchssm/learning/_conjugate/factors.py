"""The factors of a variational posterior over parameters.

Each starts as a point at the model's values. Its first `update` makes it a distribution.
"""

from collections.abc import Sequence
from typing import Protocol, cast

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Gamma,
    InverseGamma,
    Normal,
    StudentT,
    kl_divergence,
)

from torchssm.learning._conjugate import priors
from torchssm.parameters import InverseWishart, Part, Simplex
from torchssm.parameters.internal import Moments


class Factor(Protocol):
    """Frozen parameters have no divergence, marginals or draws."""

    def divergence(self) -> Tensor | float:
        """Return the Kullback-Leibler divergence from the prior."""

    def marginals(self) -> dict[str, Distribution]:
        """Return the posterior of each free parameter, by name."""

    def sample(self, shape: torch.Size) -> dict[str, Tensor]:
        """Draw the free parameters jointly."""


class Probabilities:
    """Dirichlet rows. `log` is their expected logarithm."""

    def __init__(self, model: Part, name: str) -> None:
        self.name, self.prior = name, priors.dirichlet_prior(model, name)
        self.posterior = self.prior
        self.log = cast(Simplex, model.constrained(name)).log()

    def update(self, counts: Tensor) -> None:
        if self.prior is not None:
            self.posterior = priors.dirichlet_posterior(self.prior, counts)
            self.log = self.posterior.expected_log()

    def divergence(self) -> Tensor | float:
        if self.prior is None or self.posterior is None:
            return 0.0
        return (self.posterior.log_density(self.log) - self.prior.log_density(self.log)).sum()

    def marginals(self) -> dict[str, Distribution]:
        return {} if self.posterior is None else {self.name: self.posterior}

    def sample(self, shape: torch.Size) -> dict[str, Tensor]:
        return {name: marginal.sample(shape) for name, marginal in self.marginals().items()}


class Rates:
    """Gamma rates, which only Gibbs sampling may have frozen. `log` is their expected logarithm."""

    def __init__(self, model: Part, name: str) -> None:
        self.name = name
        self.prior = self.posterior = cast(Gamma, priors.gamma_prior(model, name))
        self.mean = model.constrained(name)()
        self.log = self.mean.log()

    def update(self, events: Tensor, steps: Tensor) -> None:
        self.posterior = posterior = priors.gamma_posterior(self.prior, events, steps)
        self.mean = posterior.mean
        self.log = posterior.concentration.digamma() - posterior.rate.log()

    def divergence(self) -> Tensor:
        return kl_divergence(self.posterior, self.prior).sum()

    def marginals(self) -> dict[str, Distribution]:
        return {self.name: self.posterior}

    def sample(self, shape: torch.Size) -> dict[str, Tensor]:
        return {self.name: self.posterior.sample(shape)}


class Equation:
    """The coefficients and noise of a `Regression`, in its layout.

    It keeps the model at the mean coefficients and the inverse of the mean precision. For
    regressors z, the expected log-density is then the model's own plus `gap - z' doubt z / 2`.
    """

    def __init__(self, model: Part, blocks: Sequence[str], noise: str) -> None:
        self.prior = prior = priors.Regression(model, blocks, noise)
        self.cov = model.constrained(noise)
        self.noise: InverseWishart | None = None
        self.count: Tensor | None = None  # what `prior.count` has grown to
        self.is_fixed = prior.noise_prior is None and not prior.free.any()
        self.mean = prior.join([block() for block in prior.blocks.values()])
        *groups, dim, width = self.mean.shape
        self.root = self.mean.new_zeros(*groups, dim * width, dim * width)
        self.gap = self.mean.new_zeros(groups)
        self.doubt = self.mean.new_zeros(*groups, width, width)
        if not self.is_fixed:  # a fixed noise may be singular
            self.precision = torch.linalg.inv(prior.grouped(self.cov()))

    def update(self, moments: Moments) -> None:
        """Take each group's moments of residuals under the model's values."""
        if self.is_fixed:
            return
        prior, around = self.prior, self.mean
        guessed = prior.with_guess(moments, around)
        self.mean, self.root = prior.coefficients_given(guessed, around, self.precision)
        scatter = priors.scatter_after(guessed, self.mean - around)
        if prior.count is None:
            spread = torch.einsum("...ipjq,...pq->...ij", self._covariance(), moments.regressors)
            self._update_noise(scatter + spread, moments.weight)
        else:  # The mean integrates out exactly, and its spread follows the new noise.
            self.count = prior.count + moments.weight
            self._update_noise(scatter, moments.weight)
            self.root = prior.coefficients_given(guessed, around, self.precision)[1]
        self.doubt = torch.einsum("...ipjq,...ij->...pq", self._covariance(), self.precision)
        for name, value in self._free(self.mean).items():
            prior.blocks[name].assign(value, name)

    def divergence(self) -> Tensor | float:
        if self.is_fixed:
            return 0.0
        total = self._coefficient_divergence()
        if self.noise is not None and self.prior.noise_prior is not None:
            total = total + _noise_divergence(self.noise, self.prior.noise_prior).sum()
        return total

    def marginals(self) -> dict[str, Distribution]:
        means, scales = self._free(self.mean), self._free(self._variances().sqrt())
        found: dict[str, Distribution] = {
            name: Normal(mean, scales[name], validate_args=False) for name, mean in means.items()
        }
        if self.noise is None:
            return found
        if self.count is not None:
            df = self.noise.df[..., None, None].expand_as(self.mean)
            for name, wishart_df in self._free(df).items():
                df = wishart_df - self.mean.shape[-2] + 1
                found[name] = StudentT(df, means[name], scales[name] * (wishart_df / df).sqrt())
        return found | {self.prior.noise_name: self._noise_marginal(self.noise)}

    def sample(self, shape: torch.Size) -> dict[str, Tensor]:
        root, found = self.root, {}
        if self.noise is not None:
            cov = self.noise.sample(shape)
            found[self.prior.noise_name] = self.prior.ungrouped(cov)
            if self.count is not None:
                root = torch.linalg.cholesky(cov) / self.count.sqrt()[..., None, None]
        normal = self.mean.new_empty(*shape, *self.root.shape[:-1], 1).normal_()
        return self._free(self.mean + (root @ normal).view(*shape, *self.mean.shape)) | found

    def _update_noise(self, scatter: Tensor, weight: Tensor) -> None:
        if self.prior.noise_prior is None:
            return
        self.noise = noise = self.prior.noise_given((scatter + scatter.mT) / 2, weight)
        cov, dim = noise.scale / noise.df[..., None, None], noise.event_shape[0]
        self.precision = torch.cholesky_inverse(torch.linalg.cholesky(cov))
        gap = (_multidigamma(noise.df / 2, dim) - dim * (noise.df / 2).log()) / 2
        self.gap = gap.expand_as(self.gap)
        self.cov.assign(self.prior.ungrouped(cov), self.prior.noise_name)

    def _coefficient_divergence(self) -> Tensor:
        prior, shift = self.prior, self.mean - self.prior.mean
        if prior.count is not None and self.count is not None:
            share, distance = prior.count / self.count, (shift.mT @ self.precision @ shift)
            terms = shift.shape[-2] * (share - 1 - share.log()) + prior.count * distance[..., 0, 0]
            return terms.sum() / 2
        pivots = self.root.diagonal(dim1=-2, dim2=-1).reshape(shift.shape)
        squares = prior.precision * (self._variances() + shift.square())
        return (squares - 1 - (prior.precision * pivots.square()).log())[prior.free].sum() / 2

    def _noise_marginal(self, noise: InverseWishart) -> Distribution:
        if self.prior.is_diagonal:
            return InverseGamma(noise.df / 2, noise.scale[..., 0, 0] / 2)
        return InverseWishart(
            noise.df.reshape(self.cov.shape[:-2]), noise.scale.view(self.cov.shape)
        )

    def _covariance(self) -> Tensor:
        """(*groups, d, P, d, P): that of the coefficients."""
        return (self.root @ self.root.mT).view(*self.mean.shape, *self.mean.shape[-2:])

    def _variances(self) -> Tensor:
        return self.root.square().sum(-1).view(self.mean.shape)

    def _free(self, coefficients: Tensor) -> dict[str, Tensor]:
        free = self.prior.split(self.prior.free)
        return {name: v for name, v in self.prior.split(coefficients).items() if free[name].any()}


def _noise_divergence(posterior: InverseWishart, prior: InverseWishart) -> Tensor:
    dim, half, prior_half = prior.event_shape[0], posterior.df / 2, prior.df / 2
    factors = torch.linalg.cholesky(posterior.scale), torch.linalg.cholesky(prior.scale)
    ratio = torch.linalg.solve_triangular(*factors, upper=False)
    return (
        half * (ratio.square().sum((-2, -1)) - dim)
        - prior.df * ratio.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        + (prior_half.mvlgamma(dim) - half.mvlgamma(dim))
        + (half - prior_half) * _multidigamma(half, dim)
    )


def _multidigamma(value: Tensor, dim: int) -> Tensor:
    return (value[..., None] - torch.arange(dim, device=value.device) / 2).digamma().sum(-1)
