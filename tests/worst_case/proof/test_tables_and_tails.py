"""Enclosures of tables and of tails hold every value that is computed independently."""

import math
from fractions import Fraction

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import sip_model as sm
from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.graph import Graph
from sip_model.worst_case.proof.reading import read
from sip_model.worst_case.proof.tails import tail_bounds
from sip_model.worst_case.proof.tape import Tape
from sip_model.worst_case.proof.taylor import basis_for
from sip_model.worst_case.proof.work import Work

HALF_LINE = sm.Interval(0, np.inf)
SEEDS = st.integers(0, 10**6)


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


def taped(function):
    graph = Graph(function.nnz_in(), Work(np.inf))
    node = graph.node_of(read(graph, function, [graph.coordinates()])[0])
    tape = Tape(graph, [node])
    return tape, tape.slot_of[node]


@seeded(25)
@given(st.integers(1, 3), st.sampled_from([0, 1, 3, 5]), SEEDS)
def test_ranges_and_models_of_a_table_hold_its_values(dim, degree, seed):
    rng, degree = np.random.default_rng(seed), min(degree, 3) if dim == 3 else degree
    axes = [rng.uniform(0.2, 1, rng.integers(7, 40 // dim)).cumsum() for _ in range(dim)]
    data = rng.normal(size=math.prod(map(len, axes)))
    kind = ("bspline", axes, data, {"degree": [degree] * dim}) if degree else ("linear", axes, data)
    y = ca.SX.sym("y", dim)
    function = ca.Function("f", [y], [ca.interpolant("table", *kind)(y + 0.01 * y[0] ** 2)])
    center = np.array([rng.uniform(-1, axis[-1] + 1, 60) for axis in axes])
    radius = 10 ** rng.uniform(-4, 1, center.shape)
    (tape, slot), basis = taped(function), basis_for(dim)
    with np.errstate(all="ignore"):
        sides = np.array([center - radius, center + radius])
        known = tape.enclosures(tape.unlimited(sides), basis, center, radius)
    powers = basis.shares * basis.degrees
    for place in rng.uniform(-1, 1, (20, *center.shape)):
        values = function(center + radius * place).full().ravel()
        rounding = 1e-10 * (1 + np.abs(values))
        assert (np.abs(values - values.clip(*known.ranges[:, slot])) <= rounding).all()
        monomials = (place[:, None] ** powers.round()[..., None]).prod(axis=0)
        misses = np.abs(values - (known.models.terms[slot] * monomials).sum(axis=0))
        assert (misses <= known.models.slack[slot].sum(axis=0) + rounding).all()


def random_rational(rng, depth):
    if not depth:
        axis, slope, constant = rng.integers(2), *rng.integers(-3, 4, 2).tolist()
        return lambda y, _: (slope or 1) * y[int(axis)] + constant
    a, b, choice = random_rational(rng, depth - 1), random_rational(rng, depth - 1), rng.integers(6)

    def combined(y, largest):
        u, v = a(y, largest), b(y, largest)
        return [u + v, u - v, u * v, u / (1 + v * v), largest(u, v), 1 / (2 + u * u)][choice]

    return combined


@seeded(30)
@given(SEEDS)
def test_a_tail_bound_is_above_exact_values(seed):
    rng, y = np.random.default_rng(seed), ca.SX.sym("y", 2)
    height = random_rational(rng, 3)
    kinds = [(1, np.inf), (40, np.inf), (-np.inf, -3), (-np.inf, np.inf), (0, np.inf), (-2, 0.5)]
    sides = np.array([(a, b) for a in kinds for b in kinds], dtype=float).T
    with np.errstate(all="ignore"):
        bounds = tail_bounds(*taped(ca.Function("f", [y], [height(y, ca.fmax)])), sides)
    for box in np.flatnonzero(np.isfinite(bounds)):
        far = rng.choice([-1, 1], (6, 2)) * 10 ** rng.uniform(-1, 8, (6, 2))
        for point in far.clip(*sides[..., box]):
            assert height([Fraction(entry) for entry in point], max) <= Fraction(bounds[box])


@pytest.mark.parametrize(
    "height",
    [
        lambda t: t**3 * ca.exp(-t / 9),
        lambda t: t**5 / (ca.exp(ca.sqrt(t)) + 1),
        lambda t: ca.log(t) / t**0.3,
        lambda t: ca.hypot(t, 2) / (1 + t**1.7),
        lambda t: ca.if_else(t > 50, t, -t) / (t + ca.sin(t) + 1),
    ],
)
def test_tail_bounds_of_other_functions(height):
    t = ca.SX.sym("t")
    function, starts = ca.Function("f", [t], [height(t)]), np.geomspace(1, 1e8, 9)
    with np.errstate(all="ignore"):
        sides = iv.point(starts[None]) + np.array([0, np.inf])[:, None, None]
        bounds = tail_bounds(*taped(function), sides)
    tops = [function(start * np.geomspace(1, 1e6, 500)[None]).full().max() for start in starts]
    assert (bounds >= tops).all() and bounds[-1] < tops[-1] + 2


def resonance(w, damping):
    return 1 / ca.sqrt((1 - w**2) ** 2 + (2 * damping * w) ** 2)


@pytest.mark.parametrize(
    ("height", "index_set", "top"),
    [
        (lambda t: t**2 / (1 + t**4), HALF_LINE, 0.5),
        (lambda t: t / (1 + t), HALF_LINE, 1),
        (lambda t: (t**2 + t) / (1 + t**2), sm.Interval(-np.inf, np.inf), (1 + 2**0.5) / 2),
        (lambda w: w**2 * resonance(w, 0.01), HALF_LINE, 50 / (1 - 0.01**2) ** 0.5),
        (lambda w: (w / 2e7) ** 2 * resonance(w / 2e7, 0.8), HALF_LINE, 1),
        (lambda y: y[0] * resonance(*ca.vertsplit(y)), sm.Box([0, 0.1], [np.inf, 0.3]), 5),
        (lambda y: ca.sum1(y) / (1 + ca.sumsqr(y)), sm.Box([0, 0], [np.inf] * 2), 0.5**0.5),
    ],
)
def test_a_peak_gain_on_a_half_line_is_proven(highest, height, index_set, top):
    solution = highest(index_set, height)
    assert solution.proven and solution.objective == approx(top, abs=2e-6)
