"""What one method's rounds from one start share: the nodes, the step box and the best point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sip_model.driver import endings, measures
from sip_model.driver.budget import Budget
from sip_model.driver.candidate import Candidate
from sip_model.driver.endings import Ending
from sip_model.driver.final_check import final_check
from sip_model.driver.history import Round
from sip_model.driver.nodes import USUAL_NODES, Nodes
from sip_model.driver.optimality import Stationarity, check_stationarity
from sip_model.driver.overshoot import first_contact
from sip_model.driver.plateaus import Lead, find_lead
from sip_model.driver.settings import Settings
from sip_model.driver.step_box import StepBox
from sip_model.driver.watchdog import Watchdog, runs_away
from sip_model.solvers.choice import Backend
from sip_model.solvers.in_time import by_its_own_solver
from sip_model.worst_case.search import Point, Search
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit
from transcriptions.problem import Iterate, Step
from transcriptions.protocol import Outcome, Transcription, Update

# A step that was cut short may add this much violation for each unit that it travelled.
_TOLERATED_DRIFT = 0.05
# How often a method may go on after the optimality check has refused its claim.
_SECOND_CHANCES = 3
# How often a run may go back from a peak that a moving set has swallowed.
_MOST_RETREATS = 8


@dataclass(frozen=True)
class Attempt:
    """A method with its solver, and the count of `first_nodes` that suits them."""

    method: Transcription[Any]
    backend: Backend
    first_nodes: int = USUAL_NODES


@dataclass(frozen=True, eq=False)
class Context:
    """What a run works with.

    `as_reported` takes a point to the user's own problem, for the history. An objective below
    `objective_floor` is judged on that scale. With a `purpose`, the rounds are a side task.
    """

    search: Search
    settings: Settings
    budget: Budget
    as_reported: Callable[[Point], Point]
    objective_floor: float = 1.0
    purpose: str = ""


@dataclass(eq=False)
class Trial:
    """One round's NLP and answer, and what the checks have found at its point so far."""

    nlp: NLP
    answer: Answer
    step: Step
    point: Point
    outcome: Outcome
    remark: str = ""


