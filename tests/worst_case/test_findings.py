"""A pole, a gap in the domain or endless growth is never a success; a loose enclosure still is."""

import math
import operator

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import sip_model as sm
from sip_model.worst_case.proof import prove

UNIT, HALF_LINE = sm.Interval(0, 1), sm.Interval(0, np.inf)


def cube(dim):
    return sm.Box([-1] * dim, [1] * dim)


def ceiling(height, index_set):
    m = sm.Model()
    x = m.variable("x")
    m.minimize(x)
    m.subject_to(height(m.index("y", index_set)) <= x, name="roof")
    return m


POLE, GAP, GROWTH = "has a pole|undefined", "undefined", "grows without bound"
UNBOUNDED = {
    "pole on a line": (lambda y: 1 / (2.351 * y[0] + 0.931) + y[1], cube(2), POLE),
    "tangent": (lambda t: ca.tan(3 * t), UNIT, POLE),
    "double pole": (lambda t: 1 / (t**2 - 0.6 * t + 0.09), UNIT, POLE),
    "root pole": (lambda t: 1e-9 / ca.sqrt(ca.fabs(2.351 * t - 0.931)), UNIT, POLE),
    "logarithmic pole": (lambda y: -ca.log(ca.fabs(2.3 * y[0] + y[1] * y[2] + 0.9)), cube(5), POLE),
    "faint pole": (lambda y: 1e-12 / ca.sumsqr(y - 0.123) + y[0], cube(4), POLE),
    "pole in a ball": (lambda y: 1e-6 / (y[0] + y[1] - 1.413), sm.Ball([0, 0], 1), POLE),
    "under fmax": (lambda t: ca.fmax(ca.sqrt(t), 1) ** 2, sm.Interval(-1, 1), GAP),
    "under fmin": (lambda y: ca.fmin(ca.log(y[0] + y[1] + 1.9), 0), cube(2), GAP),
    "in a condition": (lambda t: ca.if_else(ca.asin(1.1 * t) < 0.5, t, 0), UNIT, GAP),
    "at a listed point": (lambda t: ca.fmin(ca.sqrt(t), 1), sm.Finite([-1.0, 4.0]), GAP),
    "small hole": (lambda y: -ca.fmin(ca.sqrt(ca.sumsqr(y - 0.3) - 1e-12), 0.1), cube(3), GAP),
    "logarithm": (lambda t: ca.log(1 + t), HALF_LINE, GROWTH),
    "to the left": (lambda t: ca.log(ca.log(3 - t)), sm.Interval(-np.inf, 0), GROWTH),
    "on a strip": (lambda y: y[0] * ca.asinh(y[1]), sm.Box([-1, 0], [1e-3, np.inf]), GROWTH),
}


@pytest.mark.parametrize("certify", [False, "auto"])
@pytest.mark.parametrize("name", UNBOUNDED)
def test_no_height_is_feasible(name, certify):
    height, index_set, finding = UNBOUNDED[name]
    verdict = ceiling(height, index_set).check({"x": 1e4}, certify=certify)
    assert not verdict.feasible
    assert any(words in str(verdict) for words in finding.split("|"))


@pytest.mark.parametrize("certify", [False, "auto"])
@pytest.mark.parametrize("name", ["pole on a line", "logarithm", "under fmax", "faint pole"])
def test_a_solve_is_no_success(name, certify):
    assert not ceiling(*UNBOUNDED[name][:2]).solve(certify=certify).success


@pytest.mark.parametrize("name", ["logarithmic pole", "root pole", "under fmax", "logarithm"])
def test_the_proof_alone_tells_a_finding_from_a_spent_budget(name):
    proof = prove(ceiling(*UNBOUNDED[name][:2])._problem(), np.array([1e4]), 1e-6)
    assert proof.is_adverse and not proof.proven


WEIGHTS = np.linspace(1, 2, 8)
BOUNDED = {
    "cancelling radicand": (lambda t: ca.sqrt(t - t**2), UNIT, 0.5),
    "falling pole": (lambda t: ca.log(t), UNIT, 0),
    "clipped pole": (lambda t: ca.fmin(1 / (2.351 * t - 0.931), 5), UNIT, 5),
    "near pole": (lambda t: -ca.log((t - 0.3) ** 2 + 1e-20), UNIT, 20 * math.log(10)),
    "cusp": (lambda t: -(ca.fabs(t - 0.25) ** 0.1), UNIT, 0),
    "guarded root": (lambda t: ca.if_else(t > 0.3, ca.fmin(ca.sqrt(t - 0.3), 0.5), 0), UNIT, 0.5),
    "guarded condition": (lambda t: t * ca.logic_and(t > 0.3, ca.log(t - 0.3) < 0), UNIT, 1),
    "roots on faces": (lambda y: ca.dot(WEIGHTS, ca.sqrt(y)), sm.Simplex(8), math.hypot(*WEIGHTS)),
    "bounded tail": (lambda t: t * ca.sin(1 / (1 + t)), HALF_LINE, 1),
}


@pytest.mark.parametrize("name", BOUNDED)
def test_a_bounded_constraint_stays_a_success(highest, name):
    height, index_set, top = BOUNDED[name]
    assert highest(index_set, height).objective == approx(top, abs=1e-5)


def test_growth_that_a_variable_could_stop_is_a_doubt(m):
    x, t = m.variable("x"), m.index("t", HALF_LINE)
    m.subject_to(x * ca.log(1 + t) <= 1)
    assert m.check({"x": 0}) and not m.check({"x": 1e-9}, certify=False)


