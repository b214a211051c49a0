"""One NLP on a fixed grid: what users would do by hand, with the usual check afterwards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer
from transcriptions.options import Options, require_count
from transcriptions.problem import Domain, Iterate, Problem, Step
from transcriptions.problem.projection import project
from transcriptions.protocol import Outcome, Update, needs_fixed_nodes

MOST_NODES = 1_000_000

_Grids = tuple[Array, ...]


@dataclass(frozen=True)
class Grid(Options):
    """Impose each constraint at `points` evenly spaced nodes an axis.

    The grid covers the set's bounding box, and nodes outside the set move onto its boundary.
    """

    points: int = 101

    name: ClassVar[str] = "grid"

    def __post_init__(self) -> None:
        require_count(self, "points", least=2)

    def misfit(self, problem: Problem) -> str | None:
        count = sum(self._count(family.domain) for family in problem.families)
        if count > MOST_NODES:
            size = f"{count:,}" if count < 10**12 else f"about 1e{len(str(count)) - 1}"
            return (
                f"{self.points} points an axis make a grid of {size} nodes, and the limit is "
                f"{MOST_NODES:,}: ask for fewer with Grid(points=...)"
            )
        return needs_fixed_nodes(problem)

    def _count(self, domain: Domain) -> int:
        if domain.points is not None:
            return len(domain.points)
        # A longer power changes nothing but the time that it takes to print.
        return int(self.points) ** min(int(np.count_nonzero(domain.upper > domain.lower)), 200)

    def start(self, problem: Problem, iterate: Iterate) -> _Grids:
        return tuple(
            self._nodes(family.domain, known, iterate.x, problem.parameter_values)
            for family, known in zip(problem.families, iterate.nodes, strict=True)
        )

    def _nodes(self, domain: Domain, known: Array, x: Array, p: Array) -> Array:
        if domain.points is not None:
            return domain.points
        # Where a bound is infinite, the points that the search has seen stand in for it.
        seen = (
            known if len(known) else np.clip(np.zeros((1, domain.dim)), domain.lower, domain.upper)
        )
        lower = np.where(np.isfinite(domain.lower), domain.lower, seen.min(axis=0))
        upper = np.where(np.isfinite(domain.upper), domain.upper, seen.max(axis=0))
        sizes = np.where(upper > lower, self.points, 1)
        nodes = np.zeros((1, 0))
        for axis in map(np.linspace, lower, upper, sizes):
            nodes = np.column_stack([nodes.repeat(len(axis), axis=0), np.tile(axis, len(nodes))])
        nodes, inside = project(domain, x, p, nodes)
        return np.unique(nodes[inside], axis=0)

    def build(self, problem: Problem, iterate: Iterate, state: _Grids) -> NLP:
        nlp = NLP(problem, iterate)
        for position, nodes in enumerate(state):
            nlp.sample(position, nodes)
        return nlp

    def read(self, nlp: NLP, answer: Answer, state: _Grids) -> Step:
        return nlp.read(answer)

    def update(self, problem: Problem, outcome: Outcome, state: _Grids) -> Update[_Grids]:
        return Update(state, converged=outcome.solved and not outcome.on_box, is_final=True)
