"""What a method and the driver tell each other.

Each round the driver calls `build`, solves the NLP, calls `read`, searches the index sets at the
new point, and calls `update`. A method is an immutable options object. What changes during a solve
is its state, which the driver carries without looking inside.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar, runtime_checkable

from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer
from transcriptions.problem import Iterate, Problem, Step

State = TypeVar("State")


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a round went, from the point `before` to the trial point `after`.

    A trial that is not `accepted` is thrown away but for its nodes: it is undefined, or it ran to
    the edge of the step box while its violation grew. `node_violation` counts only the points that
    the NLP saw. `is_optimal` says that the NLP was solved inside the box, that the trial is
    feasible, and that its multipliers leave no gap in the objective.
    """

    before: Iterate
    after: Iterate
    solved: bool
    accepted: bool
    on_box: bool
    node_violation: float
    is_optimal: bool


@dataclass(frozen=True, eq=False)
class Update(Generic[State]):
    """The next state, and whether the method has converged or gives up, with its reason.

    Converging is not success: if the final check finds a violation, the rounds go on. They don't
    if `is_final` says that another round would only repeat this one. A `doubt` says why a
    converged point may not be a local optimum after all.
    """

    state: State
    converged: bool = False
    gives_up: str | None = None
    is_final: bool = False
    doubt: str | None = None


@runtime_checkable
class Transcription(Protocol[State]):
    """A way to turn a semi-infinite problem into a sequence of NLPs."""

    @property
    def name(self) -> str:
        """What solutions and logs call the method."""

    def misfit(self, problem: Problem) -> str | None:
        """Why the method can't take `problem`, or None if it can."""

    def start(self, problem: Problem, iterate: Iterate) -> State:
        """The state for the first round."""

    def build(self, problem: Problem, iterate: Iterate, state: State) -> NLP:
        """This round's NLP, on the nodes of `iterate`."""

    def read(self, nlp: NLP, answer: Answer, state: State) -> Step:
        """The new x and its multipliers, usually `nlp.read(answer)`."""

    def update(self, problem: Problem, outcome: Outcome, state: State) -> Update[State]:
        """The next state, and whether to stop, once the new point has been searched."""


def needs_fixed_nodes(problem: Problem) -> str | None:
    """The `misfit` of every method that stands nodes in for a set."""
    for family in problem.families:
        if family.domain.moves:
            return (
                f"the set of {family.origin.label!r} is a Region or Polytope that depends on the "
                "variables, so no fixed nodes can stand for it"
            )
    return None


def needs_closed_forms(problem: Problem) -> str | None:
    """The `misfit` of every method that differentiates a lower level symbolically."""
    for family in problem.families:
        if family.closed_form is None:
            return (
                f"{family.origin.label!r} is not one explicit expression of the variables and "
                "indices, as this method needs"
            )
    return None
