"""A deadline that reaches every evaluation, however deep in a search it is made."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The next step would end after the deadline."""


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Within this block and this thread, `require_time` holds to a `time.monotonic` value.

    An earlier deadline around the block still stands.
    """
    token = _DEADLINE.set(min(deadline, _DEADLINE.get()))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    return _DEADLINE.get() - time.monotonic()


def require_time(seconds: float = 0.0) -> None:
    """Call this before a step that can't be interrupted, with about how long it takes."""
    if seconds_left() < seconds:
        raise OutOfTime
