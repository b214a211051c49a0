"""Models in the units that engineers use, however large or small their numbers are."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import sip_model as sm


@pytest.mark.parametrize("start", [(None, None), (4700, 3.3e-8), (5e4, 5e-7)])
def test_tolerances_in_ohms_and_farads(m, start):
    resistance = m.variable("R", lb=1e3, ub=1e5, init=start[0])
    capacitance = m.variable("C", lb=1e-9, ub=1e-6, init=start[1])
    tolerance = m.variable("tolerance", lb=0, ub=0.5)
    nominal = ca.vertcat(resistance, capacitance)
    parts = m.index("parts", sm.Box(nominal * (1 - tolerance), nominal * (1 + tolerance)))
    cutoff = 1 / (2 * np.pi * parts[0] * parts[1])
    m.maximize(tolerance)
    m.subject_to([cutoff >= 900, cutoff <= 1100])
    sol = m.solve()
    assert sol.success, sol.message
    ratio = np.sqrt(1100 / 900)
    assert sol.objective == approx((ratio - 1) / (ratio + 1), rel=1e-5)


@pytest.mark.parametrize(
    "method", ["auto", "exchange", "filter_trust_region", "projected_gradient"]
)
@pytest.mark.parametrize("scale", [1e-12, 1e-8, 1e-4])
def test_a_tiny_curved_objective(m, method, scale):
    x, angle = m.variable("x", 2), m.index("angle", sm.Interval(0, 1.4))
    m.minimize(scale * ca.sum1(ca.exp(-x)))
    m.subject_to(x[0] * ca.cos(angle) + x[1] * ca.sin(angle) <= 1)
    sol = m.solve(method)
    assert sol.success, sol.message
    assert sol.objective / scale == approx(2 * np.exp(-np.sqrt(0.5)), rel=1e-5)
