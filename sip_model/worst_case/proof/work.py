"""The budget of a proof. It counts operations, so the outcome doesn't depend on the machine."""

from __future__ import annotations

import math
import time

# A unit is about one array element going through one NumPy operation, or a nanosecond.
DEFAULT_WORK = 7e8
EXHAUSTIVE_WORK = 40 * DEFAULT_WORK


class OutOfWork(Exception):
    """The next step doesn't fit. The message is a clause for the user."""


class Work:
    def __init__(self, units: float, deadline: float | None = None) -> None:
        self.left = units
        self.deadline = math.inf if deadline is None else deadline

    def require(self, units: float) -> None:
        if time.monotonic() >= self.deadline:
            raise OutOfWork("the time limit was reached")
        if units > self.left:
            raise OutOfWork("the work budget ran out")

    def spend(self, units: float) -> None:
        """Pay for a step before taking it."""
        self.require(units)
        self.left -= units
