"""Every value that an independent library computes lies inside the prover's enclosures."""

import math
import operator
from fractions import Fraction

import casadi as ca
import flint
import numpy as np
import pytest
from flint import arb
from hypothesis import example, given, reject, settings
from hypothesis import strategies as st

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof import scalars
from sip_model.worst_case.proof.graph import Graph
from sip_model.worst_case.proof.ranges import enclose
from sip_model.worst_case.proof.reading import read
from sip_model.worst_case.proof.tape import Tape
from sip_model.worst_case.proof.taylor import basis_for
from sip_model.worst_case.proof.work import Work

NAN = arb("nan")


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


@pytest.fixture(autouse=True)
def _precise_and_quiet():
    with flint.ctx.workprec(300), np.errstate(all="ignore"):
        yield


class Undecided(Exception):
    """The reference's own precision can't tell which side of a jump a value is on."""


def side(a):
    if a > 0 or a < 0 or a == 0:
        return int(a > 0) - int(a < 0)
    raise Undecided


def truncated(a):
    return a.floor() if side(a) >= 0 else a.ceil()


def remainder(a, b):
    shifted = a / b + 0.5
    if side(shifted - shifted.floor()) == 0:
        raise Undecided
    return a - b * shifted.floor()


def power(a, b):
    if side(a) == 0:
        return {1: arb(0), 0: arb(1), -1: NAN}[side(b)]
    return a**b


def both(name, reference=None):
    return getattr(ca, name), getattr(arb, name) if reference is None else reference


SMOOTH = "exp expm1 log log1p sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf"
UNARY = {name: both(name) for name in [*SMOOTH.split(), "erfinv", "floor", "ceil"]} | {
    "neg": (operator.neg, operator.neg),
    "square": (lambda a: a**2, lambda a: a * a),
    "inverse": (lambda a: 1 / a, lambda a: 1 / a),
    "power_1.5": (lambda a: a**1.5, lambda a: power(a, arb(1.5))),
    "power_-0.3": (lambda a: a**-0.3, lambda a: power(a, arb(-0.3))),
    "power_101": (lambda a: a**101, lambda a: a**101),
    "power_-102": (lambda a: a**-102, lambda a: a**-102),
    "fabs": both("fabs", abs),
    "sign": both("sign", lambda a: arb(side(a))),
    "not": both("logic_not", lambda a: arb(int(side(a) == 0))),
}
BINARY = {name: (getattr(operator, name),) * 2 for name in ("add", "sub", "mul", "truediv")} | {
    "pow": (operator.pow, power),
    "fmin": both("fmin", arb.min),
    "fmax": both("fmax", arb.max),
    "atan2": both("atan2"),
    "hypot": both("hypot", lambda a, b: (a * a + b * b).sqrt()),
    "fmod": both("fmod", lambda a, b: a - b * truncated(a / b)),
    "remainder": both("remainder", remainder),
    "copysign": both("copysign", lambda a, b: abs(a) * (side(b) or 1)),
    "lt": (operator.lt, lambda a, b: arb(int(side(a - b) < 0))),
    "ge": (operator.ge, lambda a, b: arb(int(side(a - b) >= 0))),
    "eq": (operator.eq, lambda a, b: arb(int(side(a - b) == 0))),
    "ne": (operator.ne, lambda a, b: arb(int(side(a - b) != 0))),
    "and": both("logic_and", lambda a, b: arb(int(bool(side(a) and side(b))))),
    "or": both("logic_or", lambda a, b: arb(int(bool(side(a) or side(b))))),
    "if_else": (
        lambda a, b: ca.if_else(a < b, ca.sin(a), b),
        lambda a, b: a.sin() if side(a - b) < 0 else b,
    ),
}
OPERATIONS = UNARY | BINARY
# Inputs and not literals, which CasADi would fold with rounding.
CONSTANTS = [0.1, -3.0, 0.5, 7.3, 1.0]

trees = st.recursive(
    st.integers(0, 2) | st.integers(0, 2 + len(CONSTANTS)),
    lambda inner: (
        st.tuples(st.sampled_from(sorted(UNARY)), inner)
        | st.tuples(st.sampled_from(sorted(BINARY)), inner, inner)
        | st.tuples(st.sampled_from(["add", "sub", "mul"]), inner, inner)
    ),
    max_leaves=8,
)


def evaluated(tree, leaves, library):
    if isinstance(tree, int):
        return leaves[tree]
    arguments = [evaluated(branch, leaves, library) for branch in tree[1:]]
    if library and not all(argument.is_finite() for argument in arguments):
        raise Undecided
    result = OPERATIONS[tree[0]][library](*arguments)
    if not library and result.is_constant():
        # CasADi has folded a - a or the like, and would round whatever is computed from it.
        reject()
    return result


