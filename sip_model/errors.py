"""The errors that users see, and the place in their code that caused them."""

from __future__ import annotations

import inspect
from types import FrameType

from transcriptions.options import MethodError

__all__ = ["MethodError", "ModelError", "user_line"]


class ModelError(ValueError):
    """The model, or something passed with it, is wrong."""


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
