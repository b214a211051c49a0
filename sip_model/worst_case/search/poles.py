"""Find the poles of g and the edges of its domain, which samples and climbs only come near.

They lie at the zeros of g's hazards: its denominators, radicands and so on. Newton's method finds
such a zero, and g's values on the way to it tell whether it does any harm.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array, Batch, dense
from transcriptions.expressions.definedness import PARTIAL, hazards_in
from transcriptions.problem import Domain, ForAll, Problem
from transcriptions.problem.projection import project

_EPSILON = 2.0**-52
# Each hazard is followed from this many starts, since some of its zeros may be harmless.
_STARTS = 6
# Operations for one Newton step from all starts. With 100 steps that is a fraction of a second.
_MOST_WORK = 5e5
# The tangent of a square root meets zero twice as far away as the root itself does.
_REACH = 2.5
# A double zero is approached by halving, which takes 53 steps to exhaust a float.
_MOST_STEPS = 100
# A step that doesn't reduce the hazard by this factor is halved, at most `_PATIENCE` times running.
_PROGRESS, _PATIENCE = 0.9, 4
# Distances from a zero at which g is sampled, as shares of the set's width.
_RUNGS = 10.0 ** -np.arange(1, 17)
# A hazard that is this many times its rounding is known to a few percent.
_CLEAR = 30
# Towards a pole, even a logarithmic one, each decade adds as much as the one before.
_STEADY = 0.9
# A point this near to a curved boundary may be outside but for rounding.
_BOUNDARY = 1e-12


class Singularity(NamedTuple):
    """At a pole, g grows without bound towards `point`. Otherwise it is undefined there."""

    point: Array
    is_pole: bool


class _Zero(NamedTuple):
    """`noise` is the size below which the hazard's values near `point` are rounding."""

    hazard: int
    point: Array
    direction: Array
    noise: float


class Hazards(NamedTuple):
    """`batch` maps (x, p, u) to the hazards, and to their gradients in u one after another."""

    batch: Batch
    make_poles: NDArray[np.bool_]


def hazards_of(problem: Problem, family: ForAll) -> Hazards | None:
    """None if g has none, or too many."""
    if (key := ("hazards", family)) not in problem.cache:
        problem.cache[key] = _compiled_hazards(family)
    return problem.cache[key]


def _compiled_hazards(family: ForAll) -> Hazards | None:
    domain, g = family.domain, family.closed_form
    if g is None or family.cost > _MOST_WORK or not family.has(PARTIAL, of_index=True):
        return None
    column, make_poles = hazards_in(g, domain.u)
    if not 0 < len(make_poles) * domain.dim <= _MOST_WORK:
        return None
    slopes = dense(ca.jacobian(column, domain.u).T)
    return Hazards(Batch([domain.x, domain.p], [domain.u], [column, slopes]), np.array(make_poles))


def find_singularity(
    family: ForAll, hazards: Hazards, x: Array, p: Array, starts: Array
) -> Singularity | None:
    """One that can be reached from `starts`, which are points of the set.

    A pole at which g falls to −∞ is none, nor is the edge of a root's domain where the set ends.
    """
    if not len(starts):
        return None
    with np.errstate(all="ignore"):
        for zero in _zeros(hazards.batch, family.domain, x, p, starts):
            if (found := _harm(family, hazards, x, p, zero)) is not None:
                return found
    return None


def _zeros(hazards: Batch, domain: Domain, x: Array, p: Array, starts: Array) -> Iterator[_Zero]:
    room = max(int(_MOST_WORK / (hazards.cost + hazards.function.nnz_out())), 1)
    starts = starts[: 8 * room]
    values, slopes = hazards(x, p, starts)
    slopes = slopes.reshape(*values.shape, -1)
    lengths = np.linalg.norm(slopes * _sizes(domain, starts), axis=2)
    distances = np.where(values == 0, 0.0, np.nan_to_num(np.abs(values) / lengths, nan=np.inf))
    # The nearest starts lead to the same zero, so others are taken from all along the ranking.
    ranks = np.unique(np.geomspace(1, len(starts), _STARTS).astype(int) - 1)
    rows = distances.argsort(axis=0, kind="stable")[ranks].ravel()[:room]
    which = np.tile(np.arange(values.shape[1]), len(ranks))[:room]
    is_hopeful = _is_within_reach(domain, starts[rows], values[rows, which], slopes[rows, which])
    if not len(which := which[is_hopeful]):
        return
    points, directions, left = _newton(hazards, domain, x, p, starts[rows[is_hopeful]], which)
    seen = set()
    for k in np.flatnonzero(left <= 1e-3 * np.abs(values[:, which]).max(axis=0, initial=0.0)):
        if (key := (which[k], points[k].astype(np.float32).tobytes())) not in seen:
            seen.add(key)
            noise = _noise(hazards, x, p, points[k], which[k])
            if left[k] <= 2 * noise:
                yield _Zero(which[k], points[k], directions[k], max(noise, left[k]))


