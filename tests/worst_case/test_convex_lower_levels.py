"""Constraints that are affine or concave in many indices, on convex sets."""

import time

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import sip_model as sm
from sip_model.worst_case.proof import prove
from sip_model.worst_case.proof.reading import read
from sip_model.worst_case.proof.region import Region
from sip_model.worst_case.proof.relaxation import relaxed_bound
from sip_model.worst_case.proof.work import Work


def bounded_by_x(height, index_set):
    m = sm.Model()
    x, y = m.variable("x"), m.index("y", index_set)
    m.minimize(x)
    m.subject_to(height(y) <= x)
    return m


def assert_proof_is_sharp(m, top):
    """The optimum is proven, and a point just below it is not, given hints that miss the peak."""
    sol = m.solve()
    assert sol.success
    assert sol.proven
    assert sol.objective == pytest.approx(top, rel=1e-7, abs=1e-6)
    point = sol._point
    low = point.x - 1e-4 * max(1, abs(top))
    hints = [0.9 * seeds for seeds in point.seeds]
    assert not prove(point.problem, low, 1e-6, hints=hints, deadline=time.monotonic() + 0.3).proven


def dense_faces(dim, seed=0):
    random = np.random.default_rng(seed)
    return random.standard_normal((4 * dim, dim)), 1 + random.random(4 * dim)


@pytest.mark.parametrize(
    ("dim", "size", "shift"), [(20, 1, 0), (60, 1, 0), (60, 1e-6, 0), (60, 1e3, 1e5)]
)
def test_a_linear_constraint_on_a_dense_polytope(dim, size, shift):
    faces, limits = dense_faces(dim)
    slope = np.cos(np.arange(dim))
    top = -linprog(-slope, faces, limits, bounds=(None, None)).fun
    moved = sm.Polytope(faces, size * limits + shift * faces.sum(axis=1))
    assert_proof_is_sharp(bounded_by_x(lambda y: ca.dot(slope, y - shift) / size, moved), top)


@pytest.mark.parametrize("bend", [lambda d: -ca.sumsqr(d), lambda d: -ca.sum1(ca.cosh(d) - 1)])
def test_a_concave_constraint_on_a_dense_polytope(bend):
    faces, limits = dense_faces(55)
    slope = np.cos(np.arange(55))
    # At the vertex the bend is flat, so the linear program's solution is the peak.
    linear = linprog(-slope, faces, limits, bounds=(None, None))
    m = bounded_by_x(
        lambda y: ca.dot(slope, y) + bend((y - linear.x) / 100), sm.Polytope(faces, limits)
    )
    assert_proof_is_sharp(m, -linear.fun)


def test_a_dense_polytope_that_is_empty_or_flat():
    faces, limits = dense_faces(55)
    wall = np.vstack([faces, faces[:1], -faces[:1]])
    with pytest.raises(sm.ModelError, match="empty"):
        sm.Model().index("y", sm.Polytope(wall, np.r_[limits, -1, 0]))
    flat = np.r_[limits, 0, 0]
    top = -linprog(-np.ones(55), wall, flat, bounds=(None, None)).fun
    assert bounded_by_x(ca.sum1, sm.Polytope(wall, flat)).solve().objective == pytest.approx(top)


def test_a_dense_polytope_that_is_open():
    faces, limits = dense_faces(55)
    faces[:, 0] = -np.abs(faces[:, 0])
    assert not bounded_by_x(lambda y: y[0], sm.Polytope(faces, limits)).check({"x": 1e3}).feasible


WEIGHTS = np.linspace(1, 2, 24)
SHARES = WEIGHTS / WEIGHTS.sum()
CONCAVE = {
    "logarithms": (
        lambda y: ca.dot(WEIGHTS, ca.log(y)),
        sm.Region(24, lambda y: ca.sum1(y) <= 1, lb=1e-3, ub=1),
        WEIGHTS @ np.log(SHARES),
    ),
    "roots": (lambda y: ca.dot(WEIGHTS, ca.sqrt(y)), sm.Simplex(24), np.linalg.norm(WEIGHTS)),
    "4-norm ball": (
        lambda y: ca.dot(WEIGHTS, y),
        sm.Region(24, lambda y: ca.sum1(y**4) <= 1, lb=-2, ub=2),
        np.linalg.norm(WEIGHTS, 4 / 3),
    ),
    "exponentials": (
        lambda y: ca.dot(WEIGHTS, y),
        sm.Region(24, lambda y: ca.sum1(ca.exp(y)) <= 1, lb=-9, ub=0),
        WEIGHTS @ np.log(SHARES),
    ),
    "distance": (
        lambda y: -ca.norm_2(y - WEIGHTS) - ca.norm_1(y - WEIGHTS),
        sm.Box(np.zeros(24), 0.5),
        -np.linalg.norm(WEIGHTS - 0.5) - (WEIGHTS - 0.5).sum(),
    ),
    "least entry": (
        lambda y: ca.mmin(y / WEIGHTS),
        sm.Simplex(24),
        1 / WEIGHTS.sum(),
    ),
}


