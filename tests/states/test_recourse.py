"""Decision rules and free recourse, against closed forms."""

import casadi as ca
import numpy as np
import pytest

import sip_model as sm


@pytest.mark.parametrize(("order", "error"), [(0, 1), (1, 0.25), (2, 0.25)])
def test_each_order_is_the_best_approximation_of_its_degree(order, error):
    m = sm.Model()
    q = m.index("q", sm.Interval(990, 1010))
    u = m.recourse("u", order=order)
    m.minimize_worst_case(ca.fabs(u - ((q - 1000) / 10) ** 3))
    sol = m.solve()
    assert sol.success and sol.objective == pytest.approx(error, abs=2e-6)


def test_a_rule_is_read_in_the_users_units_and_can_be_checked():
    m = sm.Model()
    a, b = m.index("a", sm.Interval(10, 30)), m.index("b", sm.Box([-2, 3], [2, 7]))
    u = m.recourse("u", 2, order=2)
    y = ca.vertcat(a, b)
    target = ca.vertcat(3 + 0.5 * a - 0.2 * a * b[1], b[0] ** 2 - b[1])
    m.minimize_worst_case(ca.fabs(u - target))
    sol = m.solve(certify=False)
    rule = sol.rule(u)
    assert rule.constant == pytest.approx([3, 0], abs=1e-4)
    assert rule.linear == pytest.approx(np.array([[0.5, 0, 0], [0, 0, -1]]), abs=1e-5)
    assert rule.quadratic[0, 0, 2] == rule.quadratic[0, 2, 0] == pytest.approx(-0.1, abs=1e-6)
    points = np.array([[12, 1, 4], [25, 0, 6]])
    expected = np.array([ca.Function("f", [y], [target])(point).full()[:, 0] for point in points])
    assert rule(points) == pytest.approx(expected, abs=1e-5)
    assert sol.value(u, at={"a": points[:, 0], "b": points[:, 1:]}) == pytest.approx(rule(points))
    assert m.check({"u": rule}, certify=False).objective == pytest.approx(sol.objective, abs=1e-9)
    assert m.solve(warm_start={"u": rule}, certify=False).success


def test_a_rule_sees_only_what_it_observes():
    m = sm.Model()
    seen, partly = m.index("seen", sm.Interval(0, 4)), m.index("partly", sm.Box([-1, -1], 1))
    u, v = m.recourse("u", observes=[seen]), m.recourse("v", observes=[partly[0]])
    m.minimize_worst_case(ca.fabs(u + v - seen - partly[0] - partly[1]))
    m.subject_to(v == partly[0])
    sol = m.solve()
    assert sol.objective == pytest.approx(1)
    assert sol.rule(v).linear == pytest.approx([1])
    assert sol.value(u, at={"seen": [0, 3]}) == pytest.approx([0, 3], abs=1e-5)


def test_bounds_hold_at_every_index_value():
    m = sm.Model()
    q = m.index("q", sm.Interval(0, 2))
    u = m.recourse("u", lb=0, ub=1)
    m.maximize(u - 0.1 * q, at={"q": 0.5})
    m.subject_to(u <= q)
    sol = m.solve()
    assert sol.objective == pytest.approx(0.2)
    assert sol.active("u.ub").points[:, 0] == pytest.approx([2])


def flexibility(shape):
    m = sm.Model()
    delta = m.variable("delta", lb=0, ub=3, init=0.3)
    theta = m.index("theta", shape(delta))
    m.maximize(delta)
    return m, theta


def test_the_critical_point_need_not_be_a_vertex():
    m, theta = flexibility(lambda delta: sm.Box([-delta, -delta], [delta, delta]))
    u = m.recourse("u", order=None)
    limit = m.subject_to(u >= theta[0] - (theta[1] - 0.2) ** 2)
    m.subject_to(u**2 <= 1)
    sol = m.solve()
    assert sol.success and sol.proven and sol.objective == pytest.approx(1)
    assert sol.active(limit).points == pytest.approx(np.array([[1, 0.2]]), abs=1e-4)
    assert not m.check({"delta": 1.01}).feasible