def test_a_pole_that_moves_with_the_variable_is_avoided(m):
    x, t = m.variable("x", init=3), m.index("t", UNIT)
    m.minimize(x)
    m.subject_to(1 / (x - t) ** 2 <= 100)
    assert m.solve().objective == approx(1.1)
    assert not m.check({"x": 0.4321}, tol=1e40)


def test_finite_constraints_and_objectives_keep_their_nan(m):
    x = m.variable("x", 2)
    m.minimize(ca.fmin(ca.sqrt(x[0]), 1))
    m.subject_to(ca.fmin(ca.log(x[1]), 0) <= 1)
    assert m.check({"x": [0.25, 1]}).objective == 0.5
    assert math.isnan(m.check({"x": [-1, 1]}).objective)
    assert not m.check({"x": [1, -1]}, certify=False)


@pytest.mark.parametrize("kind", ["state", "trajectory", "matrix"])
def test_other_kinds_of_constraint_keep_their_nan(m, kind):
    x, t = m.variable("x"), m.index("t", UNIT)
    z = t - 0.37 if kind == "matrix" else m.state("z")
    room = x - ca.fmin(ca.sqrt(z), 0.1) ** 2
    if kind == "state":
        m.subject_to(z**3 + z == t - 0.37)
    if kind == "trajectory":
        m.ode(z, 1, over=t, initial=-0.37)
    if kind == "matrix":
        v = m.index("v", sm.Sphere([0, 0], 1))
        room = room * v[0] ** 2 + v[1] ** 2
    m.subject_to(room >= 0)
    assert m.check({"x": 1}, certify=False).max_violation == np.inf


@pytest.mark.parametrize("kind", ["state", "trajectory"])
def test_a_pole_in_a_state(m, kind):
    x, t, z = m.variable("x"), m.index("t", UNIT), m.state("z")
    if kind == "state":
        m.subject_to(z**3 + z == 2.351 * t - 0.931)
    else:
        m.ode(z, ca.cos(z), over=t, initial=-0.37)
    m.subject_to(1e-9 / (z - 0.01234) <= x)
    assert m.check({"x": 1e3}, certify=False).max_violation == np.inf


def test_a_point_on_the_pole_of_a_finite_constraint_is_not_feasible(m):
    x = m.variable("x")
    m.subject_to(-1 / x**2 <= 1)
    assert m.check({"x": 1e-9}) and not m.check({"x": 0})


def both(name, reference):
    return getattr(ca, name), reference


def below(a, b):
    return np.where(np.isnan(a + b), np.nan, np.where(a < 0.1, b, a))


UNARY = [
    *(both(name, getattr(np, name)) for name in ("sqrt", "log", "sin", "tan", "fabs", "tanh")),
    both("asin", np.arcsin),
    (lambda a: 1 / a,) * 2,
    (lambda a: a * a + 0.01,) * 2,
    (lambda a: ca.sqrt(ca.fabs(a)), lambda a: np.sqrt(np.abs(a))),
    (lambda a: -ca.log(ca.fabs(a)), lambda a: -np.log(np.abs(a))),
]
BINARY = [
    *((operation,) * 2 for operation in (operator.add, operator.mul, operator.truediv)),
    both("fmax", np.maximum),
    both("fmin", np.minimum),
    (lambda a, b: ca.if_else(a < 0.1, b, a) + (b < -1e300), below),
]


def random_height(rng, dim, depth):
    """(y, 0) gives an expression, and (y, 1) its NumPy twin, in which every NaN propagates."""
    if not depth or rng.random() < 0.15:
        slopes, constant = rng.normal(size=dim), rng.uniform(-1, 3)
        return lambda y, _: sum(float(slopes[k]) * y[k] for k in range(dim)) + constant
    table, count = (UNARY, 1) if rng.random() < 0.55 else (BINARY, 2)
    pair = table[rng.integers(len(table))]
    parts = [random_height(rng, dim, depth - 1) for _ in range(count)]
    return lambda y, side: pair[side](*(part(y, side) for part in parts))


def dense_maximum(height, dim, rng):
    """NaN if a sample is undefined. Zooming in on the best sample runs up any pole."""
    points = rng.uniform(-1, 1, size=(dim, 20_000))
    top, best = -np.inf, points[:, :1]
    for radius in 0.1 * 0.2 ** np.arange(20):
        with np.errstate(all="ignore"):
            values = height(points, 1)
        if np.isnan(values).any() and points.shape[1] > 500:
            return np.nan
        if np.fmax.reduce(values) > top:
            top, best = np.nanmax(values), points[:, [np.nanargmax(values)]]
        points = np.clip(best + radius * rng.uniform(-1, 1, size=(dim, 500)), -1, 1)
    return top


@pytest.mark.parametrize("seed", range(15))
def test_a_success_on_a_random_model_survives_dense_evaluation(seed):
    rng, dim = np.random.default_rng(seed), 1 + seed % 2
    height = random_height(rng, dim, 3)
    solution = ceiling(lambda y: height(y, 0), cube(dim)).solve("exchange", max_rounds=8)
    top = dense_maximum(height, dim, rng)
    if solution.success:
        assert top <= solution.objective + 2e-6 + 1e-12 * abs(top)
    else:
        assert not top < 10, solution.message
