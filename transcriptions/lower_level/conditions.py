"""The lower level, max g(x, u) over the domain, and the peaks that follow x as its solutions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array, Batch
from transcriptions.numerics.multipliers import fit_multipliers
from transcriptions.problem import ForAll, Iterate, Measure, Peaks, Problem, Shape
from transcriptions.problem.projection import project

NCP = Literal["fischer_burmeister", "min"]

# An interior-point solver stops this short of a bound.
ON_BOUND = 1e-7
# A peak within this many times tol of zero counts as active.
ACTIVE = 100.0
# Values of g that differ by less than this belong to one plateau.
_LEVEL = 1e-9
# An infinite slope must still give a solver a finite start.
_MOST_MULTIPLIER = 1e8
# A set is about to vanish if a relative nudge of x makes its peak leap by this much more.
_NUDGE, _LEAP = 1e-4, 0.05


@dataclass(frozen=True, eq=False)
class Maximizer:
    """A peak of the family at `position`, with the multipliers γ of `LowerLevel.rows`."""

    position: int
    point: Array
    multipliers: Array
    value: float


class LowerLevel:
    """A family's optimality conditions, derived symbolically.

    The rows are the domain's inequalities, its bounds where nothing else implies them, and last
    its equalities. With ℒ = g − γ·rows, `conditions` maps (x, p, u, γ) to g, ∇ᵤℒ, the rows and ∇ₓℒ.
    """

    def __init__(self, family: ForAll) -> None:
        self._domain = domain = family.domain
        has_lower, has_upper = np.isfinite(domain.lower), np.isfinite(domain.upper)
        for factor in domain.factors:
            part = slice(factor.start, factor.stop)
            has_lower[part] &= factor.shape not in (Shape.BALL, Shape.SPHERE)
            has_upper[part] &= factor.shape in (Shape.BOX, Shape.REGION)
        is_pinned = domain.lower == domain.upper
        self._below, self._above, self._pinned = (
            np.flatnonzero(mask)
            for mask in (has_lower & ~is_pinned, has_upper & ~is_pinned, is_pinned)
        )

        def offsets(axes: np.ndarray, bounds: Array) -> ca.SX:
            return domain.u[axes.tolist()] - bounds[axes] if len(axes) else ca.SX(0, 1)

        inequalities = ca.vertcat(
            domain.inequalities,
            -offsets(self._below, domain.lower),
            offsets(self._above, domain.upper),
        )
        rows = ca.vertcat(inequalities, domain.equalities, offsets(self._pinned, domain.lower))
        self.inequality_count: int = inequalities.numel()
        self.row_count: int = rows.numel()
        multipliers = ca.SX.sym("gamma", self.row_count)
        lagrangian = family.closed_form - ca.dot(multipliers, rows)
        slopes = [ca.densify(ca.gradient(lagrangian, by)) for by in (domain.u, domain.x)]
        outputs = [family.closed_form, slopes[0], ca.densify(rows), slopes[1]]
        self.conditions = Batch([domain.x, domain.p], [domain.u, multipliers], outputs)

    @staticmethod
    def of(problem: Problem, position: int) -> LowerLevel:
        key = "lower level", problem.families[position]
        if key not in problem.cache:
            problem.cache[key] = LowerLevel(problem.families[position])
        return problem.cache[key]

    def multipliers(self, x: Array, p: Array, point: Array, of_rows: Array) -> Array:
        """All of γ from those of the domain's rows: the bounds take up the slope that is left."""
        domain, split = self._domain, self._domain.inequality_count

        def assembled(slope: Array) -> Array:
            near = ON_BOUND * np.maximum(np.abs(point), 1.0)
            below = np.where(point - domain.lower <= near, np.maximum(-slope, 0), 0)[self._below]
            above = np.where(domain.upper - point <= near, np.maximum(slope, 0), 0)[self._above]
            inequalities = np.maximum(of_rows[:split], 0)
            return np.concatenate(
                [inequalities, below, above, of_rows[split:], slope[self._pinned]]
            )

        slope = self.conditions(x, p, point[None], assembled(np.zeros(domain.dim))[None])[1][0]
        return np.clip(np.nan_to_num(assembled(slope)), -_MOST_MULTIPLIER, _MOST_MULTIPLIER)


def maximizers_at(
    problem: Problem, iterate: Iterate, position: int, floor: float
) -> list[Maximizer]:
    """A family's highest peak, and its others down to the value `floor`."""
    family, peaks = problem.families[position], iterate.peaks[position]
    x, p = iterate.x, problem.parameter_values
    maximizers: list[Maximizer] = []
    for k in range(len(peaks.values)):
        if maximizers and (peaks.values[k] < floor or len(maximizers) > len(x)):
            break
        if family.domain.points is not None:
            maximizers.append(
                Maximizer(position, peaks.points[k], np.zeros(0), float(peaks.values[k]))
            )
        elif not _shares_plateau(family, x, p, peaks, k, maximizers):
            point, level = peaks.points[k], LowerLevel.of(problem, position)
            multipliers = level.multipliers(x, p, point, peaks.multipliers[k])
            maximizers.append(Maximizer(position, point, multipliers, float(peaks.values[k])))
    return maximizers


