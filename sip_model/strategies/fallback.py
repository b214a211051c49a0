"""Run a plan of attempts on one scaled problem, and decide what follows when one ends badly."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sip_model.driver import endings
from sip_model.driver.candidate import Candidate
from sip_model.driver.endings import Ending, StopError
from sip_model.driver.final_check import final_check
from sip_model.driver.loop import run_rounds
from sip_model.driver.run import Attempt, Context, Run
from sip_model.driver.starts import is_bottomless
from sip_model.status import Status
from sip_model.strategies.feasibility import has_linear_constraints, least_violated
from sip_model.worst_case.search import Point

_SECOND_OPINION_ROUNDS = 12
_MOST_LEADS = 4
_OPEN = (Status.failed, Status.feasible)
# A lower point within this many tol casts doubt, unless a solve from there ends at an optimum.
_NEARLY_FEASIBLE = 100


class Fallback:
    """`last` is the run that the ending speaks of. `remarks` say what else was tried."""

    def __init__(self, plan: list[Attempt], first: Candidate, context: Context) -> None:
        self._plan, self._first, self._context = plan, first, context
        self._tol = context.settings.tol
        self._points, self._is_spent = [first], False
        self._unconfirmed: list[tuple[Run, Ending]] = []
        self.runs: list[Run] = []
        self.last: Run | None = None
        self.remarks: list[str] = []

    def finish(self) -> Ending:
        if self._first.point.is_cut_short:
            self._context.budget.require_time(is_too_short=True)
        if not self._first.point.is_defined:
            point = self._first.point
            if is_bottomless(point):
                point = self.checked_best(may_prove=False).point.tight
            return endings.UNBOUNDED if is_bottomless(point) else endings.UNDEFINED
        ending = self._attempt_all()
        if ending.status in _OPEN and self._unconfirmed:
            self.last, ending = min(self._unconfirmed, key=lambda e: e[0].best.rank(self._tol))
        return ending

    def checked_best(self, may_prove: bool) -> Candidate:
        """The best point of all, for an ending that has none of its own."""
        best, context = self._best(), self._context
        certify = may_prove and bool(context.settings.certify)
        settings = replace(context.settings, strict=False, certify="auto" if certify else False)
        point, proof = final_check(
            context.search, best.point.tight.x, best.point.seeds, settings, context.budget.deadline
        )
        return replace(best, point=point, proof=proof)

    def _attempt_all(self) -> Ending:
        plan, first, problem = self._plan, self._first, self._first.point.problem
        # Only a method that lets sets become empty can tell that a GSIP is infeasible.
        is_generalized = any(f.domain.moves or f.domain.has_conditions for f in problem.families)
        early = plan if is_generalized else plan[:1]
        if self._settles(ending := self._attempt_each(early, first)):
            return ending
        feasible, is_least = self._seek_feasibility()
        if feasible.violation > self._tol and is_least:
            is_certain = has_linear_constraints(problem)
            return endings.INFEASIBLE if is_certain else endings.SEEMS_INFEASIBLE
        if feasible.violation <= self._tol and feasible is not first.point:
            self._remark("The solve got stuck, and began again from a feasible point.")
            if self._settles(ending := self._attempt_each(plan, Candidate(feasible))):
                return ending
        return self._attempt_each(plan[len(early) :], first) if plan != early else ending

    def _settles(self, ending: Ending) -> bool:
        return self._is_spent or ending.status not in _OPEN

    def _attempt_each(self, plan: list[Attempt], start: Candidate) -> Ending:
        """Until one settles the matter. The next gives a second opinion on a doubtful optimum."""
        for position, attempt in enumerate(plan):
            if self.last and (earlier := self.last.method.name) != attempt.method.name:
                self._remark(f"'auto' fell back from {earlier!r} to {attempt.method.name!r}.")
            run, ending = self._run(attempt, start)
            if ending.status is Status.optimal:
                run, ending = self._follow_leads(run)
                # Every method goes by derivatives, so no other would see more.
                self._is_spent = ending.status is Status.feasible
            if ending.status is Status.optimal and run.doubt and plan[position + 1 :]:
                run = self._second_opinion(run, plan[position + 1])
            self.last = run
            if ending.status is Status.feasible:
                self._unconfirmed.append((run, ending))
                # An objective that was scaled down, and has shrunk since, needs new sizes first.
                floor, objective = self._context.objective_floor, run.best.point.objective
                self._is_spent |= max(floor, abs(objective)) < 1
            if self._settles(ending):
                break
        return ending.adding(run.doubt) if ending.status is Status.optimal else ending

    def _follow_leads(self, run: Run) -> tuple[Run, Ending]:
        """Start again wherever a zero gradient seems to hide a better point."""
        for count in range(_MOST_LEADS + 1):
            if (lead := run.lead) is None:
                return run, endings.OPTIMAL
            unsure = (
                endings.BLIND.saying(name=lead.blind) if lead.blind else endings.STILL_IMPROVING
            )
            if count == _MOST_LEADS:
                break
            other, ending = self._run(run.attempt, Candidate(lead.point))
            if ending.status is Status.unbounded:
                return other, ending
            if not (other.is_checked and self._is_better(other.best, run.best)):
                is_refuted = self._is_better(Candidate(lead.point), run.best)
                is_lower = lead.point.objective < run.best.point.tight.objective
                is_near = lead.point.violation <= _NEARLY_FEASIBLE * self._tol
                is_open = is_lower and is_near and ending.status is not Status.optimal
                return run, unsure if lead.blind or is_refuted or is_open else endings.OPTIMAL
            if ending.status is not Status.optimal:
                return other, ending
            run = other
        return run, unsure

    def _second_opinion(self, doubtful: Run, attempt: Attempt) -> Run:
        try:
            run, ending = self._run(attempt, Candidate(doubtful.best.point), _SECOND_OPINION_ROUNDS)
        except StopError:
            return doubtful
        if ending.status is Status.optimal and self._is_better(run.best, doubtful.best):
            self._remark(f"'auto' improved on {doubtful.method.name!r} with {run.method.name!r}.")
            return run
        if ending.status is Status.optimal:
            doubtful.doubt = ""
        return doubtful

    def _is_better(self, new: Candidate, old: Candidate) -> bool:
        (violation, objective), (_, known) = new.rank(self._tol), old.rank(self._tol)
        scale = max(abs(known), self._context.objective_floor)
        return not violation and objective < known - 5 * self._tol * scale

    def _run(
        self, attempt: Attempt, start: Candidate, most_rounds: float = np.inf
    ) -> tuple[Run, Ending]:
        self.last = run = Run(attempt, start, self._context, most_rounds)
        self.runs.append(run)
        return run, run_rounds(run)

    def _remark(self, text: str) -> None:
        self._context.budget.say(text)
        if text not in self.remarks:
            self.remarks.append(text)

    def _best(self) -> Candidate:
        # On a tie, a run's own point has the advantage of multipliers.
        known = [*(run.best for run in reversed(self.runs)), *self._points]
        return min(known, key=lambda candidate: candidate.rank(self._tol))

    def _seek_feasibility(self) -> tuple[Point, bool]:
        """A feasible point, or the least violated one and whether that is a local minimum."""
        best, is_least = self._best().point.tight, False
        if best.violation <= self._tol:
            return best, True
        for x, converged in least_violated(best, self._first.point.x, self._context):
            point = self._context.search.at(x, best.seeds, thorough=True).tight
            self._points.append(Candidate(point))
            is_least |= converged
            if point.is_defined and point.violation <= self._tol:
                return point, True
        return self._best().point.tight, is_least
