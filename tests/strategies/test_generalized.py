"""Sets that move with x."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq, minimize
from scipy.spatial import ConvexHull

import sip_model as sm

LOWER_LEVEL_METHODS = [
    sm.KKT(),
    sm.KKT(ncp="min"),
    sm.FilterTrustRegion(),
    sm.FilterTrustRegion(ncp="min"),
]
NORMALS = np.array(
    [[-1, 0, 0], [0, -1, 0], [0, 0, -1], [1, 0.2, 0.1], [0.1, 1, 0.3], [-0.1, 0.2, 1], [1, 1, 1]]
)
OFFSETS = np.array([0, 0, 0, 4, 5, 3, 7.5])


def largest(volume, room, start, bounds):
    constraint = {"type": "ineq", "fun": room}
    options = {"ftol": 1e-13, "maxiter": 500}
    result = minimize(
        lambda x: -np.log(volume(x)), start, bounds=bounds, constraints=constraint, options=options
    )
    assert room(result.x).min() > -1e-9
    return volume(result.x)


def test_the_ellipsoid_against_its_support_function():
    expected = largest(
        lambda x: 4 / 3 * np.pi * x[3:].prod(),
        lambda x: OFFSETS - NORMALS @ x[:3] - np.linalg.norm(NORMALS * x[3:], axis=1),
        np.ones(6),
        [(0.01, None)] * 6,
    )
    assert sm.problems.load("largest_ellipsoid").reference == approx(expected, rel=1e-8)


def test_the_diamond_against_its_vertices():
    def vertices(x):
        radius, lower, upper, table = x[3:]
        angles = np.pi / 8 + np.pi / 4 * np.arange(8)
        ring = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) / np.cos(np.pi / 8)
        top = (1 - table) * ring + [0, 0, upper * table]
        return x[:3] + radius * np.vstack([ring, top, [0, 0, -lower]])

    expected = largest(
        lambda x: ConvexHull(vertices(x)).volume,
        lambda x: (OFFSETS - vertices(x) @ NORMALS.T).ravel(),
        [2, 2, 2, 1, 0.9, 0.7, 0.45],
        [(0, 5)] * 3 + [(0.1, 5), (0.8, 0.95), (0.6, 0.75), (0.4, 0.5)],
    )
    assert sm.problems.load("largest_diamond").reference == approx(expected, rel=1e-7)


@pytest.mark.parametrize("method", LOWER_LEVEL_METHODS, ids=repr)
def test_an_unbounded_set_with_an_equality(m, method):
    x = m.variable("x", 2, init=[2, 1])
    y = m.index("y", sm.Region(2, lambda y: [y[0] + y[1] == x[0], y[0] >= -5]))
    m.minimize(ca.sumsqr(x - [1, 0]))
    # The nearest point of the line to the origin has ‖y‖² = x₀²/2.
    m.subject_to(ca.sumsqr(y) >= 2 - x[1] ** 2 / 2)
    sol = m.solve(method)
    assert sol.success and sol.value(x) == approx([2, 0], abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "exchange", "entropy", "lower_order", "kkt"])
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda r: sm.Box([-r, 0], [r, 2 * r]), 5 / 11),
        (lambda r: sm.Ball([0, 0], r), 1),
        (lambda r: sm.Sphere([r, 0], r), 5 / 8),
        (lambda r: sm.Ellipsoid([0, 0], ca.diag(ca.vertcat(4 * r, 4 * r))), 0.25),
    ],
)
def test_images_of_fixed_sets(m, method, make, expected):
    r = m.variable("r", lb=0, init=0.1)
    y = m.index("y", make(r))
    m.maximize(r)
    m.subject_to(3 * y[0] + 4 * y[1] <= 5)
    sol = m.solve(method)
    assert sol.success and sol.objective == approx(expected, abs=1e-6)


def test_node_methods_refuse_a_moving_region():
    with pytest.raises(sm.MethodError, match=r"depends on the variables.*'kkt'"):
        sm.problems.load("degenerate_lower").solve("exchange")


def humps(t):
    return np.sin(5 * t) + 0.5 * t - 1.5


@pytest.mark.parametrize("method", ["auto", "exchange", "entropy", *LOWER_LEVEL_METHODS], ids=repr)
@pytest.mark.parametrize("init", [0.1, 0.8, 2.9])
def test_no_false_success_with_several_local_maxima(m, method, init):
    x = m.variable("x", lb=0, ub=3, init=init)
    is_substituted = method in ("exchange", "entropy")
    t = m.index(
        "t", sm.Interval(0, x) if is_substituted else sm.Region(1, lambda t: [t <= x], lb=0)
    )
    m.maximize(x)
    m.subject_to(ca.sin(5 * t) + 0.5 * t <= 1.5)
    sol = m.solve(method, certify=False)
    if sol.success:
        assert humps(np.linspace(0, sol.value(x), 100_001)).max() <= 1e-6
        assert sol.objective == approx(brentq(humps, 1.2, 1.55), abs=1e-5)
    else:
        assert not isinstance(method, str) and "not concave" in sol.message


@pytest.mark.parametrize("method", ["auto", *LOWER_LEVEL_METHODS], ids=repr)
def test_a_convex_g_has_a_maximum_at_every_corner(m, method):
    x = m.variable("x", 3, lb=[-2, -2, 0.01], ub=2, init=[0.2, 0.1, 0.3])
    y = m.index("y", sm.Region(2, lambda y: [ca.fabs(y - x[:2]) <= x[2]]))
    m.maximize(x[2])
    m.subject_to(ca.sumsqr(y) <= 2)
    sol = m.solve(method, certify=False)
    assert sol.success or method != "auto"
    if sol.success:
        assert sol.value(x) == approx([0, 0, 1], abs=1e-5)


REGIONS = {
    "two intervals": (lambda x, y: [(y**2 - 1) ** 2 <= x], lambda x, y: y <= 1.5, 1.5625),
    "an island appears": (
        lambda x, y: [ca.fmin(y**2 - x / 10, (y - 2) ** 2 + 1 - x) <= 0],
        lambda x, y: y <= 1,
        1,
    ),
    "only empty will do": (lambda x, y: [y**2 <= x - 2], lambda x, y: y**2 + 1 <= 0, 2),
}


@pytest.mark.parametrize("name", REGIONS)
@pytest.mark.parametrize("init", [0.1, 2.9])
def test_auto_solves_nonconvex_sets(m, name, init):
    where, constraint, expected = REGIONS[name]
    x = m.variable("x", lb=0, ub=3, init=init)
    m.maximize(x)
    m.subject_to(constraint(x, m.index("y", sm.Region(1, lambda y: where(x, y), -3, 3))))
    sol = m.solve()
    assert sol.success and sol.objective == approx(expected, abs=1e-5)


@pytest.mark.parametrize("make", [lambda x: sm.Interval(1, x), lambda x: sm.Ball(2, x - 1)])
@pytest.mark.parametrize(("target", "expected"), [(0, 0), (3, 1)])
def test_an_empty_set_makes_its_constraint_hold(m, make, target, expected):
    x = m.variable("x", init=2)
    m.minimize((x - target) ** 2)
    never = m.subject_to(m.index("t", make(x)) <= -10, name="never")
    sol = m.solve()
    assert sol.success and sol.value(x) == approx(expected, abs=1e-5)
    assert "'never' is empty" in sol.message and sol.worst_case(never).value == -np.inf


def test_an_infeasible_gsip(m):
    x = m.variable("x", lb=1, ub=2)
    m.minimize(x)
    m.subject_to(m.index("y", sm.Region(1, lambda y: [y**2 <= x])) <= 0.5)
    assert m.solve().status == "infeasible"


def test_a_maximum_is_not_passed_off_as_a_minimum(m):
    x = m.variable("x", init=0.1)
    m.minimize(-(x**2))
    m.subject_to(x**2 <= 2 - m.index("t", sm.Interval(0, 1)))
    sol = m.solve("filter_trust_region")
    assert sol.success and sol.objective == approx(-1)


def test_the_history_shows_tau_and_the_residual():
    model = sm.problems.load("portfolio_10")
    taus = [record.parameters["tau"] for record in model.solve("kkt").history]
    assert taus == sorted(taus, reverse=True) and taus[-1] < taus[0]
    assert model.solve("filter_trust_region").history[-1].parameters["residual"] < 1e-8


def test_the_kkt_nlp_grows_linearly():
    def entries(name):
        problem, _ = sm.problems.load(name).transcribe("kkt").to_casadi()
        weights = ca.SX.sym("weights", problem["g"].numel())
        hessian, _ = ca.hessian(problem["f"] + ca.dot(weights, problem["g"]), problem["x"])
        return hessian.nnz() + ca.jacobian(problem["g"], problem["x"]).nnz()

    assert entries("portfolio_150") < 3.5 * entries("portfolio_50")


def test_the_widest_band_ends_at_a_narrow_resonance(m):
    width = m.variable("width", lb=0, ub=1e9, init=1e7)
    f = m.index("f", sm.Interval(2e9 - width, 2e9 + width))
    m.maximize(width)
    m.subject_to(abs(1 / (1 + 500 * sm.j * (f / 2.4e9 - 2.4e9 / f))) <= 0.5)
    sol, detuning = m.solve(), 3**0.5 / 500
    edge = 1.2e9 * (np.hypot(detuning, 2) - detuning)
    assert sol.success and sol.objective == pytest.approx(edge - 2e9) and len(sol.history) < 6


def test_the_widest_band_ends_at_a_spur_in_a_table(m):
    levels = np.full(2001, -20.0)
    levels[777] = -3
    table = ca.interpolant("table", "linear", [np.linspace(1e9, 3e9, 2001)], levels)
    width = m.variable("width", lb=0, ub=1e9, init=1e7)
    f = m.index("f", sm.Interval(2e9 - width, 2e9 + width))
    m.maximize(width)
    m.subject_to(table(f) <= -11.5)
    sol = m.solve()
    assert sol.success and sol.proven and sol.objective == pytest.approx(222.5e6)
