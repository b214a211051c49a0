"""Expressions keep their values on the way from Pyomo to a Model."""

import math

import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import sip_model as sm
from sip_model.pyomo import mark_index, to_model

OPERATIONS = {
    "sum": lambda a, b: pyo.quicksum([a, 2 * b, -0.5]),
    "difference": lambda a, b: -a - b,
    "product": lambda a, b: a * b,
    "quotient": lambda a, b: a / (2 + pyo.cos(b)),
    "powers": lambda a, b: a**3 + (2 + pyo.sin(a)) ** pyo.cos(b) + 2 ** pyo.sin(b),
    "logarithms": lambda a, b: pyo.log(1 + a**2) - pyo.log10(1 + b**2),
    "exp": lambda a, b: pyo.exp(pyo.tanh(a)) * pyo.sqrt(1 + b**2),
    "arcs": lambda a, b: pyo.asin(pyo.sin(a) / 2) + pyo.acos(pyo.cos(b) / 2) * pyo.atan(a),
    "hyperbolic": lambda a, b: pyo.sinh(pyo.sin(a)) + pyo.cosh(pyo.tan(pyo.cos(b))),
    "areas": lambda a, b: pyo.asinh(a) + pyo.acosh(2 + b**2) * pyo.atanh(pyo.sin(a) / 2),
    "abs": lambda a, b: abs(a),
    "rounding": lambda a, b: pyo.floor(a + 0.0123) - pyo.ceil(b + 0.0123),
    "if": lambda a, b: pyo.Expr_if(a <= 0.25, b, -a),
    "strict": lambda a, b: pyo.Expr_if(a < 0.25, b, -a),
    "equal": lambda a, b: pyo.Expr_if(a == 0.25, b, -a),
    "between": lambda a, b: pyo.Expr_if(pyo.inequality(-0.5, a, 0.25), b, -a),
}
steps = st.tuples(st.sampled_from(sorted(OPERATIONS)), st.integers(0, 9), st.integers(0, 9))
numbers = st.lists(st.integers(-6, 6).map(lambda k: k / 4), min_size=4, max_size=4)


def value_in(model, point):
    """The violation at `point`, which tests shift to be the value of an expression."""
    return to_model(model).check(point, certify=False).max_violation


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.lists(steps, min_size=1, max_size=6), numbers)
def test_random_expressions_keep_their_values(program, values):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=values[0])
    m.fixed = pyo.Var(initialize=values[1])
    m.fixed.fix()
    m.data = pyo.Param(initialize=values[2], mutable=True)
    m.t = pyo.Param(initialize=99, mutable=True)
    mark_index(m.t, sm.Finite([values[3]]))
    m.named = pyo.Expression(pyo.Any)
    results = [m.fixed, m.data, m.t, m.x]
    for k, (name, i, j) in enumerate(program):
        result = OPERATIONS[name](results[-1 - i % len(results)], results[j % len(results)])
        m.named[k] = result
        results.append(m.named[k] if j % 2 else result)
    m.t = values[3]
    expected = pyo.value(results[-1])
    assume(abs(expected) < 1e3)
    m.t = 99
    m.slack = pyo.Var()
    m.c = pyo.Constraint(expr=results[-1] + m.x <= m.slack)
    found = value_in(m, {"x": values[0], "slack": values[0] - 1e3})
    assert found == pytest.approx(expected + 1e3, abs=1e-9)


def test_deep_and_shared_expressions_are_translated_once():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.step = pyo.Expression(pyo.Any)
    e, expected = m.x, 0.3
    for k in range(1500):
        m.step[k] = pyo.sin(e) * pyo.cos(e) + m.x
        e, expected = m.step[k], math.sin(expected) * math.cos(expected) + 0.3
    m.c = pyo.Constraint(expr=e <= 0)
    assert value_in(m, {"x": 0.3}) == pytest.approx(expected)
