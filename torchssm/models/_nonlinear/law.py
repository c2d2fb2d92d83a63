"""A user's distribution, read as one vector for each particle."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, cast

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    OneHotCategorical,
    VonMises,
    constraints,
    transform_to,
)

from torchssm._core import LOG_ROOT_TWO_PI, Noise, cholesky, lasting, may_peek, refuse
from torchssm.emissions.internal import innermost
from torchssm.functional.internal import merge, observed_block
from torchssm.models._nonlinear.validity import invalid_entries, negative_entries

_JOINT_NORMALS = (MultivariateNormal, LowRankMultivariateNormal)
_UNKNOWN: Any = object()
_REMEDIES = {
    "moments": "Use a distribution that has them, or ask only for what draws give: the states "
    "from ParticleFilter(model).smooth, and observations from `sample` or `forecast`.",
    "draws": "Define its `rsample` or `sample`, and `expand`, or use one of torch.distributions.",
    "densities": "Define its `log_prob`, or use one of torch.distributions.",
}


class Law:
    """A distribution over values (B, N, size), whatever shape it broadcasts from.

    An element-wise distribution is summed over the last axis, which one of batch shape (B, N)
    may leave out. Real draws are cast to `dtype`, and errors call the law by `name`.

    Where a parameter is invalid, as a negative scale is, moments, log-densities and
    reparameterised draws are NaN. Other draws raise a ValueError.

    Attributes:
        shape: (B, N), for N particles of each of B sequences.
        size: The length of one value.
        base: The distribution, less any `Independent` around it.
    """

    __slots__ = ("_flaws", "_lacks_axis", "base", "distribution", "dtype", "name", "shape", "size")

    def __init__(
        self,
        distribution: Distribution,
        shape: tuple[int, ...],
        dtype: torch.dtype | None = None,
        name: str = "the proposal",
    ) -> None:
        if not isinstance(distribution, Distribution):
            raise TypeError(
                f"{name} must return a torch.distributions object, such as Normal(mean, scale); "
                f"got {type(distribution).__name__}."
            )
        self.distribution, self.shape, self.dtype, self.name = distribution, shape, dtype, name
        self.base = distribution.base_dist if type(distribution) is Independent else distribution
        batch, event = self.base.batch_shape, self.base.event_shape
        self._lacks_axis = not event and batch == shape
        axes = (*batch, 1) if self._lacks_axis else (*batch, *event)
        self.size, self._flaws = axes[-1] if axes else 1, _UNKNOWN
        if len(event) > 1 or (axes[:-1] != shape and not _broadcasts(axes[:-1], shape)):
            raise ValueError(
                f"{name} must return a distribution over the last axis of {(*shape, 'size')}, got "
                f"batch shape {tuple(batch)} and event shape {tuple(event)}. Index states as "
                "x[..., :1], and join coordinates with torch.cat([...], dim=-1)."
            )
        if type(self.base) is MixtureSameFamily:
            self.base = _with_marked_weights(self.base)

    @property
    def has_rsample(self) -> bool:
        return self.base.has_rsample

    @property
    def support(self) -> constraints.Constraint | None:
        """The values that the law can take, or None if it does not say."""
        try:
            support = self.base.support
        except NotImplementedError:
            return None
        return None if constraints.is_dependent(support) else support

    @property
    def support_moves(self) -> bool:
        """Whether the support has bounds that may differ from one particle to the next."""
        support = self.support
        while hasattr(support, "base_constraint"):
            support = support.base_constraint  # type: ignore[union-attr]
        return support is not None and any(map(torch.is_tensor, vars(support).values()))

    @property
    def is_discrete(self) -> bool:
        return self.support is not None and self.support.is_discrete

    @property
    def num_categories(self) -> int:
        """The number of symbols of a categorical law, one-hot or not; 0 for any other."""
        base = self.base
        return base.param_shape[-1] if isinstance(base, Categorical | OneHotCategorical) else 0

    @property
    def mean(self) -> Tensor:
        """(B, N, size)."""
        return self._moment("mean")

    @property
    def variance(self) -> Tensor:
        """(B, N, size). For an angle, one minus the mean resultant length."""
        return self._moment("variance")

    @property
    def stddev(self) -> Tensor:
        """(B, N, size)."""
        return self._moment("stddev")

    @property
    def is_circular(self) -> bool:
        """Whether the values are angles."""
        return isinstance(innermost(self.base), VonMises)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the mean (B, N, size) and the covariance (B, N, size, size)."""
        try:
            mean, cov = self.mean, self._covariance()
        except NotImplementedError:
            is_emission = self.name == "emission"
            engines = "LaplaceFilter(model), AssumedDensityFilter(model) or " if is_emission else ""
            raise ValueError(
                f"{self.name} returns a {type(self.base).__name__}, which gives no mean and "
                "covariance to match. Use an element-wise or a multivariate normal distribution, "
                f"or an engine that needs only densities: {engines}ParticleFilter(model)."
            ) from None
        if (flaws := self._nan_where_invalid()) is not None:
            cov = cov + flaws[..., None].to(cov)
        return mean, self._cast(cov).expand(*self.shape, self.size, self.size)

    def draw(self) -> Tensor:
        """Draw (B, N, size), reparameterised if the distribution can be."""
        return self.draw_from(Noise())

    def draw_from(self, noise: Noise) -> Tensor:
        """Draw as `draw` does, with the random numbers of `noise`."""
        if self.has_rsample:
            return self._marked(self._draw_unchecked(noise))
        # Integers cannot be NaN, and torch's samplers of this kind may crash or never end.
        if (invalid := invalid_entries(self.base, with_nan=True)) is None:
            return self._draw_unchecked(noise)
        invalid = self._per_value(invalid).expand(*self.shape, self.size)
        message = (
            f"{self.name} returns a {type(self.base).__name__} that cannot be drawn from, in "
            "sequence {sequence}. Give it valid parameters: no NaN, no negative rate or scale, "
            "and probabilities from 0 to 1."
        )
        invalid = refuse(invalid, invalid, message)
        return self._draw_unchecked(noise).masked_fill(invalid, 0)

    def _draw_unchecked(self, noise: Noise) -> Tensor:
        base, shape = self.base, (*self.shape, self.size)
        if type(base) is Normal and not self._lacks_axis:
            # Noise in float32 is several times faster to draw, and the same for either dtype.
            white = noise.normal(shape, torch.float32, base.loc.device)
            return self._cast(torch.addcmul(base.loc, base.scale, white))
        batch = self.shape if self._lacks_axis or base.event_shape else shape
        try:
            # A mixture can draw only once its weights have the shape of its components.
            if base.batch_shape != batch or isinstance(base, MixtureSameFamily):
                base = base.expand(batch)
            return self._as_values(noise.sample(base))
        except NotImplementedError as error:
            raise self._explained(error, "draws") from None

    def log_prob(self, value: Tensor) -> Tensor:
        """Score (B, N, size) or (B, 1, size). Returns (B, N), after any further leading axes."""
        return self._total(self._terms(value))

    def log_prob_anywhere(self, value: Tensor) -> Tensor:
        """Score values that another law drew, and that may lie outside even a fixed support."""
        return self._total(self._terms(value, is_checked=False))

    def log_prob_observed(self, y: Tensor) -> Tensor:
        """Score (B, 1, size) with the coordinates that are NaN marginalised out. Returns (B, N)."""
        seen = ~y.isnan()
        if may_peek(y) and seen.all():
            return self.log_prob(y)
        if not self.base.event_shape:
            return self._total(self._terms(y.where(seen, self._stand_in(y))).where(seen, 0.0))
        partial = seen.any(-1) & ~seen.all(-1)
        if not isinstance(self.base, _JOINT_NORMALS) or (may_peek(y) and not partial.any()):
            y = refuse(
                y,
                partial,
                f"y has a step with only some coordinates missing, and {self.name} returns a "
                f"{type(self.base).__name__}, which has no marginals. Mark the whole step as "
                "missing, or use an element-wise or a multivariate normal distribution.",
            )
            return self.log_prob(y.where(seen, self._stand_in(y))).where(seen.all(-1), 0.0)
        residual, factor = self._observed_block(y, seen)
        whitened = torch.linalg.solve_triangular(factor, residual[..., None], upper=False)[..., 0]
        terms = 0.5 * whitened.square() + factor.diagonal(dim1=-2, dim2=-1).log()
        return self._total(-(terms + LOG_ROOT_TWO_PI).where(seen, 0.0))

    def expected(self, y: Tensor) -> Tensor:
        """Return the mean (B, N, size) given the coordinates of (B, 1, size) that are not NaN.

        A categorical law gives its probabilities (B, N, size, K) instead.
        """
        base, seen = self.base, ~y.isnan()
        if isinstance(base, Categorical):
            probs = base.probs[..., None, :] if self._lacks_axis else base.probs
            if (flaws := self._nan_where_invalid()) is not None:
                probs = probs + flaws[..., None].to(probs)
            return probs.expand(*self.shape, self.size, -1)
        if not isinstance(base, _JOINT_NORMALS):
            return self.mean
        residual, factor = self._observed_block(y, seen)
        solved = torch.cholesky_solve(residual[..., None], factor)
        return self.mean + (base.covariance_matrix.to(solved) @ solved)[..., 0]

    def _moment(self, name: str) -> Tensor:
        is_mixed_angle = isinstance(self.base, MixtureSameFamily) and self.is_circular
        try:
            values = _on_circle(self.base, name) if is_mixed_angle else getattr(self.base, name)
        except NotImplementedError as error:
            raise self._explained(error, "moments") from None
        return self._marked(self._as_values(values)).expand(*self.shape, self.size)

    def _explained(self, error: NotImplementedError, what: str) -> NotImplementedError:
        """Torch raises these with no message."""
        lack = f"{self.name} returns a {type(self.base).__name__}, which gives no {what}"
        message = f"{lack}, and this call needs them. {_REMEDIES[what]}"
        return error if str(error) else NotImplementedError(message)

    def _nan_where_invalid(self) -> Tensor | None:
        """Return NaN or 0 for each value, to broadcast to (B, N, size); None for all 0."""
        if self._flaws is _UNKNOWN:
            base, self._flaws = self.base, None
            if type(base) is Normal:  # the usual case, at the least cost
                invalid = negative_entries(base.scale)
            else:
                invalid = invalid_entries(base)
            if invalid is not None:
                self._flaws = torch.where(self._per_value(invalid), torch.nan, 0.0)
        return self._flaws

    def _marked(self, values: Tensor) -> Tensor:
        """Adding NaN, unlike selecting it, leaves the gradients of masked results finite."""
        flaws = self._nan_where_invalid()
        return values if flaws is None else values + flaws.to(values)

    def _per_value(self, each: Tensor) -> Tensor:
        """Give a last axis to a tensor of the distribution's batch shape."""
        return each[..., None] if self._lacks_axis or self.base.event_shape else each

    def _covariance(self) -> Tensor:
        base = self.base
        if isinstance(base, _JOINT_NORMALS):
            return base.covariance_matrix
        if isinstance(base, MixtureSameFamily) and base.event_shape and not self.is_circular:
            shape = (*self.shape, base.component_distribution.batch_shape[-1])
            parts = Law(base.component_distribution.expand(shape), shape, self.dtype, self.name)
            return merge(base.mixture_distribution.logits, *parts.moments()).cov
        if base.event_shape or self.num_categories:
            raise NotImplementedError
        # On the circle, take the wrapped normal with the same mean resultant length.
        variance = -2 * (-base.variance).log1p() if self.is_circular else base.variance
        return torch.atleast_1d(self._as_values(variance)).diag_embed()

    def _terms(self, value: Tensor, is_checked: bool = True) -> Tensor:
        """Return log-densities with a last axis still to be summed; -inf outside the support.

        `is_checked` says that the caller has already held the values against a fixed support.
        """
        base = self.base
        if value.shape[-1] != self.size:
            raise ValueError(
                f"{self.name} must describe {value.shape[-1]} values a step, got {self.size}. "
                "Give the distribution's parameters a last axis of that size."
            )
        if type(base) is Normal and not self._lacks_axis:  # Half the operations of its own.
            # The logarithm marks a negative scale.
            score = (value - base.loc) / base.scale
            costs = torch.addcmul(base.scale.log(), score, score, value=0.5)
            return torch.sub(_log_peak(costs.dtype), costs)
        if self.support is None or (is_checked and not self.support_moves):
            return self._log_density(value)
        inside = self._by_axis(self.support.check, value) | value.isnan().any(-1, keepdim=True)
        if may_peek(inside) and inside.all():
            return self._log_density(value)
        # Adding, unlike masking, lets the NaN of an invalid parameter through.
        terms = self._log_density(value.where(inside, self._stand_in(value)))
        return terms + torch.where(inside, 0.0, -torch.inf)

    def _log_density(self, value: Tensor) -> Tensor:
        try:
            return self._marked(self._by_axis(self.base.log_prob, value))
        except NotImplementedError as error:
            raise self._explained(error, "densities") from None

    def _by_axis(self, method: Callable[[Tensor], Tensor], value: Tensor) -> Tensor:
        """Call a method of the distribution, so that its result has a last axis."""
        return self._per_value(method(value[..., 0] if self._lacks_axis else value))

    def _total(self, terms: Tensor) -> Tensor:
        total = terms.squeeze(-1) if terms.shape[-1] == 1 else terms.sum(-1)
        if total.shape != self.shape:
            total = total.expand(*total.shape[: -len(self.shape)], *self.shape)
        return self._cast(total)

    def _as_values(self, values: Tensor) -> Tensor:
        return self._cast(values[..., None] if self._lacks_axis else values)

    def _cast(self, values: Tensor) -> Tensor:
        keep = self.dtype in (None, values.dtype) or not values.is_floating_point()
        return values if keep else values.to(self.dtype)

    def _stand_in(self, like: Tensor) -> Tensor | int:
        """Return a value in the support, so that a term that is masked has a finite gradient."""
        holds_zero = self.is_discrete and not self.base.event_shape
        if holds_zero or self.support in (None, constraints.real, constraints.real_vector):
            return 0
        with suppress(NotImplementedError):  # for a support that torch has no map onto
            zeros = like.new_zeros(self.base.batch_shape + self.base.event_shape)
            return self._as_values(transform_to(self.support)(zeros)).detach()
        return self._draw_unchecked(Noise()).detach()

    def _observed_block(self, y: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """Return residuals and a Cholesky factor in which missing coordinates stand apart."""
        cov = cast(MultivariateNormal, self.base).covariance_matrix.to(y)
        if cov.ndim == 4 and cov.stride(1) == 0:  # One factor serves all the particles.
            cov = cov[:, :1]
        return (y - self.mean).where(seen, 0.0), cholesky(observed_block(cov, seen), self.name)


def _on_circle(mixture: Any, name: str) -> Tensor:
    """Return a moment of mixed angles, which torch would average along the line."""
    parts, weights = mixture.component_distribution, mixture.mixture_distribution.probs
    lengths = (weights[..., None] if mixture.event_shape else weights) * (1 - parts.variance)
    axis = -1 - len(mixture.event_shape)
    east, north = ((lengths * way).sum(axis) for way in (parts.mean.cos(), parts.mean.sin()))
    if name == "mean":
        return north.atan2(east)
    variance = 1 - east.hypot(north)
    return variance if name == "variance" else variance.sqrt()


def _with_marked_weights(mixture: MixtureSameFamily) -> MixtureSameFamily:
    """Put NaN in the weights of an invalid mixture, for engines that take it apart."""
    if (invalid := invalid_entries(mixture)) is None:
        return mixture
    logits = mixture.mixture_distribution.logits
    logits = logits + torch.where(invalid, torch.nan, 0.0)[..., None].to(logits)
    weights = Categorical(logits=logits, validate_args=False)
    return MixtureSameFamily(weights, mixture.component_distribution, validate_args=False)


@cache
def _log_peak(dtype: torch.dtype) -> Tensor:
    """Return the standard normal's log-density at 0: torch would wrap a number at each use."""
    with lasting():
        return torch.tensor(-LOG_ROOT_TWO_PI, dtype=dtype, device="cpu")


def _broadcasts(axes: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether leading axes broadcast to (B, N). A lone one could be either, so it must be 1."""
    if len(axes) < len(shape):
        return all(axis == 1 for axis in axes)
    return len(axes) == len(shape) and all(a in (1, b) for a, b in zip(axes, shape, strict=True))
