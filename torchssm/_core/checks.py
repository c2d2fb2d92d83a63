"""Checks of constructor and option values."""

from collections.abc import Collection
from numbers import Integral, Real


def check_count(name: str, value: int, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")
    return int(value)


def check_nonnegative(name: str, value: float) -> float:
    if not isinstance(value, Real) or not 0 <= value < float("inf"):
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}.")
    return float(value)


def check_above(name: str, value: float, bound: float = 0.0) -> float:
    if not isinstance(value, Real) or not bound < value < float("inf"):
        raise ValueError(f"{name} must be a finite number above {bound:g}, got {value!r}.")
    return float(value)


def check_choice(name: str, value: str, choices: Collection[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_coverage(coverage: float) -> float:
    if not isinstance(coverage, Real) or not 0 < coverage < 1:
        raise ValueError(f"coverage must lie between 0 and 1, as 0.95 does; got {coverage!r}.")
    return float(coverage)
