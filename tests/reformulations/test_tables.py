"""Tables and splines are searched at their breakpoints and proven, whatever their data hold."""

import pickle

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.interpolate import make_interp_spline
from scipy.optimize import linprog

import sip_model as sm

UNIT, KINDS = sm.Interval(0, 1), ["linear", "bspline"]
COARSE = np.linspace(0, 1, 11)


@pytest.mark.parametrize("certify", [False, "auto"])
@pytest.mark.parametrize("kind", KINDS)
def test_one_spike_in_dense_data(highest, kind, certify):
    grid = np.linspace(0, 1, 20_001)
    samples = 0.1 * np.sin(7 * grid)
    samples[12360] = 1
    solution = highest(UNIT, ca.interpolant("table", kind, [grid], samples), certify=certify)
    assert solution.objective == approx(1, abs=2e-6) and solution.proven == bool(certify)


@pytest.mark.parametrize("certify", [False, "auto"])
def test_a_spike_in_a_map_of_other_units(highest, certify):
    speeds, loads = np.linspace(800, 6000, 400), np.geomspace(1, 300, 300)
    samples = np.outer(np.sin(speeds / 900), np.cos(loads / 50))
    samples[123, 217] = 3
    table = ca.interpolant("map", "linear", [speeds, loads], samples.ravel(order="F"))

    def height(y):
        return table(ca.vertcat(60 * y[0], ca.exp(y[1])))

    solution = highest(sm.Box([15, 0], [100, 5.7]), height, certify=certify)
    assert solution.objective == approx(3, abs=2e-6) and solution.proven == bool(certify)


def test_a_spline_peaks_between_its_samples(highest):
    samples = np.random.default_rng(0).normal(size=11)
    top = make_interp_spline(COARSE, samples)(np.linspace(0, 1, 100_001)).max()
    solution = highest(UNIT, ca.interpolant("table", "bspline", [COARSE], samples))
    assert solution.proven and solution.objective == approx(top, abs=2e-6)
    assert top > samples.max() + 1e-3


@pytest.mark.parametrize(("kind", "top"), [("linear", -0.5), ("bspline", 0)])
def test_beyond_the_grid_a_line_goes_on_and_a_spline_is_zero(highest, kind, top):
    solution = highest(sm.Interval(0, 1.5), ca.interpolant("table", kind, [COARSE], COARSE - 2))
    assert solution.proven and solution.objective == approx(top, abs=2e-6)


@pytest.mark.parametrize(("kind", "error"), [("linear", 0.00125), ("bspline", 0)])
def test_the_entries_are_variables(m, kind, error):
    table = ca.interpolant("table", kind, [COARSE], 1)
    c, t = m.variable("c", 11), m.index("t", UNIT)
    m.minimize_worst_case(ca.fabs(table(t, c) - t**2))
    solution = pickle.loads(pickle.dumps(m)).solve()
    assert solution.status == "optimal" and solution.proven
    assert solution.objective == approx(error, abs=2e-6)
    fitted = m.solve().value(table(t, c), at={"t": COARSE})
    assert fitted == approx(COARSE**2 - error, abs=1e-5)


def test_a_spline_fit_agrees_with_a_linear_program(m):
    table = ca.interpolant("table", "bspline", [COARSE], 1)
    c, t = m.variable("c", 11), m.index("t", UNIT)
    m.minimize_worst_case(ca.fabs(table(t, c) - ca.sin(9 * t)))
    solution = m.solve()

    grid = np.linspace(0, 1, 2001)
    basis, ones = make_interp_spline(COARSE, np.eye(11))(grid), np.ones((2001, 1))
    rows, target = np.block([[basis, -ones], [-basis, -ones]]), np.sin(9 * grid)
    best = linprog(np.eye(12)[11], rows, np.concatenate([target, -target]), bounds=(None, None))
    assert solution.proven and solution.objective == approx(best.fun, abs=2e-6)


