"""What one solve's runs share: the clock, the count of rounds, the log and the callback."""

from __future__ import annotations

import time

from sip_model.driver import endings
from sip_model.driver.endings import StopError
from sip_model.driver.history import Round, log_header, log_line
from sip_model.driver.settings import Settings


class Budget:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._began = time.monotonic()
        self.deadline = None if settings.time_limit is None else self._began + settings.time_limit
        self.history: list[Round] = []
        self._rounds, self._told_to_stop = 0, False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def seconds_left(self) -> float | None:
        return None if self.deadline is None else max(self.deadline - time.monotonic(), 0.0)

    def require_time(self, is_too_short: bool = False) -> None:
        """What is left `is_too_short` if a search had a step that wouldn't fit into it."""
        if is_too_short or self.seconds_left == 0:
            raise StopError(endings.OUT_OF_TIME.saying(seconds=self._settings.time_limit))

    def require_round(self, is_counted: bool = True) -> None:
        if self._told_to_stop:
            raise StopError(endings.CALLED_OFF)
        self.require_time()
        if is_counted and self._rounds >= self._settings.max_rounds:
            raise StopError(endings.OUT_OF_ROUNDS.saying(rounds=self._settings.max_rounds))
        self._rounds += is_counted

    def record(self, record: Round) -> None:
        if self._settings.verbose:
            header = "" if self.history else f"{log_header(record)}\n"
            self.say(header + log_line(record))
        self.history.append(record)
        if self._settings.callback is not None and self._settings.callback(record):
            self._told_to_stop = True

    def say(self, text: str) -> None:
        if self._settings.verbose:
            print(text, flush=True)
