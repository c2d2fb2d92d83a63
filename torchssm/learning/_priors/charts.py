"""For each kind of parameter: which raw numbers are free, and the density that they inherit."""

import copy
import math
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, Independent, InverseGamma, constraints
from torch.func import jacrev
from torch.nn.functional import logsigmoid

from torchssm._core import overriding, stop_validating
from torchssm.parameters import (
    ConditionalNormal,
    Constrained,
    Covariance,
    DiagonalCovariance,
    FullCovariance,
    Interval,
    InverseWishart,
    Positive,
    Real,
    Simplex,
)
from torchssm.parameters.internal import StableMatrix, unwrapped


def free_entries(parameter: Constrained, name: str) -> Tensor:
    """Return a mask of the raw numbers that match the value's degrees of freedom one to one."""
    everything = torch.ones_like(parameter.raw, dtype=torch.bool)
    if isinstance(parameter, Real):
        return ~parameter.pinned
    if isinstance(parameter, Simplex):  # Each row's last logit stays put, to anchor the others.
        return parameter.support & (
            parameter.support.cumsum(-1) < parameter.support.sum(-1, keepdim=True)
        )
    if isinstance(parameter, DiagonalCovariance):
        return parameter.support[..., : parameter.raw.shape[-1]]
    if isinstance(parameter, FullCovariance) and not parameter.is_singular:
        return everything
    if parameter.raw.shape != parameter.shape:
        raise ValueError(
            f"{name} has fewer degrees of freedom than a prior over its entries assumes, as a "
            "singular or low-rank covariance does. Freeze it, or use a diagonal covariance or a "
            "positive definite full one."
        )
    return getattr(parameter, "support", everything)


def log_jacobian(parameter: Constrained, free: Tensor) -> Tensor:
    """Return log |det d value / d raw|, over the free raw numbers and the distinct entries."""
    raw = parameter.raw
    if isinstance(parameter, Simplex):
        return parameter.log().where(parameter.support, 0.0).sum()
    if isinstance(parameter, FullCovariance):
        return (math.log(2) + (parameter.dim + 1) * raw[..., : parameter.dim]).sum()
    if isinstance(parameter, DiagonalCovariance):
        terms = math.log(2) + 2 * raw
    elif isinstance(parameter, Positive):
        terms = raw
    elif isinstance(parameter, Interval):
        terms = math.log(parameter.high - parameter.low) + logsigmoid(raw) + logsigmoid(-raw)
    elif isinstance(parameter, Real) and not isinstance(parameter, StableMatrix):
        terms = parameter.unit.abs().log()
    else:
        jacobian = jacrev(partial(value_at, parameter))(raw)
        kept = free.flatten()
        return jacobian.reshape(len(kept), -1)[kept][:, kept].slogdet().logabsdet
    return terms.where(free, 0.0).sum()


def value_at(parameter: Constrained, raw: Tensor) -> Tensor:
    with overriding([(parameter, "raw", raw)], required=True):
        return parameter()


def log_density(parameter: Constrained, free: Tensor) -> Tensor:
    """Return the value's log prior, which is -inf outside a prior narrower than its range."""
    prior = parameter.prior
    assert prior is not None
    if isinstance(prior, ConditionalNormal):  # Only the model can score it.
        return parameter.raw.new_zeros(())
    if isinstance(prior, Dirichlet | InverseWishart) and isinstance(
        parameter, Simplex | Covariance
    ):
        return parameter.log_prior()
    if isinstance(prior, InverseGamma) and isinstance(parameter, Covariance):
        return parameter.log_prior()
    while isinstance(prior, Independent):
        prior = prior.base_dist
    value = unwrapped(parameter)
    inside = _support(prior).check(value)
    if isinstance(parameter, Real) and not prior.event_shape:  # Frozen entries have no prior.
        return prior.log_prob(value).where(inside, -torch.inf).where(free, 0.0).sum()
    return parameter.log_prior().where(inside.all(), -torch.inf)


def unvalidated(prior: Distribution) -> Distribution:
    """Copy a prior so that it scores a value outside its support rather than raise."""
    prior = copy.copy(prior)
    stop_validating(prior)
    for name, member in vars(prior).items():
        if isinstance(member, Distribution):
            vars(prior)[name] = unvalidated(member)
    return prior


def _support(prior: Distribution) -> constraints.Constraint:
    try:
        return prior.support or constraints.real
    except NotImplementedError:
        return constraints.real
