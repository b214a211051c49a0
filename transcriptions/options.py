"""Checks for the options of a method."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any


class MethodError(ValueError):
    """The method is unknown, has a wrong option, or doesn't fit the model."""


def _refuse(method: Any, option: str, wanted: str) -> MethodError:
    value = getattr(method, option)
    return MethodError(f"{type(method).__name__}: {option} must be {wanted}, not {value!r}.")


def require_between(method: Any, *options: str, above: float = 0, below: float = math.inf) -> None:
    """Each option is a number strictly between the two limits."""
    for option in options:
        value = getattr(method, option)
        if (
            isinstance(value, bool)
            or not isinstance(value, Real)
            or not above < float(value) < below
        ):
            limit = f" and below {below:g}" if below < math.inf else ""
            raise _refuse(method, option, f"a finite number above {above:g}{limit}")


def require_count(method: Any, option: str, least: int = 1) -> None:
    value = getattr(method, option)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise _refuse(method, option, f"an int of at least {least}")


def require_choice(method: Any, option: str, *choices: object) -> None:
    if getattr(method, option) not in choices:
        raise _refuse(method, option, "one of " + ", ".join(map(repr, choices)))
