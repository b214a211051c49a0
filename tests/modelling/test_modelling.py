"""What can be written in a model, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import sip_model as sm

UNIT = sm.Interval(0, 1)


def test_the_design_example(tangent):
    sol = tangent.solve()
    assert sol.success and sol.status == "optimal"
    assert sol.objective == approx(0.75 * np.tan(1 / 3) + 0.25 * np.tan(1), abs=1e-7)
    # The multipliers are the weights of the Gauss–Radau rule.
    assert sol.active("above").points == approx(np.array([[1 / 3], [1]]), abs=1e-3)
    assert sol.active("above").multipliers == approx([0.75, 0.25], abs=1e-3)


def test_a_model_with_no_index_is_an_nlp(m):
    x = m.variable("x", 2)
    m.minimize(ca.sumsqr(x - 2))
    m.subject_to(ca.sumsqr(x) <= 2)
    assert m.solve().value(x) == approx([1, 1])


def test_a_model_with_no_objective_finds_a_feasible_point(m):
    x, t = m.variable("x"), m.index("t", UNIT)
    m.subject_to(ca.fabs(x - 3 - t) <= 0.6)
    sol = m.solve()
    assert sol.success and 3.4 - 1e-6 <= sol.value(x) <= 3.6 + 1e-6


def test_matrix_variables_keep_their_layout(m):
    target = np.arange(6.0).reshape(2, 3)
    x = m.variable("X", (2, 3), ub=[[9, 9, 1], [9, 2, 9]])
    m.minimize(ca.sumsqr(x - target))
    floor = m.subject_to(x >= m.index("t", UNIT) / 2)
    sol = m.solve()
    assert sol.value(x) == approx(np.array([[0.5, 1, 1], [3, 2, 5]]))
    assert sol.value("X") == approx(sol.value(m["X"]))
    assert sol.active(floor).entries.tolist() == [0]


def test_several_indices_range_over_the_product(m):
    x = m.variable("x")
    a, b = m.index("a", sm.Finite([1, 2, -3])), m.index("b", sm.Ball([0, 0], 1))
    c = m.index("c", sm.Union(sm.Interval(0, 1), sm.Finite([1.5])))
    m.minimize(x)
    g = m.subject_to(a * (3 * b[0] + 4 * b[1]) + c <= x)
    sol = m.solve()
    assert sol.objective == approx(16.5)
    assert sol.worst_case(g).point == approx([-3, -0.6, -0.8, 1.5], abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "exchange", "entropy", "kkt"])
def test_an_equality_for_all_values(m, method):
    x, t = m.variable("x", 4), m.index("t", UNIT)
    m.minimize(ca.sumsqr(x))
    m.subject_to(x[0] + x[1] * t + (x[2] + x[3]) * t**2 == (1 + 2 * t) ** 2)
    sol = m.solve(method)
    assert sol.success and sol.value(x) == approx([1, 4, 2, 2], abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "exchange"])
@pytest.mark.parametrize("degree", [1, 4, 9])
def test_minimax_approximation_of_a_power_is_chebyshevs(m, method, degree):
    c, t = m.variable("c", degree + 1), m.index("t", sm.Interval(-1, 1))
    error = t ** (degree + 1) - sum(c[k] * t**k for k in range(degree + 1))
    goal = m.minimize_worst_case(ca.fabs(error))
    sol = m.solve(method)
    assert sol.objective == approx(2.0**-degree, abs=1e-7)
    assert sol.worst_case(goal).value == sol.objective
    extrema = -np.cos(np.linspace(0, np.pi, degree + 2))
    assert sol.active(goal).points[:, 0] == approx(extrema, abs=1e-3)
    assert sol.active(goal).multipliers.sum() == approx(1, abs=1e-5)


def test_maximize_the_worst_case_of_a_minimum(m):
    x, t = m.variable("x"), m.index("t", UNIT)
    m.maximize_worst_case(ca.fmin(x - t, 4 - x - 2 * t))
    sol = m.solve()
    assert (sol.value(x), sol.objective) == approx((1.5, 0.5))
    assert m.check({"x": 0}).objective == approx(-1)


@pytest.mark.parametrize(
    ("constraint", "largest"),
    [
        (lambda x, t: ca.fabs(x - t) <= 2, 2),
        (lambda x, t: ca.fmax(x + t, 3 * x - t) <= 2, 2 / 3),
        (lambda x, t: ca.fmin(3 - x - t, 5 - 2 * x) >= 1, 1),
        (lambda x, t: 1 - 3 * ca.fabs(x * t) / 2 >= -2, 2),
        (lambda x, t: ca.exp(t) * ca.fabs(x) <= 1, 1 / np.e),
        (lambda x, t: ca.norm_inf(ca.vertcat(x, 2 * x * t)) <= 1, 0.5),
        (lambda x, t: ca.norm_1(ca.vertcat(x, x - t)) <= 3, 1.5),
        (lambda x, t: ca.fmin(x, 2 * x) + t <= 3, 2),
        (lambda x, t: (t - 0.25) * ca.fabs(x) <= 3, 4),
    ],
)
def test_kinks_are_reported_as_written(m, constraint, largest):
    x, t = m.variable("x", init=0.1), m.index("t", UNIT)
    m.maximize(x)
    handle = m.subject_to(constraint(x, t))
    sol = m.solve("exchange")
    assert sol.objective == approx(largest, abs=1e-6)
    assert sol.worst_case(handle).value == approx(0, abs=1e-6)


def test_a_list_of_comparisons_gives_a_list_of_handles(m):
    x, t = m.variable("x", 2), m.index("t", UNIT)
    m.minimize(x[0] + x[1])
    handles = m.subject_to([x[0] >= t, x[1] == 2, x[0] ** 2 >= 0], name="all")
    sol = m.solve()
    assert [handle.name for handle in handles] == ["all[0]", "all[1]", "all[2]"]
    assert sol.objective == approx(3) and sol.dual(handles[1]) == approx(-1)


@pytest.mark.parametrize(
    "write",
    [
        lambda x, p: x[0] + x[1] >= 5,
        lambda x, p: x[0] + x[1] <= 1,
        lambda x, p: x[0] == 2 * x[1] + 1,
        lambda x, p: x[0] + x[1] == 1,
        lambda x, p: p == x[0],
        lambda x, p: x <= -1,
    ],
)
@pytest.mark.parametrize("method", ["auto", "exchange"])
def test_duals_are_signed_as_optis(m, write, method):
    opti = ca.Opti()
    z, q = opti.variable(2), opti.parameter()
    opti.set_value(q, 1)
    opti.minimize(ca.sumsqr(z - [0, 3]))
    opti.subject_to(theirs := write(z, q))
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    result = opti.solve()
    # CasADi 3.7 drops the sign of an equality's dual, which lam_g keeps.
    expected = result.value(opti.lam_g if theirs.is_op(ca.OP_EQ) else opti.dual(theirs))

    x, p = m.variable("x", 2), m.parameter("p", value=1)
    m.minimize(ca.sumsqr(x - [0, 3]))
    ours = m.subject_to(write(x, p))
    assert m.solve(method).dual(ours) == approx(expected, abs=1e-6)


def test_parameters_in_constraints_and_in_sets(m):
    x, p = m.variable("x"), m.parameter("p", 2, value=[1, 2])
    m.minimize(x)
    m.subject_to(p[0] * m.index("t", sm.Interval(0, p[1])) ** 2 <= x)
    first = m.solve()
    m.set_value(p, [3, 4])
    assert m.solve(warm_start=first).objective == approx(48)
    assert first.objective == approx(4) and first.value(p) == approx([1, 2])


def test_values_at_index_points(m):
    x, t, y = m.variable("x", 2, lb=1, ub=1), m.index("t", UNIT), m.index("y", sm.Box([0, 0], 1))
    sol = m.solve()
    assert isinstance(sol.value(x[0] * t, at={"t": 0.5}), float)
    assert sol.value(x[0] * t, at={"t": [0.1, 0.2, 0.3]}) == approx([0.1, 0.2, 0.3])
    assert sol.value(x * t, at={"t": [1, 2, 3]}).shape == (3, 2)
    assert sol.value(ca.dot(x, y) * t, at={"y": [[1, 2], [3, 4]], "t": 2}) == approx([6, 14])
    assert sol.value(y @ (x * [1, 2]).T, at={"y": [[1, 3]]})[0] == approx(
        np.array([[1, 2], [3, 6]])
    )
    with pytest.raises(sm.ModelError, match="holds the index 't'"):
        sol.value(t)


def test_check_judges_any_point(tangent):
    good, bad = tangent.check({"x": [2, 0, 0]}), tangent.check({"x": [0, 1, 0]})
    assert good.feasible and good.max_violation == 0
    assert not bad.feasible and not bad.proven and bad.max_violation == approx(np.tan(1) - 1)
    assert bad.worst_case("above").point == approx([1])


def test_check_counts_bounds_and_finite_constraints(m):
    x = m.variable("x", 2, ub=1)
    m.subject_to(x[0] == x[1])
    assert m.check({"x": 3}).max_violation == 2
    assert m.check({"x": [0, 0.5]}).max_violation == 0.5
