"""The warnings that engines give."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_expected = ContextVar("collapse_expected", default=False)


class CollapseWarning(RuntimeWarning):
    """At most one particle explains an observation."""


class ConvergenceWarning(RuntimeWarning):
    """A fit, expectation propagation or optimal transport stopped short of its goal."""


@contextmanager
def expecting_collapse() -> Iterator[None]:
    """Give no `CollapseWarning` in this thread. A warnings filter would silence the others too."""
    token = _expected.set(True)
    try:
        yield
    finally:
        _expected.reset(token)


def collapse_is_expected() -> bool:
    return not torch.compiler.is_compiling() and _expected.get()
