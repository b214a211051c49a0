"""The errors that users see, and the place in their code that caused them."""

from __future__ import annotations

import inspect
import os

from transcriptions.options import MethodError

__all__ = ["MethodError", "ModelError", "user_line"]

_PACKAGE = os.path.dirname(__file__) + os.sep


class ModelError(ValueError):
    """The model, or something passed with it, is wrong."""


def user_line() -> str:
    """`file:line` of the nearest caller outside this package."""
    frame = inspect.currentframe()
    assert frame is not None
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"
