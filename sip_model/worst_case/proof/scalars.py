"""Single intervals as pairs of floats, for which NumPy's overhead would dominate."""

from __future__ import annotations

from math import inf, isinf, nan, nextafter

from sip_model.worst_case.proof.intervals import LARGEST, SAFE_PRODUCTS, product_error, sum_error

Scalar = tuple[float, float]

ZERO: Scalar = (0.0, 0.0)
ONE: Scalar = (1.0, 1.0)
MINUS_ONE: Scalar = (-1.0, -1.0)


def of(value: float) -> Scalar:
    """An infinity, as in x ≤ inf, stands for a number beyond all floats."""
    if isinf(value):
        return (LARGEST, inf) if value > 0 else (-inf, -LARGEST)
    return value, value


def is_exact(a: Scalar) -> bool:
    return a[0] == a[1]


def negate(a: Scalar) -> Scalar:
    return -a[1], -a[0]


def add(a: Scalar, b: Scalar) -> Scalar:
    low, high = a[0] + b[0], a[1] + b[1]
    return (
        low if sum_error(a[0], b[0], low) >= 0 else nextafter(low, -inf),
        high if sum_error(a[1], b[1], high) <= 0 else nextafter(high, inf),
    )


def multiply(a: Scalar, b: Scalar) -> Scalar:
    if a == ONE or b == ONE:
        return b if a == ONE else a
    if a[0] == a[1] and b[0] == b[1]:
        return _product(a[0], b[0])
    if not (a[0] <= a[1] and b[0] <= b[1]):
        return nan, nan
    lows, highs = zip(*[_product(left, right) for left in set(a) for right in set(b)], strict=True)
    return min(lows), max(highs)


def square(a: Scalar) -> Scalar:
    low, high = multiply(a, a)
    return (0.0 if low < 0 else low), high


def reciprocal(a: Scalar) -> Scalar:
    if not (a[0] > 0 or a[1] < 0):
        return nan, nan
    return nextafter(1 / a[1], -inf), nextafter(1 / a[0], inf)


def _product(a: float, b: float) -> Scalar:
    if a == 0 or b == 0:
        return ZERO
    rounded = a * b
    is_safe = SAFE_PRODUCTS[0] < abs(rounded) < SAFE_PRODUCTS[1]
    error = product_error(a, b, rounded) if is_safe else nan
    return (
        rounded if error >= 0 else nextafter(rounded, -inf),
        rounded if error <= 0 else nextafter(rounded, inf),
    )
