"""Find the scale on which a function varies, and the natural coordinates of an index set."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from sip_model.worst_case.search.cloud import scatter
from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain, ForAll, Shape
from transcriptions.problem.projection import row_excess

# The solvers and the search cope with sizes within this factor of 1.
ORDINARY = 256.0
# A quantity that varies by less than this share of its magnitude gets an origin of its own.
NARROW = 1e-3
# A step is felt once it changes a function by this share of its size.
_FELT = 0.1
_RUNG = 16.0
_MOST_RUNGS = 20
_DECADES = 10.0 ** np.arange(-18.0, 19.0)[:, None]
_SCOUTS = 128
# Of a set that is thinner than this share of its distance from zero, only rounding is seen.
_POINTLIKE = 1e-10


def is_ordinary(sizes: Array) -> NDArray[np.bool_]:
    return (sizes >= 1 / ORDINARY) & (sizes <= ORDINARY)


def power_of_two(sizes: Array) -> Array:
    """The nearest, or 1 where there is none. Scaling by these rounds nothing."""
    return 2.0 ** np.round(np.log2(np.where((sizes > 1e-100) & (sizes < 1e100), sizes, 1.0)))


def reach(
    response: Callable[[NDArray[np.intp], Array], Array], count: int, first: float = 1.0
) -> Array:
    """For each of `count` axes, about the shortest step that is felt; NaN if all or none are.

    `response` takes some axes and a step along each, and gives the relative changes. NaN is felt at
    a short step, as the edge of a domain; at a long one, it may be a mere overflow.
    """
    axes, steps, found = np.arange(count), np.full(count, first), np.full(count, np.nan)
    is_long = ~(response(axes, steps) < _FELT)
    for _ in range(_MOST_RUNGS):
        trial = steps[axes] * np.where(is_long[axes], 1 / _RUNG, _RUNG)
        changes = response(axes, trial)
        has_crossed = np.where(is_long[axes], changes < _FELT, changes >= _FELT)
        found[axes[has_crossed]] = np.maximum(trial, steps[axes])[has_crossed]
        steps[axes] = trial
        if not len(axes := axes[~has_crossed]):
            break
    if len(axes := np.flatnonzero(found > 0)):
        for share in (_RUNG**-0.5, _RUNG**-0.25):
            found[axes] *= np.where(response(axes, share * found[axes]) < _FELT, 1.0, share)
    return found


def relative_change(before: Array, after: Array, sizes: Array) -> Array:
    """The largest along the last axis. Rows of no size say nothing."""
    known = (sizes > 0) & np.isfinite(sizes) & np.isfinite(before)
    changes = np.abs(after - before)[..., known] / sizes[known]
    return changes.max(axis=-1, initial=0.0)


@dataclass(frozen=True, eq=False)
class Axes:
    """Natural coordinates ũ with u = origin + size·ũ, and what the set's rows are divided by."""

    origin: Array
    size: Array
    row_units: Array

    @classmethod
    def identity(cls, domain: Domain) -> Axes:
        return cls(np.zeros(domain.dim), np.ones(domain.dim), np.ones(domain.row_count))

    @property
    def is_identity(self) -> bool:
        return not self.origin.any() and bool((self.size == 1).all() & (self.row_units == 1).all())

    def general_points(self, domain: Domain) -> Array:
        """Two points of the set's bounding box, at no special place."""
        return np.clip(self.origin + self.size * [[0.37], [-0.61]], domain.lower, domain.upper)

    def apply(self, domain: Domain, old_x: ca.SX | None = None) -> Domain:
        """The same set in these coordinates; and with `old_x` in place of x, if that is given."""
        if self.is_identity and old_x is None:
            return domain
        if domain.faces is not None and not domain.moves:
            return replace(domain, index=ca.substitute(domain.index, domain.x, old_x))
        u = domain.u if self.is_identity else ca.SX.sym("u", domain.dim)
        old, new = [domain.u], [self.origin + self.size * u]
        if old_x is not None:
            old, new = [*old, domain.x], [*new, old_x]
        parts = [domain.index, domain.rows / ca.DM(self.row_units), domain.conditions]
        index, rows, conditions = (ca.substitute(e, ca.vcat(old), ca.vcat(new)) for e in parts)
        split = ca.vertsplit(rows, [0, domain.inequality_count, domain.row_count])
        return replace(
            domain,
            u=u,
            index=u if self.is_identity and domain.index is domain.u else index,
            lower=(domain.lower - self.origin) / self.size,
            upper=(domain.upper - self.origin) / self.size,
            inequalities=split[0],
            equalities=split[1],
            conditions=conditions,
        )


