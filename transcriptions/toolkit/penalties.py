"""What the penalty methods share: the terms that they sum, and how hard to press on them.

A penalty Σ wᵢ·p(cᵢ(x)) has one term for each node of each family, with equal weights that sum to 1
in a family, one for each finite inequality, and two for each finite equality. Since p rises, the
NLP can state it as cᵢ(x) ≤ sᵢ with Σ wᵢ·p(sᵢ) in the objective. The solver then sees each
constraint before it is violated, and the rows' multipliers are those of the problem.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer
from transcriptions.problem import Iterate, Problem, Step
from transcriptions.protocol import Outcome

# The step box's radius after the first round.
_NEAR = 0.5
# A violation has fallen if at most this share of it is left.
_FALLEN = 0.9
# A penalty that is this many times the objective, for this many rounds, won't help by growing.
_OUTWEIGHS, _MOST_FUTILE_ROUNDS = 1e3, 3
# Violations are variables in units of the width, and solvers take huge ones for divergence.
_MOST_WIDTHS = 1e10


class Terms:
    """The terms' `weights`, and their `values` cᵢ at the iterate: nodes first, then finite rows."""

    def __init__(self, problem: Problem, iterate: Iterate) -> None:
        self._problem, self._nodes = problem, iterate.nodes
        self._rows, self._signs = _sides(problem)
        counts = [len(nodes) for nodes in iterate.nodes]
        shares = np.repeat(1 / np.maximum(counts, 1), counts)
        self.weights = np.concatenate([shares, np.ones(len(self._rows))])
        self.values = self.at(iterate.x)

    def __len__(self) -> int:
        return len(self.weights)

    def at(self, x: Array) -> Array:
        problem, p = self._problem, self._problem.parameter_values
        pairs = zip(problem.families, self._nodes, strict=True)
        sampled = [family.evaluate(x, p, nodes) for family, nodes in pairs]
        finite = self._signs * problem.finite.values(x, p)[1][self._rows]
        return np.concatenate([*sampled, finite])

    def total(self, column: ca.SX) -> ca.SX:
        """Σ wᵢ·columnᵢ."""
        return ca.dot(ca.SX(self.weights), column)

    def impose(self, nlp: NLP, limits: ca.SX) -> None:
        """Add the rows cᵢ(x) ≤ limitsᵢ to an NLP that doesn't keep the finite constraints."""
        first = 0
        for position, nodes in enumerate(self._nodes):
            nlp.sample(position, nodes, limits[first : first + len(nodes), 0])
            first += len(nodes)
        if len(self._rows):
            rows = self._problem.finite.rows[self._rows.tolist(), 0]
            nlp.constrain("finite", self._signs * rows - limits[first:, 0])


def _sides(problem: Problem) -> tuple[NDArray[np.intp], Array]:
    """Every finite row with the sign 1, and then each equality again with −1."""
    count, equalities = len(problem.finite.origins), np.flatnonzero(problem.finite.is_equality)
    signs = np.concatenate([np.ones(count), -np.ones(len(equalities))])
    return np.concatenate([np.arange(count), equalities]), signs


def read_terms(nlp: NLP, answer: Answer) -> Step:
    """The step, with the finite constraints' multipliers from the rows of `Terms.impose`."""
    step = nlp.read(answer)
    rows, signs = _sides(nlp.problem)
    if not len(rows):
        return step
    sides = np.maximum(nlp.own_multipliers(answer)["finite"], 0)
    return replace(step, duals=np.bincount(rows, signs * sides).astype(float))


@dataclass(frozen=True)
class Progress:
    """Whether raising the penalty still lowers the `violation` at the nodes.

    The first round may go far; later ones stay near, since a penalty may be unbounded below.
    """

    violation: float = np.inf
    futile: int = 0
    step_radius: float = 10.0

    def after(self, problem: Problem, outcome: Outcome, price: float | None = None) -> Progress:
        """`price` is the penalty on a unit of violation, if the multipliers don't show it."""
        violation = outcome.node_violation
        has_fallen = not violation > max(_FALLEN * self.violation, outcome.after.tol)
        if outcome.accepted and (outcome.on_box or has_fallen):
            return Progress(violation, step_radius=_NEAR)
        cost = _cost_of_violation(problem, outcome.after) if price is None else price * violation
        is_strong = cost > _OUTWEIGHS * max(_objective_reach(problem, outcome.after.x), 1.0)
        futile = self.futile + 1 if is_strong else 0
        return Progress(violation if outcome.accepted else self.violation, futile, _NEAR)

    @property
    def gives_up(self) -> str | None:
        if self.futile < _MOST_FUTILE_ROUNDS:
            return None
        return "the penalty outweighs the objective, and still the violation doesn't fall"


def usual_stride(method: object, *factors: str) -> int:
    """How many times a round applies these options: once, if the user has changed one of them.

    A lifted NLP takes about as many iterations after two default steps as after one.
    """
    is_default = all(getattr(method, name) == getattr(type(method), name) for name in factors)
    return 2 if is_default else 1


def may_sharpen(outcome: Outcome, width: float) -> bool:
    """Whether to narrow a smoothing of this width for the next round."""
    is_in_range = outcome.node_violation < _MOST_WIDTHS * width
    is_travelling = outcome.on_box and outcome.accepted
    return is_in_range and not is_travelling


def is_accurate(problem: Problem, outcome: Outcome) -> bool:
    """The multipliers of a for-all equality aren't unique, and don't show what violation gains."""
    has_equality = any(family.origin.is_equality for family in problem.families)
    is_loose = has_equality and outcome.after.violation > 0.2 * outcome.after.tol
    return outcome.is_optimal and not is_loose


def is_negligible(iterate: Iterate, surcharge: float) -> bool:
    """Whether a penalty that charges even for feasible points adds nothing that matters to f.

    Until then it may push x inside, and the NLP's value is not the model's.
    """
    return surcharge <= 0.5 * iterate.tol * max(abs(iterate.objective), 1.0)


def _cost_of_violation(problem: Problem, iterate: Iterate) -> float:
    """Σ multiplier·violation: by weak duality, what a feasible point nearby costs beyond this."""
    if iterate.step is None:
        return 0.0
    x, p = iterate.x, problem.parameter_values
    cost = iterate.step.duals @ problem.finite.values(x, p)[1]
    for family, masses in zip(problem.families, iterate.step.masses, strict=True):
        cost += masses.weights @ family.evaluate(x, p, masses.points)
    return float(cost)


def _objective_reach(problem: Problem, x: Array) -> float:
    """|f|, or if that is more, how much f changes when each xᵢ does by max(1, |xᵢ|)."""
    finite, p = problem.finite, problem.parameter_values
    change = np.abs(finite.gradients(x, p)[0]) @ np.maximum(np.abs(x), 1.0)
    return float(np.fmax(abs(finite.values(x, p)[0]), change))
