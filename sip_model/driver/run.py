"""One method's rounds from one start: build, solve, search, update."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sip_model.driver import measures
from sip_model.driver.budget import Budget
from sip_model.driver.final_check import final_check
from sip_model.driver.history import Round
from sip_model.driver.nodes import Nodes
from sip_model.driver.settings import Settings
from sip_model.driver.step_box import StepBox
from sip_model.driver.watchdog import Ending, Watchdog
from sip_model.solvers.choice import Backend
from sip_model.status import Status
from sip_model.worst_case.search import Point, Search
from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit
from transcriptions.problem import Iterate, Step
from transcriptions.protocol import Outcome, Transcription

if TYPE_CHECKING:
    from sip_model.worst_case.proof import Proof


@dataclass(frozen=True)
class Attempt:
    method: Transcription[Any]
    backend: Backend
    has_cheap_nodes: bool = False


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point, with the step and the NLP that led to it."""

    point: Point
    step: Step | None = None
    nlp: NLP | None = None
    proof: Proof | None = None

    def rank(self, tol: float) -> tuple[float, float]:
        """Feasible points by their objective, then the others by their violation."""
        point = self.point.tight
        if not point.is_defined:
            return np.inf, np.inf
        return (0.0 if point.violation <= tol else point.violation), point.objective


