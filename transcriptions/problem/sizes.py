"""How large the variables and the objective are by nature, whatever their units."""

from __future__ import annotations

import math

import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.problem.problem import Problem

# Sizes within this factor of each other count as alike.
_ALIKE = 100.0


def bound_sizes(problem: Problem) -> Array:
    """1 for each variable, unless its bounds keep it much smaller, as for a value in farads."""
    largest = np.maximum(abs(problem.lower), abs(problem.upper))
    return np.where((largest > 0) & (largest < 1 / _ALIKE), largest, 1.0)


def objective_size(problem: Problem, x: Array) -> float:
    """How much f varies, judged at several points since any one may be stationary; 1 if unknown."""
    least, sizes = bound_sizes(problem), [0.0]
    shifted = np.clip(problem.start + 0.7 * least, problem.lower, problem.upper)
    for point in (x, problem.start, shifted):
        gradient = problem.finite.gradients(point, problem.parameter_values)[0]
        sizes.append(np.abs(gradient * np.maximum(np.abs(point), least)).max())
    return float(np.nanmax(sizes)) or 1.0


def objective_factor(problem: Problem, x: Array) -> float:
    """A power of ten that lifts a shallow f, which absolute tolerances would take for converged."""
    size = objective_size(problem, x)
    return 10.0 ** -math.ceil(math.log10(size)) if size < 1e-3 else 1.0


class LeastSizes:
    """`values` holds, for each variable, the size below which its own magnitude doesn't count.

    Rows that are linear in x say more than bounds: the coefficient of t⁷ on [0, 100] is small. The
    largest entry of its column shows that, unless it belongs to a far node that carries next to no
    weight. So the multipliers have a say, and can raise a size again.
    """

    def __init__(self, problem: Problem, linear_rows: Array | None) -> None:
        self.values = self._ceiling = bound_sizes(problem)
        self._floor: Array | None = None
        if linear_rows is not None:
            floor = _inverse(abs(linear_rows).max(axis=0), 1.0)
            if (floor < self._ceiling).any():
                self.values = self._floor = np.minimum(floor, self._ceiling)

    def revise(self, gradient: Array, jacobian: Array, multipliers: Array) -> bool:
        """Size by the terms of the Lagrangian's gradient. True if a size was far too small."""
        if self._floor is None:
            return False
        weights, before = abs(multipliers), self.values
        terms = abs(gradient) + weights @ abs(jacobian)
        revised = _inverse(terms, weights.sum()).clip(self._floor, self._ceiling)
        self.values = np.where(terms > 0, revised, before)
        return bool((self.values > _ALIKE * before).any())


def _inverse(columns: Array, least: float) -> Array:
    usual = max(columns[columns > 0].min(initial=np.inf), least)
    return 1 / np.maximum(columns / (_ALIKE * usual), 1.0)
