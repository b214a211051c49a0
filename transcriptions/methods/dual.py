"""Replace a lower level that is a linear program by its dual: the robust counterpart.

With g = g₀(x) + c(x)·u on the polyhedron A·u ≤ b, the constraint holds exactly when some λ ≥ 0 has

    Aᵀλ = c(x)   and   g₀(x) + b·λ ≤ 0.

One NLP then does what exchange needs a round for each of many vertices to do. The model's other
for-all constraints go by exchange.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from transcriptions.methods.exchange import Exchange
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer
from transcriptions.nlp.polyhedra import polyhedron_of
from transcriptions.numerics.lp import Polyhedron
from transcriptions.problem import ForAll, Iterate, Measure, Problem, Step
from transcriptions.protocol import Outcome, Update, needs_fixed_nodes

# With no more indices or variables than this, a few rounds of exchange find all vertices that bind.
_FEW = 10
# A smaller multiplier is only what an interior-point solver leaves on an inactive row.
_LEAST_WEIGHT = 1e-9
# A sparse matrix has at most this many entries for each of its rows and columns.
_SPARSE = 10


def dualized(problem: Problem) -> dict[int, Polyhedron]:
    """The sets of the families that are worth dualizing, by position."""
    found = {}
    for position, family in enumerate(problem.families):
        if _is_large_and_affine(family):
            found[position] = polyhedron_of(problem, family.domain, problem.start)
    return {position: polyhedron for position, polyhedron in found.items() if polyhedron}


def _is_large_and_affine(family: ForAll) -> bool:
    domain = family.domain
    if domain.dim <= _FEW or domain.points is not None or domain.moves or domain.has_conditions:
        return False
    if family.closed_form is None or family.origin.is_equality:
        return False
    return len(family.support) > _FEW and family.index_slope is not None


@dataclass(frozen=True)
class Dual:
    """Its state is that of the exchange method."""

    name: ClassVar[str] = "dual"

    def misfit(self, problem: Problem) -> str | None:
        if not dualized(problem):
            return "no constraint is affine in many indices that range over a polyhedron"
        return needs_fixed_nodes(problem)

    def start(self, problem: Problem, iterate: Iterate) -> Any:
        return Exchange().start(problem, iterate)

    def build(self, problem: Problem, iterate: Iterate, state: Any) -> NLP:
        polyhedra = dualized(problem)
        nodes = tuple(own[:0] if k in polyhedra else own for k, own in enumerate(iterate.nodes))
        nlp = Exchange().build(problem, replace(iterate, nodes=nodes), state)
        for position, polyhedron in polyhedra.items():
            _add_dual(nlp, position, polyhedron)
        # In dense rows, naming the partial sums would only add variables.
        matrices = [polyhedron.matrix for polyhedron in polyhedra.values()]
        nlp.keep_sparse = all(m.nnz <= _SPARSE * sum(m.shape) for m in matrices)
        nlp.is_warm = False
        return nlp

    def read(self, nlp: NLP, answer: Answer, state: Any) -> Step:
        """The multipliers of Aᵀλ = c, over that of the inequality, are the worst case u."""
        step, multipliers = nlp.read(answer), nlp.own_multipliers(answer)
        masses = list(step.masses)
        for position in dualized(nlp.problem):
            domain = nlp.problem.families[position].domain
            if (weight := multipliers[f"worst_case_{position}"])[0] > _LEAST_WEIGHT:
                point = multipliers[f"lower_level_{position}"][: domain.dim] / weight
                masses[position] = Measure(np.clip(point, domain.lower, domain.upper)[None], weight)
        return replace(step, masses=tuple(masses))

    def update(self, problem: Problem, outcome: Outcome, state: Any) -> Update[Any]:
        if not outcome.solved:
            return Update(state, gives_up="the NLP of its robust counterpart can't be solved")
        return Exchange().update(problem, outcome, state)


def _add_dual(nlp: NLP, position: int, polyhedron: Polyhedron) -> None:
    from scipy.sparse import csc_matrix, identity, vstack

    family, size = nlp.problem.families[position], len(polyhedron.lower)
    g, u = family.closed_form, family.domain.u
    stacked = ca.densify(ca.vertcat(g, ca.gradient(g, u)))
    level, slope = ca.vertsplit(
        ca.substitute(stacked, u, ca.SX.zeros(u.shape)), [0, 1, 1 + u.numel()]
    )

    axes = identity(size, format="csr")
    normals = vstack([polyhedron.matrix, axes, -axes]).tocsr()
    limits = np.concatenate([polyhedron.limits, polyhedron.upper, -polyhedron.lower])
    floors = np.where(np.pad(polyhedron.is_equality, (0, 2 * size)), -np.inf, 0.0)
    used = limits < np.inf
    weights = nlp.variable(f"lambda_{position}", int(used.sum()), lower=floors[used])
    balance = ca.mtimes(ca.DM(csc_matrix(normals[used].T)), weights)
    slope = ca.vertcat(slope, ca.SX.zeros(size - u.numel()))
    nlp.constrain(f"worst_case_{position}", level + ca.dot(limits[used], weights))
    nlp.constrain(f"lower_level_{position}", slope - balance, lower=0.0)
