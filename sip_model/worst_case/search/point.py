"""A point x with everything that the search found out about it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.problem import Peaks, Problem

CUT_SHORT = "could not be searched within the time limit"


@dataclass(frozen=True, eq=False)
class Point:
    """f, the finite rows and the peaks at x. What is undefined counts as infinitely violated."""

    problem: Problem
    x: Array
    objective: float
    rows: Array
    peaks: tuple[Peaks, ...]
    is_thorough: bool

    @cached_property
    def excess(self) -> Array:
        """The worst value of each finite row, and then of each family."""
        tops = [peaks.top for peaks in self.peaks]
        excess = np.concatenate([self.problem.finite.excess(self.rows), tops])
        excess[np.isnan(excess)] = np.inf
        return excess

    @cached_property
    def violation(self) -> float:
        """The largest excess, that of a worst-case objective's bound included."""
        outside = np.maximum(self.problem.lower - self.x, self.x - self.problem.upper).max()
        return float(max(self.excess.max(initial=0.0), outside, self._fraction))

    @property
    def _fraction(self) -> float:
        """The farthest that an integer variable is from a whole number."""
        if not self.problem.integers:
            return 0.0
        values = self.x[list(self.problem.integers)]
        return float(np.abs(values - np.round(values)).max())

    @property
    def is_defined(self) -> bool:
        return bool(self.violation < np.inf and np.isfinite(self.objective))

    @property
    def doubt(self) -> str:
        """A clause on why `violation` may be far too low; empty if there is no sign of that."""
        for family, peaks in zip(self.problem.families, self.peaks, strict=True):
            if peaks.doubt:
                return f"{family.origin.label!r} {peaks.doubt}"
            if not peaks.is_settled:
                if not len(peaks.points):
                    return (
                        f"the search found no point in the set of {family.origin.label!r}, but the "
                        "set's rows are too flat or rough to show that it is empty"
                    )
                return (
                    f"the search of the {family.domain.dim} dimensions of {family.origin.label!r} "
                    "broke off short of a peak, which a kink, a jump or bad scaling can cause"
                )
        return ""

    @property
    def is_cut_short(self) -> bool:
        return any(peaks.doubt == CUT_SHORT for peaks in self.peaks)

    @property
    def seeds(self) -> list[Array]:
        return [peaks.points for peaks in self.peaks]

    @cached_property
    def tight(self) -> Point:
        """The same design with the bound on a worst-case objective set to that worst case."""
        if not self.problem.has_epigraph:
            return self
        bounds_objective = self.problem.bounds_objective
        shift = self.excess[bounds_objective].max()
        if not np.isfinite(shift):
            return replace(self, objective=shift if shift < 0 and not self.doubt else np.nan)
        shifts = shift * bounds_objective
        peaks = zip(self.peaks, shifts[len(self.rows) :], strict=True)
        return replace(
            self,
            x=np.append(self.x[:-1], self.x[-1] + shift),
            objective=float(self.objective + shift),
            rows=self.rows - shifts[: len(self.rows)],
            peaks=tuple(replace(p, values=p.values - by) for p, by in peaks),
        )

    def describe_worst(self) -> str:
        """A clause on the constraint that is violated most, or that is undefined."""
        problem, count = self.problem, len(self.rows)
        if self.violation < np.inf and not np.isfinite(self.objective):
            return "the objective is undefined or infinite"
        if 0 < self._fraction == self.violation:
            return f"an integer variable is {self._fraction:.3g} from a whole number"
        if self.excess.max(initial=0.0) < self.violation or not len(self.excess):
            return f"a variable's bound is violated by {self.violation:.3g}"
        worst = int(self.excess.argmax())
        amount = self.excess[worst]
        state = f"is violated by {amount:.3g}" if amount < np.inf else "is undefined (NaN or inf)"
        if worst < count:
            return f"{problem.finite.origins[worst].label!r} {state}"
        family, at = problem.families[worst - count], self.peaks[worst - count].points[:1]
        if amount == np.inf:
            known = self.peaks[worst - count].doubt
            state = known or family.describe_undefined(self.x, problem.parameter_values, at[0])
        state = family.describe_violation(self.x, problem.parameter_values, at[0]) or state
        return self.describe_peak(worst - count, 0, state)

    def describe_peak(self, position: int, peak: int, state: str) -> str:
        """A clause that says `state` of a family at one of its peaks."""
        family, at = self.problem.families[position], self.peaks[position].points[[peak]]
        index = family.domain.chart(self.x, self.problem.parameter_values, at)[0][0]
        shown = ", ".join([*(f"{value:.8g}" for value in index[:8]), *["…"][: len(index) > 8]])
        shown = shown if len(index) == 1 else f"({shown})"
        return f"{family.origin.label!r} {state}" + f" at the index {shown}" * bool(len(index))
