"""Bound g on a box with an unbounded side, where plain intervals meet ∞/∞ and ∞ − ∞.

With t the largest distance from 0 along such a side, each node is held as t^order times an
interval. The intervals close in on the leading coefficients as the side's finite end moves out.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.intervals import Interval
from sip_model.worst_case.proof.ranges import enclose
from sip_model.worst_case.proof.tape import Step, Tape, step_range
from transcriptions.expressions.batch import Array

# A bound costs about this many passes of plain ranges.
PASSES = 4
# exp(z) ≥ zⁿ/n! for z > 0. With this n, the factorial is a float.
_DEGREE = 16
# log(z) ≤ z^δ/δ for z ≥ 1.
_LOG_ORDER = 0.125
# The order of what is exactly zero.
_NOTHING = -(2.0**20)
_POWERS = {"sq": 2.0, "sqrt": 0.5, "inv": -1.0, "fabs": 1.0}


class _Growth(NamedTuple):
    """t^orders·factors. The axes of `orders` end in (node, box)."""

    orders: Array
    factors: Interval

    def take(self, slots: Array) -> _Growth:
        return _Growth(self.orders[slots], self.factors[:, slots])


def tail_bounds(tape: Tape, slot: int, sides: Interval) -> Array:
    """Upper bounds of a slot. NaN where it may be undefined, or no side runs from beyond ±1 out."""
    return tail_ranges(tape, np.array([slot]), sides)[1, 0]


def tail_ranges(tape: Tape, slots: Array, sides: Interval) -> Interval:
    """The same for both ends of several slots."""
    is_open = np.isinf(sides).any(axis=0)
    nearest = np.where(is_open, iv.absolute(sides)[0], 0.0).max(axis=0)
    highs = np.tile(np.where(nearest >= 1, -np.inf, np.nan), (len(slots), 1))
    lows = -highs
    # Each unbounded side takes its turn as the one that is farthest out.
    axes, boxes = np.nonzero(is_open & (nearest >= 1))
    if len(boxes):
        distance = np.array([nearest[boxes], np.full(len(boxes), np.inf)])
        low, high = _ranges(tape, sides[..., boxes], axes, distance)[:, slots]
        np.minimum.at(lows.T, boxes, low.T)
        np.maximum.at(highs.T, boxes, high.T)
    return np.array([lows, highs])


def _coordinates(sides: Interval, axes: Array) -> _Growth:
    is_open, signs = np.isinf(sides).any(axis=0), np.sign(sides)
    is_farthest = np.arange(sides.shape[1])[:, None] == axes
    exact = np.where(signs == 0, signs[::-1], signs)
    lesser = np.array([np.minimum(signs[0], 0.0), np.maximum(signs[1], 0.0)])
    return _Growth(
        is_open.astype(float), np.where(is_open, np.where(is_farthest, exact, lesser), sides)
    )


def _ranges(tape: Tape, sides: Interval, axes: Array, distance: Interval) -> Interval:
    ranges, own = tape.unlimited(sides), slice(1, 1 + tape.dim)
    known = _Growth(np.zeros(ranges.shape[1:]), ranges.copy())
    known.orders[own], known.factors[:, own] = _coordinates(sides, axes)
    for step in tape.steps:
        plain = step_range(step, ranges)
        growth = _grown(step, known, ranges, distance)
        if growth is None:
            growth = _Growth(np.zeros(plain.shape[1:]), plain)
        # A rule that fails gives way to the plain range, and so does growth that is known to end.
        is_plain = np.isnan(growth.factors[0])
        is_plain |= (growth.orders > 0) & np.isfinite(plain).all(axis=0)
        orders = np.where(is_plain, 0.0, growth.orders)
        factors = np.where(is_plain, plain, growth.factors)
        values = iv.multiply(factors, _powers(distance, iv.point(orders)))
        values = np.array([np.fmax(values[0], plain[0]), np.fmin(values[1], plain[1])])
        ranges[:, step.slots], known.orders[step.slots] = values, orders
        known.factors[:, step.slots] = np.where(orders == 0, values, factors)
    return ranges


def _powers(distance: Interval, orders: Interval) -> Interval:
    """The range of t^orders."""
    base = distance.reshape(2, *[1] * (orders.ndim - 2), -1)
    return enclose("pow", np.broadcast_to(base, orders.shape), orders)


def _aligned(parts: _Growth, distance: Interval) -> _Growth:
    """Parts along the second axis, all at the highest of their orders."""
    own = np.where((parts.factors == 0).all(axis=0), _NOTHING, parts.orders)
    highest = own.max(axis=1, keepdims=True)
    gaps = iv.subtract(iv.point(own), iv.point(highest))
    factors = iv.multiply(parts.factors, _powers(distance, gaps))
    return _Growth(np.where(highest == _NOTHING, 0.0, highest)[:, 0], factors)


def _grown(step: Step, known: _Growth, ranges: Interval, distance: Interval) -> _Growth | None:
    """None for an operation that has only its plain range."""
    operation = step.operation
    if operation == "sum":
        orders, factors = known.take(step.sources)
        orders, factors = _aligned(_Growth(orders, iv.multiply(step.weights, factors)), distance)
        return _Growth(orders, iv.total(factors, axis=2))
    if operation in ("fmin", "fmax", "hypot"):
        orders, factors = _aligned(known.take(step.sources[:, :2]), distance)
        return _Growth(orders, enclose(operation, factors[:, :, 0], factors[:, :, 1]))
    if operation in _POWERS:
        a = known.take(step.sources[:, 0])
        return _Growth(_POWERS[operation] * a.orders, enclose(operation, a.factors))
    if operation in ("mul", "div"):
        a, b = known.take(step.sources[:, 0]), known.take(step.sources[:, 1])
        orders = iv.add(iv.point(a.orders), iv.point(b.orders if operation == "mul" else -b.orders))
        return _rounded_up(orders, enclose(operation, a.factors, b.factors), distance)
    if operation == "constpow":
        a, exponent = known.take(step.sources[:, 0]), ranges[:, step.sources[:, 1]]
        factors = enclose("pow", a.factors, exponent)
        return _rounded_up(iv.scale(a.orders, exponent), factors, distance)
    if operation == "if_else_zero":
        b = known.take(step.sources[:, 1])
        return _Growth(b.orders, enclose(operation, ranges[:, step.sources[:, 0]], b.factors))
    if operation == "exp":
        return _exponential(known.take(step.sources[:, 0]))
    if operation == "log":
        return _logarithm(known.take(step.sources[:, 0]), ranges[:, step.sources[:, 0]])
    return None


def _rounded_up(orders: Interval, factors: Interval, distance: Interval) -> _Growth:
    """Where an order isn't a float, the factor takes up the difference."""
    rest = _powers(distance, iv.subtract(orders, iv.point(orders[1])))
    return _Growth(orders[1], iv.multiply(factors, rest))


def _exponential(a: _Growth) -> _Growth:
    signs = np.where(a.factors[0] > 0, 1.0, -1.0)
    least = iv.point(iv.absolute(a.factors)[0])
    power = enclose("pow", least, np.full_like(least, _DEGREE))
    floor = iv.divide(power, np.full_like(power, math.factorial(_DEGREE)))
    floor[1] = np.inf
    factors = np.where(signs > 0, floor, iv.reciprocal(floor))
    is_valid = (least[0] > 0) & (a.orders > 0) & (floor[0] > 0)
    return _Growth(signs * _DEGREE * a.orders, iv.undefined_where(~is_valid, factors))


def _logarithm(a: _Growth, values: Interval) -> _Growth:
    ceiling = enclose("pow", a.factors, np.full_like(a.factors, _LOG_ORDER)) / _LOG_ORDER
    ceiling[0] = 0.0
    is_valid = (values[0] >= 1) & (a.orders > 0) & ~np.isnan(ceiling[1])
    return _Growth(_LOG_ORDER * a.orders, iv.undefined_where(~is_valid, ceiling))