@pytest.mark.parametrize("name", CONCAVE)
def test_a_concave_lower_level_is_proven(name):
    height, index_set, top = CONCAVE[name]
    assert_proof_is_sharp(bounded_by_x(height, index_set), top)


BUDGETS = {
    "bounds": lambda n, budget: sm.Region(n, lambda z: ca.norm_1(z) <= budget, lb=-1, ub=1),
    "rows": lambda n, budget: sm.Region(n, lambda z: [ca.norm_1(z) <= budget, ca.norm_inf(z) <= 1]),
    "polytope": lambda n, budget: sm.Polytope(
        np.vstack([np.eye(n), -np.eye(n), -np.ones(n)]), np.r_[np.zeros(n), np.ones(n), budget]
    ),
}


def best_portfolio(mean, spread, budget):
    """By the linear program of Bertsimas and Sim, "The price of robustness" (2004)."""
    ones = np.ones(len(mean))
    rows = np.c_[np.diag(spread), -np.diag(ones), -ones]
    return -linprog(np.r_[-mean, ones, budget], rows, 0 * ones, [np.r_[ones, 0 * ones, 0]], [1]).fun


@pytest.mark.parametrize("written", BUDGETS)
def test_a_budget_set_takes_one_nlp(written):
    mean, spread = np.linspace(1.15, 1.2, 60), np.linspace(0.02, 0.2, 60)
    m = sm.Model()
    x, z = m.variable("x", 60, lb=0), m.index("z", BUDGETS[written](60, 5.5))
    m.maximize_worst_case(ca.dot(mean + spread * z, x))
    m.subject_to(ca.sum1(x) == 1)
    sol = m.solve()
    assert (sol.status, sol.method, sol.proven) == ("optimal", "dual", True)
    assert len(sol.history) <= 2
    assert sol.objective == pytest.approx(best_portfolio(mean, spread, 5.5), abs=1e-6)


def test_the_dual_beside_other_constraints_and_a_changing_budget():
    mean, spread = np.linspace(1.15, 1.2, 30), np.linspace(0.02, 0.2, 30)
    m = sm.Model()
    x, budget = m.variable("x", 30, lb=0), m.parameter("budget", value=2)
    z, t = m.index("z", BUDGETS["bounds"](30, budget)), m.index("t", sm.Interval(0, 3))
    m.maximize_worst_case(ca.dot(mean + spread * z, x))
    m.subject_to(ca.sum1(x) * ca.sin(t) <= 1)
    first = m.solve()
    m.set_value(budget, 4)
    second = m.solve(warm_start=first)
    for sol, value in ((first, 2), (second, 4)):
        assert (sol.status, sol.method, sol.proven) == ("optimal", "dual", True)
        assert sol.objective == pytest.approx(best_portfolio(mean, spread, value), abs=2e-6)


TERMS = [
    ca.fabs,
    ca.exp,
    ca.sin,
    lambda a: a**2,
    lambda a: a**3,
    lambda a: ca.fmax(a, 0.2),
    lambda a: ca.fmin(a, -a / 3),
    lambda a: ca.log(a + 7),
    lambda a: ca.sqrt(a**2 + 0.1),
    lambda a: 1 / (a + 7),
    lambda a: 2 / (a - 7),
    lambda a: (a + 7) ** 1.5,
    lambda a: (a + 7) ** 0.3,
]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_the_linear_relaxation_is_never_below_a_sample(seed):
    random = np.random.default_rng(seed)

    def mixture(y):
        terms = random.choice(TERMS, 3)
        return sum(random.normal() * f(ca.dot(random.uniform(-1, 1, 2), y)) for f in terms)

    y = ca.SX.sym("y", 2)
    function = ca.Function("f", [y], [mixture(y), mixture(y)])
    level = float(function([0, 0])[1]) + 0.1
    region = sm.Region(2, lambda y: function(y)[1] <= level, lb=-1, ub=1)
    family = bounded_by_x(lambda y: function(y)[0], region)._problem().families[0]
    points = random.uniform(-1.2, 1.2, (2, 3000)).clip(-1, 1)
    # A kink may have split the constraint, so this is the first piece.
    heights, rows = (
        family.evaluate(np.zeros(1), np.zeros(0), points.T),
        function(points)[1].full()[0],
    )
    heights[rows > level] = -np.inf
    with np.errstate(all="ignore"):
        known = Region(family.domain, [[(0.0, 0.0)], []], Work(1e10))
        graph = known.graph.branch()
        node = graph.node_of(read(graph, family.values.function, known.inputs)[0])
        bound = relaxed_bound(graph, node, known, points[:, heights.argmax()])
    assert heights.max() - 1e-12 <= bound < np.inf
