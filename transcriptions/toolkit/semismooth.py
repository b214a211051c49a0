"""The optimality conditions of both levels as one semismooth system T(z) = 0.

z holds x, the upper level's multipliers, and u and γ for each tracked peak. T has four parts: the
upper level's stationarity, its complementarity, and the same two for the lower levels. Finite
constraints and bounds on x join the upper level, each with a multiplier of its own.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array, Single
from transcriptions.lower_level.conditions import (
    NCP,
    ON_BOUND,
    LowerLevel,
    Maximizer,
    design_gradient,
)
from transcriptions.nlp.builder import NLP

# Relative sizes below which a pivot, a normal's new part and a curvature are taken for rounding.
_SINGULAR, _DEPENDENT, _CURVED = 1e-10, 1e-7, 1e-5
# A row with less room than this restricts the way down.
_BINDING = 1e-6


class System:
    """T and an element W of its generalized Jacobian. Each row is an equation or a pair ψ(a, b)."""

    def __init__(self, nlp: NLP, maximizers: list[Maximizer], ncp: NCP) -> None:
        self._nlp, self._maximizers, self._ncp = nlp, maximizers, ncp
        problem, finite = nlp.problem, nlp.problem.finite
        x, p = problem.x, problem.p
        self._below = np.flatnonzero(np.isfinite(nlp.lower))
        self._above = np.flatnonzero(np.isfinite(nlp.upper))
        below, above = (nlp.lower - x)[self._below.tolist()], (x - nlp.upper)[self._above.tolist()]
        plain = ca.vertcat(finite.rows, ca.vec(below), ca.vec(above))
        weights, duals = ca.SX.sym("mu", len(maximizers)), ca.SX.sym("nu", plain.numel())
        gradient = ca.gradient(problem.objective + ca.dot(duals, plain), x)

        points, heights, slopes, gammas, rows = [], [], [], [], []
        is_lower_pair: list[bool] = []
        for k, maximizer in enumerate(maximizers):
            family = problem.families[maximizer.position]
            if family.domain.points is not None:
                heights.append(nlp.at_nodes(family, maximizer.point[None]))
                gradient += weights[k] * ca.gradient(heights[-1], x)
                continue
            level = LowerLevel.of(problem, maximizer.position)
            points.append(ca.SX.sym("u", len(maximizer.point)))
            gammas.append(ca.SX.sym("gamma", level.row_count))
            g, slope, v, by_x = level.conditions.function(x, p, points[-1], gammas[-1])
            gradient += weights[k] * by_x
            heights.append(g)
            slopes.append(slope)
            rows.append(v)
            is_lower_pair += [j < level.inequality_count for j in range(level.row_count)]

        # Row i of T goes with entry i of z, which for a pair is its multiplier a.
        z = ca.vertcat(x, weights, duals, *points, *gammas)
        b = ca.vertcat(gradient, -ca.vertcat(*heights, plain), *slopes, *(-v for v in rows))
        sizes = [x.numel(), len(maximizers) + plain.numel(), sum(u.numel() for u in points)]
        self._part_starts = np.cumsum(sizes)
        self._is_pair = np.zeros(z.numel(), dtype=bool)
        self._is_pair[sizes[0] : self._part_starts[1]] = True
        self._is_pair[sizes[0] + len(maximizers) + np.flatnonzero(finite.is_equality)] = False
        self._is_pair[self._part_starts[2] :] = is_lower_pair
        jacobian = ca.jacobian(b, z)
        self._b, self._jacobian = Single([z, p], ca.densify(b)), Single([z, p], jacobian)
        self._entries = tuple(np.array(a, dtype=np.intp) for a in jacobian.sparsity().get_triplet())

    def start(self, weights: Array, duals: Array) -> Array:
        """z at the NLP's start. The bounds' multipliers take up the gradient that is left."""
        nlp, x = self._nlp, self._nlp.start
        jacobian = nlp.problem.finite.gradients(x, nlp.problem.parameter_values)
        left = jacobian[0] + duals @ jacobian[1:]
        for weight, maximizer in zip(weights, self._maximizers, strict=True):
            left += weight * design_gradient(nlp.problem, x, maximizer)
        below = np.where(x - nlp.lower <= ON_BOUND, np.maximum(left, 0), 0)[self._below]
        above = np.where(nlp.upper - x <= ON_BOUND, np.maximum(-left, 0), 0)[self._above]
        moving = [
            t for t in self._maximizers if nlp.problem.families[t.position].domain.points is None
        ]
        lower_levels = [*(t.point for t in moving), *(t.multipliers for t in moving)]
        return np.nan_to_num(np.concatenate([x, weights, duals, below, above, *lower_levels]))

    def split(self, z: Array) -> tuple[Array, Array, Array, list[Array]]:
        """x, the maximizers' weights, the finite rows' multipliers, and the maximizers' points."""
        problem, size, count = self._nlp.problem, self._part_starts[0], len(self._maximizers)
        points, offset = [], self._part_starts[1]
        for maximizer in self._maximizers:
            if problem.families[maximizer.position].domain.points is not None:
                points.append(maximizer.point)
            else:
                points.append(z[offset : offset + len(maximizer.point)])
                offset += len(maximizer.point)
        duals = z[size + count :][: len(problem.finite.origins)]
        return z[:size], z[size : size + count], duals, points

    def _sides(self, z: Array) -> Array:
        return self._b(z, self._nlp.problem.parameter_values)

    def residual(self, z: Array) -> Array:
        """T(z)."""
        b = self._sides(z)
        pairs = -np.minimum(z, b) if self._ncp == "min" else np.hypot(z, b) - z - b
        return np.where(self._is_pair, pairs, b)

    def measures(self, residual: Array) -> Array:
        """θ: the norms of the four parts of T."""
        return np.array([np.linalg.norm(part) for part in np.split(residual, self._part_starts)])

    def jacobian(self, z: Array) -> Array:
        b, jacobian = self._sides(z), np.zeros((len(z), len(z)))
        jacobian[self._entries] = self._jacobian(z, self._nlp.problem.parameter_values)
        if self._ncp == "min":
            by_a = -(1 + np.sign(b - z)) / 2
            by_b = -1 - by_a
        else:
            # At the origin, take the limit along a = b.
            radius = np.hypot(z, b)
            by_a, by_b = (np.where(radius > 0, side / radius, 0.5**0.5) - 1 for side in (z, b))
        jacobian *= np.where(self._is_pair, by_b, 1.0)[:, None]
        jacobian[np.diag_indices(len(z))] += np.where(self._is_pair, by_a, 0.0)
        return jacobian

    def way_down(self, z: Array) -> Array | None:
        """At a zero of T, a direction of negative curvature along the binding constraints.

        T vanishes at saddles and maxima too.
        """
        size, lower_start = self._part_starts[:2]
        jacobian = np.nan_to_num(self.jacobian(z))
        # How the lower levels follow x.
        follow = (
            -np.linalg.pinv(jacobian[lower_start:, lower_start:], _SINGULAR)
            @ jacobian[lower_start:, :size]
        )
        total = jacobian[:lower_start, :size] + jacobian[:lower_start, lower_start:] @ follow
        is_binding = ~self._is_pair | (np.abs(self._sides(z)) < _BINDING)
        normals = total[size:][is_binding[size:lower_start]]
        _, singular, axes = np.linalg.svd(np.vstack([normals, np.zeros(size)]))
        basis = axes[np.count_nonzero(singular > _DEPENDENT * singular[0]) :]
        curvatures, vectors = np.linalg.eigh(basis @ (total[:size] + total[:size].T) @ basis.T / 2)
        if len(basis) and curvatures[0] < -_CURVED * max(1.0, np.abs(total[:size]).max()):
            return vectors[:, 0] @ basis
        return None
