"""`gap`, `Solution.bound` and `Solution.gap`."""

import sys

import casadi as ca
import numpy as np
import pytest
from matplotlib import pyplot

import sip_model as sm
from sip_model.relaxation.solving import MasterSolver


def narrow_well():
    """The broad bowl's floor is 0, and the well at (7.3, −6.1) reaches about −1.1."""
    m = sm.Model()
    x, t = m.variable("x", 2, lb=-10, ub=10), m.index("t", sm.Interval(0, np.pi))
    m.subject_to(x[0] * ca.cos(t) + x[1] * ca.sin(t) <= 9)
    m.minimize(ca.sumsqr(x) / 100 - 2 * ca.exp(-1e4 * ca.sumsqr(x - [7.3, -6.1])))
    return m


WELL_FLOOR = (7.3**2 + 6.1**2) / 100 - 2


def test_a_narrow_well_that_many_starts_miss():
    m = narrow_well()
    local = m.solve(starts=32)
    assert local.objective == pytest.approx(0, abs=1e-6) and local.bound is None
    sol = m.solve(gap=1e-4)
    assert sol.success and sol.proven and sol.gap <= 1e-4
    assert sol.objective == pytest.approx(WELL_FLOOR, abs=1e-5) and sol.bound <= WELL_FLOOR + 1e-6


def steep_step(m):
    """The exponential reaches 1e104 within the bounds, which is infinite to SCIP."""
    x, y = m.variable("x", lb=0, ub=6, init=3), m.index("y", sm.Interval(2, 6))
    m.subject_to(y**2 / (1 + ca.exp(-40 * (x - y))) + x - y <= 2)
    m.minimize(10 - x)
    return 8.0


def rectangle_in_triangle(m):
    low, high = m.variable("low", 2, lb=-1, ub=4), m.variable("high", 2, lb=-1, ub=4)
    y = m.index("y", sm.Region(2, lambda y: [low <= y, y <= high], lb=-2, ub=5))
    m.subject_to([low <= high, y >= 0, y[0] / 3 + y[1] / 2 <= 1])
    m.maximize((high[0] - low[0]) * (high[1] - low[1]))
    return 1.5


@pytest.mark.parametrize("write", [steep_step, rectangle_in_triangle])
def test_a_gap_closes_around_the_known_optimum(m, write):
    optimum, sol = write(m), m.solve(gap=1e-4)
    assert sol.success and sol.gap <= 1e-4
    assert min(sol.objective, sol.bound) - 1e-6 <= optimum <= max(sol.objective, sol.bound) + 1e-6


def test_a_set_that_can_be_empty_cuts_nothing_off(m):
    """Imposing the nodes of the interval whether or not it is empty would end at x = 0.5."""
    x = m.variable("x", lb=-1, ub=2, init=0.6)
    m.subject_to(ca.sqrt(x) + m.index("t", sm.Interval(0, x)) ** 2 >= np.sqrt(0.5))
    m.minimize((x + 0.4) ** 2)
    sol = m.solve(gap=1e-4)
    assert sol.success and sol.value(x) == pytest.approx(-0.4, abs=1e-2) and sol.bound <= 1e-9


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e3])
@pytest.mark.parametrize("sense", [1, -1])
def test_a_linear_model_has_a_bound_unasked(m, unit, sense):
    """The best approximation of tⁿ on [0, b] by lower powers has the error 2·(b/4)ⁿ."""
    c, t = m.variable("c", 6), m.index("t", sm.Interval(0, 20))
    error = unit * ca.fabs(t**6 - ca.dot(c, t ** np.arange(6)))
    m.minimize_worst_case(error) if sense > 0 else m.maximize_worst_case(-error)
    sol, optimum = m.solve(), 2 * 5.0**6 * unit
    assert (1 - 1e-5) * optimum <= sense * sol.bound <= (1 + 1e-9) * optimum
    assert sol.gap == abs(sol.objective - sol.bound) / max(1, abs(sol.objective))


def test_the_bound_of_an_unfinished_solve_is_still_one(tangent):
    sol = tangent.solve(sm.Grid(3))
    assert not sol.success and sol.bound <= 0.649042 + 1e-6


