"""The range of each operation over interval arguments."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.intervals import Interval, Mask
from transcriptions.expressions.batch import Array

# Library functions are assumed accurate to 4 units in the last place, and get 16 or more.
_PADDING = 16 * iv.EPSILON
_UNDERFLOW = 1e-305
_WHOLE_LINE = (-math.inf, math.inf)


def enclose(operation: str, *arguments: Interval) -> Interval:
    """What may be undefined stays so, except in a branch that is certainly not taken."""
    result = RANGES[operation](*arguments)
    is_undefined = np.isnan(arguments[0][0]) | np.isnan(result[0]) | np.isnan(result[1])
    if len(arguments) > 1 and operation != "if_else_zero":
        is_undefined |= np.isnan(arguments[1][0])
    return iv.undefined_where(is_undefined, result)


def erf(values: Array) -> Array:
    return np.array([math.erf(value) for value in values.ravel().tolist()]).reshape(values.shape)


def _padded(low: Array, high: Array) -> Interval:
    low, high = np.minimum(low, iv.LARGEST), np.maximum(high, -iv.LARGEST)
    return np.array(
        [low - (np.abs(low) * _PADDING + _UNDERFLOW), high + (np.abs(high) * _PADDING + _UNDERFLOW)]
    )


def _rising(
    function: Callable[[Array], Array],
    a: Interval,
    through: tuple[float, float] = (0.0, 0.0),
    image: tuple[float, float] = _WHOLE_LINE,
) -> Interval:
    """A function that never falls. Padding doesn't cross the exact point that it goes `through`."""
    low, high = _padded(*function(a))
    at, value = through
    low = np.maximum(low, np.where(a[0] >= at, value, image[0]))
    high = np.minimum(high, np.where(a[1] <= at, value, image[1]))
    return np.array([low, high])


def _log(a: Interval) -> Interval:
    return iv.undefined_where(a[0] <= 0, _rising(np.log, a, (1.0, 0.0)))


def _log1p(a: Interval) -> Interval:
    return iv.undefined_where(a[0] <= -1, _rising(np.log1p, a))


def _atanh(a: Interval) -> Interval:
    return iv.undefined_where(iv.magnitude(a) >= 1, _rising(np.arctanh, a))


def _acos(a: Interval) -> Interval:
    return _rising(lambda t: np.arccos(-t), iv.negate(a), (-1.0, 0.0))


def _erfinv(a: Interval) -> Interval:
    """Bisection that moves an end only when erf's own enclosure allows it."""
    found, other = np.empty_like(a), np.empty_like(a)
    found[0], found[1], other[0], other[1] = -np.inf, np.inf, 8.0, -8.0
    for _ in range(56):
        trial = 0.5 * (np.clip(found, -8, 8) + other)
        low, high = _padded(*iv.point(erf(trial)))
        is_outside = np.array([high[0] <= a[0], low[1] >= a[1]])
        found, other = np.where(is_outside, trial, found), np.where(is_outside, other, trial)
    return iv.undefined_where(iv.magnitude(a) >= 1, found)


def _may_hold(a: Interval, period: float, phase: float) -> Mask:
    """Whether (k + phase)·period may lie inside, for an integer k."""
    turns = a / period - phase
    slack = 8 * iv.EPSILON * (1 + np.abs(turns))
    return np.ceil(turns[0] - slack[0]) <= turns[1] + slack[1]


def _wave(function: Callable[[Array], Array], crest: float, a: Interval) -> Interval:
    ends = function(a)
    low, high = _padded(np.minimum(*ends), np.maximum(*ends))
    low = np.where(_may_hold(a, math.tau, crest + 0.5), -1.0, np.maximum(low, -1.0))
    high = np.where(_may_hold(a, math.tau, crest), 1.0, np.minimum(high, 1.0))
    return np.array([low, high])


def _sin(a: Interval) -> Interval:
    low, high = _wave(np.sin, 0.25, a)
    # The float math.pi is below π.
    low = np.where((a[0] >= 0) & (a[1] <= math.pi), np.maximum(low, 0.0), low)
    high = np.where((a[1] <= 0) & (a[0] >= -math.pi), np.minimum(high, 0.0), high)
    return np.array([low, high])


def _tan(a: Interval) -> Interval:
    result = _padded(*np.tan(a))
    result[0] = np.where(a[0] == 0, 0.0, result[0])
    return iv.undefined_where(_may_hold(a, math.pi, 0.5), result)


