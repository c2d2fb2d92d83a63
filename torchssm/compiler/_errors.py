"""Why a step cannot be compiled."""

import sysconfig
import traceback
from pathlib import Path

import torch

_LIBRARIES = tuple(
    str(folder)
    for folder in (
        Path(__file__).parents[1],
        Path(torch.__file__).parent,
        sysconfig.get_path("stdlib"),
    )
)


class CompileError(RuntimeError):
    """A model does something that `torchssm.compile` cannot turn into a compiled loop."""


class EagerOnlyError(Exception):
    """The eager loop is to run this call. The text says why."""


def refusal(problem: str, remedy: str) -> CompileError:
    """Return an error that names the innermost line of the user's own code that is running."""
    own = [frame for frame in traceback.extract_stack() if not _is_library(frame.filename)]
    place = f" at {own[-1].filename}, line {own[-1].lineno}: `{own[-1].line}`" if own else ""
    return CompileError(f"{problem}{place}. {remedy}, or use the model without torchssm.compile.")


def _is_library(path: str) -> bool:
    is_installed_beside = "site-packages" in path and not path.startswith(_LIBRARIES[:2])
    return path.startswith(("<frozen", *_LIBRARIES)) and not is_installed_beside
