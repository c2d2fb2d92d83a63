"""The state's exact distribution given the previous state and the observation."""

from typing import NoReturn

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
    constraints,
)
from torch.linalg import solve_triangular

from torchssm._core import LOG_ROOT_TWO_PI, apply, cholesky, identity_like, log_determinant, refuse
from torchssm.filters._particle.proposal import Proposal
from torchssm.functional.internal import observed_block
from torchssm.models import Law, Moment, StateSpaceModel

_MOST_STATES = 4096
_CURVATURE = 1e-3  # the departure from a line that is let pass, in the emission's deviations
_UNSUITED = (
    "OptimalProposal needs Gaussian dynamics with a linear-Gaussian emission, or states few "
    "enough to list; but {}. Use NeuralProposal for real states, or proposal=None."
)


class OptimalProposal(Proposal):
    """The locally optimal proposal: a particle's weight depends on its previous state alone.

    It serves two kinds of model, and raises an error for any other:

    - Gaussian dynamics, however nonlinear, with a Gaussian emission whose mean is affine in the
      state and whose noise does not depend on it;
    - states with finitely many values, with any emission.

    Its look-ahead is exact, so `auxiliary=True` gives the fully adapted filter.
    """

    def propose(
        self, model: StateSpaceModel, prior: Law, previous: Tensor | None, y: Tensor, moment: Moment
    ) -> Law:
        return Law(_condition(model, prior, y, moment)[0], prior.shape)

    def look_ahead(
        self, model: StateSpaceModel, previous: Tensor, y: Tensor, moment: Moment
    ) -> Tensor:
        return _condition(model, model.dynamics_law(previous, moment), y, moment)[1]


def _condition(
    model: StateSpaceModel, prior: Law, y: Tensor, moment: Moment
) -> tuple[Distribution, Tensor]:
    """Return the state's distribution given y, and the log-density (B, N) of y."""
    if prior.base.has_enumerate_support:
        return _enumerate(model, prior, y, moment)
    mean, factor = prior.mean, _gaussian_factor(prior)
    predicted, slopes, noise = _affine_emission(model, mean, prior.stddev, moment)
    return _kalman_update(mean, factor, y - predicted, slopes, noise, ~y.isnan())


def _kalman_update(
    mean: Tensor, factor: Tensor, residual: Tensor, slopes: Tensor, noise: Tensor, seen: Tensor
) -> tuple[Distribution, Tensor]:
    """Solve the update as least squares in whitened coordinates, so no variance is subtracted."""
    size, identity = mean.shape[-1], identity_like(mean)
    noise = cholesky(observed_block(noise @ noise.mT, seen), "emission")
    whitener = solve_triangular(noise, identity_like(noise), upper=False)
    design = whitener @ slopes.where(seen[..., None], 0.0) @ factor
    residual = apply(whitener, residual.where(seen, 0.0))
    stacked = torch.cat([design, identity.expand(*design.shape[:2], -1, -1)], -2)
    # Reversed columns make the root of the precision lower triangular, and so its inverse too.
    basis, root = torch.linalg.qr(stacked.flip(-1))
    signs = root.diagonal(dim1=-2, dim2=-1).sign()
    basis, root = (basis * signs[..., None, :]).flip(-1), (root * signs[..., None]).flip(-2, -1)
    shrink = solve_triangular(root, identity, upper=False)
    shift = apply(shrink @ basis[..., :-size, :].mT, residual)
    misfit = (residual - apply(design, shift)).square().sum(-1) + shift.square().sum(-1)
    constant = seen.to(mean.dtype).sum(-1) * LOG_ROOT_TWO_PI
    evidence = -misfit / 2 - constant - log_determinant(root) - log_determinant(noise)
    moved = mean + apply(factor, shift)
    return MultivariateNormal(moved, scale_tril=factor @ shrink, validate_args=False), evidence


