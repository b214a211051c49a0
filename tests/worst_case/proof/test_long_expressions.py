"""Proofs for polynomials of high degree, long splines and many constraints."""

import casadi as ca
import numpy as np
import pytest
from numpy.polynomial import chebyshev, legendre
from scipy.interpolate import BSpline

import sip_model as sm
from sip_model.worst_case.proof import prove


def chebyshev_sum(coefficients, s):
    basis = [1, s]
    while len(basis) < len(coefficients):
        basis.append(2 * s * basis[-1] - basis[-2])
    return ca.dot(coefficients, ca.vcat(basis))


def legendre_sum(coefficients, s):
    basis = [1, s]
    for k in range(1, len(coefficients) - 1):
        basis.append(((2 * k + 1) * s * basis[-1] - k * basis[-2]) / (k + 1))
    return ca.dot(coefficients, ca.vcat(basis))


def assert_sharp(height, interval, top):
    """The prover alone, with no hints, accepts a bound just above the top and refutes one below."""
    m = sm.Model()
    x, t = m.variable("x"), m.index("t", sm.Interval(*interval))
    m.subject_to(height(t) <= x)
    above, below = (prove(m._problem(), np.array([top + by]), 1e-6) for by in (1e-5, -1e-5))
    assert above.proven
    assert above.bound >= -1.001e-5
    assert not below.proven
    assert (
        interval[0]
        <= below.counterexamples[0].min()
        <= below.counterexamples[0].max()
        <= interval[1]
    )


@pytest.mark.parametrize(
    ("written", "evaluate"), [(chebyshev_sum, chebyshev.chebval), (legendre_sum, legendre.legval)]
)
@pytest.mark.parametrize("interval", [(-1, 1), (0, 0.3), (1000, 1007)])
def test_a_recurrence_of_high_degree(written, evaluate, interval):
    coefficients = np.random.default_rng(1).standard_normal(90) / 30
    low, high = interval
    s = np.cos(np.linspace(0, np.pi, 100_001))
    top = (evaluate(s, coefficients) + np.sqrt((s + 1) / 2)).max()

    def height(t):
        share = (t - low) / (high - low)
        return written(coefficients, 2 * share - 1) + ca.sqrt(share)

    assert_sharp(height, interval, top)


def test_a_high_power_that_cosines_would_blur():
    assert_sharp(lambda t: 1 / (1 + (t - 1) ** 30), (0, 10), 1)


def test_a_spline_with_many_pieces():
    coefficients, spans = np.sin(np.arange(200.0) ** 2), 197
    points = np.linspace(0, 1, 1_000_001)
    top = BSpline(np.arange(-3, 201) / spans, coefficients, 3)(points).max()

    def height(t):
        distance = ca.fabs(spans * t - np.arange(-1, 199))
        basis = ca.fmax(2 - distance, 0) ** 3 - 4 * ca.fmax(1 - distance, 0) ** 3
        return ca.dot(coefficients, basis) / 6

    assert_sharp(height, (0, 1), top)


def test_the_budget_grows_with_the_constraints():
    m = sm.Model()
    x, t = m.variable("x"), m.index("t", sm.Interval(0, 7))
    m.subject_to(ca.sin(t + np.arange(500) / 100) <= x)
    assert m.check({"x": 1}).proven
