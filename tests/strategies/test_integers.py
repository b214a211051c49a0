"""Integer variables, against enumeration and closed forms."""

import itertools
import os
import pickle
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

import sip_model as sm

VALUES, WEIGHTS = np.array([9, 11, 13, 4, 7, 12, 6, 8]), np.array([6, 7, 9, 3, 4, 8, 5, 6])
SPREADS = np.array([1.0, 2.5, 1.5, 0.5, 2.0, 3.0, 0.5, 1.0])


def knapsack(capacity=27):
    m = sm.Model()
    take = m.variable("take", 8, lb=0, ub=1, integer=True)
    error = m.index("error", sm.Ball(np.zeros(8), 1))
    room = m.parameter("room", value=capacity)
    m.subject_to(ca.dot(WEIGHTS + SPREADS * error, take) <= room, name="weight")
    m.maximize(ca.dot(VALUES, take))
    return m


def best_load(capacity):
    loads = np.array(list(itertools.product((0, 1), repeat=8)))
    fits = loads @ WEIGHTS + np.linalg.norm(loads * SPREADS, axis=1) <= capacity
    return (loads @ VALUES)[fits].max()


def pumps():
    m = sm.Model()
    x = m.variable("x", 2, lb=[1, 0.1], ub=[10, 5], integer=[True, False])
    t = m.index("t", sm.Interval(0, 4))
    m.subject_to(x[0] * x[1] * ca.exp(-0.03 * x[0] * t) >= 6 + 3 * ca.sin(t), name="demand")
    m.minimize(x[0] * (1.5 + x[1] ** 1.6))
    return m


def cheapest_pumps():
    counts, t = np.arange(1, 11), np.linspace(0, 4, 200_001)[:, None]
    sizes = ((6 + 3 * np.sin(t)) * np.exp(0.03 * counts * t) / counts).max(axis=0)
    return (counts * (1.5 + sizes**1.6))[sizes <= 5].min()


def test_a_linear_model_gets_its_global_optimum_and_bound():
    sol = knapsack().solve()
    assert sol.success and sol.proven and sol.objective == best_load(27)
    assert set(sol.value("take")) == {0.0, 1.0}
    assert sol.objective <= sol.bound <= sol.objective + 1e-5
    assert pickle.loads(pickle.dumps(sol)).bound == sol.bound


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e6])
def test_a_small_error_is_minimized_whatever_its_unit(m, unit):
    c = m.variable("c", 3, lb=-2000, ub=2000, integer=True)
    t = m.index("t", sm.Interval(0, 0.5))
    m.minimize_worst_case(unit * ca.fabs((c[0] + c[1] * t + c[2] * t**2) / 512 - ca.exp(t)))
    sol = m.solve()
    t = np.linspace(0, 0.5, 2001)
    near = np.array(list(itertools.product(range(510, 515), range(485, 505), range(315, 345))))
    least = np.abs(near @ np.array([t**0, t, t**2]) / 512 - np.exp(t)).max(axis=1).min()
    assert sol.success and sol.objective / unit == pytest.approx(least, rel=1e-5)
    assert sol.bound / unit == pytest.approx(least, rel=1e-5)


def test_a_nonconvex_model_needs_no_extra_and_touches_nothing(monkeypatch, tmp_path, capfd):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bonmin.opt").write_text("bonmin.node_limit 0\nmax_iter 0\nprint_level 5\n")
    sol = pumps().solve()
    assert sol.success and sol.objective == pytest.approx(cheapest_pumps(), rel=1e-6)
    assert sol.value("x")[0] % 1 == 0 and len(sol.active("demand").points) == 1
    assert sol.bound is None and sol.gap == np.inf
    assert capfd.readouterr() == ("", "") and os.listdir() == ["bonmin.opt"]


def test_a_convex_model_has_a_bound_with_no_bounds_on_its_variables(m):
    x = m.variable("x", 2, integer=True)
    t = m.index("t", sm.Interval(0, 2 * np.pi))
    m.subject_to(x[0] * ca.cos(t) + x[1] * ca.sin(t) <= 4.2)
    m.minimize(ca.sumsqr(x - [5.2, 3.9]))
    sol = m.solve()
    points = np.array(list(itertools.product(range(-5, 6), repeat=2)))
    least = ((points - [5.2, 3.9]) ** 2).sum(axis=1)[np.hypot(*points.T) <= 4.2].min()
    assert sol.success and sol.objective == pytest.approx(least)
    assert least - 1e-5 <= sol.bound <= least + 1e-12


def test_a_set_that_moves_with_the_integers(m):
    x = m.variable("x", 2, lb=1, ub=20, integer=True)
    y = m.index("y", sm.Region(2, lambda y: [y <= x, -y <= x], lb=-20, ub=20))
    m.subject_to((y[0] / 13.2) ** 2 + (y[1] / 7.7) ** 2 <= 1)
    m.maximize(3 * x[0] + 4 * x[1])
    sol = m.solve()
    boxes = itertools.product(range(1, 21), repeat=2)
    best = max(3 * a + 4 * b for a, b in boxes if (a / 13.2) ** 2 + (b / 7.7) ** 2 <= 1)
    assert sol.success and sol.objective == best and sol.bound == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("power", [1, 2])
