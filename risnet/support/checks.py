"""Checks of scalar settings, so that every class words its complaints alike."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np


def whole(name: str, value: object, low: int = 0, high: float = math.inf) -> int:
    """`value` as an int, or a ValueError unless it is a whole number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ValueError(f"{name} must be a whole number{_span(low, high)}, got {value!r}")
    return int(value)


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a float, or a ValueError unless it is a finite number in [low, high]."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    result = float(value) if real else math.nan  # type: ignore[arg-type]
    if not (math.isfinite(result) and low <= result <= high):
        raise ValueError(f"{name} must be a finite number{_span(low, high)}, got {value!r}")
    return result


def flag(name: str, value: object) -> bool:
    """`value` as a bool, or a ValueError. Any text would count as true, even "no"."""
    if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def one_of(name: str, value: object, options: Collection[str]) -> str:
    """`value`, or a ValueError that lists the options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(options)}; got {value!r}")
    return value


def _span(low: float, high: float) -> str:
    if high < math.inf:
        return f" from {low:g} to {high:g}"
    return f" of at least {low:g}" if low > -math.inf else ""