def random_boxes(rng, dim, count):
    """Wide and narrow ones, many with an end on a kink, a jump or the edge of a domain."""
    low = rng.normal(size=(dim, count)) * rng.choice([0.5, 0.5, 3.0, 40.0], size=count)
    low = np.where(rng.random((dim, count)) < 0.25, np.round(low), low)
    ends = np.array(
        [low, low + 10.0 ** rng.uniform(-9, 0.7, size=count) * rng.random((dim, count))]
    )
    return np.where(rng.random((dim, count)) < 0.5, ends, -ends[::-1])


def enclosures_of(tree, boxes):
    dim = boxes.shape[1]
    u, data = ca.SX.sym("u", dim), ca.SX.sym("data", len(CONSTANTS))
    leaves = [u[k % dim] for k in range(3)] + ca.vertsplit(data)
    function = ca.Function("f", [u, data], [ca.densify(evaluated(tree, leaves, 0))])
    graph = Graph(dim, Work(math.inf))
    inputs = [graph.coordinates(), [scalars.of(value) for value in CONSTANTS]]
    node = graph.node_of(read(graph, function, inputs)[0])
    tape, center = Tape(graph, [node]), iv.midpoint(boxes)
    radius = iv.reach(boxes, center)
    known = tape.enclosures(tape.unlimited(boxes), basis_for(dim), center, radius)
    assert not known.is_empty.any()
    slot = tape.slot_of[node]
    return known.ranges[:, slot], known.model_of(slot), center, radius


def check_enclosures(tree, dim, seed, count):
    """Returns how many values were compared with a finite model."""
    rng = np.random.default_rng(seed)
    boxes = random_boxes(rng, dim, count)
    ranges, model, center, radius = enclosures_of(tree, boxes)
    basis = basis_for(dim)
    exponents = np.rint(basis.shares * basis.degrees).astype(int).T.tolist()
    compared = 0
    for k in np.flatnonzero(~np.isnan(ranges[0])):
        low, high = boxes[:, :, k]
        for point in (low, high, np.clip(low + rng.random(dim) * (high - low), low, high)):
            leaves = [arb(point[j % dim]) for j in range(3)] + [arb(c) for c in CONSTANTS]
            try:
                value = evaluated(tree, leaves, 1)
            except Undecided:
                continue
            if not value.is_finite():
                continue
            assert not value < ranges[0, k] and not value > ranges[1, k], (tree, point)
            slack = model.slack[:, k].sum()
            if np.isfinite(slack) and radius[:, k].all():
                e = [(arb(point[j]) - center[j, k]) / radius[j, k] for j in range(dim)]
                polynomial = sum(
                    math.prod(map(pow, e, powers), start=arb(term))
                    for term, powers in zip(model.terms[:, k], exponents, strict=True)
                )
                assert not abs(value - polynomial) > slack, (tree, point)
                compared += 1
    return compared


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_is_enclosed(name):
    tree = (name, 0) if name in UNARY else (name, 0, 1)
    for dim in (1, 2) if name in UNARY else (2,):
        assert check_enclosures(tree, dim, seed=dim, count=150) > 50


@seeded(300)
@given(trees, st.sampled_from([1, 1, 2, 3, 4, 13]), st.integers(0, 1000))
def test_random_expressions_are_enclosed(tree, dim, seed):
    check_enclosures(tree, dim, seed, count=12)


@pytest.mark.parametrize("name", [*SMOOTH.split(), "inverse", "power_1.5", "fabs"])
def test_models_are_far_tighter_than_ranges(name):
    low = 1.4 if name == "acosh" else 0.4
    _, model, _, _ = enclosures_of((name, 0), np.array([[[low]], [[low + 0.01]]]))
    assert model.slack.sum() < 1e-9


@pytest.mark.parametrize(
    ("tree", "low", "high"),
    [
        (("sqrt", 0), -1e-300, 1),
        (("log", 0), 0, 1),
        (("log1p", 0), -1, 0),
        (("inverse", 0), -1, 0),
        (("tan", 0), 1.5, 1.6),
        (("tan", 0), -300, -290),
        (("asin", 0), 0, 1 + 1e-15),
        (("acos", 0), -1 - 1e-15, 0),
        (("acosh", 0), 1 - 1e-15, 2),
        (("atanh", 0), 0, 1),
        (("erfinv", 0), -1, 0),
        (("power_1.5", 0), -1e-9, 1),
        (("power_-0.3", 0), 0, 1),
        (("power_-102", 0), -1, 1),
        (("pow", 0, 0), -2, -1),
        (("fmod", 3, 0), -1, 1),
        (("fmax", ("sqrt", 0), 3), -1, 1),
        (("lt", ("sqrt", 0), 4), -1, 1),
        (("atan", ("inverse", 0)), -1, 1),
        (("mul", ("sub", 7, ("square", 7)), ("log", 0)), -1, 1),
    ],
)
def test_poles_and_domain_errors_are_never_clipped(tree, low, high):
    ranges, model, _, _ = enclosures_of(tree, np.array([[[low]], [[high]]], dtype=float))
    assert np.isnan(ranges).all()
    assert not np.isfinite(model.slack).any()


