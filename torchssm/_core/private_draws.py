"""Handing one thread's random operators generators of its own, in place of torch's default ones."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional, init
from torch.overrides import TorchFunctionMode

from torchssm._core.torch_private import (
    GENERATOR_FUNCTIONS,
    OperatorMode,
    compound_kernel,
    takes_generator,
)


class _Thread(threading.local):
    generators: dict[str, torch.Generator] = {}  # noqa: RUF012


this_thread = _Thread()
"""Its `generators`, by the type of device, stand in for the default ones under `PrivateDraws`."""


def _named(owner: Any, names: str) -> set[Any]:
    return {getattr(owner, name) for name in names.split()}


_TAKE_GENERATOR = frozenset(
    _named(torch, "rand randn randint randperm normal bernoulli binomial multinomial poisson")
    | _named(Tensor, "bernoulli multinomial bernoulli_ cauchy_ exponential_ geometric_")
    | _named(Tensor, "log_normal_ normal_ random_ uniform_")
    | _named(init, "uniform_ normal_ kaiming_uniform_")
    | GENERATOR_FUNCTIONS
)
# These take no generator, or none under `vmap`, but the operators that they come down to do.
_DRAW_INSIDE = frozenset(
    _named(torch, "rand_like randn_like randint_like native_dropout rrelu rrelu_")
    | _named(torch, "dropout feature_dropout alpha_dropout feature_alpha_dropout")
    | _named(torch, "dropout_ feature_dropout_ alpha_dropout_ feature_alpha_dropout_")
    | _named(torch, "lstm gru rnn_tanh rnn_relu")
    | _named(functional, "dropout dropout1d dropout2d dropout3d alpha_dropout")
    | _named(functional, "feature_alpha_dropout rrelu gumbel_softmax")
    | _named(functional, "scaled_dot_product_attention multi_head_attention_forward")
    | _named(functional, "fractional_max_pool2d fractional_max_pool2d_with_indices")
    | _named(functional, "fractional_max_pool3d fractional_max_pool3d_with_indices")
)


class PrivateDraws(TorchFunctionMode):
    """Gives the same numbers as default generators in the same state would. It is thread-local."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _TAKE_GENERATOR:
            kwargs = _with_generator(args, kwargs)
        elif func in _DRAW_INSIDE:
            with _PrivateOperators():
                return func(*args, **kwargs)
        return func(*args, **kwargs)


class _PrivateOperators(OperatorMode):
    """Too slow to leave on, and steps would take it for tracing: it serves one call at a time."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **kwargs)
        if func is torch.ops.aten.native_dropout.default and args[2] is not False:
            return self._dropout(args[0], args[1])
        if not takes_generator(func):
            if (compound := compound_kernel(func)) is not None:
                with self:  # Inference mode hands over compound operators whole.
                    return compound(*args, **kwargs)
            func = func.overloadpacket  # Another overload may take a generator.
            if not any(takes_generator(getattr(func, x)) for x in func.overloads()):
                return func(*args, **kwargs)
        return func(*args, **_with_generator(args, kwargs))

    def _dropout(self, x: Tensor, rate: float) -> tuple[Tensor, Tensor]:
        generator = this_thread.generators.get(x.device.type)
        kept = torch.empty_like(x).bernoulli_(1 - rate, generator=generator)
        return x * kept * (0.0 if rate == 1 else 1 / (1 - rate)), kept.bool()


def _with_generator(args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Add the generator for a call's device, unless the caller has chosen one."""
    given = (*args, *kwargs.values())
    if any(isinstance(x, torch.Generator) for x in given):
        return kwargs
    device = kwargs.get("device")
    if device is None:
        device = next((x.device for x in given if isinstance(x, Tensor)), None)
    generator = this_thread.generators.get(torch.device(device or torch.get_default_device()).type)
    return kwargs if generator is None else kwargs | {"generator": generator}