def _shares_plateau(
    family: ForAll, x: Array, p: Array, peaks: Peaks, k: int, maximizers: list[Maximizer]
) -> bool:
    """Whether g is level between peak k and a tracked one, as on a face that is all optimal."""
    twins = [
        maximizer.point
        for maximizer in maximizers
        if abs(maximizer.value - peaks.values[k]) < _LEVEL
    ]
    if not twins:
        return False
    between = 0.37 * np.array(twins) + 0.63 * peaks.points[k]
    is_level = np.abs(family.evaluate(x, p, between) - peaks.values[k]) < _LEVEL
    if family.domain.row_count:
        is_level &= family.domain.row_values(x, p, between)[0].max(axis=1) < _LEVEL
    return bool(is_level.any())


def design_gradient(problem: Problem, x: Array, maximizer: Maximizer) -> Array:
    """∇ₓℒ, which is the gradient of the peak's height."""
    family, p = problem.families[maximizer.position], problem.parameter_values
    if family.domain.points is None:
        level = LowerLevel.of(problem, maximizer.position)
        return level.conditions(x, p, maximizer.point[None], maximizer.multipliers[None])[3][0]
    gradient = np.zeros(len(x))
    gradient[family.support] = family.linearize(x, p, maximizer.point[None])[1][0]
    return gradient


def vanishing_set(problem: Problem, iterate: Iterate) -> str | None:
    """A doubt, if a nudge of x would take away the part of a set that holds an active peak.

    Beyond that point the constraint binds no longer, but its KKT conditions can't get there.
    """
    x, p = iterate.x, problem.parameter_values
    for position, family in enumerate(problem.families):
        if not family.domain.moves:
            continue
        for maximizer in maximizers_at(problem, iterate, position, -ACTIVE * iterate.tol):
            shrinking = -design_gradient(problem, x, maximizer)
            shrinking[family.support] += family.linearize(x, p, maximizer.point[None])[1][0]
            if maximizer.value < -ACTIVE * iterate.tol or not np.abs(shrinking).max() > 0:
                continue
            nudge = _NUDGE * np.maximum(np.abs(x), 1.0) * shrinking / np.abs(shrinking).max()
            nudged = np.clip(x + nudge, problem.lower, problem.upper)
            moved, inside = project(family.domain, nudged, p, maximizer.point[None])
            reach = _LEAP * max(1.0, np.abs(maximizer.point).max())
            if not inside[0] or np.abs(moved - maximizer.point).max() > reach:
                return (
                    f"The set of {family.origin.label!r} is about to vanish here, and there may be "
                    "better points at which it has."
                )
    return None


def estimate_weights(
    problem: Problem, x: Array, maximizers: list[Maximizer]
) -> tuple[Array, Array]:
    """The upper level's multipliers μ and the finite rows'."""
    finite, p = problem.finite, problem.parameter_values
    jacobian, rows = finite.gradients(x, p), finite.values(x, p)[1]
    at_lower, at_upper = x - problem.lower <= ON_BOUND, problem.upper - x <= ON_BOUND
    normals = np.vstack(
        [
            *(design_gradient(problem, x, maximizer) for maximizer in maximizers),
            jacobian[1:],
            -jacobian[1:][finite.is_equality],
            -np.eye(len(x))[at_lower],
            np.eye(len(x))[at_upper],
        ]
    )
    room = -np.concatenate([[t.value for t in maximizers], finite.excess(rows)])
    weights = fit_multipliers(jacobian[0], normals, np.pad(room, (0, len(normals) - len(room))))
    duals = weights[len(maximizers) : len(room)].copy()
    duals[finite.is_equality] -= weights[len(room) :][: finite.is_equality.sum()]
    return weights[: len(maximizers)], duals


def with_maximizers(
    masses: tuple[Measure, ...], maximizers: list[Maximizer], points: list[Array], weights: Array
) -> tuple[Measure, ...]:
    """`masses`, and each maximizer's weight at the point that it has moved to."""
    joined = list(masses)
    for maximizer, point, weight in zip(maximizers, points, weights, strict=True):
        known = joined[maximizer.position]
        joined[maximizer.position] = Measure(
            np.vstack([known.points, point]), np.append(known.weights, max(weight, 0.0))
        )
    return tuple(joined)
