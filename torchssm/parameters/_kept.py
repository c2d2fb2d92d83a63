"""Constrained values that are worked out once for a block, in the calling thread alone."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor, nn

_kept: ContextVar[dict[nn.Module, Tensor]] = ContextVar("kept", default={})  # noqa: B039


def kept_values() -> Mapping[nn.Module, Tensor]:
    """Return the values in force, by the parameter or the parametrization that gave each."""
    return _kept.get()


@contextmanager
def keeping(values: Mapping[nn.Module, Tensor]) -> Iterator[None]:
    """Have parts show these values of their parameters, here and in copies of this context."""
    token = _kept.set({**_kept.get(), **values})
    try:
        yield
    finally:
        _kept.reset(token)
