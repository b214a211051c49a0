"""Run a CasADi function on Taylor models in one variable: the place within a stretch of time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import casadi as ca
import numpy as np

from sip_model.dynamics.ranges import range_of
from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.intervals import EPSILON, Interval
from sip_model.worst_case.proof.series import SERIES, power
from sip_model.worst_case.proof.taylor import FLOOR, INFLATION, Basis, Model, choose
from transcriptions.expressions.batch import Array
from transcriptions.expressions.instructions import NAMES, interpret

# A defect is what is left when terms of order 9 cancel, so the models go somewhat further.
BASIS = Basis(1, 12)
# The work of one instruction, in the proof's units: once, and for each stretch.
INSTRUCTION_WORK = 6e4, 400.0


def polynomial(coefficients: Array, slack: Array | float = 0.0) -> Model:
    """From an array with the axes (power, stretch)."""
    terms = np.zeros((1, BASIS.size, coefficients.shape[1]))
    terms[0, : len(coefficients)] = coefficients
    return Model(terms, np.zeros((1, 1, terms.shape[2])) + slack)


def number(value: Array | float) -> Model:
    """One exact value, or one for each stretch."""
    return polynomial(np.reshape(value, (1, -1)))


def within(values: Interval) -> Model:
    """Knows only a range, with the axes (end, stretch)."""
    model = BASIS.constant(values[:, None], None)
    return Model(model.terms, np.where(np.isnan(values[0]), np.nan, model.slack))


def bounds(a: Model) -> Interval:
    """With the axes (end, stretch); NaN where it may be undefined."""
    return iv.undefined_where(np.isnan(a.slack[0, 0]), BASIS.range(a)[:, 0])


def add(a: Model, b: Model) -> Model:
    terms = a.terms + b.terms
    rounding = EPSILON * np.abs(terms).sum(axis=1, keepdims=True)
    return Model(terms, (a.slack + b.slack + rounding) * INFLATION + FLOOR)


def negate(a: Model) -> Model:
    return Model(-a.terms, a.slack)


def subtract(a: Model, b: Model) -> Model:
    return add(a, negate(b))


def multiply(a: Model, b: Model) -> Model:
    if a.terms[:, 1:].any() and b.terms[:, 1:].any():
        a, b = _alike(a, b)
        return BASIS.multiply(a, b, None)
    factor, other = (b, a) if a.terms[:, 1:].any() else (a, b)
    size, value = np.abs(other.terms).sum(axis=1, keepdims=True), factor.terms[:, :1]
    slack = np.abs(value) * (other.slack + EPSILON * size) + factor.slack * (size + other.slack)
    return Model(value * other.terms, slack * INFLATION + FLOOR)


def between(first: Model, second: Model, share: Model) -> Model:
    return add(first, multiply(subtract(second, first), share))


def run(function: ca.Function, inputs: Sequence[Sequence[Model]]) -> list[Model]:
    def call(called: ca.Function, _: object) -> list[Model]:
        return [within(np.full((2, 1), np.nan))] * called.nnz_out()

    return interpret(function, inputs, number, lambda code, *a: _apply(NAMES[code], *a), call)


def _alike(*models: Model) -> list[Model]:
    """With one column for each stretch."""
    terms, slacks = (np.broadcast_arrays(*parts) for parts in zip(*models, strict=True))
    return list(map(Model, terms, slacks))


def _apply(name: str, *operands: Model) -> Model:
    """The rule's model where that is tighter than the plain range, and is defined."""
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*operands)
    operands = tuple(_alike(*operands))
    plain = within(range_of(name, *map(bounds, operands)))
    if name in SERIES:
        ruled = _compose(SERIES[name], operands[0])
    elif name in _RULES:
        ruled = _RULES[name](*operands)
    else:
        return plain
    return choose(ruled.slack[:, 0] < plain.slack[:, 0], ruled, plain)


def _compose(series: Callable[..., object], a: Model) -> Model:
    return BASIS.compose(series, a, bounds(a)[:, None])  # type: ignore[arg-type]


def _divide(a: Model, b: Model) -> Model:
    return multiply(a, _apply("inv", b))


def _power(base: Model, exponent: Model) -> Model:
    value = exponent.terms[0, 0, 0]
    if exponent.slack.any() or (exponent.terms[0, 0] != value).any() or exponent.terms[0, 1:].any():
        return _apply("exp", multiply(exponent, _apply("log", base)))
    return _compose(partial(power, value), base)


def _tanh(a: Model) -> Model:
    growth = _apply("exp", add(a, a))
    return subtract(number(1.0), _divide(number(2.0), add(growth, number(1.0))))


def _extreme(side: float, a: Model, b: Model) -> Model:
    gap = multiply(number(side), _apply("fabs", subtract(a, b)))
    return multiply(number(0.5), add(add(a, b), gap))


def _if_else_zero(condition: Model, value: Model) -> Model:
    unknown = within(np.full((2, value.terms.shape[2]), np.nan))
    return choose(~iv.holds_zero(bounds(condition))[None], value, unknown)


_ARITHMETIC: dict[str, Callable[..., Model]] = {
    "assign": lambda a: a,
    "add": add,
    "sub": subtract,
    "neg": negate,
    "mul": multiply,
    "div": _divide,
    "sq": lambda a: multiply(a, a),
    "twice": lambda a: add(a, a),
}
_RULES: dict[str, Callable[..., Model]] = {
    "pow": _power,
    "constpow": _power,
    "tan": lambda a: _divide(_apply("sin", a), _apply("cos", a)),
    "tanh": _tanh,
    "fabs": lambda a: BASIS.absolute(a, bounds(a)[:, None]),
    "fmax": partial(_extreme, 1.0),
    "fmin": partial(_extreme, -1.0),
    "if_else_zero": _if_else_zero,
}
