"""The prover against maxima known in closed form: it proves just above them, never just below."""

import math
import re
import time

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sip_model as sm
from sip_model.worst_case.proof import prove

pytestmark = pytest.mark.filterwarnings("error")

TOL = 1e-6
UNIT = sm.Interval(0, 1)
RNG = np.random.default_rng(0)
WEIGHTS = RNG.normal(size=1000)
SHEAR = np.eye(12) + 0.2 * RNG.normal(size=(12, 12))
TRIANGLE = np.array([[1.0, 2.0], [-3.0, 1.0], [1.0, -4.0]])


def ceiling(height, *sets):
    """min x subject to height(y, …) ≤ x on the sets."""
    m = sm.Model()
    x = m.variable("x")
    m.minimize(x)
    indices = [m.index(f"y{k}", index_set) for k, index_set in enumerate(sets)]
    m.subject_to(height(*indices) <= x, name="roof")
    return m


def proof_at(m, x, tol=TOL, **options):
    """With no search before it, which would hide a false proof."""
    return prove(m._problem(), np.atleast_1d(np.array(x, dtype=float)), tol, **options)


def dot(y, start=0):
    return ca.dot(ca.DM(WEIGHTS[start : start + y.numel()]), y)


def norm(count, start=0, order=2):
    return np.linalg.norm(WEIGHTS[start : start + count], order)


def cube(dim, low=-1.0, high=1.0):
    return sm.Box([low] * dim, [high] * dim)


def ball(dim):
    return sm.Ball(np.zeros(dim), 1)


def chebyshev(t, degree):
    coefficients = np.polynomial.chebyshev.cheb2poly([0] * degree + [1])
    return sum(c * t**k for k, c in enumerate(coefficients))


def doubled(t):
    s = ca.SX.sym("s")
    return ca.Function("doubled", [s], [2 * ca.sin(s)], {"never_inline": True})(t)


