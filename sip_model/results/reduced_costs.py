"""What a variable's bounds cost: the slope of the Lagrangian where they hold it back."""

from __future__ import annotations

import casadi as ca
import numpy as np

from sip_model.worst_case.search import Point
from transcriptions.expressions.batch import Array
from transcriptions.lower_level.reduction import gathered
from transcriptions.problem import Domain, Measure, Peaks, Step

# An interior-point solver stops short of a bound, by less than this share of max(1, |x|).
_ON_BOUND = 1e-4


def reduced_costs(point: Point, step: Step) -> Array:
    """For each entry of x, the slope of the minimized objective in the bound that it sits on."""
    problem, x = point.problem, point.x
    p = problem.parameter_values
    slopes = np.append(1.0, step.duals) @ problem.finite.gradients(x, p)
    for family, masses, peaks in zip(problem.families, step.masses, point.peaks, strict=True):
        if (carrying := masses.weights > 0).any():
            normals = family.linearize(x, p, masses.points[carrying])[1]
            slopes[family.support] += masses.weights[carrying] @ normals
            if family.domain.moves:
                slopes -= _pull_of_the_set(family.domain, masses, peaks, x, p)
    room = np.minimum(x - problem.lower, problem.upper - x)
    return np.where(room <= _ON_BOUND * np.maximum(np.abs(x), 1.0), slopes, 0.0)


def _pull_of_the_set(domain: Domain, masses: Measure, peaks: Peaks, x: Array, p: Array) -> Array:
    """Σ λ·γ·∇ₓv over the peaks, for the rows v of a set that moves with x."""
    slopes = ca.Function(
        "slopes", [domain.x, domain.p, domain.u], [ca.jacobian(domain.rows, domain.x)]
    )
    terms = zip(gathered(masses, peaks.points), peaks.multipliers, peaks.points, strict=True)
    return sum(
        (weight * gamma @ slopes(x, p, u).full() for weight, gamma, u in terms if weight),
        np.zeros(len(x)),
    )
