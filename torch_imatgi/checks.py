"""Argument checks shared by every layer, so that their messages read alike."""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral
from typing import Any

from .messages import quoted


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if getattr(value, "requires_grad", False):
        raise TypeError(
            f"{name} is a fixed number, so no gradient would reach this tensor; give a float, or learn "
            "thresholds by calling IMATGI with thresholds=, or with LearnedIMATGI"
        )
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        bound = "zero or more" if or_zero else "above zero"
        raise ValueError(f"{name} must be a finite number, {bound}; got {value!r}")
    return number


def as_defined(thing: Any, methods: Mapping[str, Any]) -> bool:
    """Whether ``thing`` still has these very methods, so that a short cut past them cannot be noticed."""
    kind = type(thing)
    return all(getattr(kind, name) is own and name not in thing.__dict__ for name, own in methods.items())


def listed(names: Sequence[Any], most: int = 5) -> str:
    """The first few names, for a message."""
    shown = ", ".join(quoted(str(name)) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")