CASES = {
    "smooth": (lambda t: t * ca.exp(-3 * t), [UNIT], 1 / (3 * math.e)),
    "flat": (lambda t: ca.sin(5 * t) ** 2 + ca.cos(5 * t) ** 2, [UNIT], 1),
    "degree 20": (lambda t: chebyshev(t, 20), [sm.Interval(-1, 1)], 1),
    "200 cosines": (
        lambda t: sum(ca.cos(k * (t - 1)) for k in range(200)),
        [sm.Interval(0, 3)],
        200,
    ),
    "narrow peak": (lambda t: ca.exp(-(((t - 0.618) / 1e-7) ** 2)), [UNIT], 1),
    "kink": (lambda t: ca.sin(ca.fmin(t, 0.6 - t)), [UNIT], math.sin(0.3)),
    "cusp": (lambda t: -ca.sqrt(ca.fabs(t - 0.3)), [UNIT], 0),
    "jump": (lambda t: ca.if_else(t <= 0.3, 1 + t, 1.2 - t), [UNIT], 1.3),
    "matching jumps": (lambda t: ca.if_else(t < 0.3, 5, t) - 5 * (0.3 > t), [UNIT], 1),
    "single point": (lambda t: ca.if_else(t == 0.3, 2, t), [UNIT], 2),
    "sawtooth": (lambda t: ca.fmod(t, 0.3) + ca.floor(2 * t), [sm.Interval(0, 0.95)], 1.3),
    "guarded root": (lambda t: ca.if_else(t < 0.3, ca.sqrt(0.3 - t), 0), [UNIT], 0.3**0.5),
    "root edge": (lambda t: t + ca.sqrt(1 - t**2), [sm.Interval(-1, 1)], 2**0.5),
    "scaled root edge": (lambda t: -ca.sqrt(1 - (t / 3) ** 2), [sm.Interval(-3, 3)], 0),
    "root of sine": (lambda t: ca.sqrt(ca.sin(t)), [sm.Interval(0, math.pi)], 1),
    "arcsine edge": (lambda t: ca.asin(t) + ca.acos(t), [sm.Interval(-1, 1)], math.pi / 2),
    "inner function": (doubled, [sm.Interval(0, 3)], 2),
    "half line": (
        lambda t: ca.exp(-t) * ca.sin(t),
        [sm.Interval(0, np.inf)],
        math.exp(-math.pi / 4) / 2**0.5,
    ),
    "whole line": (lambda t: 3 * t - t**2, [sm.Interval(-np.inf, np.inf)], 2.25),
    "points": (ca.sin, [sm.Finite([0.0, 1.0, 2.0])], math.sin(2)),
    "union": (ca.sin, [sm.Union(UNIT, sm.Interval(2, 3))], math.sin(2)),
    "points by interval": (
        lambda s, t: ca.sin(s * t),
        [sm.Finite([0.5, 1.2]), UNIT],
        math.sin(1.2),
    ),
    "ridge": (lambda y: ca.sin(y[0] + 2 * y[1]), [cube(2)], 1),
    "jump on a line": (
        lambda y: ca.if_else(y[0] + y[1] < 0.3, y[0], -1) + y[1] / 2,
        [cube(2)],
        0.65,
    ),
    "corner": (lambda y: ca.exp(ca.sum1(y) / 8) + y[0] * y[1], [cube(8, 0, 1)], math.e + 1),
    "concave": (lambda y: -ca.cosh(ca.sum1(y) - 1) - ca.sumsqr(y - 0.25), [cube(4)], -1),
    "disc": (lambda y: ca.exp(y[0] + y[1]), [ball(2)], math.exp(2**0.5)),
    "active rim": (lambda y: ca.exp(ca.sumsqr(y)), [ball(2)], math.e),
    "hemisphere": (lambda y: y[0] + ca.sqrt(1 - ca.sumsqr(y)), [ball(2)], 2**0.5),
    "sphere": (lambda y: y[0] * y[1] * y[2], [sm.Sphere([0, 0, 0], 1)], 3**-1.5),
    "simplex": (lambda y: y[0] * y[1] * y[2], [sm.Simplex(3)], 1 / 27),
    "polytope": (lambda y: ca.exp(y[0]), [sm.Polytope(TRIANGLE, [1, 1, 1])], math.e),
    "slanted rows": (lambda y: y[0] ** 3, [sm.Region(2, lambda y: [TRIANGLE @ y <= 1])], 1),
    "quartic region": (ca.sum1, [sm.Region(2, lambda y: [ca.sum1(y**4) <= 2])], 2),
    "diamond": (lambda y: y[0] + y[1] / 2, [sm.Region(3, lambda y: [ca.norm_1(y) <= 2])], 2),
    "curve": (ca.sum1, [sm.Region(2, lambda y: [y[1] == ca.sin(y[0])], 0, 2)], 2 + math.sin(2)),
    "function of a plane": (lambda y: ca.exp(-dot(y) / norm(20)), [ball(20)], math.e),
    "large box": (dot, [cube(1000)], norm(1000, order=1)),
    "large ball": (dot, [sm.Ball(np.ones(1000), 2)], WEIGHTS.sum() + 2 * norm(1000)),
    "large sphere": (dot, [sm.Sphere(np.zeros(1000), 1)], norm(1000)),
    "large simplex": (dot, [sm.Simplex(1000)], WEIGHTS.max()),
    "large ellipsoid": (ca.sum1, [sm.Ellipsoid(np.zeros(1000), np.diag(WEIGHTS))], norm(1000)),
    "two balls": (lambda y, z: dot(y) + dot(z, 30), [ball(30), ball(20)], norm(30) + norm(20, 30)),
    "ball as a row": (dot, [sm.Region(150, lambda y: [ca.sumsqr(y) <= 4])], 2 * norm(150)),
    "ball as a norm": (dot, [sm.Region(40, lambda y: [ca.norm_2(y) <= 2])], 2 * norm(40)),
    "budget polytope": (
        dot,
        [sm.Region(30, lambda y: [ca.sum1(y) <= 3, y[0] + y[1] <= 2], 0, 1)],
        np.sort(WEIGHTS[:30])[-3:].sum(),
    ),
}

