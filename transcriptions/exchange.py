"""The exchange method: solve on a few nodes, add the points that are violated most, repeat."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from transcriptions.flat import Answer
from transcriptions.nlp import NLP
from transcriptions.options import require_choice
from transcriptions.problem import Problem
from transcriptions.protocol import Iterate, Outcome, Step, Update, needs_fixed_nodes


@dataclass(frozen=True)
class Exchange:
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

    def start(self, problem: Problem, iterate: Iterate) -> None:
        return None

    def build(self, problem: Problem, iterate: Iterate, state: None) -> NLP:
        nlp = NLP(problem, iterate)
        for position, nodes in enumerate(iterate.nodes):
            nlp.sample(position, nodes)
        if self.reduction:
            nlp.add_curvature()
        return nlp

    def read(self, nlp: NLP, answer: Answer, state: None) -> Step:
        return nlp.read(answer)

    def update(self, problem: Problem, outcome: Outcome, state: None) -> Update[None]:
        return Update(None, converged=outcome.is_optimal)
