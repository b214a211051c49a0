"""Optimal control problems, against closed forms and SciPy's integrators."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.integrate import solve_ivp

import sip_model as sm


def timed(end=1.0):
    m = sm.Model()
    return m, m.index("t", sm.Interval(0, end))


def wall(pieces=7):
    """The problem of Bryson, Denham and Dreyfus."""
    m, t = timed()
    u, z = m.control("u", t, pieces), m.state("z", 2, ub=[1 / 9, np.inf])
    m.ode(z, [z[1], u], over=t, initial=[0, m.parameter("speed", value=1)])
    m.subject_to(m.at(z, t, 1) == [0, -1], name="end")
    m.minimize(m.integral(u**2 / 2, t))
    return m


def simulated(sol, rhs, initial, end, pieces):
    """The states at many instants, from the control's values alone."""
    knots, states = np.linspace(0, end, pieces + 1), [np.array([initial], dtype=float)]
    controls = sol.value("u", at={"t": knots[:-1]})
    for a, b, u in zip(knots, knots[1:], controls, strict=False):
        times = a + (b - a) * np.union1d(np.linspace(0, 1, 400), np.geomspace(1e-6, 1, 400))
        options = {"t_eval": times.clip(a, b), "args": (u,), "rtol": 1e-10, "atol": 1e-12}
        states.append(solve_ivp(rhs, (a, b), states[-1][-1], "LSODA", **options).y.T)
    return np.vstack(states)


@pytest.fixture(scope="module")
def wall_solution():
    return wall().solve()


def test_a_state_bound_holds_between_the_knots_and_is_proven(wall_solution):
    z = simulated(wall_solution, lambda t, z, u: [z[1], u], [0, 1], 1, 7)
    assert wall_solution.success and wall_solution.proven
    assert z[:, 0].max() == pytest.approx(1 / 9, abs=1e-6)
    assert z[-1] == pytest.approx([0, -1], abs=1e-6)
    assert 4 < wall_solution.objective < 4.3


@pytest.mark.parametrize(
    "method", ["exchange", "entropy", "lower_order", "exact_penalty", "augmented_lagrangian"]
)
def test_each_method_solves_it_and_exports_its_nlp(method, wall_solution, tmp_path):
    sol = wall().solve(method, certify=False)
    assert sol.success and sol.method == method
    assert sol.objective == pytest.approx(wall_solution.objective, rel=1e-5)
    sol.nlp.write(tmp_path / "wall.nl")
    assert (tmp_path / "wall.nl").stat().st_size > 1000


def test_a_free_final_time():
    m = sm.Model()
    end = m.variable("T", lb=0.1, init=3)
    t = m.index("t", sm.Interval(0, end))
    u, z = m.control("u", t, pieces=6, lb=-1, ub=1), m.state("z", 2)
    m.ode(z, [z[1], u], over=t, initial=0)
    m.subject_to([z[1] <= 0.5**0.5, m.at(z, t, end) == [1, 0]])
    m.minimize(end)
    sol = m.solve()
    # It speeds up, coasts and brakes for a third of the time each.
    assert sol.proven and sol.objective == pytest.approx(3 * 0.5**0.5, rel=1e-6)
    assert sol.value(m.at(z[0], t, end / 2)) == pytest.approx(0.5, abs=1e-6)


def test_a_linear_control_and_the_multipliers_of_end_conditions():
    m, t = timed()
    u, z = m.control("u", t, pieces=3, order=1), m.state("z", 2)
    m.ode(z, [z[1], u], over=t, initial=0)
    end = m.subject_to(m.at(z, t, 1) == [1, 0])
    m.minimize(m.integral(u**2 / 2, t))
    sol, times = m.solve(), np.linspace(0, 1, 11)
    assert sol.value(u, at={"t": times}) == pytest.approx(6 - 12 * times, abs=1e-5)
    assert sol.value(z, at={"t": times})[:, 0] == pytest.approx(
        3 * times**2 - 2 * times**3, abs=1e-6
    )
    assert sol.dual(end) == pytest.approx([-12, 6], rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "exchange"])
def test_a_stiff_peak_just_after_a_jump(method):
    def rhs(t, z, u):
        return [100 * z[1], 1e5 * (u - z[0] - z[1])]

    m, t = timed(0.04)
    u, z = m.control("u", t, pieces=3, lb=-9, ub=9), m.state("z", 2)
    m.ode(z, rhs(t, z, u), over=t, initial=0)
    m.subject_to(z[1] <= 1)
    m.maximize(m.at(z[0], t, 0.04))
    sol = m.solve(method)
    assert sol.success and sol.proven
    assert simulated(sol, rhs, [0, 0], 0.04, 3)[:, 1].max() == pytest.approx(1, abs=2e-6)


def test_an_algebraic_state():
    m, t = timed()
    u, z, y = m.control("u", t, 1, lb=0), m.state("z"), m.state("y", lb=0, init=1)
    m.ode(z, y, over=t, initial=0)
    m.subject_to([y**2 == 1 + u + z, y <= 2])
    m.maximize(m.at(u, t, 0))
    sol = m.solve()
    # y = √(1 + u) + t/2.
    assert sol.success and sol.objective == pytest.approx(1.25, abs=1e-5)
    assert sol.value(y, at={"t": [0, 1]}) == pytest.approx([1.5, 2], abs=1e-5)
    assert not sol.proven and "simulation" in sol.message


