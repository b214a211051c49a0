"""A point that a solve may return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sip_model.worst_case.search import Point
from transcriptions.problem import Step

if TYPE_CHECKING:
    from sip_model.worst_case.proof import Proof


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point, with the step that led to it and what the checks have found there.

    `noise` is a clause on a binding constraint whose worst case is lost in rounding, if any is.
    """

    point: Point
    step: Step | None = None
    proof: Proof | None = None
    residual: float = np.inf
    noise: str = ""

    def rank(self, tol: float) -> tuple[float, float]:
        """Feasible points by their objective, then the others by their violation."""
        point = self.point.tight
        if not point.is_defined:
            return np.inf, np.inf
        return (0.0 if point.violation <= tol else point.violation), point.objective