floats = st.floats(allow_nan=False, allow_infinity=False)
intervals = st.tuples(floats, floats).map(sorted) | floats.map(lambda a: [a, a])


def is_within(exact, ends):
    return float(ends[0]) <= exact <= float(ends[1])


@seeded(500)
@given(intervals, intervals)
@example([5e-324, 5e-324], [0.3, 1e308])
@example([1e-200, 1e-200], [-1e-200, 1e-110])
@example([1.3e154, 1.4e154], [1.3e154, 1.7e308])
def test_arithmetic_rounds_outward_at_every_scale(a, b):
    left, right = np.array(a)[:, None], np.array(b)[:, None]
    for s in map(Fraction, a):
        assert is_within(s * s, iv.square(left)[:, 0])
        assert is_within(s * s, scalars.square(tuple(a)))
        if a[0] >= 0:
            low, high = map(Fraction, iv.sqrt(left)[:, 0])
            assert low <= 0 or low**2 <= s
            assert s <= high**2
        for t in map(Fraction, b):
            assert is_within(s + t, iv.add(left, right)[:, 0])
            assert is_within(s + t, scalars.add(tuple(a), tuple(b)))
            assert is_within(s * t, iv.multiply(left, right)[:, 0])
            assert is_within(s * t, iv.scale(np.array([float(s)]), right)[:, 0])
            assert is_within(s * t, scalars.multiply(tuple(a), tuple(b)))
            if b[0] > 0 or b[1] < 0:
                assert is_within(s / t, iv.divide(left, right)[:, 0])
                assert is_within(1 / t, scalars.reciprocal(tuple(b)))


def test_exact_results_are_not_widened():
    three, nine = iv.point(np.array([3.0])), iv.point(np.array([9.0]))
    assert (iv.square(three) == 9).all() and (iv.sqrt(nine) == 3).all()
    assert (iv.divide(nine, three) == 3).all() and (iv.subtract(nine, three) == 6).all()


def test_long_sums_cover_cancellation_and_uncertain_weights():
    rng = np.random.default_rng(0)
    parts, weights = rng.normal(size=(1, 20, 50)), rng.normal(size=(1, 20, 1))
    parts[0, -1] = -(weights * parts)[0, :-1].sum(axis=0) / weights[0, -1]
    for spread in (0.0, 1e-9):
        sums = iv.rough_sums(np.array([weights - spread, weights]), iv.point(parts))
        for k in range(50):
            pairs = zip(weights[0, :, 0], parts[0, :, k], strict=True)
            assert is_within(sum(Fraction(w) * Fraction(a) for w, a in pairs), sums[:, 0, k])


def test_matrix_products_cover_cancellation():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(4, 30)) * 10.0 ** rng.integers(-8, 8, size=30)
    b = np.linalg.svd(a)[2][-3:].T
    product = iv.matmul(iv.point(a), iv.point(b))
    for i, j in np.ndindex(4, 3):
        exact = sum(Fraction(s) * Fraction(t) for s, t in zip(a[i], b[:, j], strict=True))
        assert is_within(exact, product[:, i, j])


@pytest.mark.parametrize("name", SMOOTH.split())
def test_library_functions_are_as_accurate_as_assumed(name):
    rng = np.random.default_rng(1)
    points = rng.normal(size=600) * 10.0 ** rng.choice([-200, -8, -1, 0, 0, 1, 2, 12], size=600)
    points = np.concatenate([points, 1 + points, np.arange(1, 60) * math.pi / 2])
    ranges = enclose(name, iv.point(points))
    function = (
        np.vectorize(math.erf)
        if name == "erf"
        else getattr(np, name.replace("a", "arc", name[0] == "a"))
    )
    values = function(points)
    usable = np.flatnonzero(np.isfinite(values) & ~np.isnan(ranges[0]))
    assert len(usable) > 300
    for k in usable:
        exact = getattr(arb, name)(arb(points[k]))
        assert not abs(exact - values[k]) > 4 * math.ulp(values[k])
        assert not exact < ranges[0, k] and not exact > ranges[1, k]