class Run:
    """`best` always holds the point to return, so the run may be stopped at any time.

    With `is_checked`, it has been through the final check. An optimal run may leave a `lead` to a
    better point, or its method's `doubt`.
    """

    def __init__(
        self, attempt: Attempt, start: Candidate, context: Context, most_rounds: float = np.inf
    ) -> None:
        self.attempt, self.method, self.problem = attempt, attempt.method, start.point.problem
        self.best, self.is_checked, self.has_troubled_solver = start, False, False
        self.nlp: NLP | None = None
        self.lead: Lead | None = None
        self.doubt = ""
        self._context, self._tol = context, context.settings.tol
        self._point, self._step = start.point, start.step
        self._nodes = Nodes(context.search, start.point.x, self._tol, attempt.first_nodes)
        self._nodes.add_peaks(start.point, None)
        if start.step is not None:
            # What was active before a small change will be again, whatever room it has now.
            self._nodes.add(start.point.seeds)
        self._box, self._watchdog = StepBox(), Watchdog(most_rounds)
        self._convergence = measures.Convergence(self._tol, context.objective_floor)
        self._missed_peaks = self._refusals = self._retreats = 0
        self.iterate = self._iterate(self._point, self._step)

    def first_nlp(self) -> NLP:
        state = self.method.start(self.problem, self.iterate)
        nlp = self.method.build(self.problem, self.iterate, state)
        self._box.enclose(nlp)
        return nlp

    def begin_round(self) -> None:
        self._context.budget.require_round(is_counted=not self._context.purpose)

    def solve(self, nlp: NLP) -> Answer:
        """An NLP may be unbounded for want of nodes, or infeasible only within the box."""
        box, budget, self.nlp = self._box, self._context.budget, nlp
        while True:
            box.enclose(nlp)
            backend = by_its_own_solver if nlp.solver else self.attempt.backend
            answer = backend(nlp, budget.seconds_left)
            if answer.exit is Exit.SOLVED:
                return answer
            budget.require_time()
            self.has_troubled_solver |= answer.exit in (Exit.FAILED, Exit.LIMIT)
            if not (box.widen() if answer.exit is Exit.INFEASIBLE else box.close()):
                return answer

    def search(self, nlp: NLP, answer: Answer, step: Step) -> Trial:
        """Find the peaks at the step's point: quickly, unless that has kept missing some."""
        before, problem = self.iterate, self.problem
        x = np.clip(step.x if np.isfinite(step.x).all() else before.x, problem.lower, problem.upper)
        point = self._context.search.at(x, self._point.seeds, thorough=self._missed_peaks > 1)
        if point.is_cut_short:
            self._context.budget.require_time(is_too_short=True)
        solved, on_box = answer.exit is Exit.SOLVED, self._box.touches(nlp, x)
        accepted, gaps = point.is_defined, measures.gaps(point, step)
        if (
            accepted
            and point.violation > max(before.violation, self._tol)
            and (on_box or not solved)
        ):
            travel = (np.abs(x - before.x) / np.maximum(np.abs(x), 1.0)).max()
            accepted = measures.distance(point) <= _TOLERATED_DRIFT * travel
        is_clean = solved and accepted and not on_box
        if not (is_optimal := is_clean and self._convergence.has_ended(nlp, point, gaps)):
            self._nodes.add_peaks(point, step)
        after = self._iterate(point, step)
        outcome = Outcome(before, after, solved, accepted, on_box, gaps.node_violation, is_optimal)
        return Trial(nlp, answer, step, point, outcome)

    def judge(self, trial: Trial, update: Update[Any]) -> Ending | None:
        """Put any claim to the checks, record the round, and say whether the run ends."""
        ending = None
        if update.converged and (trial.point.violation <= self._tol or update.is_final):
            ending = self._judge_optimum(trial, update)
        elif runs_away(trial.outcome, trial.point):
            ending = self._judge_runaway(trial)
        if ending is None:
            self._keep_if_best(Candidate(trial.point, trial.step))
        self._record(trial)
        cause = update.gives_up or self._watchdog.dead_end(
            trial.outcome, trial.nlp, trial.answer, trial.point
        )
        if ending is None and cause:
            return endings.STUCK.saying(method=self.method.name, cause=cause)
        return ending

    def advance(self, trial: Trial) -> None:
        outcome, point = trial.outcome, trial.point
        accepted = outcome.accepted and point.is_defined
        self._box.adapt(on_box=outcome.on_box, accepted=accepted, defined=point.is_defined)
        if accepted:
            # The multipliers of an NLP that wasn't solved mean nothing.
            self._point, self._step = point, trial.step if outcome.solved else None
        if (contact := self._retreat(point)) is not None:
            self._point, self._step = contact, None
            self._nodes.add_peaks(contact, None)
        elif trial.remark or outcome.is_optimal:
            self._nodes.add_peaks(point, trial.step)
        elif accepted and outcome.solved:
            self.iterate = outcome.after
            return
        self.iterate = self._iterate(self._point, self._step)

    def _retreat(self, point: Point) -> Point | None:
        if point.violation <= self._tol or self._retreats == _MOST_RETREATS:
            return None
        contact = first_contact(self._context.search, self.best.point.tight, point, self._tol)
        self._retreats += contact is not None
        return contact

    def _judge_optimum(self, trial: Trial, update: Update[Any]) -> Ending | None:
        context, floor = self._context, self._context.objective_floor
        stationarity = check_stationarity(
            context.search, trial.point, trial.step, self._tol, floor, context.budget.require_time
        )
        if not (stationarity.holds or update.is_final) and self._refusals < _SECOND_CHANCES:
            self._refusals += 1
            trial.remark = "not stationary"
            return None
        checked = replace(self._check(trial, self._tol), residual=stationarity.residual)
        if trial.remark and not update.is_final:
            return None
        self.best, self.is_checked, self.doubt = checked, True, update.doubt or ""
        if trial.remark:
            return endings.TOO_COARSE.saying(method=self.method.name)
        return self._ending_at(trial, stationarity)

    def _ending_at(self, trial: Trial, stationarity: Stationarity) -> Ending:
        if not stationarity.holds:
            return endings.NOT_STATIONARY.saying(residual=stationarity.residual)
        if self._convergence.has_stalled:
            return endings.STALLED
        search, floor = self._context.search, self._context.objective_floor
        self.lead = find_lead(
            search, trial.point, trial.step, stationarity.forces, self._tol, floor
        )
        return endings.OPTIMAL

    def _judge_runaway(self, trial: Trial) -> Ending | None:
        """Far out, rounding alone may violate a constraint, so only more than that counts."""
        checked = self._check(trial, max(self._tol, 2 * trial.point.violation))
        if not runs_away(trial.outcome, trial.point):
            return None
        self.best, self.is_checked = checked, True
        return endings.UNBOUNDED

    def _check(self, trial: Trial, tol: float) -> Candidate:
        context = self._context
        seeds = [np.vstack(pair) for pair in zip(trial.point.seeds, self._nodes.all, strict=True)]
        settings = context.settings if tol == self._tol else replace(context.settings, tol=tol)
        trial.point, proof = final_check(
            context.search, trial.point.x, seeds, settings, context.budget.deadline, trial.point
        )
        if not (trial.point.is_defined and trial.point.violation <= tol):
            trial.remark = "the final check found a new peak"
            self._missed_peaks += 1
        return Candidate(trial.point, trial.step, proof)

    def _iterate(self, point: Point, step: Step | None) -> Iterate:
        nodes = self._nodes.usable(point)
        return Iterate(
            point.x, point.objective, point.violation, self._tol, point.peaks, nodes, step
        )

    def _keep_if_best(self, candidate: Candidate) -> None:
        if self._missed_peaks and not self.best.point.is_thorough:
            # It was ranked without the peak that the final check has found since.
            point = self._context.search.at(self.best.point.x, candidate.point.seeds, thorough=True)
            self.best = Candidate(point, self.best.step)
        self.best = min(self.best, candidate, key=lambda c: c.rank(self._tol))

    def _record(self, trial: Trial) -> None:
        context, outcome, answer = self._context, trial.outcome, trial.answer
        notes = {
            context.purpose: True,
            answer.message or answer.exit.value: not outcome.solved,
            "on the step box": outcome.on_box,
            "undefined": not trial.point.is_defined,
            "rejected": not outcome.accepted,
            trial.remark: True,
        }
        point = context.as_reported(trial.point.tight)
        record = Round(
            number=len(context.budget.history) + 1,
            method=self.method.name,
            objective=-point.objective if point.problem.maximize else point.objective,
            max_violation=point.violation,
            nodes=sum(len(measure.points) for measure in trial.step.masses),
            iterations=answer.iterations,
            seconds=context.budget.elapsed,
            parameters=dict(trial.step.figures),
            note=", ".join(note for note, applies in notes.items() if note and applies),
        )
        context.budget.record(record)
