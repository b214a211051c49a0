"""The options of a solve, checked."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

from sip_model.driver.history import Round
from sip_model.errors import ModelError, user_line
from sip_model.inputs.values import is_count

Certify = bool | Literal["auto"]


@dataclass(frozen=True)
class Settings:
    """`Model.solve` documents these."""

    tol: float = 1e-6
    certify: Certify = "auto"
    strict: bool = False
    max_rounds: int = 200
    time_limit: float | None = None
    solver: Any = None
    solver_options: Mapping[str, Any] | None = None
    seed: int = 0
    verbose: bool = False
    callback: Callable[[Round], object] | None = None
    gap: float | None = None

    def __post_init__(self) -> None:
        tol, seconds, options = self.tol, self.time_limit, self.solver_options
        for name in ("tol", "time_limit", "gap"):
            if isinstance(number := getattr(self, name), int) and number > sys.float_info.max:
                raise ModelError(f"{name} at {user_line()} is too large for a float.")
        require("tol", tol, isinstance(tol, Real) and 0 < tol < math.inf, "a positive number")
        require(
            "certify", self.certify, self.certify in (True, False, "auto"), "True, False or 'auto'"
        )
        gap: Any = self.gap
        is_gap = isinstance(gap, Real) and gap is not True and 0 <= float(gap) < math.inf
        require("gap", gap, gap is None or is_gap, "None or a number, 0 or more, such as 1e-4")
        require("strict", self.strict, self.strict in (True, False), "True or False")
        require(
            "certify", self.certify, bool(self.certify or not self.strict), "on for strict=True"
        )
        require("max_rounds", self.max_rounds, is_count(self.max_rounds), "a positive int")
        is_duration = seconds is None or (isinstance(seconds, Real) and seconds >= 0)
        require("time_limit", seconds, is_duration, "None or a number of seconds")
        require("solver_options", options, isinstance(options, Mapping | None), "a dict")
        require("seed", self.seed, is_count(self.seed) or self.seed == 0, "an int, 0 or more")
        require(
            "callback", self.callback, self.callback is None or callable(self.callback), "callable"
        )


def require(name: str, value: object, holds: bool, wanted: str) -> None:
    if not holds:
        raise ModelError(f"{name} at {user_line()} must be {wanted}, not {value!r}.")
