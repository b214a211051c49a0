"""The step box, which keeps a round's NLP bounded and its answer near the last one."""

from __future__ import annotations

import numpy as np

from sip_model.solvers.plugins import HORIZON
from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP

_FIRST_RADIUS = 10.0
# Steps of more than this many sizes are for reaching a feasible point only.
_MOST_RADIUS = 100.0
# An interior-point solver ends within this share of the box from a side that stops it.
_ON_SIDE = 1e-3


class StepBox:
    """Holds each xᵢ within `radius`·max(1, |xᵢ|) of the NLP's start; with no radius, it is off."""

    def __init__(self) -> None:
        self.radius: float | None = None
        self._requested: float | None = None
        self._streak = 0

    def enclose(self, nlp: NLP) -> None:
        if nlp.step_radius != self._requested:
            self.radius = self._requested = nlp.step_radius
        nlp.lower, nlp.upper = nlp.problem.lower, nlp.problem.upper
        if self.radius is not None:
            reach = self.radius * np.maximum(np.abs(nlp.start), 1.0)
            far = np.maximum(HORIZON, np.abs(nlp.start))
            lower = np.where(nlp.lower > -np.inf, nlp.lower, -far)
            upper = np.where(nlp.upper < np.inf, nlp.upper, far)
            nlp.lower = np.maximum(lower, nlp.start - reach)
            nlp.upper = np.minimum(upper, nlp.start + reach)

    def touches(self, nlp: NLP, x: Array) -> bool:
        if self.radius is None:
            return False
        near = _ON_SIDE * np.minimum(nlp.upper - nlp.lower, np.maximum(np.abs(x), 1.0))
        below = (x <= nlp.lower + near) & (nlp.lower > nlp.problem.lower)
        above = (x >= nlp.upper - near) & (nlp.upper < nlp.problem.upper)
        return bool((below | above).any())

    def close(self) -> bool:
        """Turn the box on, if it was off."""
        was_off = self.radius is None
        if was_off:
            self.radius = _FIRST_RADIUS
        return was_off

    def widen(self) -> bool:
        """Make room for a feasible point, if there is room to make."""
        if self.radius is None or self.radius >= HORIZON:
            return False
        self.radius = min(max(30 * self.radius, self.radius**2), HORIZON)
        return True

    def adapt(self, *, on_box: bool, accepted: bool, defined: bool) -> None:
        if not defined:
            self.radius = 0.5 if self.radius is None else min(self.radius, 2.0) / 4
        self._streak = self._streak + 1 if on_box and accepted else 0
        if self.radius is not None and self._streak:
            self.radius = min(self.radius * 2**self._streak, max(self.radius, _MOST_RADIUS))
