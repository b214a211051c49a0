"""Interval arithmetic on arrays, rounded outward only where a result is inexact.

An interval array has a first axis of length 2: the lower ends, then the upper ends. It holds real
numbers, so an infinite end only means "no bound". NaN at both ends means "may be undefined".
The operands of one call have the same number of axes. Callers silence NumPy's warnings.
"""

from __future__ import annotations

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array

Interval = Array
Mask = NDArray[np.bool_]
_Real = TypeVar("_Real", float, Array)

EPSILON = 2.0**-52
LARGEST = float(np.finfo(float).max)
# Between these sizes, the rounding error of a product is itself a float.
SAFE_PRODUCTS = (1e-280, 1e300)


def sum_error(a: _Real, b: _Real, rounded: _Real) -> _Real:
    """a + b − rounded, exactly (Knuth's two-sum); NaN after an overflow."""
    part = rounded - a
    return (a - (rounded - part)) + (b - part)


def product_error(a: _Real, b: _Real, rounded: _Real) -> _Real:
    """a·b − rounded, exactly within SAFE_PRODUCTS (Dekker's product); NaN for a huge factor."""
    a_high, b_high = _leading_half(a), _leading_half(b)
    a_low, b_low = a - a_high, b - b_high
    return ((a_high * b_high - rounded) + a_high * b_low + a_low * b_high) + a_low * b_low


def _leading_half(a: _Real) -> _Real:
    scaled = a * (2.0**27 + 1)
    return scaled - (scaled - a)


def point(values: Array) -> Interval:
    return np.array([values, values])


def midpoint(a: Interval) -> Array:
    return 0.5 * a[0] + 0.5 * a[1]


def reach(a: Interval, center: Array) -> Array:
    """At least the distance from `center` to the farther end."""
    return np.maximum(a[1] - center, center - a[0]) * (1 + 2 * EPSILON)


def magnitude(a: Interval) -> Array:
    return np.maximum(-a[0], a[1])


def intersect(a: Interval, b: Interval) -> Interval:
    return np.array([np.maximum(a[0], b[0]), np.minimum(a[1], b[1])])


def undefined_where(mask: Mask, a: Interval) -> Interval:
    return np.where(mask, np.nan, a) if mask.any() else a


def holds_zero(a: Interval) -> Mask:
    return (a[0] <= 0) & (a[1] >= 0)


def negate(a: Interval) -> Interval:
    return -a[::-1]


def absolute(a: Interval) -> Interval:
    return np.array([np.maximum(np.maximum(a[0], -a[1]), 0.0), magnitude(a)])


def add(a: Interval, b: Interval) -> Interval:
    ends = a + b
    return _outward(ends, sum_error(a, b, ends))


def subtract(a: Interval, b: Interval) -> Interval:
    return add(a, negate(b))


def total(terms: Interval, axis: int) -> Interval:
    """The sum along a nonempty axis, which is counted with the axis of the ends."""
    terms = terms.swapaxes(1, axis)
    while (count := terms.shape[1]) > 1:
        half = count // 2
        sums = add(terms[:, :half], terms[:, half : 2 * half])
        terms = np.concatenate([sums, terms[:, -1:]], axis=1) if count % 2 else sums
    return terms.swapaxes(1, axis).squeeze(axis)


def rough_sums(weights: Interval, parts: Interval) -> Interval:
    """Weighted sums along axis 2, padded for the worst rounding; not finite unless all parts are.

    A sum of terms that can't be negative stays so, short of an underflow.
    """
    center = midpoint(weights)
    ends = np.where(center < 0, parts[::-1], parts)
    sizes = np.abs(ends)
    errors = (parts.shape[2] + 2) * EPSILON * np.abs(center) * sizes + 1e-300 * (sizes > 0)
    if (radius := reach(weights, center)).any():
        errors += 2 * radius * magnitude(parts)
    sums, errors = (center * ends).sum(axis=2), errors.sum(axis=2)
    return np.array([sums[0] - errors[0], sums[1] + errors[1]])


def multiply(a: Interval, b: Interval) -> Interval:
    left, right = a[:, None], b[None]
    products, errors = _product(left, right)
    return undefined_where(np.isnan(a[0]) | np.isnan(b[0]), _hull(products, errors))


def scale(factors: Array, a: Interval) -> Interval:
    """The product with finite floats, at half the cost of `multiply`."""
    ends = np.where(factors < 0, a[::-1], a)
    return undefined_where(np.isnan(a[0]), _outward(*_product(factors, ends)))


def square(a: Interval) -> Interval:
    sizes = absolute(a)
    return np.maximum(_outward(*_product(sizes, sizes)), 0.0)


def divide(a: Interval, b: Interval) -> Interval:
    left, right = a[:, None], b[None]
    vanishes = (left == 0) | np.isinf(right)
    quotients = np.where(vanishes, 0.0, left / right)
    back, error = _product(quotients, right)
    errors = np.where(vanishes, 0.0, ((left - back) - error) * np.sign(right))
    is_undefined = np.isnan(a[0]) | np.isnan(b[0]) | holds_zero(b)
    return undefined_where(is_undefined, _hull(quotients, errors))


def reciprocal(a: Interval) -> Interval:
    return divide(np.ones_like(a), a)


def sqrt(a: Interval) -> Interval:
    roots = np.sqrt(a)
    back, error = _product(roots, roots)
    return undefined_where(a[0] < 0, _outward(roots, (a - back) - error))


def matmul(a: Interval, b: Interval) -> Interval:
    """The product of stacks of finite matrices, in whatever order BLAS adds."""
    a_mid, b_mid = midpoint(a), midpoint(b)
    a_reach, b_reach, b_size = reach(a, a_mid), reach(b, b_mid), np.abs(b_mid)
    rounding = (a.shape[-1] + 4) * EPSILON
    radius = np.abs(a_mid) @ (b_reach + rounding * b_size) + a_reach @ (b_size + b_reach)
    radius = radius * (1 + rounding) + 1e-290 * (1 + np.abs(a_mid).sum(axis=-1, keepdims=True))
    product = add(point(a_mid @ b_mid), np.array([-radius, radius]))
    return undefined_where(~np.isfinite(product[1] - product[0]), product)


def _product(a: Array, b: Array) -> tuple[Array, Array]:
    """Rounded products, where 0·∞ is 0, and their errors, which are NaN where unknown."""
    products = a * b
    errors = product_error(a, b, products)
    sizes = np.abs(products)
    is_unsafe = ~((sizes > SAFE_PRODUCTS[0]) & (sizes < SAFE_PRODUCTS[1]))
    if is_unsafe.any():
        is_zero = (a == 0) | (b == 0)
        errors[is_unsafe] = np.nan
        errors[is_zero] = 0.0
        products[is_zero] = 0.0
    return products, errors


def _outward(ends: Array, errors: Array) -> Interval:
    """Step each end, in place, unless the sign of (true − rounded) shows that it is safe."""
    np.nextafter(ends[:1], -np.inf, out=ends[:1], where=~(errors[:1] >= 0))
    np.nextafter(ends[1:], np.inf, out=ends[1:], where=~(errors[1:] <= 0))
    return ends


def _hull(corners: Array, errors: Array) -> Interval:
    """The interval around four rounded values, which lie along the first two axes."""
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    low_error = np.where(corners == low, errors, 0.0).min(axis=(0, 1))
    high_error = np.where(corners == high, errors, 0.0).max(axis=(0, 1))
    return _outward(np.array([low, high]), np.array([low_error, high_error]))
