"""Bound a quadratic g over a whole set at once, in any dimension.

On the set, g ≤ g − γ·rows for all multipliers γ of the right signs. With the best γ nothing is
lost for a concave g on a convex set, nor for any quadratic g on a ball, ellipsoid or sphere.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof import scalars
from sip_model.worst_case.proof.graph import Graph, Signed
from sip_model.worst_case.proof.intervals import Interval, Mask
from sip_model.worst_case.proof.multipliers import solve_linear
from sip_model.worst_case.proof.parabolas import coupled_maximum, parabola_tops, upper_sum
from sip_model.worst_case.proof.quadratics import Quadratic, as_function, as_quadratic, lagrangian
from sip_model.worst_case.proof.ranges import enclose
from sip_model.worst_case.proof.region import Region
from sip_model.worst_case.proof.tape import Tape
from sip_model.worst_case.proof.work import Work
from transcriptions.expressions.batch import Array

_MAGNITUDES = 8.0 ** np.arange(-20, 21)
_GRID = np.linspace(0, 1, 33)


def dual_bounds(graph: Graph, node: int, region: Region, peak: Array | None) -> Iterator[float]:
    """Upper bounds of the node on the region, likeliest first, if it is a quadratic or a function
    of one. `peak` is the best point known."""
    if g := as_quadratic(graph, Signed(node, 1)):
        yield from _quadratic_bounds(g, region, peak, graph.work)
        return
    # In one dimension, branching is as cheap.
    outer = as_function(graph, Signed(node, 1)) if graph.dim > 1 else None
    if outer is None or not (inner := as_quadratic(graph, Signed(outer.argument, 1))):
        return
    tape = Tape(graph, [outer.argument])
    graph.work.spend(tape.cost().of(1))
    span = tape.ranges(tape.unlimited(region.box[:, :, None]))[:, tape.slot_of[outer.argument]]
    for end, sign, part in ((1, 1, inner), (0, -1, inner.negated())):
        for bound in _quadratic_bounds(part, region, peak, graph.work):
            span[end] = sign * np.minimum(sign * span[end], bound)
            if span[0] <= span[1]:
                low, high = enclose(outer.operation, span)[:, 0].tolist()
                top = scalars.add(scalars.multiply(outer.weight, (low, high)), outer.constant)[1]
                yield top if top < np.inf else np.inf


def _quadratic_bounds(
    g: Quadratic, region: Region, peak: Array | None, work: Work
) -> Iterator[float]:
    for multipliers in _guesses(g, region, peak, work):
        work.spend(2e5 + 300 * g.slopes.shape[1] * np.count_nonzero(multipliers))
        relaxed = lagrangian(g, region.quadratics, multipliers)
        for bound in _maxima(relaxed, region.box, peak, work):
            yield bound if bound < np.inf else np.inf


def _maxima(g: Quadratic, box: Interval, peak: Array | None, work: Work) -> Iterator[float]:
    dim = box.shape[1]
    if g.coupling is None:
        work.spend(4e5 + 1500 * dim)
        yield float(upper_sum(np.append(parabola_tops(g.slopes, g.squares[1], box), g.constant[1])))
        return
    matrix = g.matrix()
    if not (np.isfinite(matrix).all() and np.isfinite(g.slopes).all()):
        return
    for near in [None] if peak is None else [peak, None]:
        work.spend(1.2e6 + 600 * dim**2 + dim**3)
        if near is None:
            near = np.clip(np.linalg.lstsq(matrix[1], -0.5 * g.slopes[1], rcond=None)[0], *box)
        top = coupled_maximum(g.slopes[:, None], matrix[:, None], box[:, None], near[None])
        yield float(upper_sum(np.append(top, g.constant[1])))


def _guesses(g: Quadratic, region: Region, peak: Array | None, work: Work) -> Iterator[Array]:
    rows = region.quadratics
    if rows:
        if peak is not None:
            yield _stationary(g, region, peak, work)
        is_separable = all(part.coupling is None for part in (g, *rows))
        if is_separable and (np.sum([_support(row) for row in rows], axis=0) <= 1).all():
            yield _by_line_search(g, region, work)
        elif np.isfinite(region.box).all():
            yield _linearized(g, region, iv.midpoint(region.box) if peak is None else peak, work)
    yield np.zeros(len(rows))


def _support(row: Quadratic) -> Mask:
    return np.asarray(row.slopes.any(axis=0) | row.squares.any(axis=0))


def _estimates(region: Region, at: Array) -> tuple[Array, Array]:
    values, normals = zip(*(row.estimate(at) for row in region.quadratics), strict=True)
    return np.array(values), np.array(normals)


def _stationary(g: Quadratic, region: Region, peak: Array, work: Work) -> Array:
    """The multipliers that best cancel g's gradient at the peak."""
    count, dim = len(region.quadratics), len(peak)
    work.spend(1e5 + count * (1e4 + dim * (20 + min(count, dim))))
    values, normals = _estimates(region, peak)
    near = 1e-7 * (1 + np.abs(peak))
    active = region.is_equality | (values >= -np.abs(normals) @ near)
    free = (peak > region.domain.lower + near) & (peak < region.domain.upper - near)
    system, slopes = normals[active][:, free].T, g.estimate(peak)[1][free]
    multipliers = np.zeros(count)
    if system.size and np.isfinite(system).all() and np.isfinite(slopes).all():
        multipliers[active] = np.linalg.lstsq(system, slopes, rcond=None)[0]
    return _admissible(multipliers, region)


def _linearized(g: Quadratic, region: Region, at: Array, work: Work) -> Array:
    values, normals = _estimates(region, at)
    center = iv.midpoint(region.box)
    radius = iv.reach(region.box, center)
    offsets, normals, both = values + normals @ (center - at), normals * radius, region.is_equality
    found = solve_linear(
        (g.estimate(at)[1] * radius)[None],
        np.vstack([normals, -normals[both]])[None],
        np.concatenate([offsets, -offsets[both]])[None],
        work,
    ).multipliers[0]
    multipliers = found[: len(values)]
    multipliers[both] -= found[len(values) :]
    return _admissible(multipliers, region)


def _by_line_search(g: Quadratic, region: Region, work: Work) -> Array:
    """The best multipliers for separable rows that share no coordinate."""
    multipliers = []
    for row, is_equality in zip(region.quadratics, region.is_equality, strict=True):
        used = _support(row)
        work.spend(7e5 + 1e4 * used.sum())
        low, high = np.clip(region.box[:, used], -1e100, 1e100)
        trials = np.concatenate([-_MAGNITUDES[::-1] if is_equality else [], [0.0], _MAGNITUDES])
        for _ in range(11):
            slopes = g.slopes[1, used] - trials[:, None] * row.slopes[1, used]
            bends = g.squares[1, used] - trials[:, None] * row.squares[1, used]
            end = np.where(slopes + bends * (low + high) > 0, high, low)
            top = np.where(bends < 0, np.clip(-0.5 * slopes / bends, low, high), end)
            duals = ((slopes + bends * top) * top).sum(axis=1) - trials * row.constant[0]
            best = int(duals.argmin())
            multiplier = trials[best]
            left, right = trials[max(best - 1, 0)], trials[min(best + 1, len(trials) - 1)]
            trials = left + (right - left) * _GRID
        multipliers.append(multiplier)
    return _admissible(np.array(multipliers), region)


def _admissible(multipliers: Array, region: Region) -> Array:
    is_allowed = np.isfinite(multipliers) & (region.is_equality | (multipliers > 0))
    return np.where(is_allowed, multipliers, 0.0)