def _pow(base: Interval, exponent: Interval) -> Interval:
    is_integer = (exponent[0] == exponent[1]) & (exponent[0] == np.floor(exponent[0]))
    is_odd = is_integer & (exponent[0] % 2 == 1)
    ends = np.where(is_odd, base, iv.absolute(base))[:, None]
    # Without a pole the power is monotone in each argument, so its extremes are at corners.
    corners = np.power(ends, exponent[None])
    is_exact = (ends == 0) | (np.abs(ends) == 1) | (exponent[None] == 0)
    low, high = np.where(is_exact, corners, _padded(corners, corners))
    low, high = low.min(axis=(0, 1)), high.max(axis=(0, 1))
    low = np.where(ends[0, 0] >= 0, np.maximum(low, 0.0), low)
    is_undefined = (~is_integer & (base[0] < 0)) | (iv.holds_zero(base) & (exponent[0] < 0))
    return iv.undefined_where(is_undefined, np.array([low, high]))


def _atan2(y: Interval, x: Interval) -> Interval:
    corners = np.arctan2(y[:, None], x[None])
    meets_cut = iv.holds_zero(y) & (x[0] <= 0)
    return _padded(
        np.where(meets_cut, -math.pi, corners.min(axis=(0, 1))),
        np.where(meets_cut, math.pi, corners.max(axis=(0, 1))),
    )


def _hypot(a: Interval, b: Interval) -> Interval:
    return np.maximum(_padded(*np.hypot(iv.absolute(a), iv.absolute(b))), 0.0)


def _nearest(a: Interval) -> Interval:
    """The nearest integers, with ties going either way."""
    halves = np.full_like(a, 0.5)
    return np.array([np.ceil(iv.subtract(a, halves)[0]), np.floor(iv.add(a, halves)[1])])


def _fmod(a: Interval, b: Interval) -> Interval:
    rest = iv.subtract(a, iv.multiply(b, np.trunc(iv.divide(a, b))))
    size = iv.magnitude(b)
    return iv.intersect(rest, np.where([a[0] < 0, a[1] > 0], [-size, size], 0.0))


def _remainder(a: Interval, b: Interval) -> Interval:
    rest = iv.subtract(a, iv.multiply(b, _nearest(iv.divide(a, b))))
    size = 0.5 * iv.magnitude(b) + _UNDERFLOW
    return iv.intersect(rest, np.array([-size, size]))


def _side(a: Interval) -> Interval:
    """The sign that copysign takes. A zero may carry either."""
    return np.where([a[0] > 0, a[1] >= 0], 1.0, -1.0)


def _truth(a: Interval) -> Interval:
    return np.array([~iv.holds_zero(a), (a[0] != 0) | (a[1] != 0)], dtype=float)


def _if_else_zero(condition: Interval, value: Interval) -> Interval:
    certain, possible = _truth(condition) > 0
    either = np.array([np.minimum(value[0], 0.0), np.maximum(value[1], 0.0)])
    return np.where(certain, value, np.where(possible, either, 0.0))


RANGES: dict[str, Callable[..., Interval]] = {
    "mul": iv.multiply,
    "div": iv.divide,
    "inv": iv.reciprocal,
    "sq": iv.square,
    "sqrt": iv.sqrt,
    "pow": _pow,
    "constpow": _pow,
    "hypot": _hypot,
    "exp": partial(_rising, np.exp, through=(0.0, 1.0), image=(0.0, math.inf)),
    "expm1": partial(_rising, np.expm1, image=(-1.0, math.inf)),
    "log": _log,
    "log1p": _log1p,
    "sin": _sin,
    "cos": partial(_wave, np.cos, 0.0),
    "tan": _tan,
    "asin": partial(_rising, np.arcsin),
    "acos": _acos,
    "atan": partial(_rising, np.arctan),
    "atan2": _atan2,
    "sinh": partial(_rising, np.sinh),
    "cosh": lambda a: _rising(np.cosh, iv.absolute(a), (0.0, 1.0)),
    "tanh": partial(_rising, np.tanh, image=(-1.0, 1.0)),
    "asinh": partial(_rising, np.arcsinh),
    "acosh": partial(_rising, np.arccosh, through=(1.0, 0.0)),
    "atanh": _atanh,
    "erf": partial(_rising, erf, image=(-1.0, 1.0)),
    "erfinv": _erfinv,
    "fabs": iv.absolute,
    "fmin": np.minimum,
    "fmax": np.maximum,
    "sign": np.sign,
    "side": _side,
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "nearest": _nearest,
    "fmod": _fmod,
    "remainder": _remainder,
    "positive": lambda a: (a > 0).astype(float),
    "negative": lambda a: (a[::-1] < 0).astype(float),
    "not": lambda a: 1 - _truth(a)[::-1],
    "and": lambda a, b: np.minimum(_truth(a), _truth(b)),
    "or": lambda a, b: np.maximum(_truth(a), _truth(b)),
    "if_else_zero": _if_else_zero,
}
