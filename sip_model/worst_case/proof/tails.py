"""Bound g on a box with an unbounded side, where plain intervals meet ∞/∞ and ∞ − ∞.

With t the distance from 0 along that side, each node is held as t^order times an interval. The
intervals close in on the leading coefficients as the side's finite end moves out.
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
# exp(−z) ≤ n!/zⁿ for z > 0. With this n, the factorial is a float.
_DECAY = 16
# log(z) ≤ z^δ/δ for z ≥ 1.
_LOG_ORDER = 0.125
# Sums of multiples of this are exact, as orders must be.
_ORDER_STEP = 2.0**-16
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
    bounds = np.full(sides.shape[2], np.nan)
    axes, boxes = np.nonzero(np.isinf(sides).any(axis=0) & (iv.absolute(sides)[0] >= 1))
    if len(boxes):
        np.fmin.at(bounds, boxes, _ranges(tape, sides[..., boxes], axes)[1, slot])
    return bounds


def _ranges(tape: Tape, sides: Interval, axes: Array) -> Interval:
    each = np.arange(len(axes))
    distance, ranges = iv.absolute(sides[:, axes, each]), tape.unlimited(sides)
    known = _Growth(np.zeros(ranges.shape[1:]), ranges.copy())
    known.orders[1 + axes, each] = 1.0
    known.factors[:, 1 + axes, each] = np.sign(sides[0, axes, each])
    for step in tape.steps:
        plain = step_range(step, ranges)
        growth = _grown(step, known, ranges, distance)
        if growth is None:
            growth = _Growth(np.zeros(plain.shape[1:]), plain)
        # A rule that fails gives way to the plain range, and so does growth that is known to end.
        is_plain = np.isnan(growth.factors[0]) | (growth.orders % _ORDER_STEP != 0)
        is_plain |= (growth.orders > 0) & np.isfinite(plain).all(axis=0)
        orders = np.where(is_plain, 0.0, growth.orders)
        factors = np.where(is_plain, plain, growth.factors)
        values = iv.multiply(factors, _powers(distance, orders))
        values = np.array([np.fmax(values[0], plain[0]), np.fmin(values[1], plain[1])])
        ranges[:, step.slots], known.orders[step.slots] = values, orders
        known.factors[:, step.slots] = np.where(orders == 0, values, factors)
    return ranges


def _powers(distance: Interval, orders: Array) -> Interval:
    """The range of t^orders."""
    base = np.broadcast_to(distance.reshape(2, *[1] * (orders.ndim - 1), -1), (2, *orders.shape))
    return enclose("pow", base, iv.point(orders))


def _aligned(parts: _Growth, distance: Interval) -> _Growth:
    """Parts along the second axis, all at the highest of their orders."""
    own = np.where((parts.factors == 0).all(axis=0), _NOTHING, parts.orders)
    highest = own.max(axis=1, keepdims=True)
    factors = iv.multiply(parts.factors, _powers(distance, own - highest))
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
        orders = a.orders + b.orders if operation == "mul" else a.orders - b.orders
        return _Growth(orders, enclose(operation, a.factors, b.factors))
    if operation == "constpow":
        a, exponent = known.take(step.sources[:, 0]), ranges[:, step.sources[:, 1]]
        return _power(a, exponent, distance)
    if operation == "if_else_zero":
        b = known.take(step.sources[:, 1])
        return _Growth(b.orders, enclose(operation, ranges[:, step.sources[:, 0]], b.factors))
    if operation == "exp":
        return _decay(known.take(step.sources[:, 0]))
    if operation == "log":
        return _logarithm(known.take(step.sources[:, 0]), ranges[:, step.sources[:, 0]])
    return None


def _power(a: _Growth, exponent: Interval, distance: Interval) -> _Growth:
    """The order is rounded up to a step, and the factor takes up the difference."""
    exact = iv.scale(a.orders, exponent)
    orders = np.ceil(exact[1] / _ORDER_STEP) * _ORDER_STEP
    rest = enclose(
        "pow", np.broadcast_to(distance[:, None], exact.shape), iv.subtract(exact, iv.point(orders))
    )
    return _Growth(orders, iv.multiply(enclose("pow", a.factors, exponent), rest))


def _decay(a: _Growth) -> _Growth:
    rate = iv.negate(a.factors)
    ceiling = enclose("pow", rate, np.full_like(rate, -_DECAY))
    ceiling = iv.scale(np.array(float(math.factorial(_DECAY))), ceiling)
    ceiling[0] = 0.0
    return _Growth(
        -_DECAY * a.orders, iv.undefined_where(~((rate[0] > 0) & (a.orders > 0)), ceiling)
    )


def _logarithm(a: _Growth, values: Interval) -> _Growth:
    ceiling = enclose("pow", a.factors, np.full_like(a.factors, _LOG_ORDER)) / _LOG_ORDER
    ceiling[0] = 0.0
    is_valid = (values[0] >= 1) & (a.orders > 0) & ~np.isnan(ceiling[1])
    return _Growth(_LOG_ORDER * a.orders, iv.undefined_where(~is_valid, ceiling))