# These take their multipliers from the search's peak.
COUPLED = {
    "ellipsoid as a row": (
        dot,
        [sm.Region(12, lambda y: [ca.sumsqr(SHEAR @ y) <= 1])],
        np.linalg.norm(np.linalg.solve(SHEAR.T, WEIGHTS[:12])),
    ),
    "convex on a ball": (lambda y: ca.sumsqr(SHEAR @ y), [ball(12)], np.linalg.norm(SHEAR, 2) ** 2),
    "norm on a ball": (lambda y: ca.norm_2(SHEAR @ y), [ball(12)], np.linalg.norm(SHEAR, 2)),
    "saddle on a sphere": (
        lambda y: ca.dot(y, (SHEAR - np.eye(12)) @ y),
        [sm.Sphere(np.zeros(12), 1)],
        np.linalg.eigvalsh(SHEAR + SHEAR.T)[-1] / 2 - 1,
    ),
    "convex on a row": (
        ca.sumsqr,
        [sm.Region(12, lambda y: [ca.sumsqr(SHEAR @ y) <= 1])],
        np.linalg.norm(SHEAR, -2) ** -2,
    ),
    "concave on a polytope": (
        lambda y: -ca.sumsqr(SHEAR @ y - 1.5),
        [sm.Polytope(np.vstack([SHEAR, -SHEAR]), np.ones(24))],
        -3,
    ),
    "concave on a box": (lambda y: 1 - ca.sumsqr(SHEAR @ (y - 0.3)), [cube(12)], 1),
}


@pytest.mark.parametrize("name", CASES)
def test_known_maxima(name):
    height, sets, top = CASES[name]
    m = ceiling(height, *sets)
    proof = proof_at(m, top)
    assert proof.proven, proof.reason
    assert -1e-12 <= proof.bound <= TOL
    refused = proof_at(m, top - 2 * TOL)
    assert not refused.proven
    assert refused.bound >= 1.99 * TOL
    assert "'roof'" in refused.reason


@pytest.mark.parametrize("name", COUPLED)
def test_known_maxima_of_coupled_quadratics(name):
    height, sets, top = COUPLED[name]
    m = ceiling(height, *sets)
    solution = m.solve()
    assert solution.proven
    assert solution.objective == pytest.approx(top, abs=2 * TOL)
    assert solution.objective + solution.violation_bound >= top - 1e-12


SETS = {
    "box": lambda d: (cube(d), lambda p: np.clip(p, -1, 1)),
    "ball": lambda d: (ball(d), lambda p: p / np.maximum(np.linalg.norm(p, axis=0), 1)),
    "sphere": lambda d: (sm.Sphere(np.zeros(d), 1), lambda p: p / np.linalg.norm(p, axis=0)),
    "simplex": lambda d: (sm.Simplex(d), lambda p: p**4 / (p**4).sum(axis=0)),
    "sheared": lambda d: (
        sm.Region(d, lambda y: [ca.sumsqr(SHEAR[:d, :d] @ (y - 1)) <= 1]),
        lambda p: 1 + np.linalg.solve(SHEAR[:d, :d], p / np.maximum(np.linalg.norm(p, axis=0), 1)),
    ),
    "slanted": lambda d: (
        sm.Region(d, lambda y: [SHEAR[:d, :d] @ y <= 1, SHEAR[:d, :d] @ y >= -1]),
        lambda p: np.linalg.solve(SHEAR[:d, :d], np.clip(p, -1, 1)),
    ),
}
BENDS = [
    lambda a, b: a,
    lambda a, b: a * b,
    lambda a, b: -(a**2),
    lambda a, b: ca.sin(3 * a) * b,
    lambda a, b: ca.exp(-9 * a**2),
    lambda a, b: -ca.fabs(a),
    lambda a, b: ca.fmin(a, b),
    lambda a, b: ca.if_else(a < 0.2, b, -b),
    lambda a, b: a / (1 + b**2),
]


