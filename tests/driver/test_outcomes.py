"""Hard models solve, and impossible ones end with the right status."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import sip_model as sm

UNIT = sm.Interval(0, 1)
TANGENT = 0.75 * np.tan(1 / 3) + 0.25 * np.tan(1)
methods = pytest.mark.parametrize("method", ["auto", "exchange", "entropy", "kkt"])


@methods
def test_infeasible(m, method):
    x, t = m.variable("x", 2), m.index("t", UNIT)
    m.minimize(x[0] + x[1])
    m.subject_to(ca.fabs(x[0] - t) <= 0.4, name="band")
    sol = m.solve(method)
    assert sol.status == "infeasible" and not sol.success
    assert sol.max_violation == approx(0.1, abs=1e-5) and "'band'" in sol.message


@methods
def test_infeasible_only_between_the_first_nodes(m, method):
    x, t = m.variable("x", ub=0.5), m.index("t", UNIT)
    m.minimize(x**2)
    m.subject_to(ca.exp(-(((t - 0.5213) / 2e-3) ** 2)) <= x)
    assert m.solve(method).status == "infeasible"


def test_a_nonconvex_model_only_seems_infeasible(m):
    x = m.variable("x")
    m.subject_to(ca.sin(x) >= 1.5 * m.index("t", UNIT))
    sol = m.solve()
    assert sol.status == "infeasible" and "isn't a proof" in sol.message


@pytest.mark.parametrize("jumps_in_x", [True, False])
def test_a_jump_in_x_is_not_taken_for_linear(m, jumps_in_x):
    x, t = m.variable("x", lb=0, ub=5), m.index("t", UNIT)
    m.subject_to(ca.if_else((x if jumps_in_x else t) > 0.5, x, 2 * x) <= t - 1)
    sol = m.solve()
    assert sol.status == "infeasible" and ("isn't a proof" in sol.message) is jumps_in_x


def test_a_start_in_an_infeasible_dip_is_left(m):
    x, t = m.variable("x", lb=-4, ub=4, init=-1), m.index("t", UNIT)
    m.minimize(x)
    m.subject_to(x**3 - 3 * x >= 17 + t)
    assert m.solve().objective == approx(3)


@methods
@pytest.mark.parametrize("objective", [lambda x: -x[0], lambda x: -(x[0] ** 2) - x[0] + x[1]])
def test_unbounded(m, method, objective):
    x, t = m.variable("x", 2), m.index("t", UNIT)
    m.minimize(objective(x))
    m.subject_to(x[1] >= t**2 + x[0] * t * (1 - t))
    assert m.solve(method).status == "unbounded"


@methods
def test_an_unbounded_first_nlp_is_no_reason_to_stop(m, method):
    x, t = m.variable("x"), m.index("t", UNIT)
    m.maximize(x)
    m.subject_to(x * (1e-6 - (t - 0.5213) ** 2) <= 1e-3)
    sol = m.solve(method)
    assert sol.success and sol.objective == approx(1e3, rel=1e-5)


@methods
@pytest.mark.parametrize(
    "bad", [lambda t: ca.sqrt(0.7 - t), lambda t: ca.log(ca.fabs(t - 0.9) - 0.01)]
)
def test_an_undefined_constraint_is_never_a_success(m, method, bad):
    x, t = m.variable("x"), m.index("t", UNIT)
    m.minimize(x)
    root = m.subject_to(bad(t) <= x, name="root")
    sol = m.solve(method)
    assert sol.status == "failed" and sol.max_violation == np.inf
    assert "'root' is undefined" in sol.message
    assert f"{sol.worst_case(root).point[0]:.8g}" in sol.message
    assert np.isnan(sol.value(bad(t), at={"t": sol.worst_case(root).point[0]}))


@methods
def test_a_domain_that_depends_on_x(m, method):
    x, t = m.variable("x"), m.index("t", UNIT)
    m.minimize(x)
    m.subject_to(ca.log(x - t) >= -1)
    sol = m.solve(method)
    assert sol.success and sol.objective == approx(1 + 1 / np.e)


@methods
@pytest.mark.parametrize("init", [None, 0])
def test_a_start_at_the_edge_of_a_logarithm(m, method, init):
    x, t = m.variable("x", 2, lb=0, init=init), m.index("t", sm.Interval(0, np.pi / 2))
    m.maximize(ca.sum1(ca.log(x)))
    m.subject_to(x[0] * ca.cos(t) + x[1] * ca.sin(t) <= 2)
    sol = m.solve(method)
    assert sol.success and sol.objective == approx(np.log(2), abs=1e-6)


@methods
@pytest.mark.parametrize("size", [1e6, 1e9])
def test_a_solution_far_away(m, method, size):
    x, t = m.variable("x", 2), m.index("t", sm.Interval(0, np.pi / 2))
    m.maximize(3 * x[0] + 4 * x[1])
    m.subject_to(x[0] * ca.cos(t) + x[1] * ca.sin(t) <= size)
    sol = m.solve(method)
    assert sol.success and sol.objective == approx(5 * size, rel=1e-7)


@methods
@pytest.mark.parametrize("scales", [(1e-6, 1e6), (1e8, 1), (1e-8, 1), (1e-9, 1)])
def test_constraints_of_very_different_scales(m, method, scales):
    x, t = m.variable("x", (3, 2)), m.index("t", UNIT)
    m.minimize(ca.sum2(x[0, :] + x[1, :] / 2 + x[2, :] / 3))
    for k, scale in enumerate(scales):
        m.subject_to(scale * (ca.tan(t) - x[0, k] - x[1, k] * t - x[2, k] * t**2) <= 0)
    sol = m.solve(method)
    assert sol.success and sol.objective == approx(2 * TANGENT, abs=2e-6)


@pytest.mark.parametrize("method", ["auto", "exchange"])
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_an_objective_of_any_scale(tangent, method, scale):
    tangent.minimize(scale * ca.dot(tangent["x"], [1, 1 / 2, 1 / 3]))
    assert tangent.solve(method).objective == approx(scale * TANGENT, rel=1e-5)


@methods
def test_a_whole_active_interval(m, method):
    x, t = m.variable("x", 2), m.index("t", sm.Interval(0, 2))
    m.minimize(x[0] + x[1] / 2)
    line = m.subject_to(x[0] + x[1] * t >= ca.fmin(1 + t, 2))
    sol = m.solve(method)
    assert sol.success and sol.value(x) == approx([1, 1], abs=1e-5)
    active = sol.active(line)
    assert active.multipliers.sum() == approx(1, abs=1e-4)
    assert active.multipliers @ active.points == approx([0.5], abs=0.02)


@pytest.mark.parametrize("method", ["auto", "exchange"])
@pytest.mark.parametrize("init", [5, 7.3])
def test_a_peak_on_a_kink_that_moves_with_x(m, method, init):
    x, y = m.variable("x", lb=0, ub=10, init=init), m.index("y", sm.Interval(0, 10))
    # The ridge is y = x, where the height is (x − 2)²/10.
    m.minimize_worst_case(ca.fmin(5 * (y - x), 3 * (x - y)) + (y - 2) ** 2 / 10)
    sol = m.solve(method)
    assert sol.success and sol.objective == approx(0, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "exchange", "entropy", "exact_penalty"])
def test_long_one_norms(m, method):
    x, weight = m.variable("x", 20), m.parameter("weight", value=0.5)
    target = np.linspace(-2, 2, 20)
    m.minimize(ca.sumsqr(x - target) / 2 + weight * ca.norm_1(x))
    m.subject_to(ca.norm_1(x) * m.index("t", UNIT) <= np.maximum(np.abs(target) - 1, 0).sum())
    sol = m.solve(method)
    assert sol.success and sol.value(x) == approx(target - target.clip(-1, 1), abs=1e-4)


@methods
def test_a_start_at_zero_volume_is_left(m, method):
    low, high = m.variable("low", 3), m.variable("high", 3)
    sides = high - low
    m.maximize(sides[0] * sides[1] * sides[2])
    m.subject_to([sides >= 0, ca.sumsqr(m.index("y", sm.Box(low, high))) <= 1])
    assert m.solve(method).objective == approx(8 / 27**0.5)


@pytest.mark.parametrize("certify", [False, "auto"])
def test_a_resonance_far_out_on_a_half_line(highest, certify):
    def gain(t):
        return 1 / ca.sqrt((1 - (t / 1.5e10) ** 2) ** 2 + (t / 1.5e11) ** 2)

    sol = highest(sm.Interval(0, np.inf), gain, certify=certify)
    assert sol.objective == approx(10 / np.sqrt(1 - 1 / 400))


@pytest.mark.parametrize("dim", [1, 2])
def test_a_violation_beyond_the_searchs_reach_counts_once_the_prover_sees_it(m, dim):
    x, y = m.variable("x"), m.index("y", sm.Box(np.zeros(dim), [np.inf, 1][:dim]))
    m.subject_to(ca.if_else(y[0] >= 1e25, 2, 0) + y[dim - 1] ** 0 <= x)
    verdict = m.check({"x": 1})
    assert not verdict and verdict.max_violation == 2


def test_a_constraint_that_is_tight_at_infinity(m):
    cash, shares = m.variable("cash"), m.variable("shares")
    price = m.index("price", sm.Interval(0, np.inf))
    m.minimize(cash + 90 * shares)
    m.subject_to(cash + shares * price >= ca.fmax(price - 100, 0))
    sol = m.solve()
    assert sol and sol.objective == approx(90) and sol.value(shares) >= 1


def test_a_polynomial_in_raw_units(m):
    c, t = m.variable("c", 8), m.index("t", sm.Interval(0, 100))
    error = ca.dot(c, t ** np.arange(8.0)) - (t / 50 - 1) ** 8
    m.minimize_worst_case(ca.fabs(error))
    assert m.solve().objective == approx(2.0**-7, abs=1e-6)


def test_a_symmetric_start_does_not_end_on_a_saddle(m):
    x, t = m.variable("x"), m.index("t", UNIT)
    m.maximize(x**2)
    m.subject_to(ca.fabs(x) <= 2 - t)
    assert m.solve().objective == approx(1)


@pytest.mark.parametrize("method", ["auto", "exchange"])
@pytest.mark.parametrize("dim", [3, 10, 25])
def test_exchange_converges_quickly_in_many_dimensions(m, method, dim):
    random = np.random.default_rng(dim)
    matrix, c = np.eye(dim) + 0.2 * random.normal(size=(dim, dim)), random.normal(size=dim)
    x, y = m.variable("x", dim), m.index("y", sm.Ellipsoid(np.zeros(dim), matrix))
    m.maximize(ca.dot(x, c))
    m.subject_to(ca.dot(x, y) <= 1)
    sol = m.solve(method)
    assert sol.objective == approx(np.linalg.norm(np.linalg.solve(matrix, c)), rel=1e-6)
    assert sol.success and len(sol.history) <= 25


def test_a_grid_is_violated_between_its_points(tangent):
    coarse, fine = tangent.solve(sm.Grid(points=11)), tangent.solve(sm.Grid(points=2001))
    assert not coarse.success and coarse.max_violation > 1e-4 and len(coarse.history) == 1
    assert coarse.objective < TANGENT and coarse.history[0].nodes == 11
    assert fine.success and fine.objective == approx(TANGENT, abs=1e-6)


@pytest.mark.parametrize("index_set", [sm.Ball([0, 0], 1), sm.Sphere([0, 0], 1), sm.Simplex(2)])
def test_a_grid_reaches_a_curved_boundary(highest, index_set):
    assert highest(index_set, lambda y: y[0], sm.Grid(points=21)).objective == approx(1)


@pytest.mark.parametrize(
    ("index_set", "center", "width"),
    [
        (UNIT, [0.618], 1e-7),
        (sm.Box([0, 0], [1, 1]), [0.618, 0.271], 1e-5),
        (sm.Ball([0, 0], 1), [0.618, -0.271], 1e-5),
    ],
)
def test_a_peak_that_only_the_prover_finds(highest, index_set, center, width):
    def spike(y):
        return ca.exp(-ca.sumsqr((y - center) / width))

    assert highest(index_set, spike, certify=False).objective < 0.5
    sol = highest(index_set, spike)
    assert sol.objective == approx(1, abs=1e-6) and sol.proven
    assert sol.worst_case("g").point == approx(center, abs=width / 10)


def test_the_summary_says_how_the_point_was_checked(tangent):
    assert "proven on the whole set" in str(tangent.solve())
    searched = tangent.solve(certify=False)
    assert "checked by search" in str(searched) and not searched.proven
    assert searched.violation_bound == np.inf


def test_insisting_on_a_proof_that_cannot_be_had(m):
    s = ca.MX.sym("s")
    opaque = ca.Function("opaque", [s], [ca.sin(ca.pi * s)], {"never_inline": True})
    x, t = m.variable("x"), m.index("t", UNIT)
    m.minimize(x)
    m.subject_to(opaque(t) <= x)
    relaxed, insisting = m.solve(), m.solve(certify=True)
    assert relaxed.success and not relaxed.proven and relaxed.objective == approx(1)
    assert insisting.status == "not_proven" and not insisting.success


@pytest.mark.parametrize("name", ["tangent_3", "pid_control", "chebyshev_sine", "largest_disc"])
def test_strict_leaves_no_violation_at_all(name):
    model = sm.problems.load(name)
    sol = model.solve(strict=True)
    assert sol.success and sol.proven and sol.violation_bound == 0 == sol.max_violation
    assert 0 <= sol.strict_cost < 1e-5 and sol.objective == approx(model.reference, abs=1e-5)


def test_strict_says_when_there_is_no_room(m):
    x, t = m.variable("x"), m.index("t", UNIT)
    m.subject_to(ca.fabs(3 * x - ca.sin(3 * t)) <= 0.5)
    sol = m.solve(strict=True)
    assert sol.status == "not_proven" and "No strictly feasible point" in sol.message
