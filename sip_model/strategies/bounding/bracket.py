"""The best checked point and the best bound, between which the optimum lies."""

from __future__ import annotations

import math
from dataclasses import replace

from sip_model.driver.candidate import Candidate
from sip_model.driver.final_check import final_check
from sip_model.driver.run import Context
from sip_model.worst_case.search import Point

# A bound may pass a feasible point by this share of the objective through tolerances alone.
TOLERATED = 1e-5
# A point that is violated by more is one that a master's solver is right to reject.
_EXACT = 1e-9


class Bracket:
    """In the terms of the scaled problem. `best` is the least violated until one is feasible."""

    def __init__(self, first: Point, context: Context) -> None:
        self._context, self._tol = context, context.settings.tol
        self.best = Candidate(first)
        self.has_point = self.is_polished = False
        self._bound = -math.inf

    @property
    def upper(self) -> float:
        return self.best.point.tight.objective if self.has_point else math.inf

    @property
    def lower(self) -> float:
        return min(self._bound, self.upper)

    @property
    def is_contradicted(self) -> bool:
        """Whether the best point beats the bound by more than its own violation explains."""
        if not self.has_point:
            return False
        point, step = self.best.point.tight, self.best.step
        if point.violation > _EXACT and len(point.problem.integers) == len(point.x):
            return False
        weights = [] if step is None else [step.duals, *(m.weights for m in step.masses)]
        bought = 2 * point.violation * sum(abs(own).sum() for own in weights)
        return self._bound - self.upper > TOLERATED * max(abs(self.upper), 1.0) + bought

    def raise_bound(self, bound: float) -> None:
        self._bound = max(self._bound, bound)

    def drop_bound(self) -> None:
        self._bound = -math.inf

    def offer(self, candidate: Candidate, is_polished: bool = False) -> Point:
        """Keep a point that is better and passes the final check. Returns it as last searched."""
        context, point = self._context, candidate.point.tight
        is_feasible = point.is_defined and point.violation <= self._tol
        if is_feasible and point.objective < self.upper + self._preference(is_polished):
            deadline = context.budget.deadline
            point, proof = final_check(
                context.search, point.x, point.seeds, context.settings, deadline
            )
            candidate = replace(candidate, point=point, proof=proof)
            is_feasible = point.tight.is_defined and point.tight.violation <= self._tol
            if is_feasible and point.tight.objective < self.upper + self._preference(is_polished):
                self.best, self.has_point, self.is_polished = candidate, True, is_polished
        if not self.has_point and candidate.rank(self._tol) <= self.best.rank(self._tol):
            self.best = candidate
        return point

    def checked_best(self) -> Candidate:
        """Even a point that isn't feasible is returned with its true violation."""
        point = self.best.point.tight
        if not point.is_thorough:
            point = self._context.search.at(point.x, point.seeds, thorough=True)
        return replace(self.best, point=point)

    def _preference(self, is_polished: bool) -> float:
        """A local optimum has multipliers, so it wins a tie with a point that has none."""
        is_upgrade = is_polished and self.has_point and not self.is_polished
        return _EXACT * max(abs(self.upper), 1.0) if is_upgrade else 0.0