def test_a_convex_model_needs_neither_bounds_nor_the_extra(m, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    x, t = m.variable("x", 2), m.index("t", sm.Interval(0, 1))
    m.subject_to(x[0] * t + x[1] * (1 - t) >= 1)
    m.minimize(x[0] * x[1] + ca.sumsqr(x))
    sol = m.solve(gap=1e-5)
    assert sol.success and 3 - 3e-5 <= sol.bound <= 3 + 1e-9


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[global\]"'):
        narrow_well().solve(gap=1e-4)


def test_a_nonconvex_variable_needs_bounds_or_linear_limits(m):
    level, phase = m.variable("level"), m.variable("phase", lb=0)
    m.subject_to(ca.sin(phase) + phase / 10 <= level)
    m.minimize(level)
    with pytest.raises(sm.ModelError, match="'phase'.*finite ub"):
        m.solve(gap=1e-4)
    m.subject_to(2 * phase <= 20)
    best = 2 * np.pi - np.arccos(-0.1)
    assert m.solve(gap=1e-4).objective == pytest.approx(np.sin(best) + best / 10, abs=1e-6)


def test_a_bound_that_a_feasible_point_contradicts_is_dropped(monkeypatch):
    honest = MasterSolver.solve

    def boastful(*arguments):
        verdict = honest(*arguments)
        return type(verdict)(verdict.exit, verdict.point, verdict.bound + 0.5)

    monkeypatch.setattr(MasterSolver, "solve", boastful)
    sol = narrow_well().solve(gap=1e-4)
    assert sol.status == "feasible" and sol.bound is None and "contradicted" in sol.message


def test_the_log_and_the_plot_show_both_sides(m, capsys):
    steep_step(m)
    sol = m.solve(gap=1e-4, verbose=True)
    assert {"best", "bound", "gap"} <= set(capsys.readouterr().out.splitlines()[0].split())
    bounds, bests = np.array([(record.bound, record.best) for record in sol.history]).T
    assert (np.diff(bounds) >= -1e-9).all() and (bounds <= bests).all() and bounds[-1] == sol.bound
    labels = [line.get_label() for ax in sol.plot_convergence().axes for line in ax.lines]
    pyplot.close("all")
    assert {"best feasible point", "bound"} <= set(labels)


@pytest.mark.parametrize("gap", [-1, "small", np.nan, True])
def test_a_gap_is_a_number(tangent, gap):
    with pytest.raises(sm.ModelError, match="gap"):
        tangent.solve(gap=gap)


def test_a_method_that_cannot_close_a_gap_says_so(tangent):
    with pytest.raises(sm.MethodError, match="'auto', 'exchange'"):
        tangent.solve("entropy", gap=1e-4)


@pytest.mark.parametrize("order", [1, None])
def test_states_and_recourse_have_a_bound_too(m, order):
    area, k = m.variable("area", lb=0, ub=10), m.index("k", sm.Interval(0.8, 1.2))
    flow, heat = m.recourse("flow", lb=0, ub=5, order=order), m.state("heat", lb=0.5, ub=9, init=1)
    m.subject_to(heat * (1 + flow) == k * area * ca.exp(-heat))
    m.minimize_worst_case(area + flow)
    sol, optimum = m.solve(gap=1e-4, certify=False), 0.5 * np.exp(0.5) / 0.8
    assert sol.success and optimum - 1e-4 <= sol.bound <= optimum + 1e-7


def test_a_trajectory_takes_integers_but_has_no_bound(m):
    n, t, z = (
        m.variable("n", lb=0, ub=9, integer=True),
        m.index("t", sm.Interval(0, 2)),
        m.state("z"),
    )
    m.ode(z, n - z, over=t, initial=0)
    m.subject_to(m.at(z, t, 2) >= 3)
    m.minimize(n)
    sol = m.solve()
    assert sol.success and sol.objective == np.ceil(3 / (1 - np.exp(-2))) and sol.bound is None
    with pytest.raises(sm.ModelError, match="only approximated"):
        m.solve(gap=1e-3)


@pytest.mark.parametrize("tilt", [0.0, 1e-10, 0.3])
def test_one_active_point_bounds_two_free_variables(m, tilt):
    x, t = m.variable("x", 2), m.index("t", sm.Interval(0, 2 * np.pi))
    m.subject_to(x[0] * ca.cos(t) + x[1] * ca.sin(t) <= 1)
    m.maximize(tilt * x[0] + x[1])
    assert -1e-12 <= m.solve().bound - np.hypot(tilt, 1) <= 1e-6
