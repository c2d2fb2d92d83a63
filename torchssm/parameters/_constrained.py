"""The base of all constrained parameters."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import singledispatch
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform

from torchssm._core import as_tensor, broadcast_shape, undefined


class Constrained(nn.Module):
    """A value that stays valid under any optimiser step. Call it to get the value.

    The optimiser sees `raw`, which is unconstrained and free of the data's units.
    """

    _written: Tensor  # whether `assign` or `update` has replaced the default
    _default: Tensor  # `raw` as first built
    _conjugate_priors: tuple[type[Distribution], ...] = ()  # those that `update` allows for
    held = False  # true inside a `holding` block

    def __init__(self, value: Tensor, raw_shape: tuple[int, ...] | None = None) -> None:
        super().__init__()
        self.shape = value.shape
        self.raw = nn.Parameter(value.new_zeros(value.shape if raw_shape is None else raw_shape))
        self.prior: Distribution | None = None
        self.register_buffer("_written", torch.tensor(False, device=value.device))
        self.register_buffer("_default", self.raw.detach().clone())

    def forward(self) -> Tensor:
        raise undefined(self, "forward")

    @property
    def is_set(self) -> bool:
        """Whether the value came from the user, from data or from an optimiser."""
        return bool(self._written) or not torch.equal(self.raw, self._default)

    @property
    def frozen(self) -> bool:
        return not self.raw.requires_grad

    @property
    def fixed(self) -> bool:
        """Whether `update` leaves the value alone."""
        return self.frozen or self.held

    @property
    def num_free(self) -> int:
        """The number of degrees of freedom, as information criteria count them."""
        return self.raw.numel()

    @property
    def has_closed_form(self) -> bool:
        """Whether `update` takes account of everything that bears on the value."""
        return self.prior is None or isinstance(self.prior, self._conjugate_priors)

    @torch.no_grad()
    def assign(self, value: Any, name: str = "value") -> None:
        """Check a value and take it, even when frozen. A number fills every entry."""
        self._assign(self._converted(value, name), name)
        self._written.fill_(True)

    @torch.no_grad()
    def update(self, estimate: Any) -> None:
        """Move to the valid value that best fits an estimate from data, unless fixed."""
        if not self.fixed:
            self._update(estimate)
            self._written.fill_(True)

    def pin(self, where: Any, pinned: bool = True, name: str = "value") -> None:
        """Freeze or release single entries of a real value, for `Part.freeze(name, where=...)`.

        Args:
            where: A boolean mask that broadcasts to the value's shape.
            pinned: False releases the entries.
            name: What errors call the value.
        """
        raise ValueError(
            f"{name} is a {type(self).__name__}, whose entries cannot be frozen one by one. "
            "Freeze all of it, without `where`."
        )

    def set_prior(self, prior: Distribution | None, name: str = "value") -> None:
        if prior is not None:
            self._check_prior(prior, name)
            prior = map_tensors(prior, lambda x: x.to(self.raw) if x.is_floating_point() else x)
        self.prior = prior

    def log_prior(self) -> Tensor:
        """Return the log-density of the constrained value under its prior, or 0."""
        return self.raw.new_zeros(()) if self.prior is None else self.prior.log_prob(self()).sum()

    def extra_repr(self) -> str:
        prior = "" if self.prior is None else f", prior={type(self.prior).__name__}"
        return f"shape={tuple(self.shape)}{', frozen' if self.frozen else ''}{prior}"

    def _assign(self, value: Tensor, name: str) -> None:
        """Check what is particular to this kind of parameter, then store the value."""
        self._update(value)

    def _update(self, estimate: Tensor) -> None:
        raise undefined(self, "_update")

    def _start_at(self, value: Any) -> None:
        """Take a default value, which `initialize` is free to replace."""
        self.assign(value)
        self._mark_default()

    def _mark_default(self) -> None:
        self._written.fill_(False)
        self._default.copy_(self.raw.detach())

    def _converted(self, value: Any, name: str) -> Tensor:
        tensor = as_tensor(name, value).to(self.raw)
        if tensor.ndim == 0:
            tensor = self._from_number(tensor)
        if tensor.shape != self.shape:
            raise ValueError(
                f"{name} must have shape {tuple(self.shape)}, got {tuple(tensor.shape)}."
            )
        if not tensor.isfinite().all():
            raise ValueError(f"{name} must be finite in {tensor.dtype}, got NaN or infinity.")
        return tensor

    def _from_number(self, number: Tensor) -> Tensor:
        return number.expand(self.shape)

    def _prior_shape(self, prior: Distribution) -> torch.Size:
        """Return the shape of what a prior is a distribution over."""
        return self.shape

    def _check_prior(self, prior: Distribution, name: str) -> None:
        if not isinstance(prior, Distribution):
            raise TypeError(
                f"The prior of {name} must be a torch.distributions object, "
                f"got {type(prior).__name__}."
            )
        shape, wanted = prior.batch_shape + prior.event_shape, self._prior_shape(prior)
        if broadcast_shape(shape, wanted) != wanted:
            raise ValueError(
                f"The prior of {name} must broadcast to shape {tuple(wanted)}, "
                f"got one of shape {tuple(shape)}."
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A distribution is no module, so `.to()` would otherwise leave it behind.
        self.prior = map_tensors(self.prior, fn)
        return super()._apply(fn, recurse)


@contextmanager
def holding(parameters: Iterable[Constrained]) -> Iterator[None]:
    """Keep `update` away from some parameters for a block, without freezing them."""
    held = {parameter for parameter in parameters if not parameter.held}
    for parameter in held:
        parameter.held = True
    try:
        yield
    finally:
        for parameter in held:
            del parameter.held


@singledispatch
@torch.no_grad()
def perturb(parameter: Constrained, size: float) -> None:
    """Move at random by about `size` of the parameter's own unit, unless fixed."""
    if not parameter.fixed:
        parameter.raw.add_(size * torch.randn_like(parameter.raw))


def finite_log(values: Tensor) -> Tensor:
    """Take logarithms, reading an underflowed 0 as the dtype's smallest normal number."""
    return values.clamp(min=torch.finfo(values.dtype).tiny).log()


def as_default_tensor(value: Any) -> Tensor:
    """Convert, keeping the dtype of a floating tensor and giving all else torch's default."""
    if isinstance(value, Tensor) and value.is_floating_point():
        return value.detach()
    return as_tensor("value", value).to(torch.get_default_dtype())


def map_tensors(item: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """Copy a distribution, passing each tensor in it through a function."""
    if isinstance(item, Tensor):
        return function(item)
    if isinstance(item, list):
        return [map_tensors(entry, function) for entry in item]
    if isinstance(item, Distribution | Transform):
        item = copy.copy(item)
        for name, value in vars(item).items():
            vars(item)[name] = map_tensors(value, function)
    return item
