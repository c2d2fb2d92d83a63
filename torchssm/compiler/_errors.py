"""Why a step cannot be compiled."""

import sysconfig
import traceback
from pathlib import Path

import numpy as np
import torch
from torch.distributions import Distribution, Independent

from torchssm._core import running_gradient

_PACKAGES = tuple(str(Path(package.__file__ or "").parent) for package in (torch, np))
_PACKAGES += (str(Path(__file__).parents[1]),)


class CompileError(RuntimeError):
    """A model does something that `torchssm.compile` cannot turn into a compiled loop."""


class EagerOnlyError(Exception):
    """The eager loop is to run this call. The text says why."""


class UnexpectedlyEagerError(EagerOnlyError):
    """The user is told, as nothing about the model's size or device leads one to expect it."""


def refusal(problem: str, remedy: str) -> CompileError:
    """Return an error that names the innermost line of the user's own code that is running."""
    own = [frame for frame in traceback.extract_stack() if not _is_library(frame.filename)]
    place = f" at {own[-1].filename}, line {own[-1].lineno}: `{own[-1].line}`" if own else ""
    return CompileError(
        f"{problem}{_purpose()}{place}. {remedy}, or use the model without torchssm.compile."
    )


def _purpose() -> str:
    """Name what is running that the user's line does not show: a distribution, or a gradient."""
    if (node := running_gradient()) is not None:
        return f" for a gradient ({node})"
    return f" in {method}" if (method := running_distribution()) else ""


def running_distribution() -> str:
    """Return the outermost running method of torch's distributions, as "Gamma.rsample", or ""."""
    for frame, _ in reversed(list(traceback.walk_stack(None))):
        if frame.f_globals.get("__name__", "").startswith("torch.distributions."):
            owner = frame.f_locals.get("self")
            if isinstance(owner, Distribution) and not isinstance(owner, Independent):
                return f"{type(owner).__name__}.{frame.f_code.co_name}"
    return ""


def _is_library(path: str) -> bool:
    is_standard = path.startswith(("<frozen", sysconfig.get_path("stdlib")))
    return path.startswith(_PACKAGES) or (is_standard and "site-packages" not in path)