class Run:
    """`best` always holds the point to return, so the run may be stopped at any time."""

    def __init__(
        self,
        attempt: Attempt,
        start: Candidate,
        search: Search,
        settings: Settings,
        budget: Budget,
    ) -> None:
        self.method, self.best = attempt.method, start
        self.nlp: NLP | None = None
        self._backend, self._settings, self._budget = attempt.backend, settings, budget
        self._search, self._problem, self._tol = search, search.problem, settings.tol
        self._point, self._step = start.point, start.step
        self._nodes = Nodes(search, start.point.x, settings.tol, attempt.has_cheap_nodes)
        self._nodes.add_peaks(start.point, None)
        if start.step is not None:
            # What was active before a small change will be again, whatever room it has now.
            self._nodes.add(start.point.seeds)
        self._box, self._watchdog = StepBox(), Watchdog()
        self._optimality = measures.OptimalityTest(settings.tol)
        self._missed_peaks = 0
        self.has_troubled_solver = False

    def first_nlp(self) -> NLP:
        iterate = self._iterate(self._point, self._step)
        nlp = self.method.build(self._problem, iterate, self.method.start(self._problem, iterate))
        self._box.enclose(nlp)
        return nlp

    def finish(self, most_rounds: float = np.inf) -> Ending:
        method, problem = self.method, self._problem
        iterate = self._iterate(self._point, self._step)
        state = method.start(problem, iterate)
        last_round = len(self._budget.history) + most_rounds
        while len(self._budget.history) < last_round:
            self._budget.require_round()
            self.nlp = nlp = method.build(problem, iterate, state)
            answer = self._solve(nlp)
            step = method.read(nlp, answer, state)
            trial = self._search_at(step.x if np.isfinite(step.x).all() else iterate.x)
            outcome = self._judge(iterate, nlp, answer, step, trial)
            update = method.update(problem, outcome, state)
            state, proof, note = update.state, None, _note(outcome, answer, trial)

            is_checked = update.converged and (trial.violation <= self._tol or update.is_final)
            if is_checked:
                trial, proof = self._check(trial)
                if not _passes(trial, self._tol):
                    note = "the final check found a new peak"
                    self._missed_peaks += 1
            candidate = Candidate(trial, step, nlp, proof)
            succeeded = is_checked and _passes(trial, self._tol)
            if succeeded or self._replaces_best(candidate):
                self.best = candidate
            self._record(answer, step, trial, note)
            if succeeded:
                return Ending(Status.optimal, update.doubt or "", is_checked=True)
            if update.is_final and update.converged:
                self.best = candidate
                return Ending(Status.iteration_limit, is_checked=True)
            if update.gives_up is not None:
                return Ending(Status.failed, update.gives_up)
            if (ending := self._watchdog.dead_end(outcome, nlp, answer, trial)) is not None:
                return ending
            iterate = self._advance(outcome, step, trial, has_new_peaks=is_checked)
        return Ending(Status.failed, "it used up its rounds")

    def _iterate(self, point: Point, step: Step | None) -> Iterate:
        nodes = self._nodes.usable(point)
        return Iterate(
            point.x, point.objective, point.violation, self._tol, point.peaks, nodes, step
        )

    def _solve(self, nlp: NLP) -> Answer:
        """An NLP may be unbounded for want of nodes, or infeasible only within the box."""
        box = self._box
        while True:
            box.enclose(nlp)
            answer = (nlp.solver or self._backend)(nlp, self._budget.seconds_left)
            if answer.exit is Exit.SOLVED:
                return answer
            self._budget.require_time()
            self.has_troubled_solver |= answer.exit in (Exit.FAILED, Exit.LIMIT)
            if not (box.widen() if answer.exit is Exit.INFEASIBLE else box.close(10.0)):
                return answer

    def _search_at(self, x: Array) -> Point:
        """Quickly, unless the quick search has kept missing peaks."""
        x = np.clip(x, self._problem.lower, self._problem.upper)
        return self._search.at(x, self._point.seeds, thorough=self._missed_peaks > 1)

    def _judge(
        self, before: Iterate, nlp: NLP, answer: Answer, step: Step, trial: Point
    ) -> Outcome:
        solved, on_box = answer.exit is Exit.SOLVED, self._box.touches(nlp, trial.x)
        gaps = measures.gaps(trial, step)
        accepted = trial.is_defined
        has_grown = trial.violation > max(before.violation, self._tol)
        if accepted and has_grown and (on_box or not solved):
            size = np.maximum(np.abs(trial.x), 1.0)
            accepted = measures.distance(trial) <= 0.05 * (np.abs(trial.x - before.x) / size).max()
        is_optimal = (
            solved and accepted and not on_box and self._optimality.passes(nlp, trial, gaps)
        )
        if not is_optimal:
            self._nodes.add_peaks(trial, step)
        after = self._iterate(trial, step)
        return Outcome(before, after, solved, accepted, on_box, gaps.node_violation, is_optimal)

    def _check(self, trial: Point) -> tuple[Point, Proof | None]:
        seeds = [np.vstack(pair) for pair in zip(trial.seeds, self._nodes.all, strict=True)]
        return final_check(self._search, trial.x, seeds, self._settings, self._budget.deadline)

    def _replaces_best(self, candidate: Candidate) -> bool:
        if self._missed_peaks and not self.best.point.is_thorough:
            # It was ranked without the peak that the final check has found since.
            point = self._search.at(self.best.point.x, candidate.point.seeds, thorough=True)
            self.best = Candidate(point, self.best.step, self.best.nlp)
        return candidate.rank(self._tol) < self.best.rank(self._tol)

    def _record(self, answer: Answer, step: Step, trial: Point, note: str) -> None:
        sign, budget = -1 if self._problem.maximize else 1, self._budget
        record = Round(
            number=len(budget.history) + 1,
            method=self.method.name,
            objective=sign * trial.tight.objective,
            max_violation=trial.tight.violation,
            nodes=sum(len(masses.points) for masses in step.masses),
            iterations=answer.iterations,
            seconds=budget.elapsed,
            parameters=dict(step.figures),
            note=note,
        )
        budget.record(record)

    def _advance(self, outcome: Outcome, step: Step, trial: Point, has_new_peaks: bool) -> Iterate:
        accepted = outcome.accepted and trial.is_defined
        self._box.adapt(on_box=outcome.on_box, accepted=accepted, defined=trial.is_defined)
        if accepted:
            # The multipliers of an NLP that wasn't solved mean nothing.
            self._point, self._step = trial, step if outcome.solved else None
        if has_new_peaks or outcome.is_optimal:
            self._nodes.add_peaks(trial, step)
        elif accepted and outcome.solved:
            return outcome.after
        return self._iterate(self._point, self._step)


def _passes(point: Point, tol: float) -> bool:
    return point.is_defined and point.violation <= tol


def _note(outcome: Outcome, answer: Answer, trial: Point) -> str:
    notes = {
        answer.message or answer.exit.value: not outcome.solved,
        "on the step box": outcome.on_box,
        "undefined": not trial.is_defined,
        "rejected": not outcome.accepted,
    }
    return ", ".join(note for note, applies in notes.items() if applies)