def _affine_emission(
    model: StateSpaceModel, mean: Tensor, spread: Tensor, moment: Moment
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the emission's mean at `mean`, its slopes (B, 1, D, n) and noise factor (B, 1, D, D).

    The slopes are differences across the width of the cloud, which are exact for an affine map.
    Every particle, and a point on the cloud's far side, checks that the map is one.
    """
    size, center = mean.shape[-1], mean.detach().mean(1, keepdim=True)
    width = ((mean - center).abs() + spread).detach().amax(1, keepdim=True)
    origin = mean.new_zeros(1, size)
    offsets = torch.cat([origin, identity_like(mean), origin - 0.5])
    points = torch.cat([center + width * offsets, mean], dim=1)
    emission = model.emission_law(points, moment)
    noise, values = _gaussian_factor(emission), emission.mean
    steps = (points[:, 1 : size + 1] - center).diagonal(dim1=1, dim2=2)  # `width`, as rounded
    slopes = ((values[:, 1 : size + 1] - values[:, :1]) / steps[..., None]).mT[:, None]
    with torch.no_grad():
        error = (values - values[:, :1] - apply(slopes, points - center)).abs()
        magnitude = values[:, :1].abs() + apply(slopes.abs(), center.abs() + width)
        rounding = 8 * (size + 1) * torch.finfo(mean.dtype).eps * magnitude
        allowed = _CURVATURE * noise[:, :1].norm(dim=-1)
        is_curved = error > rounding + allowed
        varies = (noise - noise[:, :1]).norm(dim=-1) > allowed
    curved = _UNSUITED.format("the emission's mean is not affine in the state")
    slopes = refuse(slopes, is_curved, curved)
    noise = refuse(noise, varies, _UNSUITED.format("the emission's noise depends on the state"))
    return values[:, len(offsets) :], slopes, noise[:, :1]


def _gaussian_factor(law: Law) -> Tensor:
    """Return a Cholesky factor (B, N, size, size), with N = 1 if the particles share it."""
    base = law.base
    if isinstance(base, Normal):
        return _per_particle(law.stddev).diag_embed()
    if not isinstance(base, MultivariateNormal | LowRankMultivariateNormal):
        _refuse(f"{law.name} returns a {type(base).__name__}")
    return _per_particle(base.scale_tril.expand(*law.shape, -1, -1)).to(law.dtype)


def _per_particle(values: Tensor) -> Tensor:
    return values[:, :1] if values.stride(1) == 0 else values


class _Listed(Distribution):
    """Picks one of the rows of `states` (K, n), with normalised log-probabilities (B, N, K)."""

    arg_constraints = {"logits": constraints.real_vector}  # noqa: RUF012
    support = constraints.dependent(is_discrete=True, event_dim=1)

    def __init__(self, states: Tensor, logits: Tensor) -> None:
        self.states, self.logits = states, logits
        super().__init__(logits.shape[:-1], states.shape[1:], validate_args=False)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        choice = torch.distributions.Categorical(logits=self.logits, validate_args=False)
        return self.states[choice.sample(sample_shape)]

    def log_prob(self, value: Tensor) -> Tensor:
        matches = (value[..., None, :] == self.states).all(-1)
        return self.logits.where(matches, -torch.inf).amax(-1)


def _enumerate(
    model: StateSpaceModel, prior: Law, y: Tensor, moment: Moment
) -> tuple[Distribution, Tensor]:
    states = _all_states(prior).to(y.device)
    moves = prior.log_prob(states[:, None, None]).movedim(0, -1).to(y)
    fits = model.emission_law(states.expand(len(y), -1, -1), moment).log_prob_observed(y)
    joint = (moves + fits[:, None]).expand(*prior.shape, -1)
    is_lost = joint.isneginf().all(-1, keepdim=True)  # Such a particle gets weight 0 anywhere.
    joint = joint.where(~is_lost, moves)
    evidence = joint.logsumexp(-1, keepdim=True)
    return _Listed(states, joint - evidence), evidence.masked_fill(is_lost, -torch.inf)[..., 0]


def _all_states(law: Law) -> Tensor:
    """Return every value (K, size) that a law can take."""
    base = law.base
    values = base.enumerate_support(expand=False)
    values = values.to(law.dtype) if values.is_floating_point() else values
    if base.event_shape:
        return values.reshape(len(values), law.size)
    if len(values) ** law.size > _MOST_STATES:
        _refuse(f"{law.name} has {len(values)}^{law.size} states, more than {_MOST_STATES}")
    return torch.cartesian_prod(*[values.flatten()] * law.size).reshape(-1, law.size)


def _refuse(reason: str) -> NoReturn:
    raise ValueError(_UNSUITED.format(reason))
