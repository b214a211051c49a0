"""The exchange method: solve on a few nodes, add the points that are violated most, repeat."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import ClassVar

from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer
from transcriptions.options import Options, require_choice
from transcriptions.problem import Iterate, Problem, Step
from transcriptions.protocol import Outcome, Update, needs_fixed_nodes
from transcriptions.toolkit.ridges import follow_ridges, may_have_been_stopped


class _Pace(Enum):
    BOLD = "a Newton step: the curvature replaces the nodes around each active peak"
    CAREFUL = "the curvature and all nodes, once a Newton step has failed to halve the violation"
    PLAIN = "the nodes alone, when feasible rounds creep or a Newton step has gone far astray"


@dataclass(frozen=True)
class _State:
    """`setbacks` counts the Newton steps that multiplied the violation."""

    pace: _Pace = _Pace.BOLD
    setbacks: int = 0


_SETBACK = 1e3
_MOST_SETBACKS = 2


@dataclass(frozen=True)
class Exchange(Options):
    """Impose each constraint at the driver's nodes, which gain the worst points of every round.

    `reduction` adds the curvature of the moving active points to the objective, for quadratic
    convergence. Without it every NLP is the plain discretization: a linear model gives LPs.
    """

    reduction: bool = True

    name: ClassVar[str] = "exchange"

    def __post_init__(self) -> None:
        require_choice(self, "reduction", True, False)

    def misfit(self, problem: Problem) -> str | None:
        return needs_fixed_nodes(problem)

    def start(self, problem: Problem, iterate: Iterate) -> _State:
        return _State()

    def build(self, problem: Problem, iterate: Iterate, state: _State) -> NLP:
        nlp = NLP(problem, iterate)
        if self.reduction and state.pace is not _Pace.PLAIN:
            nlp.add_curvature()
        for position, nodes in enumerate(iterate.nodes):
            if state.pace is _Pace.BOLD and nlp.curvature and iterate.step:
                nodes = nlp.curvature.other_nodes(position, nodes, iterate.step.masses[position])
            nlp.sample(position, follow_ridges(nlp, position, nodes) if self.reduction else nodes)
        return nlp

    def read(self, nlp: NLP, answer: Answer, state: _State) -> Step:
        return nlp.read(answer)

    def update(self, problem: Problem, outcome: Outcome, state: _State) -> Update[_State]:
        before, after = outcome.before, outcome.after
        has_strayed = after.violation > _SETBACK * max(before.violation, after.tol)
        is_setback = has_strayed and state.pace is _Pace.BOLD and before.step is not None
        setbacks = state.setbacks + is_setback
        if is_setback:
            pace = _Pace.PLAIN
        elif before.step is None or after.violation < before.violation / 2:
            pace = _Pace.BOLD if setbacks < _MOST_SETBACKS else _Pace.CAREFUL
        elif state.pace is _Pace.CAREFUL and max(before.violation, after.violation) <= after.tol:
            pace = _Pace.PLAIN
        else:
            pace = _Pace.CAREFUL
        converged = outcome.is_optimal and not (
            self.reduction and may_have_been_stopped(problem, before, after)
        )
        return Update(_State(pace, setbacks), converged=converged)
