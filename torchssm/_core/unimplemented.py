"""Words for the bare `NotImplementedError` of torch's distributions and of abstract methods."""

from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_tb

from torch.distributions import Distribution


def undefined(owner: object, name: str) -> NotImplementedError:
    """Return the error for a method that an object's class leaves out."""
    remedy = "Define it in a subclass"
    if isinstance(owner, Distribution):
        remedy += ", or use a distribution that has it"
    return NotImplementedError(
        f"{type(owner).__name__} does not define `{name}`, which this call needs. {remedy}."
    )


@contextmanager
def naming_undefined() -> Iterator[None]:
    """Give such an error from a block the name of the method that raised it."""
    try:
        yield
    except NotImplementedError as error:
        if not error.args:
            frame = list(walk_tb(error.__traceback__))[-1][0]
            owner = frame.f_locals.get("self", frame.f_code)
            error.args = undefined(owner, frame.f_code.co_name).args
        raise
