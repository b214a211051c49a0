"""A success and a proof are about the true solution, whatever a mesh sees of it."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sip_model as sm
from sip_model.dynamics import refinement

SPIKE = ca.interpolant("spike", "linear", [[0, 0.3712, 0.3713, 0.3714, 1]], [0, 0, 1e4, 0, 0])
PULSES = {
    "bell": lambda t: ca.exp(-(((t - 0.618) / 1e-6) ** 2)) / (1e-6 * np.pi**0.5),
    "box": lambda t: ca.if_else(ca.logic_and(t > 0.6181, t < 0.61811), 1e5, 0),
    "triangle": lambda t: 1e5 * ca.fmax(0, 1 - ca.fabs(t - 0.3337) / 1e-5),
    "table": SPIKE,
}


def scalar(rhs, end=1.0, initial=None, **bounds):
    m = sm.Model()
    t, a, z = m.index("t", sm.Interval(0, end)), m.variable("a", **bounds), m.state("z")
    m.ode(z, rhs(t, z, a), over=t, initial=a if initial is None else initial)
    m.maximize(a)
    return m, t, z


@pytest.mark.parametrize("name", PULSES)
def test_a_brief_pulse_of_area_one_is_not_stepped_over(name):
    m, _, z = scalar(lambda t, z, a: a * PULSES[name](t), initial=0, lb=0, ub=10)
    m.subject_to(z <= 1)
    sol = m.solve(certify=False)
    assert sol.success and sol.objective == pytest.approx(1, abs=2e-6)


def test_a_brief_dip_in_the_limit():
    m, t, z = scalar(lambda t, z, a: a, initial=0, lb=0, ub=10)
    m.subject_to(z <= 2 - 1.5 * ca.exp(-(((t - 0.618) / 1e-6) ** 2)))
    assert m.solve(certify=False).objective == pytest.approx(0.5 / 0.618, abs=1e-5)


@pytest.mark.parametrize("is_constrained", [True, False])
def test_a_solution_that_blows_up_is_not_feasible(is_constrained):
    m, _, z = scalar(lambda t, z, a: z**2, end=2)
    if is_constrained:
        m.subject_to(z >= -100)
    check = m.check({"a": 1})
    assert not check.feasible and "no trajectory beyond t = 1:" in repr(check)
    assert check.value(z, at={"t": [0.5, 1.5]}) == pytest.approx([2, np.nan], nan_ok=True)


def test_a_start_that_blows_up_is_left():
    m, _, z = scalar(lambda t, z, a: z**2, end=2, lb=0, ub=2, init=1)
    m.subject_to(z <= 10)
    sol = m.solve()
    assert sol.success and sol.objective == pytest.approx(1 / 2.1, abs=1e-6)


@pytest.fixture
def blind_estimate(monkeypatch):
    monkeypatch.setattr(refinement, "_adapt", lambda *_: None)


def test_the_independent_integration_catches_what_the_estimate_misses(blind_estimate):
    m, t, z = scalar(lambda t, z, a: 150 * ca.cos(150 * t))
    m.subject_to(m.at(z, t, 1) <= 100)
    check = m.check({"a": 0}, certify=False)
    assert not check.feasible and "independent integration" in repr(check)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(-30, 2), st.floats(0.1, 0.9), st.floats(0.5, 6), st.sampled_from([0, 1]))
def test_the_proven_bound_is_above_the_true_peak_and_close_to_it(rate, start, speed, kind):
    if kind:
        m, t, z = scalar(lambda t, z, a: rate * z * (1 - z))
        peak = max(start, 1 / (1 + (1 / start - 1) * np.exp(-rate)))
    else:
        m, t, z = scalar(lambda t, z, a: speed * ca.cos(speed * t) * z)
        peak = start * np.exp(np.sin(min(speed, np.pi / 2)))
    m.subject_to(z <= peak - 5e-7)
    check = m.check({"a": start}, certify=True)
    assert check.proven and 5e-7 - 1e-14 <= check.violation_bound <= 1e-6


def test_no_proof_where_errors_grow_beyond_all_bounds():
    m, t, z = scalar(lambda t, z, a: 60 * (z - 1))
    m.subject_to(z <= 1.5)
    assert not m.check({"a": 1}).proven


def test_an_integrator_that_gives_up_prints_nothing(capfd):
    m = sm.Model()
    t, rate = m.index("t", sm.Interval(0, 2)), m.variable("rate")
    root, z = m.state("root", init=1), m.state("z")
    m.ode(z, rate, over=t, initial=0)
    m.subject_to(root == ca.sqrt(1 - z))
    m.check({"rate": 0.5 - 1e-13})
    assert capfd.readouterr() == ("", "")
