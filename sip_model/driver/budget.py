"""What one solve's runs share: the clock, the count of rounds, the log and the callback."""

from __future__ import annotations

import time

from sip_model.driver.history import LOG_HEADER, Round, log_line
from sip_model.driver.settings import Settings
from sip_model.status import Status


class StopError(Exception):
    """The solve must end now, with the best point so far."""

    def __init__(self, status: Status, message: str) -> None:
        self.status, self.message = status, message


class Budget:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._began = time.monotonic()
        self.deadline = None if settings.time_limit is None else self._began + settings.time_limit
        self.history: list[Round] = []
        self._told_to_stop = False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def seconds_left(self) -> float | None:
        return None if self.deadline is None else max(self.deadline - time.monotonic(), 0.0)

    def require_time(self) -> None:
        if self.seconds_left == 0:
            raise StopError(
                Status.time_limit,
                f"The time limit of {self._settings.time_limit:g} s ran out. "
                "Raise time_limit, or go on with warm_start.",
            )

    def require_round(self) -> None:
        if self._told_to_stop:
            raise StopError(Status.failed, "The callback stopped the solve.")
        self.require_time()
        if len(self.history) >= self._settings.max_rounds:
            raise StopError(
                Status.iteration_limit,
                f"The limit of {self._settings.max_rounds} rounds was reached. "
                "Raise max_rounds, go on with warm_start, or try another method.",
            )

    def record(self, record: Round) -> None:
        if self._settings.verbose:
            self.say(log_line(record) if self.history else f"{LOG_HEADER}\n{log_line(record)}")
        self.history.append(record)
        if self._settings.callback is not None and self._settings.callback(record):
            self._told_to_stop = True

    def say(self, text: str) -> None:
        if self._settings.verbose:
            print(text, flush=True)
