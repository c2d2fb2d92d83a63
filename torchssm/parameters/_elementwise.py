"""Parameters that are constrained entry by entry."""

import math
from typing import Any

import torch
from torch import Tensor

from torchssm._core import broadcast_shape
from torchssm.parameters._conditional_normal import ConditionalNormal
from torchssm.parameters._constrained import Constrained, as_default_tensor, finite_log


class Real(Constrained):
    """Real values of any shape, that of `value`, stored as `origin + unit * raw`."""

    origin: Tensor
    unit: Tensor
    pinned: Tensor  # entries frozen one by one; `origin` holds their values
    _conjugate_priors = (ConditionalNormal,)
    _is_angle = False  # see `angle`

    def __init__(self, value: Any) -> None:
        value = as_default_tensor(value)
        super().__init__(value)
        self.register_buffer("origin", torch.zeros_like(value))
        self.register_buffer("unit", torch.ones_like(value))
        self.register_buffer("pinned", torch.zeros_like(value, dtype=torch.bool))
        self._start_at(value)

    def forward(self) -> Tensor:
        value = _affine(self)
        if self._is_angle:
            return value - math.tau * ((value.detach() - math.pi) / math.tau).ceil()
        return value

    def log_prior(self) -> Tensor:
        if self.prior is None:
            return super().log_prior()
        return self.prior.log_prob(unwrapped(self)).sum()

    @property
    def num_free(self) -> int:
        return int((~self.pinned).sum())

    @property
    def has_closed_form(self) -> bool:
        return super().has_closed_form and not self.pinned.any()

    @torch.no_grad()
    def pin(self, where: Any, pinned: bool = True, name: str = "value") -> None:
        if not self._can_pin():
            super().pin(where, pinned, name)  # raises
        mask = torch.as_tensor(where, device=self.raw.device)
        if mask.dtype != torch.bool or broadcast_shape(mask.shape, self.shape) != self.shape:
            raise ValueError(
                f"where must be a boolean mask that broadcasts to {name}'s shape "
                f"{tuple(self.shape)}, got {mask.dtype} of shape {tuple(mask.shape)}."
            )
        if self.frozen and not pinned:
            self.pin(True, True, name)
            self.requires_grad_(True)
        was_set = self.is_set
        self.origin.copy_(self().where(mask, self.origin))
        self.raw.masked_fill_(mask, 0.0)
        self.pinned.masked_fill_(mask, pinned)
        if not was_set:
            self._mark_default()

    @torch.no_grad()
    def set_units(self, unit: Tensor | float, origin: Tensor | float = 0.0) -> None:
        """Say what a change of 1 in `raw` is worth, so that one step size suits any data."""
        if not self.frozen:
            value = self()
            # A value that is to be kept must not be rounded against a distant origin.
            self.unit[...], self.origin[...] = unit, value if self.held else origin
            self._assign(value, "value")

    def _can_pin(self) -> bool:
        """A subclass may compute its value in a way that knows nothing of `pinned`."""
        return type(self) is Real

    def _assign(self, value: Tensor, name: str) -> None:
        self.origin.copy_(value.where(self.pinned, self.origin))
        self._update(value)

    def _update(self, estimate: Tensor) -> None:
        self.raw.copy_(((estimate - self.origin) / self.unit).masked_fill(self.pinned, 0.0))


def angle(value: Any) -> Real:
    """Return a `Real` that reads in (-pi, pi], however far an optimiser turns it.

    It is no class of its own, so that files which hold the angle as a `Real` open as angles too.
    """
    parameter = Real(value)
    vars(parameter)["_is_angle"] = True
    return parameter


def is_angle(parameter: Constrained) -> bool:
    return "_is_angle" in vars(parameter)


def unwrapped(parameter: Constrained) -> Tensor:
    """Return the value that a prior scores: for an angle, one with no jump at pi."""
    return _affine(parameter) if is_angle(parameter) else parameter()


def _affine(real: Any) -> Tensor:
    return torch.addcmul(real.origin, real.unit, real.raw.masked_fill(real.pinned, 0.0))


class Positive(Constrained):
    """Values above 0 of any shape, that of `value`, stored as logarithms."""

    def __init__(self, value: Any) -> None:
        value = as_default_tensor(value)
        super().__init__(value)
        self._start_at(value)

    def forward(self) -> Tensor:
        return self.raw.exp()

    def _assign(self, value: Tensor, name: str) -> None:
        if (value <= 0).any():
            raise ValueError(f"{name} must be positive, got {value.min().item():g}.")
        self._update(value)

    def _update(self, estimate: Tensor) -> None:
        self.raw.copy_(finite_log(estimate))


class Interval(Constrained):
    """Values strictly between `low` and `high`, in the shape of `value`, stored as logits."""

    def __init__(self, value: Any, low: float = 0.0, high: float = 1.0) -> None:
        if not -math.inf < low < high < math.inf:
            raise ValueError(
                f"low and high must be finite, with low below high; got {low} and {high}. "
                "For values with no upper bound, use Positive."
            )
        value = as_default_tensor(value)
        super().__init__(value)
        self.low, self.high = low, high
        self._start_at(value)

    def forward(self) -> Tensor:
        return self.low + (self.high - self.low) * self.raw.sigmoid()

    def _assign(self, value: Tensor, name: str) -> None:
        outside = (value <= self.low) | (value >= self.high)
        if outside.any():
            raise ValueError(
                f"{name} must lie strictly between {self.low:g} and {self.high:g}, "
                f"got {value[outside][0].item():g}."
            )
        self._update(value)

    def _update(self, estimate: Tensor) -> None:
        self.raw.copy_(finite_log(estimate - self.low) - finite_log(self.high - estimate))
