"""The errors that users see, and the place in their code that caused them."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from types import FrameType
from typing import ParamSpec, TypeVar

from transcriptions.options import MethodError, suggestion

__all__ = ["MethodError", "ModelError", "explains_options", "require_known", "user_line"]


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class ModelError(ValueError):
    """The model, a point, or an option of `Model.solve` is wrong.

    The message names the culprit, and your file and line.
    """


def _is_ours(frame: FrameType) -> bool:
    """Generated `__init__` methods and context managers lie between the user and our code too."""
    module = frame.f_globals.get("__name__", "")
    return module.partition(".")[0] in ("sip_model", "contextlib", "dataclasses")


def user_line() -> str:
    """`file:line` of the nearest caller outside this package."""
    frame = inspect.currentframe()
    assert frame is not None
    while frame.f_back is not None and _is_ours(frame):
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


class _UnknownOptionError(ModelError, TypeError):
    """Python's own error for an unknown keyword is a TypeError, so this is one too."""


def require_known(call: str, names: Iterable[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            advice = " A method's own options go in its class, as in Entropy(rho=100)."
            raise _UnknownOptionError(
                f"{call} at {user_line()} has no option {name!r}.{suggestion(name, known)} "
                f"It has: {', '.join(known)}.{advice if 'max_rounds' in known else ''}"
            )


def explains_options(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Answer a misspelt keyword with the keywords that there are."""
    known = list(inspect.signature(method).parameters)[1:]

    @functools.wraps(method)
    def checked(*values: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        require_known(method.__name__, options, known)
        return method(*values, **options)

    return checked