def _is_within_reach(
    domain: Domain, points: Array, values: Array, slopes: Array
) -> NDArray[np.bool_]:
    """Whether a hazard's tangent plane comes anywhere near zero within the bounds."""
    rooms = np.where(values[:, None] * slopes > 0, domain.lower, domain.upper) - points
    return np.abs(values) <= _REACH * np.nansum(np.abs(slopes * rooms), axis=1)


def _sizes(domain: Domain, points: Array) -> Array:
    """A length for each coordinate, with the axes (point, 1, coordinate)."""
    widths = domain.upper - domain.lower
    return np.where(np.isfinite(widths), widths, 1 + np.abs(points))[:, None]


def _newton(
    hazards: Batch, domain: Domain, x: Array, p: Array, points: Array, which: NDArray[np.intp]
) -> tuple[Array, Array, Array]:
    """Where each point gets to, the direction of its last step, and the size of its hazard."""
    count, sizes = len(points), _sizes(domain, points)[:, 0]
    best, trials, least = points.copy(), points.copy(), np.full(count, np.inf)
    steps, directions, idle = np.zeros_like(points), sizes.copy(), np.zeros(count, dtype=int)
    live = np.arange(count)
    for _ in range(_MOST_STEPS):
        values, slopes = hazards(x, p, trials[live])
        own = np.arange(len(live)), which[live]
        value, slope = values[own], slopes.reshape(*values.shape, -1)[own]
        idle[live] = np.where(np.abs(value) < _PROGRESS * least[live], 0, idle[live] + 1)
        steps[live] /= 2
        # A step across the tip of a square root lands as high as it started.
        is_better = np.abs(value) < 0.999 * least[live]
        moved, value, slope = live[is_better], value[is_better, None], slope[is_better]
        best[moved], least[moved] = trials[moved], np.abs(value[:, 0])
        is_blocked = best[moved] == np.where(value * slope > 0, domain.lower, domain.upper)
        downhill = np.where(is_blocked, 0.0, slope) * sizes[moved] ** 2
        steps[moved] = -value * downhill / (downhill * slope).sum(axis=1, keepdims=True)
        is_usable = np.isfinite(steps[live]).all(axis=1) & steps[live].any(axis=1)
        directions[live[is_usable]] = steps[live[is_usable]]
        if not len(live := live[is_usable & (idle[live] < _PATIENCE)]):
            break
        ahead = best[live] + steps[live]
        # Floats crowd so much near 0 that halving would never get there.
        ahead[np.abs(ahead) < 1e-20 * sizes[live]] = 0.0
        ahead, is_inside = project(domain, x, p, ahead, iterations=12)
        trials[live] = np.where(is_inside[:, None], ahead, best[live])
    return best, directions, least


def _noise(hazards: Batch, x: Array, p: Array, point: Array, hazard: int) -> float:
    """How much a hazard varies among the floats around a point."""
    offsets = np.random.default_rng(0).integers(-8, 9, size=(16, len(point)))
    values = hazards(x, p, point * (1 + _EPSILON * offsets))[0][:, hazard]
    return float(np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values)))


def _harm(family: ForAll, hazards: Hazards, x: Array, p: Array, zero: _Zero) -> Singularity | None:
    domain, point = family.domain, zero.point
    sizes = np.maximum(_sizes(domain, point[None])[0, 0], 1e-300)
    way = zero.direction / np.abs(zero.direction / sizes).max()
    for side in (way, -way):
        ladder, is_inside = project(domain, x, p, point + _RUNGS[:, None] * side, iterations=12)
        levels = np.abs(hazards.batch(x, p, ladder)[0])
        is_kept = is_inside & ~(levels[:, zero.hazard] <= _CLEAR * zero.noise)
        if not is_kept.any():
            continue
        ladder, levels = ladder[is_kept], levels[is_kept][:, hazards.make_poles]
        values = family.evaluate(x, p, ladder)
        if (is_undefined := np.isnan(values) & is_interior(domain, x, p, ladder)).any():
            return Singularity(ladder[is_undefined.argmax()], is_pole=False)
        is_closing_in = (levels[-1] < 0.5 * levels[-4:][0]).any()
        if (values == np.inf).any() or (is_closing_in and _keeps_rising(values[-4:])):
            return Singularity(point, is_pole=True)
    value = family.evaluate(x, p, point[None])[0]
    # Unless the hazard is exactly 0, a NaN may come from a radicand's rounding.
    is_exact = hazards.batch(x, p, point[None])[0][0, zero.hazard] == 0
    return Singularity(point, value == np.inf) if is_exact and not value < np.inf else None


def is_interior(domain: Domain, x: Array, p: Array, points: Array) -> NDArray[np.bool_]:
    if not domain.inequality_count:
        return np.ones(len(points), dtype=bool)
    rows = domain.row_values(x, p, points)[0][:, : domain.inequality_count]
    return rows.max(axis=1) < -_BOUNDARY


def _keeps_rising(values: Array) -> bool:
    rises = np.diff(values)
    is_real = rises > 16 * _EPSILON * np.abs(values[1:])
    return bool(len(rises) == 3 and is_real.all() and (rises[1:] >= _STEADY * rises[:-1]).all())