def test_a_steady_state_as_the_initial_value():
    m, t = timed()
    a, z, rest = m.variable("a", ub=20), m.state("z"), m.state("rest", init=1)
    m.subject_to([rest**3 + rest == a, z <= 2 * np.e])
    m.ode(z, z, over=t, initial=rest)
    m.maximize(a)
    assert m.solve().objective == pytest.approx(10, abs=1e-5)


def test_the_worst_parameter_lies_inside_its_interval():
    m, t = timed(2)
    k, q, z = m.variable("k", lb=0), m.index("q", sm.Interval(0, 3)), m.state("z")
    m.ode(z, k * q * ca.exp(-q) * ca.cos(t), over=t, initial=0)
    limit = m.subject_to(z <= 1)
    m.maximize(k)
    sol = m.solve()
    assert sol.success and sol.objective == pytest.approx(np.e, rel=2e-6)
    assert sol.worst_case(limit).point == pytest.approx([np.pi / 2, 1], abs=1e-3)


def test_uncertain_initial_values_in_a_ball():
    m, t = timed(3)
    k, q, z = m.variable("k", lb=0), m.index("q", sm.Ball([0, 0], 1)), m.state("z", 2)
    m.ode(z, [z[1], -z[0]], over=t, initial=k * q + ca.DM([0, 0.5]))
    m.subject_to(z[0] <= 2)
    m.maximize(k)
    assert m.solve().objective == pytest.approx(1.5, abs=1e-5)


def test_a_worst_case_objective_over_listed_scenarios_is_proven():
    m, t = timed()
    k, q, z = m.variable("k"), m.index("q", sm.Finite([1, 2, 3])), m.state("z")
    m.ode(z, q * z, over=t, initial=k)
    m.subject_to(z <= 1)
    m.maximize_worst_case(m.at(z, t, 1))
    sol = m.solve()
    assert sol.proven and sol.objective == pytest.approx(np.exp(-2), rel=1e-5)


def test_a_second_phase_starts_where_the_first_ends():
    m, t = timed()
    end = m.variable("T", lb=0.01)
    s = m.index("s", sm.Interval(0, end))
    z, w = m.state("z"), m.state("w")
    m.ode(z, m.control("u", t, 2, lb=0, ub=1), over=t, initial=1)
    m.ode(w, w, over=s, initial=m.at(z, t, 1))
    m.subject_to(m.at(w, s, end) >= 10)
    m.minimize(end)
    assert m.solve().objective == pytest.approx(np.log(5), abs=1e-6)


def test_a_decision_rule_inside_an_equation():
    m, t = timed()
    q = m.index("q", sm.Interval(1, 2))
    r, z = m.recourse("r", observes=[q]), m.state("z")
    m.ode(z, r - q, over=t, initial=0)
    m.minimize_worst_case(1 + m.integral(z**2, t))
    assert m.solve().value(r, at={"q": [1, 2]}) == pytest.approx([1, 2], abs=1e-3)


def test_a_new_initial_state_is_solved_from_the_last_solution():
    m = wall()
    first = m.solve(certify=False)
    m.set_value("speed", 0.95)
    warm, cold = m.solve(warm_start=first, certify=False), m.solve(certify=False)
    assert warm.success and warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert warm.history[0].iterations < cold.history[0].iterations
    assert first.value("z", at={"t": 0}) == pytest.approx([0, 1])


def test_a_start_just_past_a_bound_but_within_tol_is_feasible():
    m, t = timed()
    u, z = m.control("u", t, 4), m.state("z", ub=1)
    m.ode(z, u, over=t, initial=1 + 1e-7)
    m.minimize(m.integral(z**2 + u**2, t))
    assert m.solve().success


def test_executors_pickles_checks_and_strict(wall_solution):
    m = wall()
    with ThreadPoolExecutor(2) as pool:
        solutions = m.sweep("speed", [1, 0.9], executor=pool, certify=False)
    assert solutions[0].objective == pytest.approx(wall_solution.objective, rel=1e-7)
    copy = pickle.loads(pickle.dumps(solutions[1]))
    assert copy.value(m["z"], at={"t": 0}) == pytest.approx([0, 0.9])
    assert m.check({"u": -2}).worst_case("z.ub").value == pytest.approx(1 / 4 - 1 / 9)
    strict = m.solve(strict=True)
    assert strict.success and strict.worst_case("z.ub").value < 0


def test_the_picture_shows_controls_states_bounds_and_touching_points(wall_solution):
    control, position, _ = wall_solution.plot().axes
    lines = {line.get_label(): line for line in position.lines}
    assert (control.get_title(), position.get_title()) == ("u", "z[0]")
    assert lines["limit"].get_ydata()[0] == pytest.approx(1 / 9)
    assert lines["active"].get_ydata() == pytest.approx(1 / 9, abs=1e-5)
    pyplot.close("all")


def test_algebraic_states_with_a_formula_are_proven_like_an_ode():
    m = sm.Model()
    t, amps = m.index("t", sm.Interval(0, 600)), m.variable("amps", lb=0)
    volts, watts, rise = m.state("volts"), m.state("watts", ub=50), m.state("rise", ub=15)
    m.subject_to([watts == volts * amps - 0.1 * rise, volts == 0.05 * amps])
    m.ode(rise, watts / 80, over=t, initial=0)
    m.maximize(m.integral(watts + 0.1 * rise, t))
    sol, power = m.solve(), 1.5 / (1 - np.exp(-0.75))
    assert sol.success and sol.proven and np.isclose(sol.objective, 600 * power)
    assert np.isclose(sol.value(watts, at={"t": 600}), power - 1.5)
    assert np.isclose(sol.value(m.integral(volts, t)), 600 * np.sqrt(0.05 * power))
