"""Exchange in which a matrix inequality holds as a whole at each of a few index values.

Rows at single directions v approach a matrix with many small eigenvalues only slowly. Here
−Q(x, t) = LLᵀ with a lower triangular L whose diagonal is ≥ 0. IPOPT's barrier on that diagonal is
½·log det(−Q), so it follows the central path of the semidefinite program.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import casadi as ca
import numpy as np

from sip_model.kinds.matrix_inequality import MatrixInequality
from sip_model.kinds.quadratic_form import QuadraticForm
from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer
from transcriptions.problem import Iterate, Measure, Problem, Step
from transcriptions.protocol import Outcome, Update

# Beyond this size, the dense blocks of the factors cost more than the rounds that they save.
_LARGEST = 8
_FIRST_PLACES = 5
# Beyond this many values of t, those with less than this share of the multipliers are dropped.
_FEW_PLACES, _IDLE = 12, 1e-6
# LLᵀ starts at this multiple of its matrix's size, since steps near the cone's edge are short.
_MARGIN = 10.0

# The values of t, by the position of their family.
_Places = dict[int, Array]


@dataclass(frozen=True)
class Cholesky:
    """What "auto" tries first for small matrix inequalities."""

    name: ClassVar[str] = "cholesky"

    def misfit(self, problem: Problem) -> str | None:
        if not 0 < max((form.size for form in _forms(problem).values()), default=0) <= _LARGEST:
            return f"it has no matrix inequality, or one with over {_LARGEST} rows"
        if any(family.domain.moves or family.domain.has_conditions for family in problem.families):
            return "one of its sets can move or become empty"
        return None

    def start(self, problem: Problem, iterate: Iterate) -> _Places:
        places = {}
        for position, form in _forms(problem).items():
            known = np.unique(form.places_of(iterate.nodes[position]), axis=0)
            chosen = np.linspace(0, len(known) - 1, min(len(known), _FIRST_PLACES)).astype(int)
            places[position] = known[chosen]
        return _grown(problem, iterate, places)

    def build(self, problem: Problem, iterate: Iterate, state: _Places) -> NLP:
        nlp, forms = NLP(problem, iterate), _forms(problem)
        # A small barrier would keep the factors of the last solution's null space at zero.
        nlp.is_warm = False
        for position, nodes in enumerate(iterate.nodes):
            if position not in forms:
                nlp.sample(position, nodes)
            else:
                for k, place in enumerate(state[position]):
                    _factorize(nlp, forms[position], place, _name(position, k))
        return nlp

    def read(self, nlp: NLP, answer: Answer, state: _Places) -> Step:
        """Each dual matrix Σ λ·vvᵀ gives the masses λ at its eigenvectors v."""
        step, multipliers = nlp.read(answer), nlp.own_multipliers(answer)
        masses = list(step.masses)
        for position, form in _forms(nlp.problem).items():
            places = state[position]
            duals = np.zeros((len(places), form.size, form.size))
            rows, columns = np.tril_indices(form.size)
            duals[:, rows, columns] = [multipliers[_name(position, k)] for k in range(len(places))]
            weights, vectors = np.linalg.eigh(np.nan_to_num(duals + duals.transpose(0, 2, 1)) / 2)
            directions = vectors.transpose(0, 2, 1).reshape(-1, form.size)
            points = form.joined(places.repeat(form.size, axis=0), directions)
            masses[position] = Measure(points, np.maximum(weights.ravel(), 0.0))
        return replace(step, masses=tuple(masses))

    def update(self, problem: Problem, outcome: Outcome, state: _Places) -> Update[_Places]:
        places, step = dict(state), outcome.after.step
        if outcome.solved and step is not None:
            places = {k: _without_idle(own, step.masses[k]) for k, own in state.items()}
        return Update(_grown(problem, outcome.after, places), converged=outcome.is_optimal)


def _forms(problem: Problem) -> dict[int, QuadraticForm]:
    return {k: f.form for k, f in enumerate(problem.families) if isinstance(f, MatrixInequality)}


def _name(position: int, place: int) -> str:
    return f"factor_{position}_{place}"


def _factorize(nlp: NLP, form: QuadraticForm, place: Array, name: str) -> None:
    problem, identity, triangle = nlp.problem, np.eye(form.size), np.tril_indices(form.size)
    matrices, constants = form.matrices(nlp.start, problem.parameter_values, place[None])
    size = np.linalg.norm(np.nan_to_num(matrices[0] + constants[0] * identity), 2)
    start = np.sqrt(_MARGIN * max(float(size), 1.0)) * identity[triangle]
    lower = np.where(identity[triangle], 0.0, -np.inf)

    # Row by row, a lower triangle lists its entries as CasADi lists those of an upper one.
    upper = ca.Sparsity.upper(form.size)
    factor = ca.SX(upper, nlp.variable(name, len(start), lower=lower, start=start))
    matrix, constant = form.entries.function(problem.x, problem.p, place)
    gap = matrix + constant * identity + factor.T @ factor
    nlp.constrain(name, ca.vcat(ca.project(gap, upper).nonzeros()), lower=0)


def _without_idle(places: Array, masses: Measure) -> Array:
    if len(places) <= _FEW_PLACES or not masses.weights.any():
        return places
    weights = masses.weights.reshape(len(places), -1).sum(axis=1)
    is_kept = weights > _IDLE * weights.sum()
    is_kept[weights.argsort()[-_FEW_PLACES:]] = True
    return places[is_kept]


def _grown(problem: Problem, iterate: Iterate, places: _Places) -> _Places:
    """With the t of each violated peak."""
    grown = {}
    for position, form in _forms(problem).items():
        peaks = iterate.peaks[position]
        violated = form.places_of(peaks.points[peaks.values > 0])
        grown[position] = np.unique(np.vstack([places[position], violated]), axis=0)
    return grown
