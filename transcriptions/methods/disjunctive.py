"""Exchange for sets that move with x: a node counts only while it lies in the set.

At each node, either g ≤ 0 or one of the set's moving rows v is broken. With weights α on a simplex
that is the smooth row α₀·g + Σ αⱼ·(δ − vⱼ) ≤ 0. It needs no convexity, and lets x make a set
empty. A peak on the set's boundary would escape at no cost, so the node is a point beside it that
is both violated and well inside.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array, Batch
from transcriptions.lower_level.conditions import estimate_weights, maximizers_at, with_maximizers
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer
from transcriptions.nlp.ipopt import QUIET_IPOPT
from transcriptions.problem import ForAll, Iterate, Problem, Step
from transcriptions.protocol import Outcome, Update, needs_closed_forms

# δ: a node is outside only by a margin that the search can tell from rounding.
_OUTSIDE = 2e-8
# The share of its peak's violation that a node keeps at least.
_KEPT_VIOLATION = 0.05
_MOST_NEW_NODES = 4
_OPTIONS = {
    "ipopt.tol": 1e-10,
    "ipopt.max_iter": 100,
    "ipopt.mu_init": 1e-4,
    "ipopt.bound_push": 1e-6,
}


class Escapes:
    """A family's ways to satisfy a node: g, then δ − v for each moving row and each condition."""

    def __init__(self, family: ForAll) -> None:
        self._domain = domain = family.domain
        rows = ca.vertsplit(domain.inequalities)
        moving = [row for row in rows if ca.depends_on(row, domain.x)]
        fixed = [row for row in rows if not ca.depends_on(row, domain.x)]
        ways = ca.vertcat(
            family.closed_form, *(_OUTSIDE - v for v in moving), _OUTSIDE - domain.conditions
        )
        slopes = ca.sqrt(ca.sum2(ca.jacobian(ways, domain.x) ** 2))
        self.ways = Batch([domain.x, domain.p], [domain.u], [ways, ca.densify(slopes)])
        self._count = 1 + len(moving)
        self._row_lower = np.zeros(self._count + len(fixed) + domain.equalities.numel())
        self._row_lower[: self._count + len(fixed)] = -np.inf
        if moving:
            depth, floor = ca.SX.sym("depth"), ca.SX.sym("floor")
            rates = ca.SX.sym("rates", self._count)
            short = rates * depth - ca.vertcat(ways[0] - floor, *(-v for v in moving))
            deepest = {
                "x": ca.vertcat(domain.u, depth),
                "p": ca.vertcat(domain.x, domain.p, rates, floor),
                "f": -depth,
                "g": ca.vertcat(short, *fixed, domain.equalities),
            }
            self._solver = ca.nlpsol("deepest", "ipopt", deepest, {**QUIET_IPOPT, **_OPTIONS})

    @staticmethod
    def of(problem: Problem, family: ForAll) -> Escapes:
        if ("escapes", family) not in problem.cache:
            problem.cache["escapes", family] = Escapes(family)
        return problem.cache["escapes", family]

    def node_near(self, x: Array, p: Array, peak: Array, height: float) -> Array:
        """The point near a violated peak that x must move furthest to escape from."""
        if self._count == 1:
            return peak
        rates = np.nan_to_num(self.ways(x, p, peak[None])[1][0, : self._count], posinf=1.0)
        rates = np.maximum(rates, 1e-3 * rates.max() or 1.0)
        domain = self._domain
        result = self._solver(
            x0=np.append(peak, 0.0),
            p=np.concatenate([x, p, rates, [_KEPT_VIOLATION * height]]),
            lbx=np.append(domain.lower, -np.inf),
            ubx=np.append(domain.upper, max(1.0, np.abs(x).max())),
            lbg=self._row_lower,
            ubg=0,
        )
        if self._solver.stats()["return_status"] == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt
        node, rows = result["x"].full().ravel()[:-1], result["g"].full().ravel()[self._count :]
        is_valid = (rows <= 1e-9).all() and (rows >= self._row_lower[self._count :] - 1e-9).all()
        return node if is_valid and (self.ways(x, p, node[None])[0] > 0).all() else peak


