"""Local reduction: the curvature that fixed nodes miss.

Near a nondegenerate peak u(x), the constraint is really g(x, u(x)) ≤ 0. A node at the peak has the
right value and slope in x, but lacks the part B·(−L)⁻¹·Bᵀ of the Hessian, where B = ∇ₓ∇ᵤg and L is
the lower level's Hessian, both along the face that the peak lies on. Without it the nodes converge
linearly, and slowly in several dimensions. Adding it to the objective, weighted by the last
multipliers, makes each round a Newton step. The term is convex, leaves the feasible set alone, and
vanishes at a solution.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.batch import Array
from transcriptions.problem import Domain, Family, Problem
from transcriptions.protocol import Iterate, Masses, Peaks

# Beyond this many entries, the dense term costs more than the rounds that it saves.
_MOST_ENTRIES = 250_000


@dataclass(frozen=True, eq=False)
class Curvature:
    """The term ½‖factor·(x − center)‖².

    Row i of the factor, times `travel[i]`, predicts how far a peak moves, as a share of its set.
    """

    center: Array
    factor: Array
    travel: Array

    def term(self, x: ca.SX) -> ca.SX:
        return ca.sumsqr(ca.mtimes(ca.sparsify(ca.DM(self.factor)), x - self.center)) / 2

    def holds_back(self, x: Array, accuracy: float) -> bool:
        """Whether the term, and not the constraints, may have stopped the step that ended at x."""
        pull = self.factor @ (x - self.center)
        return bool(pull @ pull > accuracy or np.abs(pull * self.travel).max() > 0.01)


def nearest(points: Array, targets: Array) -> NDArray[np.intp]:
    """For each point, the position of the nearest target."""
    if points.shape[1] == 1:
        return np.abs(points - targets.T).argmin(axis=1)
    center, spread = targets[0], np.ptp(np.vstack([points, targets]), axis=0) + 1e-300
    points, targets = (points - center) / spread, (targets - center) / spread
    return ((targets**2).sum(axis=1) - 2 * points @ targets.T).argmin(axis=1)


def peak_weights(peaks: Peaks, masses: Masses) -> Array:
    """The masses, each moved to its nearest peak."""
    carrying = masses.weights > 0
    if not len(peaks.values) or not carrying.any():
        return np.zeros(len(peaks.values))
    owners = nearest(masses.points[carrying], peaks.points)
    return np.bincount(owners, masses.weights[carrying], len(peaks.values)).astype(float)


def reduced_curvature(problem: Problem, iterate: Iterate) -> Curvature | None:
    step, x = iterate.step, iterate.x
    if step is None:
        return None
    weights = [peak_weights(*pair) for pair in zip(iterate.peaks, step.masses, strict=True)]
    carrying = [w > 1e-5 * w.sum() if w.sum() > 1e-7 else w < 0 for w in weights]
    at_bounds = np.count_nonzero(np.minimum(x - problem.lower, problem.upper - x) <= 0)
    if sum(map(np.count_nonzero, carrying)) + at_bounds >= len(x):
        return None  # The active points pin x down, and the nodes alone converge quadratically.
    factors, travels = [], []
    for family, peaks, weight, chosen in zip(
        problem.families, iterate.peaks, weights, carrying, strict=True
    ):
        dim = family.domain.dim
        entries = np.count_nonzero(chosen) * dim * max(dim, len(family.support) if dim > 1 else 1)
        if family.domain.points is None and 0 < entries <= _MOST_ENTRIES:
            active = Peaks(peaks.points[chosen], peaks.values[chosen], peaks.multipliers[chosen])
            factor, travel = _factor(family, active, weight[chosen], x, problem.parameter_values)
            factors.append(factor)
            travels.append(travel)
    if not sum(map(len, factors)):
        return None
    return Curvature(x, np.concatenate(factors), np.concatenate(travels))


def _factor(
    family: Family, peaks: Peaks, weights: Array, x: Array, p: Array
) -> tuple[Array, Array]:
    domain, count = family.domain, len(weights)
    width = domain.upper - domain.lower
    scale = np.where(np.isfinite(width), width, np.maximum(np.abs(peaks.points), 1.0))
    _, slope, hessian = family.index_derivatives(x, p, peaks.points, peaks.multipliers)
    mixed = family.mixed_derivatives(x, p, peaks.points)[0].reshape(count, domain.dim, -1)
    # Columns of `face` span the directions in which a peak can move.
    face = scale[:, :, None] * _tangent_projector(domain, peaks, scale, x, p)
    bending = -face.transpose(0, 2, 1) @ hessian.reshape(count, domain.dim, -1) @ face
    curvatures, axes = np.linalg.eigh(np.nan_to_num(bending, posinf=0.0, neginf=0.0))
    directions = (face @ axes).transpose(0, 2, 1)
    slopes = (directions @ slope[:, :, None])[:, :, 0]
    # A flat direction has no peak to move, and at a kink the slope doesn't vanish.
    usable = curvatures > 1e-9 * curvatures[:, -1:] + 1e-12
    usable &= np.abs(slopes) <= 1e-4 * curvatures
    rows = (directions @ mixed)[usable]
    weight, curvature = weights[np.nonzero(usable)[0]], curvatures[usable]
    factor = np.zeros((len(rows), len(x)))
    factor[:, family.support] = rows * np.sqrt(weight / curvature)[:, None]
    kept = np.isfinite(factor).all(axis=1) & factor.any(axis=1)
    return factor[kept], 1 / np.sqrt(weight * curvature)[kept]


def _tangent_projector(domain: Domain, peaks: Peaks, scale: Array, x: Array, p: Array) -> Array:
    room = np.minimum(peaks.points - domain.lower, domain.upper - peaks.points)
    free = room > (1e-9 * scale if domain.row_count else 0.0)
    projector = free[:, :, None] * np.eye(domain.dim)
    if domain.row_count:
        normals = domain.row_slopes(x, p, peaks.points)[1].reshape(len(free), -1, domain.dim)
        binding = peaks.multipliers > 0
        binding[:, domain.inequality_count :] = True
        normals = np.nan_to_num(normals) * binding[:, :, None] * (scale * free)[:, None, :]
        projector = projector - np.linalg.pinv(normals, 1e-10) @ normals
    return projector
