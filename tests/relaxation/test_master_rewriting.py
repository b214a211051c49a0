"""What a bound rests on before any solver runs: spans, convexity, and the rewriting for SCIP."""

import math
import operator

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sip_model.relaxation.convexity import nonconvex_variables
from sip_model.relaxation.elementary import UnsupportedError, elementary
from sip_model.relaxation.spans import extended
from sip_model.solvers.masters.master import Master
from sip_model.solvers.masters.scip import solve_globally

X = ca.SX.sym("x", 2)
LOWER, UPPER = np.array([-1.5, 0.25]), np.array([2.0, 3.0])
UNARY = [ca.exp, ca.log, ca.sqrt, ca.fabs, ca.sin, ca.cosh, ca.atan, operator.neg]
UNARY += [lambda a, k=k: a**k for k in (-2, -1, -0.5, 0.3, 1.5, 2, 3, 4)]
BINARY = [operator.add, operator.sub, operator.mul, operator.truediv, ca.fmax, ca.fmin, ca.hypot]
expressions = st.recursive(
    st.sampled_from([X[0], X[1], X[0] - X[1], ca.SX(-2), ca.SX(0.5)]),
    lambda inner: (
        st.builds(lambda f, a: f(a), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, a, b: f(a, b), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=4,
)


def minimizing(expression):
    function = ca.Function("master", [X], [ca.densify(expression)])
    return Master(function, UPPER, LOWER, UPPER, np.zeros(0), np.zeros(0), np.zeros(2, bool))


def values(expression, points):
    return ca.Function("f", [X], [expression])(points.T).full().ravel()


def terms(node):
    return [node, *(term for k in range(node.n_dep()) for term in terms(ca.SX(node.dep(k))))]


@settings(derandomize=True, max_examples=200, deadline=None)
@given(expressions)
def test_spans_hold_and_what_is_called_convex_is(expression):
    first, second = np.random.default_rng(0).uniform(LOWER, UPPER, (2, 200, 2))
    # An fmax may hide a NaN from its value, but not from the sum of all terms.
    checked = expression + 1e-300 * ca.sin(sum(terms(expression)))
    a, b, middle = (values(checked, points) for points in (first, second, (first + second) / 2))
    with np.errstate(all="ignore"):
        low, high = extended(expression, X, LOWER, UPPER)[1]
        slack = 1e-9 * (1 + np.abs(a) + np.abs(b))
        assert not ((a < low - slack) | (a > high + slack)).any()
        if not nonconvex_variables(minimizing(expression)):
            assert not (middle > (a + b) / 2 + slack).any()


@pytest.mark.parametrize(
    ("expression", "culprits"),
    [
        (ca.norm_2(X - 1) + ca.log(ca.exp(X[0]) + ca.exp(X[1])) + 1 / X[1], []),
        (X[0] ** 2 + X[0] * X[1] + X[1] ** 2, []),
        (X[0] ** 2 + 3 * X[0] * X[1] + X[1] ** 2, [0, 1]),
        (ca.exp(X[0]) + ca.sqrt(X[1]), [1]),
    ],
)
def test_only_the_nonconvex_variables_are_named(expression, culprits):
    assert nonconvex_variables(minimizing(expression)) == culprits


@pytest.mark.parametrize(
    "term",
    [
        ca.tanh(40 * X[0]) + ca.tan(X[0] / 2),
        1 / (1 + ca.exp(90 * X[0])) + ca.log(1 + ca.exp(50 * X[0])) / 50,
        ca.atan(3 * X[0]) - ca.asin(X[0] / 2) + ca.acos(X[1] / 3) + ca.asinh(X[0]),
        ca.if_else(X[0] > 0.3, ca.log(X[0]), 2 + X[0] * ca.sign(X[0])),
        ca.floor(2 * X[0]) / 3 - ca.fmin(X[0], 0.1) + X[1] ** X[0],
    ],
    ids=["tangents", "steep", "inverses", "branches", "steps"],
)
def test_scip_bounds_what_it_has_no_operation_for(term):
    expression = term + ca.sumsqr(X - [0.2, 1.0])
    grid = np.stack(np.meshgrid(*np.linspace(LOWER, UPPER, 701).T), axis=-1).reshape(-1, 2)
    least = np.nanmin(values(expression, grid))
    with np.errstate(all="ignore"):
        verdict = solve_globally(elementary(minimizing(expression), False), 1e-3, False, math.inf)
    assert least - 0.03 <= verdict.bound <= least + 1e-6


def test_a_term_that_scip_would_take_for_infinity_is_refused():
    with pytest.raises(UnsupportedError, match="narrow the bounds"):
        elementary(minimizing(X[1] / (ca.exp(60 * X[0]) + X[1])), False)