@settings(max_examples=80, derandomize=True, database=None, deadline=None)
@given(
    st.sampled_from(sorted(SETS)),
    st.integers(1, 3),
    st.lists(st.sampled_from(BENDS), min_size=1, max_size=3),
    st.integers(0, 10_000),
)
def test_no_bound_is_below_a_sampled_value(shape, dim, bends, seed):
    rng = np.random.default_rng(seed)
    index_set, into_set = SETS[shape](dim)
    lines = rng.normal(size=(len(bends), 2, dim + 1))

    def height(y):
        pairs = (ca.vertsplit(line @ ca.vertcat(y, 0.3)) for line in lines)
        return sum(bend(*pair) for bend, pair in zip(bends, pairs, strict=True))

    y = ca.SX.sym("y", dim)
    heights = ca.Function("heights", [y], [height(y)])
    best = np.zeros((dim, 1))
    for spread in (1.0, 0.1, 1e-2, 1e-3, 1e-4):
        cloud = best + spread * rng.normal(size=(dim, 300))
        values = heights(into_set(cloud)).full().ravel()
        best = cloud[:, [values.argmax()]]
    m, top = ceiling(height, index_set), values.max()
    hints = [rng.normal(size=(2, dim))] * len(m._problem().families)
    for margin in (-1e-5, 1e-3):
        proof = proof_at(m, top + margin, hints=hints)
        assert proof.bound >= -margin - 1e-12
        assert proof.proven == (proof.bound <= TOL)


@pytest.mark.parametrize(
    ("index_set", "center", "width"),
    [(UNIT, [0.618], 1e-7), (cube(2), [0.618, -0.271], 1e-5), (ball(2), [0.618, -0.271], 1e-5)],
    ids=["interval", "box", "ball"],
)
@pytest.mark.parametrize("tilt", [0.0, 0.3])
def test_a_solve_finds_a_peak_that_sampling_misses(index_set, center, width, tilt):
    m = ceiling(lambda y: ca.exp(-ca.sumsqr((y - center) / width)) + tilt * y[0], index_set)
    assert m.solve(certify=False).objective < 0.5
    solution = m.solve()
    assert solution.success and solution.proven
    assert solution.objective == pytest.approx(1 + tilt * center[0], abs=2 * TOL)


@pytest.mark.parametrize("index_set", [ball(2), sm.Sphere([0, 0], 1)], ids=["ball", "sphere"])
def test_counterexamples_lie_in_the_set_and_violate(index_set):
    m = ceiling(lambda y: ca.exp(-ca.sumsqr((y - [0.6, 0.8]) / 1e-4)), index_set)
    points = proof_at(m, 0.5).counterexamples[0]
    assert (np.linalg.norm(points, axis=1) <= 1 + 1e-15).all()
    assert (np.exp(-(((points - [0.6, 0.8]) / 1e-4) ** 2).sum(axis=1)) > 0.5).all()


@pytest.mark.parametrize(
    "height",
    [
        lambda t: -1 / (t - 0.3) ** 2,
        lambda t: -(ca.tan(math.pi * (t + 0.2)) ** 2),
        lambda t: ca.log(ca.fabs(t - 0.3)) ** 3,
        lambda t: -ca.sqrt((t - 0.3) ** 2 - 1e-20),
        lambda t: -(ca.fmax(ca.sqrt((t - 0.3) ** 2 - 1e-20), 0) ** 3),
    ],
)
def test_a_hidden_pole_or_domain_error_is_located(height):
    proof = proof_at(ceiling(height, UNIT), 1.0)
    assert not proof.proven and proof.bound == math.inf
    assert re.search(r"(domain error .* near|undefined .* at) the index value 0\.3\b", proof.reason)


def test_an_operation_with_no_enclosure_is_named():
    s = ca.MX.sym("s")
    opaque = ca.Function("opaque", [s], [ca.sin(s)], {"never_inline": True})
    proof = proof_at(ceiling(opaque, UNIT), 2.0)
    assert not proof.proven and not proof.is_adverse
    assert "'opaque' has no interval enclosure" in proof.reason


