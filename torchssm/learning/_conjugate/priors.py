"""Conjugate priors read off a model, and their updates from statistics.

A reader returns None for a frozen parameter. Statistics may have extra leading axes, such as one
for chains, and the posterior then has them too.
"""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor
from torch.distributions import Dirichlet, Gamma, Independent, InverseGamma, Normal

from torchssm.parameters import (
    ConditionalNormal,
    Covariance,
    InverseWishart,
    LowRankCovariance,
    Part,
    Real,
    Simplex,
)
from torchssm.parameters.internal import Moments, StableMatrix, with_prior_guess

_OTHERWISE = "or sample by Metropolis-Hastings, which takes any model and prior"


class SparseDirichlet(Dirichlet):
    """A Dirichlet distribution in which a concentration of 0 marks an entry that is always 0."""

    def __init__(self, concentration: Tensor, validate_args: bool | None = False) -> None:
        super().__init__(concentration, validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.sample_log(sample_shape).exp()

    def sample_log(self, sample_shape: Any = ()) -> Tensor:
        """Draw log-probabilities, which small concentrations do not make underflow."""
        shape = self.concentration
        lifted = Gamma(shape + 1, 1.0, validate_args=False).rsample(sample_shape)
        logs = lifted.log() - torch.empty_like(lifted).exponential_() / shape
        return logs.where(shape > 0, -torch.inf).log_softmax(-1)

    def expected_log(self) -> Tensor:
        logs = self.concentration.digamma() - self.concentration.sum(-1, keepdim=True).digamma()
        return logs.where(self.concentration > 0, -torch.inf)

    def log_prob(self, value: Tensor) -> Tensor:
        stray = ((value > 0) & (self.concentration == 0)).any(-1)
        return self.log_density(value.log()).masked_fill(stray, -torch.inf)

    def entropy(self) -> Tensor:
        return -self.log_density(self.expected_log())

    def log_density(self, logs: Tensor) -> Tensor:
        """Return the log-density at log-probabilities, in which it is linear."""
        shape = self.concentration
        terms = ((shape - 1) * logs).where(shape != 1, 0.0) - shape.lgamma()
        return terms.where(shape > 0, 0.0).sum(-1) + shape.sum(-1).lgamma()


def read_prior(model: Part, name: str, *kinds: type) -> Any:
    """Return a free parameter's prior, which must be of one of these kinds."""
    parameter = model.constrained(name)
    if parameter.frozen or not parameter.num_free:
        return None
    if len(names := [n for n, p in model.named_constrained() if p is parameter]) > 1:
        raise ValueError(
            f"{' and '.join(names)} are tied, which conjugate updates do not allow for. "
            f"Untie or freeze them, {_OTHERWISE}."
        )
    prior, wanted = parameter.prior, " or ".join(kind.__name__ for kind in kinds)
    while isinstance(prior, Independent):
        prior = prior.base_dist
    if prior is None:
        raise ValueError(
            f"{name} is free and has no prior. Call model.set_prior({name!r}, prior) with a prior "
            f"of type {wanted}, or assign it and call model.freeze({name!r})."
        )
    if not isinstance(prior, kinds):
        raise ValueError(
            f"The prior of {name} must be {wanted} to be conjugate, got {type(prior).__name__}. "
            f"Change it, {_OTHERWISE}."
        )
    return prior


def dirichlet_prior(model: Part, name: str) -> SparseDirichlet | None:
    """Return the prior of probabilities, over the entries that are not structural zeros."""
    prior, support = read_prior(model, name, Dirichlet), cast(Simplex, model.constrained(name))
    return None if prior is None else SparseDirichlet(prior.concentration * support.support)


def dirichlet_posterior(prior: SparseDirichlet, counts: Tensor) -> SparseDirichlet:
    return SparseDirichlet((prior.concentration + counts) * (prior.concentration > 0))


def gamma_prior(model: Part, name: str) -> Gamma | None:
    prior, shape = read_prior(model, name, Gamma), model.constrained(name).shape
    return None if prior is None else Gamma(prior.concentration.expand(shape), prior.rate)


def gamma_posterior(prior: Gamma, events: Tensor, steps: Tensor) -> Gamma:
    return Gamma(prior.concentration + events, prior.rate + steps)


class Regression:
    """The priors of `target = coefficients @ regressors + noise`, and their conditionals.

    Coefficients are (*groups, d, P) and the noise is (*groups, d, d), with 1 on an axis that shares
    it. The groups are an HMM's states, if any. Under diagonal noise each coordinate is a group of
    its own too, with d = 1, so that a missing one simply drops out.

    Args:
        blocks: Names of the coefficients in the order of the regressors, an intercept first.
        noise: The name of the covariance.
    """

    def __init__(self, model: Part, blocks: Sequence[str], noise: str) -> None:
        self.blocks = {name: cast(Real, model.constrained(name)) for name in blocks}
        self.noise_name, self._cov = noise, cast(Covariance, model.constrained(noise))
        self._rows = self.blocks[blocks[0]].shape
        self.is_diagonal = self._cov.is_diagonal
        self.count: Tensor | None = None  # (*groups): set under a ConditionalNormal prior
        columns = zip(*(self._read_block(model, name) for name in blocks), strict=True)
        # Entries that are not free have their value as their mean.
        self.mean, self.precision, self.free = (self.join(column) for column in columns)
        self.noise_prior = self._read_noise(model)
        self._check_noise()

    def join(self, values: Sequence[Tensor]) -> Tensor:
        """Lay the blocks' values side by side, as (..., *groups, d, P)."""
        widths = (len(block.shape) > len(self._rows) for block in self.blocks.values())
        columns = [v if wide else v[..., None] for v, wide in zip(values, widths, strict=True)]
        joined = torch.cat(columns, dim=-1)
        return joined[..., None, :] if self.is_diagonal else joined

    def split(self, coefficients: Tensor) -> dict[str, Tensor]:
        """Undo `join`."""
        rows = coefficients[..., 0, :] if self.is_diagonal else coefficients
        widths = [block.shape.numel() // self._rows.numel() for block in self.blocks.values()]
        return {
            name: value if len(block.shape) > len(self._rows) else value[..., 0]
            for (name, block), value in zip(
                self.blocks.items(), rows.split(widths, -1), strict=True
            )
        }

    def grouped(self, cov: Tensor) -> Tensor:
        """Turn covariances as the model shows them into (..., *groups, d, d)."""
        if len(self._cov.shape) <= len(self._rows):
            cov = cov[..., None, :, :]
        return cov.diagonal(dim1=-2, dim2=-1)[..., None, None] if self.is_diagonal else cov

    def ungrouped(self, cov: Tensor) -> Tensor:
        """Undo `grouped`."""
        if self.is_diagonal:
            cov = torch.diag_embed(cov[..., 0, 0].expand(*cov.shape[:-3], self._cov.dim))
        return cov[..., 0, :, :] if len(self._cov.shape) <= len(self._rows) else cov

    def by_group(self, moments: Moments) -> Moments:
        """Turn moments of whole rows into those of the groups."""
        if not self.is_diagonal:
            return moments
        weight, regressors, cross, residuals = moments
        return Moments(
            weight[..., None].expand(cross.shape[:-1]),
            regressors[..., None, :, :],
            cross[..., None, :],
            residuals.diagonal(dim1=-2, dim2=-1)[..., None, None],
        )

    def with_guess(self, moments: Moments, around: Tensor) -> Moments:
        """Add a ConditionalNormal prior, if there is one, to moments of residuals from `around`."""
        if self.count is None:
            return moments
        return with_prior_guess(moments, (self.mean - around)[..., 0], self.count)

    def coefficients_given(
        self, moments: Moments, around: Tensor, inverse_cov: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the coefficients' mean, and a root (..., d P, d P) of their covariance.

        `moments` have been through `with_guess`. They are of residuals from the coefficients
        `around`, whose fixed entries have their values.
        """
        curvature = inverse_cov[..., :, None, :, None] * moments.regressors[..., None, :, None, :]
        free = self.free.flatten(-2)[..., None]
        curvature = curvature.flatten(-4, -3).flatten(-2) * (free & free.mT)
        curvature = curvature + torch.diag_embed(self.precision.where(self.free, 1.0).flatten(-2))
        factor = torch.linalg.cholesky(curvature)
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        root = torch.linalg.solve_triangular(factor.mT, identity, upper=True) * free
        slope = inverse_cov @ moments.cross + self.precision * (self.mean - around)
        change = root @ (root.mT @ slope.flatten(-2)[..., None])
        return around + change.reshape(slope.shape), root

    def noise_given(self, scatter: Tensor, weight: Tensor) -> InverseWishart:
        """Return the noise's posterior from each group's summed squares and their weight."""
        prior = cast(InverseWishart, self.noise_prior)
        for axis, size in enumerate(prior.batch_shape, -len(prior.batch_shape)):
            if size == 1:
                scatter = scatter.sum(axis - 2, keepdim=True)
                weight = weight.sum(axis, keepdim=True)
        return InverseWishart(prior.df + weight, prior.scale + scatter, validate_args=False)

    def _read_block(self, model: Part, name: str) -> tuple[Tensor, Tensor, Tensor]:
        """Return the prior mean, the prior precision and which entries are free."""
        block = self.blocks[name]
        value = block().detach()
        if isinstance(block, StableMatrix) and not block.frozen:
            raise ValueError(
                f"{name} is kept stable, so no prior on it is conjugate. "
                f"Build the model with stable=False, {_OTHERWISE}."
            )
        kinds = (Normal, ConditionalNormal) if len(self.blocks) < len(self._rows) else (Normal,)
        prior, zero = read_prior(model, name, *kinds), torch.zeros_like(value)
        free = ~block.pinned & (prior is not None)
        if isinstance(block.prior, ConditionalNormal):
            if not free.all():
                raise ValueError(
                    f"{name} has frozen entries, which a ConditionalNormal prior does not allow "
                    "for. Give it a Normal prior."
                )
            count = block.prior.count.expand(block.shape[:-1])
            self.count = count[..., None].expand(block.shape) if self.is_diagonal else count
            return block.prior.loc.expand(block.shape), zero, free
        if prior is None:
            return value, zero, free
        return prior.loc.where(free, value), free / prior.scale.square(), free

    def _read_noise(self, model: Part) -> InverseWishart | None:
        cov, name = self._cov, self.noise_name
        if isinstance(cov, LowRankCovariance) and not cov.frozen:
            raise ValueError(
                f"{name} has low rank, so no prior on it is conjugate. "
                f"Use a full or diagonal covariance, {_OTHERWISE}."
            )
        kinds = (InverseGamma,) if self.is_diagonal else (InverseWishart,)
        prior = read_prior(
            model, name, *((InverseGamma, InverseWishart) if cov.dim == 1 else kinds)
        )
        if prior is None:
            return None
        shape = self.grouped(cov().detach()).shape[:-2]
        if self.is_diagonal:
            shape = torch.Size((*shape[:-1], cov.raw.shape[-1]))
        if isinstance(prior, InverseWishart):
            df, scale = prior.df[..., None], prior.scale[..., None, :, :]
        else:
            df, scale = 2 * prior.concentration, 2 * prior.rate[..., None, None]
        if not self.is_diagonal and df.ndim:
            df, scale = df[..., 0], scale[..., 0, :, :]
        return InverseWishart(df.expand(shape), scale, validate_args=False)

    def _check_noise(self) -> None:
        if self._cov.is_singular and (self.free.any() or self.noise_prior is not None):
            raise ValueError(
                f"{self.noise_name} is singular, so the states would fix its equation exactly and "
                f"nothing in it could move. Make it positive definite, or freeze it along with "
                f"{', '.join(self.blocks)}, {_OTHERWISE}."
            )


def scatter_after(moments: Moments, change: Tensor) -> Tensor:
    """Return the residuals' summed squares once the coefficients have moved by `change`."""
    scatter = moments.residuals - change @ (2 * moments.cross - change @ moments.regressors).mT
    return (scatter + scatter.mT) / 2