_Nodes = dict[int, Array]


@dataclass(frozen=True)
class Disjunctive:
    """What "auto" turns to for a GSIP that has no convex structure to use."""

    name: ClassVar[str] = "disjunctive"

    def misfit(self, problem: Problem) -> str | None:
        for family in problem.families:
            if ca.depends_on(family.domain.equalities, problem.x):
                return f"the set of {family.origin.label!r} has an equality that moves with x"
        return needs_closed_forms(problem)

    def start(self, problem: Problem, iterate: Iterate) -> _Nodes:
        nodes = {
            position: np.zeros((0, family.domain.dim))
            for position, family in enumerate(problem.families)
            if family.domain.moves or ca.depends_on(family.domain.conditions, problem.x)
        }
        return _grown(problem, iterate, nodes)

    def build(self, problem: Problem, iterate: Iterate, state: _Nodes) -> NLP:
        nlp, p = NLP(problem, iterate, step_radius=1.0), problem.parameter_values
        for position, family in enumerate(problem.families):
            if position not in state:
                nlp.sample(position, iterate.nodes[position])
                continue
            if not len(nodes := state[position]):
                continue
            ways = Escapes.of(problem, family).ways
            values, slopes = ways(iterate.x, p, nodes)
            # Scaled to the distance that x must go, but no further than 1.
            scales = np.nan_to_num(np.abs(values) + slopes, nan=1.0, posinf=1.0) + 1e-12
            count = values.shape[1]
            cheapest = (
                np.arange(count) == np.nan_to_num(values / scales, nan=1.0).argmin(axis=1)[:, None]
            )
            start = np.where(cheapest, 0.9 + 0.1 / count, 0.1 / count).ravel()
            weights = nlp.variable(f"choice_{position}", values.size, lower=0, start=start)
            weights = ca.reshape(weights, count, len(nodes))
            scaled = ways.function(problem.x, problem.p, ca.DM(nodes.T))[0] / scales.T
            nlp.constrain(f"{family.origin.label}_{position}", ca.sum1(weights * scaled).T)
            nlp.constrain(f"choice_{position}", ca.sum1(weights).T, lower=1, upper=1)
        return nlp

    def read(self, nlp: NLP, answer: Answer, state: _Nodes) -> Step:
        """The nodes' own multipliers belong to the rows v, so estimate those of the peaks."""
        step, problem, iterate = nlp.read(answer), nlp.problem, nlp.iterate
        positions = range(len(problem.families))
        maximizers = [
            t
            for k in positions
            for t in maximizers_at(problem, iterate, k, -1e-3)
            if t.value > -1e-3
        ]
        weights = estimate_weights(problem, iterate.x, maximizers)[0]
        own = [k for k, maximizer in enumerate(maximizers) if maximizer.position in state]
        chosen = [maximizers[k] for k in own]
        masses = with_maximizers(step.masses, chosen, [t.point for t in chosen], weights[own])
        return replace(step, masses=masses)

    def update(self, problem: Problem, outcome: Outcome, state: _Nodes) -> Update[_Nodes]:
        # Each NLP is a relaxation, so a feasible solution of one is optimal.
        before, after = outcome.before, outcome.after
        is_close = after.violation <= (1.0 if before.violation <= after.tol else 0.1) * after.tol
        converged = outcome.solved and not outcome.on_box and is_close
        return Update(_grown(problem, after, state), converged=converged)


def _grown(problem: Problem, iterate: Iterate, nodes: _Nodes) -> _Nodes:
    grown = {}
    for position, known in nodes.items():
        escapes = Escapes.of(problem, problem.families[position])
        new = [
            escapes.node_near(iterate.x, problem.parameter_values, maximizer.point, maximizer.value)
            for maximizer in maximizers_at(problem, iterate, position, 0.0)[:_MOST_NEW_NODES]
            if maximizer.value > 0
        ]
        grown[position] = np.vstack([known, *new])
    return grown
