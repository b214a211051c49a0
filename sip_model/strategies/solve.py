"""One solve from one start: run the method, and find out why if it gets stuck."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sip_model.driver.budget import Budget, StopError
from sip_model.driver.final_check import final_check
from sip_model.driver.history import Round
from sip_model.driver.run import Candidate, Run
from sip_model.driver.settings import Settings
from sip_model.driver.starts import Start, defined_start
from sip_model.driver.watchdog import Ending
from sip_model.solvers.plugins import HORIZON, is_interrupt
from sip_model.status import Status
from sip_model.strategies.feasibility import has_linear_constraints, least_violated
from sip_model.strategies.methods import Attempt, Method, attempts
from sip_model.worst_case.search import Point, Search
from transcriptions.nlp.builder import NLP
from transcriptions.problem import Problem

_SECOND_OPINION_ROUNDS = 12
_SOLVER_TROUBLE = (
    " The NLP solver struggled, which often means a kink in x, or terms of very different sizes "
    "such as high powers of an index that is far from 1."
)
INTERRUPTED = "The solve was interrupted by Ctrl-C."


@dataclass(frozen=True, eq=False)
class Result:
    """All that a `Solution` is made of. `best` has been through the final check."""

    status: Status
    message: str
    method: str
    best: Candidate
    nlp: NLP | None
    history: tuple[Round, ...]
    seconds: float
    strict_cost: float | None = None


def first_nlp(problem: Problem, method: Method, start: Start) -> NLP:
    settings, search = Settings(), Search(problem, 0)
    attempt = attempts(problem, method, settings)[0]
    with np.errstate(all="ignore"):
        begin = Candidate(defined_start(search, start, 0))
        run = Run(attempt, begin, search, settings, Budget(settings))
        return run.first_nlp()


def solve(
    problem: Problem, method: Method, start: Start, settings: Settings, budget: Budget
) -> Result:
    with np.errstate(all="ignore"):
        return _Solve(problem, attempts(problem, method, settings), settings, budget).result(start)


class _Solve:
    def __init__(
        self, problem: Problem, plan: list[Attempt], settings: Settings, budget: Budget
    ) -> None:
        self._problem, self._plan, self._settings, self._budget = problem, plan, settings, budget
        self._search = Search(problem, settings.seed)
        self._runs: list[Run] = []
        self._points: list[Candidate] = []
        self._remarks: list[str] = []

    def result(self, start: Start) -> Result:
        first = Candidate(defined_start(self._search, start, self._settings.seed), start.step)
        self._points.append(first)
        try:
            ending = self._attempt_all(first)
            status, message = ending.status, self._explain(ending)
            best = self._runs[-1].best if ending.is_checked else self._checked_best(may_prove=True)
        except StopError as stop:
            status, message, best = stop.status, stop.message, self._checked_best(may_prove=False)
        except BaseException as error:
            if not is_interrupt(error):
                raise
            status, message, best = Status.failed, INTERRUPTED, self._checked_best(may_prove=False)

        point = best.point.tight
        doubt = "" if best.proof and best.proof.proven else point.doubt
        if status is not Status.optimal:
            if status is not Status.infeasible and any(
                run.has_troubled_solver for run in self._runs
            ):
                message += _SOLVER_TROUBLE
            if not point.is_defined or point.violation > self._settings.tol:
                message += f" At the returned point {point.describe_worst()}."
            elif not doubt:
                message += " The returned point is feasible."
        elif doubt:
            status = Status.not_proven
            message = (
                f"The method converged, but the point isn't known to be feasible: {doubt}. "
                "Write the constraint and its set with smooth functions, fabs, fmax and fmin, "
                "in an index whose entries vary by about 1."
            )
        elif best.proof and not best.proof.proven and self._settings.certify != "auto":
            status = Status.not_proven
            message = (
                "The method converged and the search found no violation, but feasibility isn't "
                f"proven: {best.proof.reason}. Accept the search with certify='auto'."
            )
        last = self._runs[-1] if self._runs else None
        return Result(
            status,
            " ".join([message, *self._remarks, *_empty_sets(point)]),
            (last.method if last else self._plan[0].method).name,
            best,
            last.nlp if last else None,
            tuple(self._budget.history),
            self._budget.elapsed,
        )

    def _attempt_all(self, first: Candidate) -> Ending:
        if not first.point.is_defined:
            return Ending(Status.failed, "the model is undefined at every start that was tried")
        # Only a method that lets sets become empty can tell that a GSIP is infeasible.
        is_generalized = any(
            f.domain.moves or f.domain.has_conditions for f in self._problem.families
        )
        early = self._plan if is_generalized else self._plan[:1]
        if (ending := self._attempt_each(early, first)).status is not Status.failed:
            return ending
        feasible, is_least = self._seek_feasibility()
        if is_least and feasible.violation > self._settings.tol:
            return Ending(Status.infeasible)
        if feasible.violation <= self._settings.tol and feasible is not first.point:
            self._remark("The solve got stuck, and began again from a feasible point.")
            if (
                ending := self._attempt_each(self._plan, Candidate(feasible))
            ).status is not Status.failed:
                return ending
        return (
            self._attempt_each(self._plan[len(early) :], first) if self._plan != early else ending
        )

    def _attempt_each(self, plan: list[Attempt], start: Candidate) -> Ending:
        """Until one doesn't get stuck. The next gives a second opinion on a doubtful optimum."""
        for position, attempt in enumerate(plan):
            if self._runs and (earlier := self._runs[-1].method.name) != attempt.method.name:
                self._remark(f"'auto' fell back from {earlier!r} to {attempt.method.name!r}.")
            ending = self._run(attempt, start)
            if ending.status is Status.optimal and ending.cause and plan[position + 1 :]:
                return self._second_opinion(plan[position + 1], ending)
            if ending.status is not Status.failed:
                break
        return ending

    def _second_opinion(self, attempt: Attempt, doubtful: Ending) -> Ending:
        first = self._runs[-1]
        try:
            ending = self._run(attempt, Candidate(first.best.point), _SECOND_OPINION_ROUNDS)
        except StopError:
            ending = Ending(Status.failed)
        gain = first.best.point.objective - self._runs[-1].best.point.objective
        if ending.status is Status.optimal and gain > 10 * self._settings.tol:
            self._remark(f"'auto' improved on {first.method.name!r} with {attempt.method.name!r}.")
            return ending
        self._runs.append(first)
        return replace(doubtful, cause="") if ending.status is Status.optimal else doubtful

    def _remark(self, text: str) -> None:
        self._budget.say(text)
        if text not in self._remarks:
            self._remarks.append(text)

    def _run(self, attempt: Attempt, start: Candidate, most_rounds: float = np.inf) -> Ending:
        run = Run(attempt, start, self._search, self._settings, self._budget)
        self._runs.append(run)
        return run.finish(most_rounds)

    def _best(self) -> Candidate:
        # On a tie, a run's own point has the advantage of multipliers.
        known = [*(run.best for run in reversed(self._runs)), *self._points]
        return min(known, key=lambda candidate: candidate.rank(self._settings.tol))

    def _checked_best(self, may_prove: bool) -> Candidate:
        best, certify = self._best(), may_prove and bool(self._settings.certify)
        settings = replace(self._settings, strict=False, certify="auto" if certify else False)
        point, proof = final_check(
            self._search, best.point.tight.x, best.point.seeds, settings, self._budget.deadline
        )
        return replace(best, point=point, proof=proof)

    def _seek_feasibility(self) -> tuple[Point, bool]:
        """A feasible point, or the least violated one and whether that is a local minimum."""
        best = self._best().point.tight
        if best.violation <= self._settings.tol:
            return best, True
        self._budget.say("Minimizing the violation, to see whether the model is feasible.")
        is_least = False
        for x, converged in least_violated(
            best, self._points[0].point.x, self._settings, self._budget
        ):
            point = self._search.at(x, best.seeds, thorough=True).tight
            self._points.append(Candidate(point))
            is_least |= converged
            if point.is_defined and point.violation <= self._settings.tol:
                return point, True
        return self._best().point.tight, is_least

    def _explain(self, ending: Ending) -> str:
        name = self._runs[-1].method.name if self._runs else ""
        match ending.status:
            case Status.optimal:
                return f"Converged to a local optimum. {ending.cause}".strip()
            case Status.infeasible if has_linear_constraints(self._problem):
                return (
                    "The model is infeasible. Its constraints are linear in the variables, so no "
                    "other start would help: relax a constraint or a bound."
                )
            case Status.infeasible:
                return (
                    "The model seems infeasible: minimizing the violation from several starts "
                    "never reached tol. That isn't a proof, so if you expect a feasible point, "
                    "give a better init or use starts=N."
                )
            case Status.unbounded:
                return (
                    "The model seems unbounded: the objective kept improving at feasible points "
                    f"until a variable reached {HORIZON:g} or the objective 1e20. Look for a "
                    "missing bound or constraint, or rescale."
                )
            case Status.iteration_limit:
                return (
                    f"{name!r} has done all its rounds, and the final check fails. Use more "
                    "points, or a method that adapts its nodes, such as 'exchange'."
                )
        if not self._runs:
            return (
                f"Nothing could be solved: {ending.cause}. Shrink the set, or give a better init."
            )
        return f"{name!r} failed: {ending.cause}. Try another method or init, or rescale the model."


def _empty_sets(point: Point) -> list[str]:
    filled: dict[str, bool] = {}
    for family, peaks in zip(point.problem.families, point.peaks, strict=True):
        filled[family.origin.label] = (
            filled.get(family.origin.label, False) or len(peaks.values) > 0
        )
    return [
        f"The set of {label!r} is empty at this point, so that constraint holds trivially."
        for label, is_filled in filled.items()
        if not is_filled
    ]
