"""Local reduction: the curvature that fixed nodes miss.

Near a nondegenerate peak u(x), the constraint is really g(x, u(x)) ≤ 0. A node at the peak has the
right value and slope in x, but lacks the part B·(−L)⁻¹·Bᵀ of the Hessian, where B = ∇ₓ∇ᵤg and L is
the lower level's Hessian, both along the face that the peak lies on. Without it the nodes converge
linearly, and slowly in several dimensions. Adding it to the objective, weighted by the last
multipliers, makes each round a Newton step. The term is convex, leaves the feasible set alone, and
vanishes at a solution.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain, ForAll, Iterate, Measure, Peaks, Problem

# Beyond this many entries, the dense term costs more than the rounds that it saves.
_MOST_ENTRIES = 250_000
# Beyond this many variables, it would undo what a lifted family gains by its sparse rows.
_MOST_LIFTED_VARIABLES = 150
# A node further than this share of the set from a peak is never taken to stand in for it.
_NEAR = 0.1
# An interior-point solver leaves this share of the weight, or this much in all, on idle nodes.
_TRACE, _LEAST_WEIGHT = 1e-5, 1e-7
# The quadratic model of a peak holds while it moves by less than this share of its set.
_MOST_TRAVEL = 0.01
# A direction is flat below this share of the largest curvature.
_FLAT = 1e-9
# A smooth peak is within this share of the set from where its slope vanishes.
_AT_PEAK = 1e-4


@dataclass(frozen=True, eq=False)
class Curvature:
    """The term ½‖factor·(x − center)‖².

    Row i of the factor, times `travel[i]`, predicts how far a peak moves, as a share of its set.
    `peaks` holds, by the position of their family, the points that the term speaks for.
    """

    center: Array
    factor: Array
    travel: Array
    peaks: Mapping[int, Array]

    def other_nodes(self, position: int, nodes: Array, masses: Measure) -> Array:
        """`nodes` without those that stood in for a peak, which would add its curvature again."""
        if position not in self.peaks:
            return nodes
        peaks, carried = (
            self.peaks[position],
            masses.points[masses.weights > _TRACE * masses.weights.max()],
        )
        spread = np.ptp(nodes, axis=0) + 1e-300
        radii = np.zeros(len(peaks))
        owners = nearest(carried, peaks)
        np.maximum.at(radii, owners, np.abs((carried - peaks[owners]) / spread).max(axis=1))
        owners = nearest(nodes, peaks)
        distances = np.abs((nodes - peaks[owners]) / spread).max(axis=1)
        return nodes[(distances < 1e-12) | (distances > np.minimum(1.5 * radii, _NEAR)[owners])]

    def term(self, x: ca.SX) -> ca.SX:
        rows, columns = self.factor.nonzero()
        entries = ca.DM(self.factor[rows, columns])
        factor = ca.DM.triplet(rows.tolist(), columns.tolist(), entries, *self.factor.shape)
        return ca.sumsqr(ca.mtimes(factor, x - self.center)) / 2

    def holds_back(self, x: Array, accuracy: float) -> bool:
        """Whether the term, and not the constraints, may have stopped the step that ended at x."""
        pull = self.factor @ (x - self.center)
        return bool(pull @ pull > accuracy or np.abs(pull * self.travel).max() > _MOST_TRAVEL)


def nearest(points: Array, targets: Array) -> NDArray[np.intp]:
    """For each point, the position of the nearest target."""
    if points.shape[1] == 1:
        return np.abs(points - targets.T).argmin(axis=1)
    center, spread = targets[0], np.ptp(np.vstack([points, targets]), axis=0) + 1e-300
    points, targets = (points - center) / spread, (targets - center) / spread
    return ((targets**2).sum(axis=1) - 2 * points @ targets.T).argmin(axis=1)


def gathered(masses: Measure, targets: Array) -> Array:
    """The weight at each target, when every mass moves to the nearest."""
    carrying = masses.weights > 0
    if not len(targets) or not carrying.any():
        return np.zeros(len(targets))
    owners = nearest(masses.points[carrying], targets)
    return np.bincount(owners, masses.weights[carrying], len(targets)).astype(float)


def reduced_curvature(problem: Problem, iterate: Iterate) -> Curvature | None:
    step, x = iterate.step, iterate.x
    if step is None:
        return None
    weights = [gathered(m, p.points) for m, p in zip(step.masses, iterate.peaks, strict=True)]
    carrying = [
        (w > _TRACE * w.sum()) & ((w.sum() > _LEAST_WEIGHT) | (peaks.values > -iterate.tol))
        for w, peaks in zip(weights, iterate.peaks, strict=True)
    ]
    at_bounds = np.count_nonzero(np.minimum(x - problem.lower, problem.upper - x) <= 0)
    if sum(map(np.count_nonzero, carrying)) + at_bounds >= len(x):
        return None  # The active points pin x down, and the nodes alone converge quadratically.
    factors, travels, tracked = [], [], {}
    for position, (family, chosen) in enumerate(zip(problem.families, carrying, strict=True)):
        dim, peaks = family.domain.dim, iterate.peaks[position]
        entries = np.count_nonzero(chosen) * dim * max(dim, len(family.support) if dim > 1 else 1)
        if family.is_lifted and len(family.support) > _MOST_LIFTED_VARIABLES:
            continue
        if family.domain.points is None and 0 < entries <= _MOST_ENTRIES:
            active = Peaks(peaks.points[chosen], peaks.values[chosen], peaks.multipliers[chosen])
            weight = weights[position][chosen]
            factor, travel = _factor(family, active, weight, x, problem.parameter_values)
            if len(factor):
                factors.append(factor)
                travels.append(travel)
                tracked[position] = active.points
    if not factors:
        return None
    return Curvature(x, np.concatenate(factors), np.concatenate(travels), tracked)


def _factor(
    family: ForAll, peaks: Peaks, weights: Array, x: Array, p: Array
) -> tuple[Array, Array]:
    domain, count = family.domain, len(weights)
    width = domain.upper - domain.lower
    scale = np.where(np.isfinite(width), width, np.maximum(np.abs(peaks.points), 1.0))
    _, slope, hessian = family.index_model(x, p, peaks.points, peaks.multipliers)
    mixed = family.mixed_slopes(x, p, peaks.points).reshape(count, domain.dim, -1)
    # Columns of `face` span the directions in which a peak can move.
    face = scale[:, :, None] * _tangent_projector(domain, peaks, scale, x, p)
    bending = -face.transpose(0, 2, 1) @ hessian.reshape(count, domain.dim, -1) @ face
    curvatures, axes = np.linalg.eigh(np.nan_to_num(bending, posinf=0.0, neginf=0.0))
    directions = (face @ axes).transpose(0, 2, 1)
    slopes = (directions @ slope[:, :, None])[:, :, 0]
    # A flat direction has no peak to move, and at a kink the slope doesn't vanish.
    usable = curvatures > _FLAT * (curvatures[:, -1:] + 1e-3)
    usable &= np.abs(slopes) <= _AT_PEAK * curvatures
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
