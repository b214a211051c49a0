"""State equations, against closed forms and SciPy's root finders."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq, fsolve

import sip_model as sm


def start(lower=1, upper=2, **variable):
    m = sm.Model()
    return m, m.variable("x", **variable), m.index("q", sm.Interval(lower, upper))


def test_a_state_follows_the_index():
    m, x, q = start()
    y = m.state("y")
    m.subject_to([y == q * x, y <= 6])
    m.maximize(x)
    sol = m.solve()
    assert sol.success and sol.proven
    assert sol.objective == pytest.approx(3)
    assert sol.value(y, at={"q": [1, 1.5]}) == pytest.approx([3, 4.5])
    assert "m.state" not in sol.message


@pytest.mark.parametrize("equality", [lambda x, y, q: y == q * x, lambda x, y, q: y - x - q == 0])
def test_an_equality_that_pins_variables_points_to_states(equality):
    m, x, q = start()
    y = m.variable("y")
    m.subject_to([equality(x, y, q), y <= 6])
    m.maximize(x)
    message = m.solve().message
    assert "pins 'x', 'y'" in message and "m.state" in message


def test_matching_coefficients_gets_no_advice():
    m, x, q = start(shape=2)
    m.subject_to(x[0] + x[1] * q == 2 + 3 * q)
    assert "m.state" not in m.solve().message


@pytest.mark.parametrize(("init", "sign"), [(1, 1), (-1, -1), (-1e-3, -1)])
def test_init_picks_the_branch(init, sign):
    m, x, q = start(lb=0.1, init=1)
    z = m.state("z", lb=-2, ub=3, init=init)
    m.subject_to(z**2 == q * x)
    m.maximize(x)
    sol = m.solve()
    assert sol.success and sol.proven
    assert sol.objective == pytest.approx(4.5 if sign > 0 else 2)
    assert sol.value(z, at={"q": 1}) == pytest.approx(sign * np.sqrt(sol.objective))


def test_the_branch_ends_at_a_fold_although_another_goes_on():
    m, x, q = start(lb=0, ub=5, init=0.2)
    z = m.state("z", init=-2)
    m.subject_to(z**3 - 3 * z == q * x)
    m.maximize(x)
    sol = m.solve()
    assert sol.success and sol.objective == pytest.approx(1, abs=1e-7)
    assert sol.value(z, at={"q": 2}) == pytest.approx(-1, abs=1e-3)
    assert not m.check({"x": 1.2}).feasible and not m.check({"x": 4}).feasible


@pytest.mark.parametrize("depth", [1e-2, 1e-8])
def test_a_narrow_gap_is_a_violation(depth):
    m, x, q = start(-1, 1, init=1)
    z = m.state("z", init=1)
    m.subject_to(z**2 == (q - 0.3137) ** 2 + x)
    verdict = m.check({"x": -depth})
    assert not verdict.feasible
    assert "no state" in str(verdict) and "0.3137" in str(verdict)
    assert m.check({"x": 1e-3}).proven


def test_a_start_with_no_state_is_left():
    m, x, q = start(-1, 1, lb=0.5, ub=5, init=1)
    z = m.state("z", init=0)
    m.subject_to(x * z == ca.exp(z - 3 * (q - 0.35) ** 2))
    m.minimize(x)
    sol = m.solve()
    assert sol.success and sol.objective == pytest.approx(np.e, abs=1e-7)


def test_a_pole_is_not_hidden_by_a_formula():
    m, x, q = start(-1, 1, lb=1, ub=2)
    m.subject_to(m.state("z") * (q - 0.3137) == x)
    assert not m.check({"x": 1}).feasible


def test_a_flow_can_reverse():
    m, x, q = start(-1, 2, lb=0.1, init=1)
    flow = m.state("flow", ub=2, init=1)
    m.subject_to(flow * ca.fabs(flow) == q * x)
    m.maximize(x)
    sol = m.solve()
    assert sol.success and sol.objective == pytest.approx(2)
    assert sol.value(flow, at={"q": [-1, 0]}) == pytest.approx([-np.sqrt(2), 0], abs=1e-6)


def test_a_finite_set_needs_no_state_between_its_points():
    m = sm.Model()
    x, q = m.variable("x", lb=0, ub=3), m.index("q", sm.Finite([-2, 2, 3]))
    z = m.state("z", ub=3, init=1)
    m.subject_to(z**2 == q**2 - 3 + x)
    m.maximize(x - (x - 1) ** 2)
    sol = m.solve()
    assert sol.proven and sol.value(x) == pytest.approx(1.5)


def reactor_equations(z, volume, k, feed):
    rate = k * ca.exp(5000 * (1 / 350 - 1 / z[1])) * z[0]
    return [feed - z[0] - volume * rate, 340 - z[1] + 0.01 * volume * rate, z[2] - volume * rate]


@pytest.mark.parametrize("extra", ["none", "balance", "product"])
def test_order_and_redundant_rows_change_nothing(extra):
    m = sm.Model()
    volume = m.variable("volume", lb=1, init=50)
    k, feed = m.index("k", sm.Interval(0.02, 0.03)), m.index("feed", sm.Interval(900, 1100))
    z = m.state("z", 3, init=[500, 345, 500])
    rows = reactor_equations(z, volume, k, feed)[::-1]
    more = {"none": [], "balance": [z[0] + z[2] - feed], "product": [rows[0] * z[1] / 350]}
    m.subject_to([row == 0 for row in more[extra] + rows])
    m.subject_to(z[0] <= 300)
    m.minimize(volume)
    sol = m.solve()

    def excess(v):
        return fsolve(lambda z: np.ravel(reactor_equations(z, v, 0.02, 1100)), [500, 345, 500])[0]

    assert sol.success and sol.proven
    assert sol.objective == pytest.approx(brentq(lambda v: excess(v) - 300, 10, 500), rel=1e-6)


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        (lambda z, q: [z[0] == q], ["Too few", "'z[1]'", "no equation"]),
        (lambda z, q: [z[0] * z[1] == q], ["Too few", "'z[0]', 'z[1]'", "'e[0]'"]),
        (lambda z, q: [z[0] * z[1] == q, 2 * z[0] * z[1] == 2 * q], ["Too few", "'e[1]'"]),
        (lambda z, q: [z[0] + z[1] == q, z[0] + z[1] == 0], ["Too few", "dependent"]),
        (lambda z, q: [z[1] == q, z[0] ** 3 == q, z[0] == 5], ["Too many", "'z[0]'", "'e[2]'"]),
    ],
)
def test_the_wrong_number_of_equations_is_explained(equations, words):
    m, _, q = start()
    m.subject_to(equations(m.state("z", 2), q), name="e")
    with pytest.raises(sm.ModelError) as error:
        m.solve()
    assert all(word in str(error.value) for word in words)


def test_a_state_without_an_index_has_duals_and_a_plain_objective():
    m = sm.Model()
    x, z = m.variable("x", init=1), m.state("z", init=0)
    m.subject_to(z + ca.exp(z) == x)
    limit = m.subject_to(z >= 1)
    m.minimize(x + z)
    sol = m.solve()
    assert sol.proven and sol.objective == pytest.approx(2 + np.e)
    assert sol.value(z) == pytest.approx(1)
    assert sol.dual(limit) == pytest.approx(2 + np.e)


def test_an_objective_that_follows_the_index_says_where_it_counts():
    m, x, q = start(lb=0)
    z = m.state("z", lb=1)
    m.subject_to(z**3 == q * x)
    m.minimize(z)
    with pytest.raises(sm.ModelError, match="minimize_worst_case"):
        m.solve()
    m.minimize(z, at={"q": 1.728})
    assert m.solve().objective == pytest.approx(1.2)
    m.minimize_worst_case(z)
    assert m.solve().objective == pytest.approx(2 ** (1 / 3))


def test_the_proof_finds_a_spike_that_samples_miss():
    m, x, q = start(0, 1, init=0)
    z = m.state("z", ub=1.2, init=1)
    m.subject_to(z**3 == 1 + x * ca.exp(-(((q - 0.61803) / 1e-6) ** 2)))
    assert m.check({"x": 0.7}, certify=True).proven
    assert not m.check({"x": 0.73}, certify=True).feasible


def test_a_large_loop_is_solved_by_sparse_factors():
    count = 45
    m, x, q = start(lb=0, init=1)
    z = m.state("z", count, ub=1.5, init=1)
    for k in range(count):
        m.subject_to(z[k] ** 3 + z[k] == 0.5 * z[k - 1] + q * x)
    m.maximize(x)
    sol = m.solve(certify=False)
    assert sol.success and sol.objective == pytest.approx((1.5**3 + 0.75) / 2)


@pytest.mark.parametrize("unit", [1e-9, 1e8])
def test_a_state_may_be_of_quite_another_size_than_its_init(unit):
    m = sm.Model()
    x, q, z = m.variable("x", lb=0), m.index("q", sm.Interval(1, 2)), m.state("z", lb=0)
    m.subject_to([z + z**3 / unit**2 == q * x, z >= unit])
    m.minimize(x / unit)
    sol = m.solve("exchange")
    assert sol.success and sol.proven and np.isclose(sol.objective, 2)
    root = sol.value(z, at={"q": 1.5})
    assert np.isclose(root + root**3 / unit**2, 1.5 * sol.value(x), rtol=1e-13, atol=0)


def test_a_balance_beside_rows_with_a_kink_is_left_out():
    m = sm.Model()
    volume, k = m.variable("volume", lb=0.01), m.index("k", sm.Interval(2, 3))
    a, b = m.state("a", init=0.5, ub=0.1), m.state("b", init=0.5)
    m.subject_to([1 - a == volume * k * a * ca.fabs(a), b == volume * k * a * ca.fabs(a)])
    m.subject_to(a + b == 1)
    m.minimize(volume)
    sol = m.solve()
    assert sol.success and sol.proven and np.isclose(sol.objective, 45)


def test_rows_that_agree_on_one_side_of_a_kink_are_both_required():
    m = sm.Model()
    x, q, z = m.variable("x", init=3), m.index("q", sm.Interval(0, 1)), m.state("z")
    m.subject_to([z == x - q, z == ca.fabs(x - q)])
    m.minimize(x)
    assert np.isclose(m.solve().objective, 1)