def test_an_unbounded_set_is_named():
    proof = proof_at(ceiling(lambda t: t * ca.sin(1 / (1 + t)), sm.Interval(0, np.inf)), 2.0)
    assert not proof.proven and not proof.is_adverse and "unbounded set" in proof.reason


def hard_height(y):
    return ca.sin(7 * ca.sum1(y)) * ca.cos(5 * dot(y)) + ca.sin(ca.sumsqr(y)) * ca.cos(ca.sumsqr(y))


def test_a_hard_case_ends_the_same_way_every_time():
    m = ceiling(hard_height, cube(10))
    first, second = proof_at(m, 1.5), proof_at(m, 1.5)
    assert not first.proven and "work budget" in first.reason
    assert first == second


def test_the_deadline_ends_an_exhaustive_proof():
    proof = proof_at(
        ceiling(hard_height, cube(10)), 1.5, exhaustive=True, deadline=time.monotonic()
    )
    assert not proof.proven and "time limit" in proof.reason


def test_a_hard_family_does_not_hide_a_peak_in_a_later_one():
    m = sm.Model()
    x, y, t = m.variable("x"), m.index("y", cube(10)), m.index("t", UNIT)
    m.subject_to(hard_height(y) <= x)
    m.subject_to(2 * ca.exp(-(((t - 0.618) / 1e-7) ** 2)) <= x)
    assert list(proof_at(m, 1.5).counterexamples) == [1]


def test_sets_follow_variables_and_parameters():
    m = sm.Model()
    x, p = m.variable("x"), m.parameter("p", value=1.0)
    m.subject_to(ca.exp(m.index("t", sm.Interval(p, x))) <= math.exp(2))
    m.subject_to(ca.sum1(m.index("y", sm.Region(2, lambda y: [ca.sumsqr(y) <= x]))) ** 3 <= 8)
    assert proof_at(m, 2.0).proven
    assert set(proof_at(m, 2.001).counterexamples) == {0, 1}
    assert proof_at(m, -1.0).bound < 0
    m.set_value(p, 3.0)
    assert set(proof_at(m, 2.001).counterexamples) == {1}


def test_finite_rows_and_bounds_count():
    m = sm.Model()
    x = m.variable("x", 2, ub=[1, np.inf])
    m.subject_to(ca.log(x[1]) <= 0, name="logarithm")
    assert proof_at(m, [1, 1], tol=0.0).proven
    assert proof_at(m, [0.75, 0.5]).bound == -0.25
    assert "x[0] is outside its bounds" in proof_at(m, [1.1, 1]).reason
    assert "'logarithm', a violation" in proof_at(m, [1, 1.1]).reason
    assert "domain error" in proof_at(m, [1, -1]).reason
    assert not proof_at(m, [np.nan, 1]).proven


def test_a_violation_that_floating_point_rounds_away_is_not_proven():
    m = sm.Model()
    x = m.variable("x", 2)
    m.subject_to(x[0] + x[1] * m.index("t", UNIT) <= 1)
    assert not proof_at(m, [1, 1e-20], tol=0.0).proven
    assert proof_at(m, [1, -1e-20], tol=0.0).proven


def test_equalities_and_worst_case_objectives_have_their_own_threshold():
    m = sm.Model()
    x, t = m.variable("x", 2), m.index("t", UNIT)
    m.minimize_worst_case(x[0] * t)
    m.subject_to(x[0] == 1)
    m.subject_to(x[1] * ca.sin(t) == 0)
    m.subject_to(x[0] * t <= 1.5)
    point = [1 - 1e-8, -1e-8, 1 - 1e-7]
    assert not proof_at(m, point, tol=0.0).proven
    proof = proof_at(m, point, tol=0.0, equality_tol=TOL)
    assert proof.proven and proof.bound == pytest.approx(-0.5)
    assert not proof_at(m, [1 - 1e-5, 0, 1], tol=0.0, equality_tol=TOL).proven
    assert not proof_at(m, [1, -1e-5, 1], tol=0.0, equality_tol=TOL).proven
    low_objective = proof_at(m, [1, 0, 0.9])
    assert low_objective.counterexamples and low_objective.bound <= TOL
