"""Removable singularities take their limit, against arithmetic in 400 bits."""

import math

import casadi as ca
import flint
import numpy as np
import pyomo.environ as pyo
import pytest
from flint import arb
from pytest import approx
from scipy.optimize import linprog

import sip_model as sm

PI, SPAN = math.pi, sm.Interval(-1, 1)


class Precise:
    pi = property(lambda _: arb.pi())

    def __getattr__(self, name):
        return abs if name == "fabs" else getattr(arb, name)


# f stands for casadi or for its precise twin. Each has the place of its singularity.
LIMITS = {
    "sinc": (lambda f, t: f.sin(f.pi * t) / (f.pi * t), 0),
    "second order": (lambda f, t: (1 - f.cos(t)) / t**2, 0),
    "third order": (lambda f, t: (t - f.sin(t)) / t**3, 0),
    "in the denominator": (lambda f, t: t**3 / (f.exp(t) - 1), 0),
    "apart": (lambda f, t: (3 / t) * f.exp(t) * f.tan(t), 0),
    "nested": (lambda f, t: (f.sin(t) / t - 1) / t**2, 0),
    "poles that cancel": (lambda f, t: 1 / t - 1 / f.sinh(t), 0),
    "Bessel": (lambda f, t: (3 / t**3 - 1 / t) * f.sin(t) - 3 * f.cos(t) / t**2, 0),
    "shifted": (lambda f, t: f.log(t) / (t - 1), 1),
    "rational": (lambda f, t: (t - 1) / (t**2 - 4 * t + 3), 1),
    "root": (lambda f, t: (f.sqrt(1 + t) - 1) / t, 0),
    "power": (lambda f, t: (1 - t**2.5) / (1 - t), 1),
    "exponent": (lambda f, t: (2**t - 1) / t, 0),
    "magnitudes": (lambda f, t: f.fabs(f.atan(t)) / f.fabs(f.tanh(t)), 0),
    "arcsine": (lambda f, t: (f.asin(t) - f.erf(t) * f.sqrt(f.pi) / 2) / f.asinh(t), 0),
    "array factor": (lambda f, t: f.sin(8 * f.pi * t) / f.sin(f.pi * t), 3),
    "raised cosine": (lambda f, t: f.cos(f.pi * t / 4) / (1 - (t / 2) ** 2), -2),
    "Hann at its centre": (lambda f, t: f.sin(f.pi * t) / (f.pi * t) / (1 - t**2), 0),
    "Hann at its side": (lambda f, t: f.sin(f.pi * t) / (f.pi * t) / (1 - t**2), -1),
    "closed loop": (lambda f, t: (2 + 1 / t) / (3 + 1 / t), 0),
}


@pytest.mark.parametrize("name", LIMITS)
def test_values_are_accurate_at_and_around_the_singularity(m, name):
    formula, place = LIMITS[name]
    m.variable("x")
    t = m.index("t", SPAN)
    steps = np.concatenate([np.geomspace(1e-12, 0.1, 23), np.linspace(0.11, 0.9, 30)])
    points = place + np.concatenate([[0], steps, -steps])
    with flint.ctx.workprec(400):
        exact = [float(formula(Precise(), arb(point) + arb(2) ** -90)) for point in points]
    values = m.check({"x": 0}).value(formula(ca, t), at={"t": points})
    assert values == approx(exact, rel=1e-11, abs=1e-12)


@pytest.mark.parametrize(
    ("height", "index_set", "top"),
    [
        (lambda t: ca.sin(t) / t, SPAN, 1),
        (lambda t: (1 - ca.cos(t)) / t**2, SPAN, 0.5),
        (lambda t: ca.sin(t / 1e-9) / t * 1e-9, sm.Interval(-1e-8, 3e-8), 1),
        (lambda t: -t * ca.log(t), sm.Interval(0, 1), 1 / math.e),
        (lambda t: (ca.sin(5 * t) / ca.sin(t)) ** 2, sm.Interval(1, 4), 25),
        (lambda t: t / (ca.exp(t) - 1), sm.Interval(0, np.inf), 1),
        (lambda y: ca.sin(ca.norm_2(y)) / ca.norm_2(y), sm.Ball([0, 0], 3), 1),
        (lambda y: (y[0] - y[1]) / ca.log(y[0] / y[1]), sm.Box([10, 10], [40, 40]), 40),
    ],
)
def test_the_limit_is_solved_and_proven(highest, height, index_set, top):
    solution = highest(index_set, height)
    assert solution.proven and solution.objective == approx(top, abs=2e-6)


