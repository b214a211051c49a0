"""Conditions that hold both a variable and an index."""

import casadi as ca
import numpy as np
import pytest

import sip_model as sm

UNIT = sm.Interval(0, 1)


def farthest(constraint, index_set=UNIT, method="auto", **declaration):
    m = sm.Model()
    x = m.variable("x", **declaration)
    m.maximize(x)
    m.subject_to(constraint(x, m.index("t", index_set)), name="limit")
    sol = m.solve(method)
    assert sol.success and sol.proven, sol.message
    return sol


def square_up_to(x, t):
    return ca.if_else(t <= x, t**2, 0) <= 0.25


@pytest.mark.parametrize("method", ["auto", "exchange", "entropy", "kkt"])
def test_a_condition_is_a_set_that_depends_on_x(method):
    sol = farthest(square_up_to, method=method)
    assert sol.objective == pytest.approx(0.5, abs=1e-6)
    assert sol.worst_case("limit").point == pytest.approx([0.5], abs=1e-6)


@pytest.mark.parametrize("init", [-1, 2])
def test_from_a_start_outside_the_set(init):
    assert farthest(square_up_to, init=init).objective == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("constraint", "index_set", "best"),
    [
        (lambda x, t: (t <= x) * t**2 + 0.2 * (t > x) <= 0.25, UNIT, 0.5),
        (lambda x, t: ca.sign(x - t) * t**2 <= 0.25, UNIT, 0.5),
        (lambda x, t: ca.if_else(2 * t - x > 0, 0, t) <= 0.25, UNIT, 0.5),
        (lambda x, t: ca.if_else(t**2 <= x, t, 0) <= 0.5, UNIT, 0.25),
        (square_up_to, sm.Interval(0, np.inf), 0.5),
        (square_up_to, sm.Union(sm.Interval(0, 0.2), sm.Interval(0.4, 1)), 0.5),
        (square_up_to, sm.Ellipsoid([0.5], [[-0.5]]), 0.5),
        (square_up_to, sm.Interval(0, 0.4), 3),
        (lambda x, t: ca.if_else(t[1] <= x, t[0] + t[1], 0) <= 1.5, sm.Box([0, 0], 1), 0.5),
        (lambda x, t: ca.if_else(ca.sumsqr(t) <= x, t[0] + t[1], 0) <= 1, sm.Box([-1, -1], 1), 0.5),
    ],
)
def test_other_spellings_and_sets(constraint, index_set, best):
    sol = farthest(constraint, index_set, init=0.1, ub=3)
    assert sol.objective == pytest.approx(best, abs=1e-6)


def test_the_best_step_for_a_ramp(m):
    x, t = m.variable("x", 3, init=[0, 1, 0.3]), m.index("t", UNIT)
    m.minimize_worst_case(ca.fabs(ca.if_else(t < x[2], x[0], x[1]) - t))
    sol = m.solve()
    assert sol.success and sol.proven
    assert sol.value(x) == pytest.approx([0.25, 0.75, 0.5], abs=1e-6)
    assert sol.objective == pytest.approx(0.25)


def test_a_staircase_with_free_edges(m):
    levels, edges = m.variable("levels", 4), m.variable("edges", 3, init=[0.1, 0.5, 0.6])
    t, stairs = m.index("t", UNIT), levels[3]
    for k in (2, 1, 0):
        stairs = ca.if_else(t < edges[k], levels[k], stairs)
    m.minimize_worst_case(ca.fabs(stairs - t**2))
    assert m.solve().value(edges) == pytest.approx(np.sqrt([0.25, 0.5, 0.75]), abs=1e-6)


def test_the_widest_window(m):
    ends, t = m.variable("ends", 2, init=[1.4, 1.7]), m.index("t", sm.Interval(0, 3))
    m.maximize(ends[1] - ends[0])
    m.subject_to(ca.if_else(ca.logic_and(ends[0] <= t, t <= ends[1]), ca.sin(t), 1) >= 0.5)
    assert m.solve().value(ends) == pytest.approx([np.pi / 6, 5 * np.pi / 6])


def test_a_fixed_condition_on_a_set_that_moves(m):
    end = m.variable("end", init=0.7)
    t = m.index("t", sm.Interval(0, end))
    m.maximize(end)
    m.subject_to(ca.if_else(t <= 0.5, 2 * t, t) <= 1.5)
    assert m.solve().objective == pytest.approx(1.5)


def test_a_side_with_no_points_does_not_count(m):
    x, t = m.variable("x"), m.index("t", UNIT)
    m.subject_to(ca.if_else(t <= x, 0, 1) <= 0.5)
    assert m.check({"x": 1}).proven
    assert m.check({"x": 1 - 1e-12}).max_violation == 0.5


def test_a_value_on_the_boundary_alone_counts(m):
    x, t = m.variable("x"), m.index("t", UNIT)
    m.subject_to(3 - 2 * (t < x) - 3 * (t > x) <= 2)
    assert m.check({"x": np.pi / 4}).max_violation == 1


@pytest.mark.parametrize(
    ("condition", "x"),
    [(lambda x, t: ca.sqrt(t) <= x, 2), (lambda x, t: t**2 <= ca.sqrt(x), -1)],
)
def test_an_undefined_condition_lets_no_point_escape(m, condition, x):
    holds = condition(m.variable("x"), m.index("t", sm.Interval(-1, 1)))
    m.subject_to(ca.if_else(holds, 0, 1) <= 0.5)
    assert not m.check({"x": x}).feasible


def test_a_change_of_formula_with_no_jump_fits_every_method(m):
    c, t = m.variable("c", 2), m.index("t", UNIT)
    error = t**2 - c[0] - c[1] * t
    m.minimize_worst_case(
        ca.if_else(ca.fabs(error) < 0.1, error**2 / 2, 0.1 * (ca.fabs(error) - 0.05))
    )
    assert m.solve("exchange").objective == pytest.approx(0.1 * (1 / 8 - 0.05), abs=1e-6)


@pytest.mark.parametrize("method", ["exchange", "entropy"])
def test_a_method_for_fixed_sets_still_takes_a_curved_condition(m, method):
    x, y = m.variable("x"), m.index("y", sm.Box([0, 0], [1, 1]))
    m.minimize(x)
    m.subject_to(ca.if_else(ca.sumsqr(y) <= x / 10, 0, y[0] + y[1]) <= x)
    sol = m.solve(method)
    assert sol.success and sol.objective == pytest.approx(2, abs=2e-6)


def test_a_condition_that_only_a_bound_meets(m):
    x, t = m.variable("x", lb=0, ub=1), m.index("t", sm.Interval(0, 1))
    m.maximize(x)
    m.subject_to(ca.if_else(t <= x, 0, 1) <= 0.5)
    sol = m.solve()
    assert sol.feasible and sol.objective == 1 and sol.status != "infeasible"