def natural_axes(domain: Domain, families: Sequence[ForAll], x: Array, p: Array) -> Axes:
    """From the bounds, and where those don't tell, from how the rows or the families vary."""
    ones = Axes.identity(domain)
    if domain.points is not None or domain.faces is not None:
        return ones
    lower, upper = domain.lower, domain.upper
    width, anchor = upper - lower, np.clip(0.0, lower, upper)
    is_free = np.zeros(domain.dim, dtype=bool)
    for factor in domain.factors:
        is_free[factor.start : factor.stop] = factor.shape in (Shape.BOX, Shape.REGION)
    size = np.where(is_free & (width > 0), width, 1.0)
    if domain.is_region and (is_loose := size > ORDINARY).any():
        felt = _felt(lambda u: domain.row_values(x, p, u)[0], domain, anchor)
        size = np.where(is_loose, np.fmin(size, felt), size)
    elif not domain.is_region:
        # The search spreads its samples over the decades of a long side that starts at zero.
        size = np.where((anchor == 0) & (size < np.inf), np.minimum(size, 1.0), size)
    if np.isinf(size).any():
        felt = _felt(lambda u: np.array([f.evaluate(x, p, u) for f in families]).T, domain, anchor)
        size = np.where(np.isinf(size), felt, size)
    size = power_of_two(np.where(is_free, size, 1.0))
    # On a half-line nothing else tells how far out the powers of the index matter.
    if domain.is_region or not (size[np.isinf(width)] >= _RUNG).any():
        size = _unless_ordinary(size)
    axes = Axes(shifted_origin(anchor, size), size, ones.row_units)
    if not domain.is_region:
        return axes
    axes = _fitted(domain, axes, is_free, x, p)
    # Another kind of constraint keeps its own copy of the set, whose multipliers must match.
    is_explicit = all(family.closed_form is not None for family in families)
    return axes if is_explicit else replace(axes, row_units=ones.row_units)


def _unless_ordinary(sizes: Array) -> Array:
    """A problem that needs no scaling is spared the cost of it."""
    return np.ones(len(sizes)) if is_ordinary(sizes).all() else sizes


def shifted_origin(anchor: Array, size: Array) -> Array:
    """Zero, unless `anchor` is far from it. A multiple of the size keeps the bounds exact."""
    return np.where(size < NARROW * np.abs(anchor), size * np.round(anchor / size), 0.0)


def _felt(function: Callable[[Array], Array], domain: Domain, anchor: Array) -> Array:
    before = function(anchor[None]).ravel()

    sizes, first = np.abs(before), 1.0
    if not sizes.all():
        # What starts from zero, as an impulse response does, is as large as its peak.
        heights = np.abs(function(np.clip(anchor + _DECADES, domain.lower, domain.upper)))
        heights = np.nan_to_num(heights, posinf=0.0)
        sizes = np.where(
            sizes == 0, heights.max(axis=0) * (heights[-1] < heights.max(axis=0)), sizes
        )
        first = min(1.0, _DECADES[heights.max(axis=1).argmax(), 0]) if heights.any() else 1.0

    def response(axes: NDArray[np.intp], steps: Array) -> Array:
        moves = np.eye(domain.dim)[axes] * steps[:, None]
        points = np.clip(anchor + np.vstack([moves, -moves]), domain.lower, domain.upper)
        after = function(points).reshape(2, len(axes), len(before))
        return relative_change(before, after, sizes).max(axis=0)

    return 2 * reach(response, domain.dim, first)


def _fitted(domain: Domain, axes: Axes, is_free: NDArray[np.bool_], x: Array, p: Array) -> Axes:
    """Close in on a region that is small for its distance from zero, and size its rows."""
    points, most_unit = axes.general_points(domain), 1.0
    if not axes.is_identity and len(inside := scatter(axes.apply(domain), x, p, _SCOUTS, 0)):
        points = axes.origin + axes.size * inside[np.argsort(np.abs(inside).max(axis=1))]
        # Only rows that were seen inside the set may be scaled down, which blurs its edge.
        center, most_unit = np.median(points, axis=0), np.inf
        chords = _chords(domain, center, x, p) / axes.size
        extent = np.fmax(np.ptp(points, axis=0) / axes.size, chords)
        is_small = (extent > _POINTLIKE) & (extent < 1 / _RUNG)
        # A row that happens to pass close to zero has made the set look small.
        factors = np.where(is_free, np.where(is_small, extent, np.fmax(chords / _RUNG, 1.0)), 1.0)
        size = _unless_ordinary(power_of_two(axes.size * factors))
        origin = np.where(factors != 1, shifted_origin(center, size), axes.origin)
        axes = replace(axes, origin=origin, size=size)
    normals = domain.row_slopes(x, p, points[:8])[1].reshape(-1, domain.row_count, domain.dim)
    steepness = np.nan_to_num(np.abs(normals * axes.size), posinf=0.0).max(axis=2)
    # A row that is flat here, as a bell curve is far out, still shows its size in its value.
    heights = np.abs(domain.row_values(x, p, points[:8])[0])
    units = np.minimum(power_of_two(np.fmax(steepness, heights).min(axis=0)), most_unit)
    is_kept = is_ordinary(np.sqrt(units) if axes.is_identity else units)
    return replace(axes, row_units=np.where(is_kept, 1.0, units))


def _chords(domain: Domain, center: Array, x: Array, p: Array) -> Array:
    """About how far the set reaches from `center` along each axis."""

    def response(axes: NDArray[np.intp], steps: Array) -> Array:
        moves = np.eye(domain.dim)[axes] * steps[:, None]
        rows = domain.row_values(x, p, center + np.vstack([moves, -moves]))[0]
        return np.where(row_excess(domain, rows) > 0, 1.0, 0.0).reshape(2, -1).min(axis=0)

    return reach(response, domain.dim)
