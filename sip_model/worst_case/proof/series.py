"""Taylor coefficients of the elementary functions, with a bound on the next one."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.intervals import Interval, Mask
from sip_model.worst_case.proof.ranges import erf
from transcriptions.expressions.batch import Array

# Coefficient j takes a few library calls and O(j) roundings: it is off by less than
# (j + 2)·COEFFICIENT_ERROR times its size.
COEFFICIENT_ERROR = 16 * iv.EPSILON


class Series(NamedTuple):
    """f⁽ʲ⁾(center)/j! up to the order, and the largest size of the next term over the span.

    `sizes` are what rounding errors are relative to, if not to the coefficients themselves.
    `beyond` is NaN where f is not smooth on the span.
    """

    coefficients: list[Array]
    beyond: Array
    sizes: list[Array] | None = None


def _cyclic(derivatives: list[Array], largest: Array, order: int) -> Series:
    terms = [derivatives[j % len(derivatives)] / math.factorial(j) for j in range(order + 1)]
    return Series(terms, largest / math.factorial(order + 1))


def _exp(center: Array, span: Interval, order: int) -> Series:
    return _cyclic([np.exp(center)], np.exp(span[1]), order)


def _sin(center: Array, span: Interval, order: int) -> Series:
    sine, cosine = np.sin(center), np.cos(center)
    return _cyclic([sine, cosine, -sine, -cosine], np.ones_like(center), order)


def _cos(center: Array, span: Interval, order: int) -> Series:
    sine, cosine = np.sin(center), np.cos(center)
    return _cyclic([cosine, -sine, -cosine, sine], np.ones_like(center), order)


def _sinh(center: Array, span: Interval, order: int) -> Series:
    return _cyclic([np.sinh(center), np.cosh(center)], np.cosh(iv.magnitude(span)), order)


def _cosh(center: Array, span: Interval, order: int) -> Series:
    return _cyclic([np.cosh(center), np.sinh(center)], np.cosh(iv.magnitude(span)), order)


def power(exponent: Array | float, center: Array, span: Interval, order: int) -> Series:
    places = np.array([center, span[0], span[1]])
    powers, binomial = np.power(places, exponent), 1.0 + 0 * exponent
    is_smooth = ~iv.holds_zero(span) & _is_moderate(powers)
    coefficients = []
    for j in range(order + 1):
        coefficients.append(binomial * powers[0])
        powers, binomial = powers / places, binomial * (exponent - j) / (j + 1)
    beyond = np.abs(binomial * powers[1:]).max(axis=0)
    return Series(coefficients, np.where(is_smooth & _is_moderate(powers), beyond, np.nan))


def _is_moderate(powers: Array) -> Mask:
    """Whether all are far from underflow, which would void a relative error bound."""
    return np.abs(powers).min(axis=0) > 1e-280


def _log(center: Array, span: Interval, order: int) -> Series:
    slope = power(-1.0, center, span, order - 1)
    terms = [term / (j + 1) for j, term in enumerate(slope.coefficients)]
    return Series([np.log(center), *terms], slope.beyond / (order + 1))


def _atan(center: Array, span: Interval, order: int) -> Series:
    # The j-th coefficient is the imaginary part of ±(center − i)⁻ʲ/j.
    angle, distance = np.arctan2(1.0, center), np.hypot(1.0, center)
    sizes = [np.abs(np.arctan(center))] + [2 * distance**-j / j for j in range(1, order + 1)]
    terms = [(-1) ** (j - 1) * np.sin(j * angle) * sizes[j] / 2 for j in range(1, order + 1)]
    beyond = np.hypot(1.0, iv.absolute(span)[0]) ** -(order + 1) / (order + 1)
    return Series([np.arctan(center), *terms], beyond, sizes)


def _erf(center: Array, span: Interval, order: int) -> Series:
    # The derivatives are Hermite functions, which Cramér's inequality bounds.
    terms = [erf(center)]
    earlier, derivative = np.zeros_like(center), 2 / math.sqrt(math.pi) * np.exp(-center * center)
    for j in range(1, order + 1):
        terms.append(derivative / math.factorial(j))
        earlier, derivative = derivative, -2 * (center * derivative + (j - 1) * earlier)
    largest = 1.25 * math.sqrt(2**order * math.factorial(order)) / math.factorial(order + 1)
    beyond = largest * np.exp(-0.5 * iv.absolute(span)[0] ** 2)
    return Series(terms, beyond, [np.full_like(center, 4.0)] * (order + 1))


SERIES: dict[str, Callable[[Array, Interval, int], Series]] = {
    "exp": _exp,
    "log": _log,
    "inv": partial(power, -1.0),
    "sqrt": partial(power, 0.5),
    "sin": _sin,
    "cos": _cos,
    "atan": _atan,
    "sinh": _sinh,
    "cosh": _cosh,
    "erf": _erf,
}
