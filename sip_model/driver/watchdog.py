"""Notice when a run's rounds have stopped leading anywhere."""

from __future__ import annotations

import numpy as np

from sip_model.driver.measures import violated
from sip_model.solvers.plugins import HORIZON
from sip_model.worst_case.search import Point
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit
from transcriptions.problem import Iterate
from transcriptions.protocol import Outcome

_MOST_FAILURES = 6
_MOST_IDLE_ROUNDS = 20
# A round makes progress if it leaves at most this share of the least violation so far.
_PROGRESS = 0.8
_BOUNDLESS = -1e20
# Far out, a violation below this share of a row's terms is rounding.
_ROUNDING = 1e-8


class Watchdog:
    def __init__(self, most_rounds: float) -> None:
        self._rounds_left, self._least_violation = most_rounds, np.inf
        self._failures = self._idle_rounds = self._still_rounds = 0

    def dead_end(self, outcome: Outcome, nlp: NLP, answer: Answer, trial: Point) -> str | None:
        """Why the run is stuck, if it is. That leaves open whether the model is feasible."""
        self._failures = 0 if outcome.solved and trial.is_defined else self._failures + 1
        if answer.exit is Exit.INFEASIBLE and (nlp.is_discretization or self._failures > 1):
            return "the solver found no feasible point of the NLP"
        if self._failures >= _MOST_FAILURES:
            if not trial.is_defined:
                return trial.describe_worst()
            return f"the NLP solver kept ending with {answer.message!r}"
        is_travelling = outcome.on_box and outcome.accepted and not _is_at_horizon(trial)
        if trial.violation <= outcome.after.tol or is_travelling:
            self._idle_rounds, self._least_violation = 0, np.inf
        elif trial.violation < _PROGRESS * self._least_violation:
            self._idle_rounds, self._least_violation = 0, trial.violation
        else:
            self._idle_rounds += 1
        if self._idle_rounds >= _MOST_IDLE_ROUNDS:
            return "the violation stopped falling"
        self._still_rounds = self._still_rounds + 1 if _stands_still(outcome.before, trial) else 0
        if self._still_rounds >= _MOST_IDLE_ROUNDS:
            return "the objective stopped improving short of an optimum"
        self._rounds_left -= 1
        return None if self._rounds_left else "it used up its rounds"


def _stands_still(before: Iterate, trial: Point) -> bool:
    change = abs(trial.objective - before.objective)
    return trial.violation <= before.tol and change <= 0.1 * before.tol * abs(trial.objective)


def _is_at_horizon(point: Point) -> bool:
    return bool(np.abs(point.x).max() >= HORIZON / 2)


def runs_away(outcome: Outcome, trial: Point) -> bool:
    """A point that is feasible but for rounding, at the horizon or with a boundless objective."""
    is_far = outcome.on_box and _is_at_horizon(trial)
    if not trial.is_defined or not (is_far or trial.tight.objective < _BOUNDLESS):
        return False
    excess, reach = violated(trial)
    return bool((excess <= outcome.after.tol + _ROUNDING * reach).all())
