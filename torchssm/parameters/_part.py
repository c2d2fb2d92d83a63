"""The module that holds constrained parameters and shows them by value."""

from collections.abc import Iterator
from difflib import get_close_matches
from functools import singledispatch
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchssm._core import undefined
from torchssm.parameters._arguments import is_library, recording
from torchssm.parameters._conditional_normal import ConditionalNormal
from torchssm.parameters._constrained import Constrained
from torchssm.parameters._covariance_base import Covariance
from torchssm.parameters._elementwise import Real
from torchssm.parameters._kept import kept_values

Statistics = tuple[Tensor, ...]
"""What a part needs for its M-step. Statistics of separate batches add up entry by entry."""


class Part(nn.Module):
    """An `nn.Module` whose `Constrained` parameters read and write as plain tensors.

    After `self.rate = Positive(2.0)`, `part.rate` is the differentiable value and
    `part.rate = 3.0` sets it. The parameter itself is the submodule `_rate`. Each read computes a
    new tensor, so assign whole values: writing into one changes nothing.

    Names are dotted paths from this module, such as "emission.cov".
    """

    @recording
    def __init__(self) -> None:
        super().__init__()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if is_library(cls) and "__init__" in vars(cls):
            cls.__init__ = recording(cls.__init__)  # type: ignore[method-assign]

    def __getattr__(self, name: str) -> Any:
        parameter = own_parameter(self, name)
        if parameter is None:
            return super().__getattr__(name)
        kept = None if torch.compiler.is_compiling() else kept_values().get(parameter)
        return parameter() if kept is None else kept

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Constrained):
            super().__setattr__(f"_{name.removeprefix('_')}", value)
        elif (parameter := own_parameter(self, name)) is not None:
            parameter.assign(value, name)
        else:
            if type(value) in (Tensor, np.ndarray, list) and not hasattr(self, name):
                self._refuse_misspelling(name)
            super().__setattr__(name, value)

    def named_constrained(self) -> Iterator[tuple[str, Constrained]]:
        """Yield every constrained parameter. A tied one comes under each of its names."""
        for name, member in named_members(self).items():
            if isinstance(member, Constrained):
                yield name, member

    def named_values(self) -> Iterator[tuple[str, Tensor]]:
        """Yield the value of every constrained parameter."""
        for name, parameter in self.named_constrained():
            yield name, parameter()

    def constrained(self, name: str) -> Constrained:
        """Return the parameter behind a value. Assign it to another part to share it."""
        return _look_up(name, dict(self.named_constrained()))

    def freeze(self, *names: str, where: Any = None) -> Self:
        """Keep parameters or whole parts as they are under all training; with no name, all.

        Args:
            where: A boolean mask of the entries to freeze, for unconstrained real values.
        """
        return self._set_trainable(names, False) if where is None else self._pin(names, where, True)

    def unfreeze(self, *names: str, where: Any = None) -> Self:
        """Undo `freeze`, for all entries or those that `where` marks."""
        return self._set_trainable(names, True) if where is None else self._pin(names, where, False)

    def tie(self, name: str, *others: str) -> Self:
        """Make other parameters the very same one as `name`, under all training."""
        shared = self.constrained(name)
        for other in others:
            replaced = self.constrained(other)
            if type(replaced) is not type(shared) or replaced.shape != shared.shape:
                raise ValueError(
                    f"Tied parameters must agree in kind and shape; {name} is {shared} "
                    f"and {other} is {replaced}."
                )
        for other in others:
            path, _, attribute = other.rpartition(".")
            setattr(self.get_submodule(path), attribute, shared)
        return self

    def set_prior(self, name: str, prior: Distribution | None) -> Self:
        """Put a prior on a parameter's value, or remove it. Training then finds the MAP value."""
        parameter = self.constrained(name)
        if isinstance(prior, ConditionalNormal) and parameter not in covariances_of_means(self):
            raise ValueError(
                f"A ConditionalNormal prior suits only the mean of emissions.Gaussian, not {name}. "
                "Use a Normal prior."
            )
        parameter.set_prior(prior, name)
        return self

    def log_prior(self) -> Tensor:
        """Return the log prior density of all parameters: add it to the log-likelihood."""
        with_prior = [p for p in constrained_in(self) if p.prior is not None]
        return sum((log_prior_of(self, p) for p in with_prior), start=torch.zeros(()))

    def closed_form(self) -> list[Constrained]:
        """Return the parameters that `maximize` solves for. EM moves the others by gradient."""
        return []

    def maximize(self, statistics: Statistics) -> None:
        """Take the M-step through `update`, which leaves fixed parameters alone."""
        raise undefined(self, "maximize")

    def _refuse_misspelling(self, name: str) -> None:
        modules = self.__dict__.get("_modules", {})
        if isinstance(part := modules.get(f"{name}s"), Part):
            raise AttributeError(
                f"{type(self).__name__} has no {name!r}. Assign to a value of its part '{name}s': "
                f"{', '.join(dict(part.named_constrained()))}."
            )
        names = [key[1:] for key in modules if own_parameter(self, key[1:])]
        for meant in get_close_matches(name, names, n=1, cutoff=0.8):
            raise AttributeError(f"{type(self).__name__} has no {name!r}. Did you mean {meant!r}?")

    def _set_trainable(self, names: tuple[str, ...], trainable: bool) -> Self:
        members = named_members(self)
        for member in [_look_up(name, members) for name in names] or [self]:
            member.requires_grad_(trainable)
            if trainable and isinstance(member, nn.Module):
                for parameter in constrained_in(member):
                    if isinstance(parameter, Real) and parameter.pinned.any():
                        parameter.pin(parameter.pinned.clone(), False)
        return self._after_freezing()

    def _pin(self, names: tuple[str, ...], where: Any, pinned: bool) -> Self:
        if len(names) != 1:
            raise ValueError(f"where needs the name of one parameter, got {len(names)} names.")
        self.constrained(names[0]).pin(where, pinned, names[0])
        return self._after_freezing()

    def _after_freezing(self) -> Self:
        for module in self.modules():
            detach_frozen(module)
        return self


