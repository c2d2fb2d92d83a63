"""Why a step cannot be compiled."""

import sysconfig
import traceback
from pathlib import Path

import numpy as np
import torch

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
    return CompileError(f"{problem}{place}. {remedy}, or use the model without torchssm.compile.")


def _is_library(path: str) -> bool:
    is_standard = path.startswith(("<frozen", sysconfig.get_path("stdlib")))
    return path.startswith(_PACKAGES) or (is_standard and "site-packages" not in path)
