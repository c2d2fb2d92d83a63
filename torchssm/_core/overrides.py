"""Attributes that have other values for a block, in the calling thread alone.

While any block overrides a name, its class holds a descriptor that looks in the caller's context
first. The objects themselves are never written to.
"""

import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

Override = tuple[Any, str, Any]
"""An object, the name of an attribute, and its value. A class stands for its instances' default."""

_ABSENT: Any = object()
_active: ContextVar[dict[tuple[int, str], Override]] = ContextVar("overrides", default={})  # noqa: B039
_lock = threading.Lock()
_users: Counter[tuple[type, str]] = Counter()


@contextmanager
def overriding(overrides: Iterable[Override], required: bool = False) -> Iterator[None]:
    """Let this thread, and copies of its context, read other values until the block ends.

    Code that `torch.compile` traces ignores them, which suits those that only save work. Any that
    change a result are `required`: reading one breaks the graph.
    """
    table = {(id(item[0]), item[1]): item for item in overrides}
    places = {(x if isinstance(x, type) else type(x), name) for x, name, _ in table.values()}
    with _lock:
        for owner, name in places:
            if not isinstance(vars(owner).get(name), _Attribute):
                setattr(owner, name, _Attribute(owner, name, required))
            _users[owner, name] += 1
    token = _active.set(_active.get() | table)
    try:
        yield
    finally:
        _active.reset(token)
        with _lock:
            for place in places:
                _users[place] -= 1
                if not _users[place]:
                    del _users[place]
                    _restore(*place)


def _restore(owner: type, name: str) -> None:
    attribute = vars(owner).get(name)
    if not isinstance(attribute, _Attribute):  # The user has set a new default meanwhile.
        return
    if attribute.plain is _ABSENT:
        delattr(owner, name)
    else:
        setattr(owner, name, attribute.plain)


class _Attribute:
    """Python's own look-up, with the context's overrides ahead of the object and of its class."""

    def __init__(self, owner: type, name: str, required: bool) -> None:
        self.plain, self._required = vars(owner).get(name, _ABSENT), required
        self._owner, self._name, self._default_key = owner, name, (id(owner), name)

    def __get__(self, instance: Any, kind: type | None = None) -> Any:
        is_ignored = not self._required and torch.compiler.is_dynamo_compiling()
        table, name = {} if is_ignored else _active.get(), self._name
        if instance is not None:
            if table and (found := table.get((id(instance), name))):
                return found[2]
            if name in instance.__dict__:
                return instance.__dict__[name]
        if found := table.get(self._default_key):
            return found[2]
        if self.plain is _ABSENT:
            return getattr(super(self._owner, kind if instance is None else instance), name)
        return self.plain.__get__(instance, kind) if hasattr(self.plain, "__get__") else self.plain

    def __set__(self, instance: Any, value: Any) -> None:
        instance.__dict__[self._name] = value

    def __delete__(self, instance: Any) -> None:
        if instance.__dict__.pop(self._name, _ABSENT) is _ABSENT:
            raise AttributeError(self._name)