def own_parameter(part: nn.Module, name: str) -> Constrained | None:
    """Return the parameter behind one of a part's own values, if it has one of that name."""
    member = part.__dict__.get("_modules", {}).get(f"_{name}")
    return member if isinstance(member, Constrained) else None


def named_members(part: nn.Module) -> dict[str, nn.Module | nn.Parameter]:
    """Return everything that has a name: parts, constrained and plain parameters."""
    members: dict[str, nn.Module | nn.Parameter] = {}
    for path, module in part.named_modules(remove_duplicate=False):
        if isinstance(module, Constrained):
            owner, dot, attribute = path.rpartition(".")
            members[owner + dot + attribute.removeprefix("_")] = module
        else:
            members[path] = module
            members.update(module.named_parameters(prefix=path, recurse=False))
    del members[""]
    return members


def log_prior_of(part: Part, parameter: Constrained) -> Tensor:
    """Return the log prior of one of a part's parameters, which may depend on another."""
    if not isinstance(parameter.prior, ConditionalNormal):
        return parameter.log_prior()
    factor = covariances_of_means(part)[parameter].factor()
    return parameter.prior.given(factor).log_prob(parameter()).sum()


@singledispatch
def detach_frozen(part: nn.Module) -> None:
    """Store a part's own frozen values so that no free parameter moves them."""


@singledispatch
def scaled_means(part: nn.Module) -> dict[Constrained, Covariance]:
    """Return a part's own means that may take a `ConditionalNormal` prior, each with its scale."""
    return {}


def constrained_in(module: nn.Module) -> list[Constrained]:
    """Return a module's constrained parameters, each once."""
    return [member for member in module.modules() if isinstance(member, Constrained)]


def covariances_of_means(module: nn.Module) -> dict[Constrained, Covariance]:
    """Return the covariance that would scale a `ConditionalNormal` prior on each mean."""
    return {mean: cov for part in module.modules() for mean, cov in scaled_means(part).items()}


def all_fixed(module: nn.Module) -> bool:
    """Tell whether a module's parameters are all constrained ones that `update` leaves alone."""
    fixed = {id(p.raw) for p in constrained_in(module) if p.fixed}
    return all(id(p) in fixed for p in module.parameters())


def count_free(module: nn.Module) -> int:
    """Count the degrees of freedom that training can move."""
    counts = {id(p): p.numel() for p in module.parameters()}
    counts |= {id(p.raw): p.num_free for p in constrained_in(module)}
    return sum(counts[id(p)] for p in module.parameters() if p.requires_grad)


def _look_up(name: str, members: dict[str, Any]) -> Any:
    if not isinstance(name, str):
        raise TypeError(f"Give each name as a string in an argument of its own; got {name!r}.")
    if name not in members:
        raise ValueError(f"There is no parameter {name!r}. The names are: {', '.join(members)}.")
    return members[name]
