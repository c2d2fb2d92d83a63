"""Every use of a name that torch keeps private, so that a new torch has one file to break."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.distributions import Distribution
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map as tree_map

_BATCHED_GRADIENTS: Any = torch._C._parse_dispatch_key("VmapMode")

GENERATOR_FUNCTIONS = {torch._standard_gamma, torch._sample_dirichlet}
NO_VALIDATION = (Distribution, "_validate_args", False)  # for `overriding`
NATIVE_LIBRARY = torch._C.__file__
in_functorch = torch._C._are_functorch_transforms_active
is_jit_tracing = torch._C._is_tracing
num_dispatch_modes = torch._C._len_torch_dispatch_stack


class OperatorMode(TorchDispatchMode):
    """A dispatch mode that neither sets torch's process-wide flags nor imports its compiler."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __enter__(self) -> "OperatorMode":
        torch._C._push_on_torch_dispatch_stack(self)
        return self

    def __exit__(self, *_: Any) -> None:
        torch._C._pop_torch_dispatch_stack(None)


def compound_kernel(operator: Any) -> Callable[..., Any] | None:
    """Return the kernel by which eager torch reduces an operator to others, if there is one."""
    key = torch._C.DispatchKey.CompositeImplicitAutograd
    is_compound = torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), key)
    return partial(operator._op_dk, key) if is_compound else None


def decomposition(operator: Any) -> Callable[..., Any] | None:
    """Return torch's Python rule that writes an operator in simpler ones, if it has one."""
    from torch._decomp import decomposition_table  # slow to import

    return getattr(operator, "impl_aten", None) or decomposition_table.get(operator)


def takes_generator(operator: Any) -> bool:
    return any(argument.name == "generator" for argument in operator._schema.arguments)


def same_generator(first: torch.Generator, second: torch.Generator) -> bool:
    """A dispatch mode is handed a new Python object for the generator that was passed."""
    return first._cdata == second._cdata  # type: ignore[attr-defined]


def running_gradient() -> str | None:
    """Return the name of the node that autograd's backward pass is at, if it is running."""
    node = torch._C._current_autograd_node()
    return None if node is None else node.name()


def thread_ids() -> set[int | None]:
    """Return the threads that are running Python, even those that `threading` did not start."""
    return set(sys._current_frames())


def under_transform() -> bool:
    """Tell whether `torch.func` or forward-mode differentiation is active.

    Callers must then use plain torch: a custom operator's forward-mode derivative is silently 0.
    """
    return in_functorch() or forward_ad._current_level >= 0


def gradients_are_batched() -> bool:
    """Tell whether the backward pass runs under `vmap` or `is_grads_batched=True`."""
    return in_functorch() or torch._C._dispatch_tls_is_dispatch_key_included(_BATCHED_GRADIENTS)


@contextmanager
def lasting() -> Iterator[None]:
    """Make tensors fit to cache, which inference mode and `torch.func` would tie to one call."""
    with torch.inference_mode(False), torch._C._DisableFuncTorch():
        yield


@contextmanager
def without_saving_hooks() -> Iterator[None]:
    """Keep a block's graph away from `torch.utils.checkpoint` and other hooks on saved tensors."""
    stack, hooks = torch._C._autograd, []
    while pair := stack._top_saved_tensors_default_hooks(True):
        hooks.append(pair)
        stack._pop_saved_tensors_default_hooks()
    try:
        yield
    finally:
        for pair in reversed(hooks):
            stack._push_saved_tensors_default_hooks(*pair)


def module_table(module: nn.Module) -> dict[str, Any]:
    """Return the live table of submodules, with those that repeat or are None."""
    return module._modules


def parameter_table(module: nn.Module) -> dict[str, Any]:
    """Return the live table of a module's own parameters. It takes any tensor."""
    return module._parameters


def buffer_table(module: nn.Module) -> dict[str, Tensor | None]:
    return module._buffers


def unsaved_buffers(module: nn.Module) -> set[str]:
    return module._non_persistent_buffers_set


def reads_own_state(module: nn.Module) -> bool:
    """Tell whether a module's class has its own way to take a `state_dict`."""
    return type(module)._load_from_state_dict is not nn.Module._load_from_state_dict


def validates(distribution: Distribution | type[Distribution]) -> bool:
    return distribution._validate_args


def stop_validating(distribution: Distribution) -> None:
    distribution._validate_args = False
