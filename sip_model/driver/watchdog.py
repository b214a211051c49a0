"""Notice when a run's rounds have stopped leading anywhere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sip_model.driver.measures import violated
from sip_model.solvers.plugins import HORIZON
from sip_model.status import Status
from sip_model.worst_case.search import Point
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit
from transcriptions.problem import Iterate
from transcriptions.protocol import Outcome

_MOST_FAILURES = 6
_MOST_IDLE_ROUNDS = 20


@dataclass(frozen=True)
class Ending:
    """How a run ended. `failed` means stuck, and leaves open whether the model is feasible.

    With `is_checked`, the run's best point is its answer and has been through the final check.
    The `cause` of an optimal ending is the method's doubt about it.
    """

    status: Status
    cause: str = ""
    is_checked: bool = False


class Watchdog:
    def __init__(self) -> None:
        self._failures = self._idle_rounds = self._still_rounds = 0
        self._least_violation = np.inf

    def dead_end(self, outcome: Outcome, nlp: NLP, answer: Answer, trial: Point) -> Ending | None:
        if _shows_unbounded(outcome, trial):
            return Ending(Status.unbounded)
        self._failures = 0 if outcome.solved and trial.is_defined else self._failures + 1
        if answer.exit is Exit.INFEASIBLE and (nlp.is_discretization or self._failures > 1):
            return Ending(Status.failed, "the solver found no feasible point of the NLP")
        if self._failures >= _MOST_FAILURES:
            if not trial.is_defined:
                return Ending(Status.failed, trial.describe_worst())
            return Ending(Status.failed, f"the NLP solver kept ending with {answer.message!r}")
        is_travelling = outcome.on_box and outcome.accepted and not _is_at_horizon(trial)
        if trial.violation <= outcome.after.tol or is_travelling:
            self._idle_rounds, self._least_violation = 0, np.inf
        elif trial.violation < 0.8 * self._least_violation:
            self._idle_rounds, self._least_violation = 0, trial.violation
        else:
            self._idle_rounds += 1
        if self._idle_rounds >= _MOST_IDLE_ROUNDS:
            return Ending(Status.failed, "the violation stopped falling")
        self._still_rounds = self._still_rounds + 1 if _stands_still(outcome.before, trial) else 0
        if self._still_rounds >= _MOST_IDLE_ROUNDS:
            return Ending(Status.failed, "the objective stopped improving short of an optimum")
        return None


def _stands_still(before: Iterate, trial: Point) -> bool:
    change = abs(trial.objective - before.objective)
    return trial.violation <= before.tol and change <= 0.1 * before.tol * abs(trial.objective)


def _is_at_horizon(point: Point) -> bool:
    return bool(np.abs(point.x).max() >= HORIZON / 2)


def _shows_unbounded(outcome: Outcome, trial: Point) -> bool:
    """A point that is feasible but for rounding, at the horizon or with a boundless objective."""
    is_far = outcome.on_box and _is_at_horizon(trial)
    if not trial.is_defined or not (is_far or trial.objective < -1e20):
        return False
    excess, reach = violated(trial)
    return bool((excess <= outcome.after.tol + 1e-8 * reach).all())