def test_a_table_of_variables_in_two_dimensions(m):
    table = ca.interpolant("table", "linear", [np.linspace(0, 1, 3), np.linspace(0, 1, 5)], 1)
    c, y = m.variable("c", 15), m.index("y", sm.Box([0, 0], [1, 1]))
    m.minimize_worst_case(ca.fabs(table(y, c) - ca.sumsqr(y)))
    solution = m.solve()
    assert solution.proven and solution.objective == approx((0.5**2 + 0.25**2) / 8, abs=2e-6)


def test_the_root_of_a_table_that_reaches_zero(m):
    power = ca.interpolant("power", "linear", [[0, 0.3, 1]], [0, 4, 0])
    x, gain, t = m.variable("x", init=1), m.parameter("gain", value=3), m.index("t", UNIT)
    m.maximize(x)
    m.subject_to(gain * ca.sqrt(power(t)) * x**2 <= 24)
    solutions = m.sweep(gain, [3, 12])
    assert all(solution.status == "optimal" and solution.proven for solution in solutions)
    assert [solution.objective for solution in solutions] == approx([2, 1])


def test_an_optimum_on_a_break(m):
    table = ca.interpolant("table", "linear", [COARSE], np.sin(5 * COARSE))
    x, level, t = m.variable("x", lb=0.1, ub=0.9), m.variable("level"), m.index("t", UNIT)
    m.maximize(level)
    m.subject_to(level <= table(x) * (1 + (t - 0.4) ** 2))
    solution = m.solve()
    assert solution.proven and solution.objective == approx(np.sin(1.5), abs=2e-6)


def test_a_table_of_variables_in_an_integral(m):
    table = ca.interpolant("table", "linear", [[0, 0.5, 1]], 1)
    c, t = m.variable("c", 3), m.index("t", UNIT)
    m.minimize(ca.sumsqr(c))
    m.subject_to(m.integral(table(t, c), t) >= 1)
    assert m.solve().objective == approx(1 / (0.25**2 + 0.5**2 + 0.25**2), rel=1e-5)


def test_the_grid_is_a_variable(m):
    knot, t = m.variable("knot", lb=0.1, ub=0.9, init=0.3), m.index("t", UNIT)
    grid = ca.vertcat(0, knot, 1)
    m.minimize_worst_case(ca.interpolant("table", "linear", [3], 1)(t, grid, grid**2) - t**2)
    assert m.solve().objective == approx(0.5**2 / 4, abs=2e-6)


@pytest.mark.parametrize(("kind", "count"), [("linear", 3001), ("bspline", 31)])
def test_the_entries_are_parameters(m, kind, count):
    table = ca.interpolant("table", kind, [np.linspace(0, 1, count)], 1)
    x, data = m.variable("x"), m.parameter("data", count)
    m.minimize(x)
    m.subject_to(table(m.index("t", UNIT), data) <= x)
    spikes = [height * (np.arange(count) == count // 2) for height in (2.0, 5.0)]
    solutions = m.sweep(data, spikes)
    assert all(solution.proven for solution in solutions)
    assert [solution.objective for solution in solutions] == approx([2, 5], abs=2e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_an_export_has_the_values_of_the_table(m, kind):
    rng, axes = np.random.default_rng(0), [np.linspace(0, 1, 5), np.geomspace(1, 9, 6)]
    table = ca.interpolant("table", kind, axes, rng.normal(size=60))
    x = m.variable("x", 2, init=[0.37, 4.2])
    m.subject_to(table(x) <= 0)
    rows = m.transcribe("grid").to_pyomo().rows.values()
    assert [pyo.value(row.body) for row in rows] == approx(table([0.37, 4.2]).nonzeros())


def test_too_many_variables_in_a_table_are_refused(m):
    table = ca.interpolant("huge", "linear", [np.linspace(0, 1, 10_001)], 1)
    m.subject_to(table(m.index("t", UNIT), m.variable("c", 10_001)) <= 1)
    with pytest.raises(sm.ModelError, match="'huge' has 10,001 entries"):
        m.solve()