def test_rounding_noise_is_not_the_worst_case(m):
    c, t = m.variable("c"), m.index("t", sm.Interval(1e-9, 1))
    m.maximize(c)
    m.subject_to((1 - ca.cos(t)) / t**2 >= c)
    solution = m.solve()
    assert solution.proven and solution.objective == approx(1 - math.cos(1), abs=2e-6)


@pytest.mark.parametrize(
    "height",
    [
        lambda t: ca.sin(t) / t**2,
        lambda t: (ca.sin(t) + 1e-20) / t,
        lambda t: ca.sin(t) / ca.fabs(t),
        lambda t: ca.sin(2.5 * (t + PI)) / ca.sin(t + PI),
        lambda t: ca.sin(t) / (t * (t - 0.4321)),
        lambda t: ca.sin(t) * ca.sqrt(t + 0.5) / t,
        lambda t: t * ca.log(t),
    ],
)
def test_what_has_no_limit_stays_a_failure(m, height):
    x = m.variable("x")
    m.subject_to(height(m.index("t", SPAN)) <= x)
    assert not m.check({"x": 1e9})


def test_a_variable_inside_the_sine(m):
    x, t = m.variable("x", init=0.5), m.index("t", SPAN)
    m.maximize(x)
    m.subject_to(ca.sin(x * t) / t <= 2)
    solution = m.solve()
    assert solution.status == "optimal" and solution.proven and solution.objective == approx(2)


def test_a_sum_of_sincs_agrees_with_a_linear_program(m):
    c, t, shifts = m.variable("c", 5), m.index("t", sm.Interval(-2, 2)), np.arange(-2, 3)
    sincs = ca.sin(PI * (t - shifts)) / (PI * (t - shifts))
    m.minimize_worst_case(ca.fabs(ca.dot(c, sincs) - ca.exp(-(t**2))))
    solution = m.solve()

    grid = np.linspace(-2, 2, 2001)[:, None]
    basis, target, ones = np.sinc(grid - shifts), np.exp(-(grid**2)), np.ones_like(grid)
    rows = np.block([[basis, -ones], [-basis, -ones]])
    best = linprog(np.eye(6)[5], rows, np.vstack([target, -target]), bounds=(None, None))
    assert solution.proven and solution.objective == approx(best.fun, abs=2e-6)


def test_an_export_holds_the_limit(m):
    x, t = m.variable("x", init=0.5), m.index("t", sm.Finite([0.0, 1.0]))
    m.subject_to(ca.sin(x * t) / t <= 0)
    rows = m.transcribe("grid").to_pyomo().rows.values()
    assert sorted(pyo.value(row.body) for row in rows) == approx([math.sin(0.5), 0.5])


@pytest.mark.parametrize("least, status", [(-1.0, "feasible"), (0.45, "failed")])
def test_rounding_noise_is_no_optimum_no_bound_and_no_infeasibility(m, least, status):
    # The zero holds only at this value of the parameter, so it isn't cancelled.
    one, t = m.parameter("one", value=1), m.index("t", sm.Interval(1e-9, 1))
    c = m.variable("c", lb=least)
    m.maximize(c)
    m.subject_to((one - ca.cos(t)) / t**2 >= c)
    sol = m.solve(certify=False)
    assert sol.status == status and "rounding noise" in sol.message and sol.bound is None


def test_noise_far_out_on_a_half_line_is_no_optimum(m):
    x, t = m.variable("x"), m.index("t", sm.Interval(1, np.inf))
    m.minimize(x)
    m.subject_to(x >= (1 + 1 / t) ** t)
    sol = m.solve(certify=False)
    assert sol.status == "feasible" and sol.objective >= math.e


def test_noise_is_not_taken_for_endless_growth(m):
    x, t = m.variable("x"), m.index("t", sm.Interval(0, np.inf))
    m.subject_to(x >= t - t**2 / (1 + t))
    m.minimize(x)
    sol = m.solve()
    assert sol.feasible and sol.objective == approx(1, abs=1e-4)