def test_no_whole_number_fits(m, power):
    x, t = m.variable("x", integer=True), m.index("t", sm.Interval(-0.2, 0.2))
    m.subject_to(ca.fabs(x - 0.5 - t) ** power <= 0.4**power)
    m.minimize(x)
    sol = m.solve()
    assert sol.status == "infeasible" and sol.bound is None and sol.value(x) % 1 == 0


def test_bounds_that_hold_no_whole_number(m):
    m.minimize(m.variable("n", lb=0.2, ub=0.8, integer=True))
    sol = m.solve()
    assert sol.status == "infeasible" and "bounds of n" in sol.message


def test_a_local_solvers_failure_is_not_called_infeasibility(m, monkeypatch):
    x = m.variable("x", lb=0, ub=6, integer=True)
    m.subject_to(ca.sin(np.pi * x) ** 2 >= 0.5)
    m.minimize(x)
    assert m.solve().status == "infeasible"
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    assert m.solve().status == "failed"


def test_an_unbounded_model(m):
    x, t = m.variable("x", 2, integer=True), m.index("t", sm.Interval(0, 1))
    m.subject_to(x[0] * t <= x[1])
    m.maximize(x[0])
    sol = m.solve()
    assert sol.status == "unbounded" and sol.bound is None


@pytest.mark.parametrize("call", ["solve", "transcribe"])
def test_a_method_without_integers_names_those_with(call):
    with pytest.raises(sm.MethodError, match="integer.*'auto', 'exchange', 'grid'\\."):
        getattr(pumps(), call)("entropy")


@pytest.mark.parametrize(("points", "status"), [(2, "iteration_limit"), (41, "optimal")])
def test_the_grid_method_keeps_its_nodes(m, points, status):
    n, t = m.variable("n", lb=0, integer=True), m.index("t", sm.Interval(0, np.pi))
    m.subject_to(n >= 6.5 * ca.sin(t))
    m.minimize(n)
    sol = m.solve(sm.Grid(points))
    assert (sol.status, sol.method, len(sol.history)) == (status, "grid", 1)
    assert sol.value(n) == (7 if sol.success else 0)


def test_a_check_fails_at_a_fraction():
    check = knapsack().check({"take": [0.5, *[0] * 7]})
    assert not check.feasible and not check.proven and "whole number" in repr(check)


def test_a_list_of_positions_is_no_mask(m):
    with pytest.raises(sm.ModelError, match="mask"):
        m.variable("x", 3, integer=[0, 1, 2])
    m.variable("x", 3, integer=[0, 1, 1])


def test_sweeps_warm_starts_and_strictness():
    m = knapsack()
    with ThreadPoolExecutor(2) as pool:
        low, high = m.sweep("room", [15, 33], executor=pool)
    assert [low.objective, high.objective] == [best_load(15), best_load(33)]
    sol = m.solve(warm_start=high, strict=True, starts=2)
    assert sol.success and sol.objective == best_load(27) and sol.violation_bound == 0


def test_a_limit_returns_the_best_point_and_bound():
    sol = knapsack().solve(max_rounds=1)
    assert sol.status == "iteration_limit" and sol.feasible
    assert sol.objective <= best_load(27) <= sol.bound < np.inf


def test_the_time_limit_holds_on_a_hard_model(m):
    """A market split (Cornuéjols and Dawande, 1999) defeats every branch and bound."""
    shares = np.random.default_rng(0).integers(0, 100, (6, 50))
    x = m.variable("x", 50, lb=0, ub=1, integer=True)
    m.minimize_worst_case(ca.fabs(ca.mtimes(ca.DM(shares), x) - shares.sum(axis=1) // 2))
    began = time.monotonic()
    sol = m.solve(time_limit=1.5)
    assert time.monotonic() - began < 2.5
    assert sol.status == "time_limit" and sol.feasible and sol.bound < sol.objective


def test_a_binary_that_is_whole_only_within_a_tolerance_switches_nothing_on(m):
    flow, is_open = m.variable("flow", lb=0), m.variable("open", lb=0, ub=1, integer=True)
    m.subject_to([flow <= 1e9 * is_open, flow >= m.index("demand", sm.Interval(0, 0.5))])
    m.minimize(1e6 * is_open + flow)
    sol = m.solve()
    assert sol.success and sol.objective == pytest.approx(1e6 + 0.5, abs=1e-6)


def test_switches_in_an_ode_leave_a_master_that_highs_can_solve():
    m = sm.Model()
    is_on = m.variable("on", 8, lb=0, ub=1, integer=True)
    t, demand = m.index("t", sm.Interval(0, 8 * 3600)), m.index("d", sm.Finite([0.009, 0.011]))
    running = sum(is_on[k] * ca.logic_and(t >= 3600 * k, t < 3600 * (k + 1)) for k in range(8))
    level = m.state("level", lb=1, ub=4)
    m.ode(level, (0.025 * running - demand) / 50, over=t, initial=2)
    m.minimize(ca.dot([5, 4, 6, 9, 12, 11, 8, 7], is_on))
    sol = m.solve(certify=False)
    assert sol.success and sol.objective == 21


def test_a_model_that_takes_no_gap_is_not_advised_to_ask_for_one():
    m = sm.Model()
    n, t = m.variable("n", lb=0, ub=3, integer=True), m.index("t", sm.Interval(0, 1))
    z = m.state("z", ub=1.6)
    m.ode(z, n, over=t, initial=0)
    m.subject_to(m.at(z, t, 1) >= 1.4)
    sol = m.solve()
    assert not sol.success and "approximated" in sol.message and "gap=" not in sol.message
