"""A time limit that tasks share, though they wait in a queue or run where the clocks differ."""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import lru_cache

# Two processes share their clocks if the gap between the two kinds agrees to this many seconds.
_SAME_CLOCKS = 0.05


@dataclass(frozen=True)
class Deadline:
    """`seconds` were left at the time `began`, by the `time.monotonic` of whoever set it.

    A process on other clocks counts from the first task that it got, so its queue doesn't add to
    the limit. What it can't know is how long that first task took to reach it.
    """

    seconds: float
    began: float
    clock_gap: float

    @staticmethod
    def after(seconds: float) -> Deadline:
        deadline = Deadline(seconds, time.monotonic(), _clock_gap())
        _first_seen(deadline)  # in case the wall clock is set in the meantime
        return deadline

    def seconds_left(self, overtime: float = 0.0) -> float:
        is_local = abs(_clock_gap() - self.clock_gap) <= _SAME_CLOCKS
        began = self.began if is_local else _first_seen(self)
        return max(self.seconds + overtime - (time.monotonic() - began), 0.0)


def _clock_gap() -> float:
    return time.time() - time.monotonic()


@lru_cache(maxsize=256)
def _first_seen(deadline: Deadline) -> float:
    return time.monotonic()
