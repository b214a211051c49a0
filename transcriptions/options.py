"""Checks for the options of a method."""

from __future__ import annotations

import difflib
import inspect
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Self


class MethodError(ValueError):
    """The method is unknown, has a wrong option, or doesn't fit the model."""


class _UnknownOptionError(MethodError, TypeError):
    """Python's own error for an unknown keyword is a TypeError, so this is one too."""


def suggestion(word: str, known: Sequence[str]) -> str:
    """A sentence on the known word that is closest, if any is close."""
    return "".join(
        f" Did you mean {k!r}?" for k in difflib.get_close_matches(word.lower(), known, 1)
    )


class Options:
    """The base of a method's dataclass, which names the options when one is misspelt."""

    def __new__(cls, *values: Any, **options: Any) -> Self:
        known = list(inspect.signature(cls.__init__).parameters)[1:] if options else []
        for name in options:
            if name not in known:
                raise _UnknownOptionError(
                    f"{cls.__name__} has no option {name!r}.{suggestion(name, known)} "
                    f"It has: {', '.join(known)}."
                )
        return super().__new__(cls)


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
