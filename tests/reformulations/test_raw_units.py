"""Models in the units that engineers use, however large or small their numbers are."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import sip_model as sm


@pytest.mark.parametrize("start", [(None, None), (4700, 3.3e-8), (5e4, 5e-7)])
def test_tolerances_in_ohms_and_farads(m, start):
    resistance = m.variable("R", lb=1e3, ub=1e5, init=start[0])
    capacitance = m.variable("C", lb=1e-9, ub=1e-6, init=start[1])
    tolerance = m.variable("tolerance", lb=0, ub=0.5)
    nominal = ca.vertcat(resistance, capacitance)
    parts = m.index("parts", sm.Box(nominal * (1 - tolerance), nominal * (1 + tolerance)))
    cutoff = 1 / (2 * np.pi * parts[0] * parts[1])
    m.maximize(tolerance)
    m.subject_to([cutoff >= 900, cutoff <= 1100])
    sol = m.solve()
    assert sol.success, sol.message
    ratio = np.sqrt(1100 / 900)
    assert sol.objective == approx((ratio - 1) / (ratio + 1), rel=1e-5)


@pytest.mark.parametrize(
    "method", ["auto", "exchange", "filter_trust_region", "projected_gradient"]
)
@pytest.mark.parametrize("scale", [1e-12, 1e-8, 1e-4])
def test_a_tiny_curved_objective(m, method, scale):
    x, angle = m.variable("x", 2), m.index("angle", sm.Interval(0, 1.4))
    m.minimize(scale * ca.sum1(ca.exp(-x)))
    m.subject_to(x[0] * ca.cos(angle) + x[1] * ca.sin(angle) <= 1)
    sol = m.solve(method)
    assert sol.success, sol.message
    assert sol.objective / scale == approx(2 * np.exp(-np.sqrt(0.5)), rel=1e-5)


METHODS = ["auto", "exchange", "entropy", "lower_order", "exact_penalty", "augmented_lagrangian"]
# The best parabola for exp(−t/2) on [0, 5], from a linear program on 20,001 points.
DECAY_ERROR = 0.02629366


@pytest.mark.parametrize("method", [*METHODS, "kkt"])
@pytest.mark.parametrize("init", [1e-9, None, 0])
def test_the_least_capacitance_that_damps_a_band(m, method, init):
    capacitance, f = m.variable("C", lb=0, init=init), m.index("f", sm.Interval(1e9, 1e10))
    m.minimize(capacitance)
    m.subject_to(1 / ca.sqrt(1 + (2 * np.pi * f * 50 * capacitance) ** 2) <= 0.01)
    sol = m.solve(method)
    assert sol.success and sol.proven, sol.message
    assert sol.objective / 1e-10 == approx(np.sqrt(9999) / (10 * np.pi), rel=2e-6)


def test_a_default_start_that_is_ten_decades_off(m):
    capacitance, resistance = m.variable("C", lb=0), m.variable("R", lb=1e3, ub=1e6)
    f = m.index("f", sm.Interval(0, 1e6))
    m.maximize(capacitance)
    m.subject_to(1 / ca.sqrt(1 + (2 * np.pi * f * resistance * capacitance) ** 2) >= 0.9)
    sol = m.solve()
    assert sol.success and sol.objective * 1e9 == approx(np.sqrt(1 / 0.81 - 1) / (2 * np.pi))


@pytest.mark.parametrize("method", ["auto", "exchange", "entropy"])
@pytest.mark.parametrize(
    ("second", "begin", "volt"), [(1e-9, 0, 1), (1e6, 0, 1e-9), (1, 2000, 1), (1, 0, 1e9)]
)
def test_a_fit_in_any_units(m, method, second, begin, volt):
    c, t = m.variable("c", 3), m.index("t", sm.Interval(begin, begin + 5 * second))
    m.minimize_worst_case(ca.fabs(ca.polyval(c, t) - volt * ca.exp((begin - t) / (2 * second))))
    sol = m.solve(method)
    assert sol.success, sol.message
    assert sol.objective / volt == approx(DECAY_ERROR, rel=1e-5)


def test_a_pulse_of_picoseconds_on_a_half_line(highest):
    sol = highest(sm.Interval(0, np.inf), lambda t: t * ca.exp(-t / 1e-12))
    assert sol.objective / 1e-12 == approx(1 / np.e)


def quarter_disc(m, units, origins, index_unit, index_origin, row_unit, objective_unit):
    """max 3a + 4b on the unit disc with a ≤ 0.5, where it is 1.5 + 2√3."""
    units, origins = np.array(units), np.array(origins) * units
    x = m.variable("x", 2, lb=origins - 2 * units, ub=origins + 2 * units, init=origins)
    ends = (index_origin + np.array([0, 1.5])) * index_unit
    angle = m.index("t", sm.Interval(*ends)) / index_unit - index_origin
    a, b = ca.vertsplit((x - origins) / units)
    m.maximize(objective_unit * (3 * a + 4 * b))
    m.subject_to(row_unit * (a * ca.cos(angle) + b * ca.sin(angle)) <= row_unit, name="disc")
    m.subject_to(row_unit * a <= 0.5 * row_unit, name="cap")
    return a, b


decades = st.integers(-9, 9).map(lambda power: 10.0**power)
origins = st.sampled_from([0.0, 7.0, -3e4, 1e6])


@settings(max_examples=40, derandomize=True, database=None, deadline=None)
@given(
    st.tuples(decades, decades),
    st.tuples(origins, origins),
    decades,
    origins,
    st.integers(-9, 3).map(lambda power: 10.0**power),
    decades,
)
def test_a_change_of_units_or_origin_leaves_the_answer_the_same(
    units, shifts, index_unit, index_origin, row_unit, objective_unit
):
    m = sm.Model()
    a, b = quarter_disc(m, units, shifts, index_unit, index_origin, row_unit, objective_unit)
    sol = m.solve()
    assert sol.success, sol.message
    assert sol.objective / objective_unit == approx(1.5 + 2 * np.sqrt(3), rel=2e-6)
    assert (sol.value(a), sol.value(b)) == approx((0.5, np.sqrt(0.75)), abs=1e-5)
    active, price = sol.active("disc"), objective_unit / row_unit
    assert active.points[0] / index_unit - index_origin == approx(np.pi / 3, abs=1e-3)
    assert active.multipliers.sum() / price == approx(8 / np.sqrt(3), rel=1e-2)
    assert sol.dual("cap") / price == approx(3 - 4 / np.sqrt(3), rel=2e-2)


def test_the_history_and_the_exported_nlp_are_in_the_users_units(m):
    quarter_disc(m, (1e-6, 1e3), (0, 1e6), 1e-9, 0, 1e-6, 1e-9)
    sol = m.solve("exchange")
    assert sol.history[-1].objective == approx(sol.objective, rel=1e-6, abs=0)
    problem, arguments = sol.nlp.to_casadi()
    assert arguments["lbx"] == approx([-2e-6, 1e9 - 2e3], rel=1e-12, abs=0)
    nlp = ca.Function("nlp", [problem["x"]], [problem["f"], problem["g"]])
    assert float(nlp(sol.value("x"))[0]) == approx(-sol.objective, rel=1e-6, abs=0)
    # At the centre of the disc, the cap has the room 0.5 and every node the room 1.
    rows = nlp([0, 1e9])[1].full().ravel() / 1e-6
    assert rows[0] == approx(-0.5) and rows[1:] == approx(-1)


def test_a_warm_start_and_many_starts_keep_the_units(m):
    quarter_disc(m, (1e-6, 1e6), (0, 0), 1e3, 0, 1e-6, 1e-9)
    first = m.solve()
    again, many = m.solve(warm_start=first), m.solve(starts=4)
    assert len(again.history) == 1 and len(many.local_solutions) == 1
    assert [again.objective, many.objective] == approx([first.objective] * 2, rel=1e-6, abs=0)


def test_a_conflict_below_tol_is_still_a_conflict(m):
    delay = m.variable("delay", ub=1e-9, init=1e-9)
    m.subject_to(delay >= m.index("t", sm.Interval(0, 2e-9)))
    sol = m.solve()
    assert sol.status == "infeasible" and "below tol" in sol.message


def test_a_row_that_is_zero_but_for_rounding_gives_no_size(m):
    x, t = m.variable("x", 2, lb=-3), m.index("t", sm.Interval(0, 1))
    m.minimize(x[0] + (x[1] - 1) ** 2)
    m.subject_to(ca.cos(t) ** 2 + ca.sin(t) ** 2 - 1 + x[0] * t <= 0)
    assert m.solve().objective == approx(-3)


def test_a_worst_case_that_starts_beyond_the_horizon(m):
    c, t = m.variable("c", 6), m.index("t", sm.Interval(0, 20))
    m.minimize_worst_case(1e7 * ca.fabs(t**6 - ca.dot(c, t ** np.arange(6.0))))
    sol = m.solve()
    assert sol.success and sol.objective == approx(1e7 * 10**6 / 2**5, rel=1e-6)


@pytest.mark.parametrize("units", [(1e-9, 1e6), (1e9, 1e9), (1e-6, 1e-9)])
@pytest.mark.parametrize("center", [0.3, 3e4])
def test_a_fixed_region_in_any_units(highest, units, center):
    disc = sm.Region(2, lambda y: [ca.sumsqr(y / np.array(units) - center) <= 1])
    sol = highest(disc, lambda y: ca.dot(y / np.array(units) - center, [3, 4]), certify=False)
    assert sol.objective == approx(5, abs=1e-5)


def test_a_ladder_filter_from_the_default_start_of_one_henry(m):
    coil, first, last = (m.variable(name, lb=0) for name in ("L", "C1", "C2"))

    def gain(f):
        s = 2 * np.pi * sm.j * f
        left, right = 1 + 50 * s * first, 1 + 50 * s * last
        return abs(2 / (left + right + s * coil / 50 * left * right))

    m.subject_to(gain(m.index("passed", sm.Interval(0, 1e9))) >= 10**-0.025)
    m.minimize_worst_case(gain(m.index("stopped", sm.Interval(3e9, 1e10))))
    sol = m.solve()
    # The local optima are Chebyshev filters, whose polynomials of degree 1 and 3 have these values.
    optima = [approx((1 + (10**0.05 - 1) * value**2) ** -0.5, rel=1e-4) for value in (3, 99)]
    assert sol.success and sol.objective in optima


def test_an_optimum_at_zero_is_not_chased_through_ever_smaller_sizes(capsys):
    sol = sm.problems.load("degenerate_lower").solve(verbose=True)
    assert sol.success and sol.objective == approx(0, abs=1e-12)
    assert capsys.readouterr().out.count("Going on with the sizes") <= 1


@pytest.mark.parametrize("is_objective", [False, True])
@pytest.mark.parametrize(
    "dip",
    [lambda f: (f - 7e8) ** 2, lambda f: ca.cosh((f - 7e8) / 2e7) - 1],
    ids=["square", "cosh"],
)
def test_a_huge_slack_does_not_set_the_size_of_a_variable(m, dip, is_objective):
    x, f = m.variable("x"), m.index("f", sm.Interval(0, 2e9))
    if is_objective:
        m.minimize_worst_case((x - 1) ** 2 + 3 - dip(f))
    else:
        m.minimize(x)
        m.subject_to(x >= 3 - dip(f))
    sol = m.solve()
    assert sol.status == "optimal" and sol.objective == approx(3, abs=2e-6)


@pytest.mark.parametrize("method", ["auto", "kkt", "entropy"])
@pytest.mark.parametrize("init", [1e-12, [1e-12, 1e-12, 1], [1, 1, 1e-4]])
def test_a_tiny_start_is_not_taken_for_a_size(m, method, init):
    x, t = m.variable("x", 3, lb=0, init=init), m.index("t", sm.Interval(0, 1))
    m.minimize(100 + ca.sumsqr(x - np.array([3, 1, 0.2])))
    m.subject_to([ca.expm1(t * x[0]) <= ca.expm1(x[1]), x[1] <= x[2]])
    sol = m.solve(method)
    assert sol.status == "optimal" and sol.value(x) == approx([1.4] * 3, abs=1e-3)


@pytest.mark.parametrize("init", [1e-6, 1e-12])
def test_a_tiny_start_of_a_variable_that_acts_through_a_set(m, init):
    x = m.variable("x", 2, lb=0, init=init)
    y = m.index("y", sm.Region(1, lambda y: y**2 <= (x[0] + 1) ** 2, lb=-10, ub=10))
    m.minimize(ca.sumsqr(x - np.array([3, 2])))
    m.subject_to(y + x[1] <= 3)
    sol = m.solve()
    assert sol.status == "optimal" and sol.value(x) == approx([1.5, 0.5], abs=1e-4)


def test_a_tiny_objective_is_not_hidden_by_a_default_start_that_is_far_out(m):
    x, t = m.variable("x", 2, lb=0), m.index("t", sm.Interval(0, 1))
    z = x / np.array([1e-8, 1.0])
    m.minimize(1e-9 * ca.sumsqr(z - np.array([3, 1])))
    m.subject_to(t * z[0] <= z[1])
    sol = m.solve("exchange")
    assert sol.status == "optimal" and sol.objective == approx(2e-9, rel=1e-5, abs=0)