def test_free_recourse_acts_through_implicit_states():
    m, theta = flexibility(lambda delta: sm.Ball([0, 0], delta))
    u, z = m.recourse("u", lb=-1, ub=1, order=None), m.state("z", lb=-1, ub=1)
    m.subject_to(z + z**3 == 3 * theta[0] + 4 * theta[1] - u)
    sol = m.solve()
    assert sol.success and sol.proven and sol.objective == pytest.approx(0.6)
    assert sol.value(ca.vertcat(u, z), at={"theta": [0.36, 0.48]}) == pytest.approx([1, 1])


def test_an_equality_can_be_met_by_free_recourse():
    m = sm.Model()
    capacity, demand = m.variable("capacity", 2, lb=0), m.index("demand", sm.Interval(50, 150))
    made = m.recourse("made", 2, lb=0, order=None)
    m.subject_to([made[0] + made[1] == demand, made <= capacity])
    m.minimize(3 * capacity[0] + capacity[1] + made[0] + 4 * made[1], at={"demand": 100})
    sol = m.solve()
    assert sol.success and sol.value(capacity) == pytest.approx([100, 50], rel=1e-5)
    assert sol.value(made, at={"demand": 130}) == pytest.approx([100, 30], rel=1e-5)


def test_the_flexibility_test_needs_no_variable():
    m = sm.Model()
    theta, u = m.index("theta", sm.Interval(1, 2)), m.recourse("u", order=None)
    m.minimize_worst_case(ca.vertcat(theta - u, u - 2 * theta + 1.5))
    sol = m.solve()
    assert sol.success and sol.objective == pytest.approx(0.25)
    assert sol.worst_case("objective").point == pytest.approx([1])


def test_slips_are_explained():
    m = sm.Model()
    x, a, b = m.variable("x"), m.index("a", sm.Interval(0, 1)), m.index("b", sm.Box([0, 0], 1))
    for options, words in [({"order": 3}, "0, 1, 2 or None"), ({"observes": [x]}, "only indices")]:
        with pytest.raises(sm.ModelError, match=words):
            m.recourse("u", **options)
    u = m.recourse("u", order=None, observes=[a])
    with pytest.raises(sm.ModelError, match="only variables and parameters"):
        m.index("c", sm.Interval(0, u))
    m.subject_to(u >= a + b[0] - x)
    with pytest.raises(sm.ModelError, match="doesn't observe 'b'"):
        m.solve()


@pytest.mark.parametrize("unit", [1e-9, 1e3, 1e8])
def test_the_best_free_recourse_is_found_in_any_units(unit):
    m = sm.Model()
    capacity, demand = m.variable("capacity"), m.index("demand", sm.Interval(2 * unit, 9 * unit))
    made, bought = (m.recourse(name, lb=0, order=None) for name in ("made", "bought"))
    m.subject_to([made <= capacity, made + bought - 0.02 * bought**2 / unit >= demand])
    m.minimize_worst_case((made + 4 * bought) / unit)
    verdict, demands = m.check({"capacity": 6.8 * unit}, certify=False), np.linspace(2, 9, 201)
    expected = (1 - np.sqrt(1 - 0.08 * np.maximum(demands - 6.8, 0))) / 0.04
    assert np.allclose(verdict.value(bought, at={"demand": demands * unit}) / unit, expected)
    assert np.isclose(verdict.objective, 6.8 + 4 * expected[-1])


def test_free_recourse_in_watts_is_shown_optimal():
    m = sm.Model()
    turbines, panels = m.variable("turbines", lb=0), m.variable("panels", lb=0, ub=10)
    demand, gas = m.index("demand", sm.Interval(2e6, 9.3e6)), m.recourse("gas", lb=0, order=None)
    m.subject_to([gas <= 2.5e6 * turbines, gas + 3e5 * panels >= demand])
    m.minimize_worst_case(4e5 * turbines + 1e5 * panels + 0.2 * gas)
    sol = m.solve()
    assert sol.success and np.isclose(sol.objective, 3.268e6)


@pytest.mark.parametrize("is_constrained", [False, True])
def test_free_recourse_that_gains_without_end_is_unbounded(is_constrained):
    m = sm.Model()
    x, q = m.variable("x", lb=0), m.index("q", sm.Interval(1, 2))
    u = m.recourse("u", order=None)
    if is_constrained:
        m.subject_to(u >= q * x)
    m.minimize_worst_case(x - q * u)
    sol = m.solve(certify=False)
    assert sol.status == "unbounded" and sol.objective == -np.inf
