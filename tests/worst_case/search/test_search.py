"""The worst-case search, with no help from the prover, against known maxima."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog

import sip_model as sm

quick = settings(max_examples=12, derandomize=True, database=None, deadline=None)


def worst(index_set, g):
    m = sm.Model()
    x = m.variable("x")
    handle = m.subject_to(g(m.index("y", index_set)) <= x)
    return m.check({"x": 0}, certify=False).worst_case(handle)


def resonance(w, at):
    return 1 / ca.sqrt((1 - (w / at) ** 2) ** 2 + (0.02 * w / at) ** 2)


def ripples(y):
    return ca.sum1(ca.cos(9 * (y - 0.37)) - (y - 0.37) ** 2)


PEAK = 1 / (0.02 * np.sqrt(1 - 1e-4))
KNOWN = {
    "one point": (sm.Interval(2, 2), lambda t: t**2, 4),
    "flat": (sm.Interval(0, 1), lambda t: ca.sin(t) ** 2 + ca.cos(t) ** 2, 1),
    "plateau": (sm.Interval(0, 1), lambda t: ca.fmin(3 * t, 1), 1),
    "kink": (sm.Interval(0, 1), lambda t: 1 - 50 * ca.fabs(t - 0.31234), 1),
    "jump": (sm.Interval(0, 1), lambda t: ca.if_else(t <= 0.4321, t, 0), 0.4321),
    "root at the edge": (sm.Interval(0, 1), lambda t: ca.sqrt(t) - 100 * t, 1 / 400),
    "fast wave": (sm.Interval(0, 1), lambda t: ca.cos(3e4 * (t - 0.7)) - (t - 0.7) ** 2, 1),
    "chirp": (sm.Interval(1e-3, 1), lambda t: ca.cos(1 / t - 500) - 1e3 * (t - 2e-3) ** 2, 1),
    "low resonance": (sm.Interval(1e-3, 1e6), lambda w: resonance(w, 0.013), PEAK),
    "high resonance": (sm.Interval(0, 1e6), lambda w: resonance(w, 3.1e4), PEAK),
    "decades in a box": (sm.Box([1e-3, 0], [1e6, 1]), lambda y: resonance(y[0], 0.7) * y[1], PEAK),
    "half line": (sm.Interval(0, np.inf), lambda t: t * ca.exp(-t / 300), 300 / np.e),
    "corner": (sm.Box(np.zeros(14), 1), lambda y: ca.sumsqr(y - np.tile([0.2, 0.7], 7)), 7 * 1.13),
    "face": (sm.Box([0, 0, 0], 1), lambda y: y[0] - (y[1] - 0.3) ** 2 - (y[2] + 1) ** 2, 0),
    "flat axis": (sm.Box([0, 2], [1, 2]), lambda y: y[1] - (y[0] - 0.3) ** 2, 2),
    "ripples in 2": (sm.Box([-3, -3], 3), ripples, 2),
    "ripples in 12": (sm.Box(-np.ones(12), 2), ripples, 12),
    "ripples in a ball": (sm.Ball([0, 0, 0], 2), ripples, 3),
    "ridge": (
        sm.Box([0, 0], 1),
        lambda y: y[1] - y[0] - 9 * ca.fabs(y[1] - ca.sqrt(y[0] + 0.1)),
        0.35,
    ),
    "valley": (sm.Box([-2, -2], 2), lambda y: -100 * (y[1] - y[0] ** 2) ** 2 - (1 - y[0]) ** 2, 0),
    "dome": (sm.Ball([0, 0], 1), lambda y: y[0] + ca.sqrt(1 - ca.sumsqr(y)), np.sqrt(2)),
    "eigenvalue": (sm.Sphere(np.zeros(12), 1), lambda y: ca.dot(y, y * np.arange(12)), 11),
    "large ball": (sm.Ball(np.zeros(400), 1), ca.sum1, 20),
    "large box": (
        sm.Box(np.zeros(300), 1),
        lambda y: ca.dot(y, np.cos(np.arange(300) * np.pi)),
        150,
    ),
    "simplex centre": (sm.Simplex(5), lambda y: -ca.sumsqr(y), -0.2),
    "entropy": (sm.Simplex(3), lambda y: ca.sum1(ca.sqrt(y)), np.sqrt(3)),
    "thin ring": (
        sm.Region(2, lambda y: [ca.fabs(ca.sumsqr(y - 5) - 1) <= 1e-6]),
        lambda y: 3 * y[0] + 4 * y[1],
        35 + 5 * np.sqrt(1 + 1e-6),
    ),
    "curve": (sm.Region(2, lambda y: [y[1] == y[0] ** 2], -2, 2), lambda y: y[0] - y[1], 0.25),
    "far speck": (
        sm.Region(3, lambda y: [ca.sumsqr(y - 700) <= 1e-6]),
        lambda y: y[0] - 700,
        1e-3,
    ),
    "two islands": (sm.Region(1, lambda y: [(y**2 - 4) ** 2 <= 1e-2]), lambda y: -y, np.sqrt(4.1)),
    "cone": (sm.Region(2, lambda y: [y >= 3]), lambda y: -ca.sumsqr(y - [0, 5]), -9),
    "norm ball": (sm.Region(3, lambda y: [ca.norm_2(y) <= 2]), lambda y: y[0] + y[2], np.sqrt(8)),
    "one-norm ball": (sm.Region(3, lambda y: [ca.norm_1(y) <= 2]), lambda y: y[0] - 3 * y[2], 6),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_maxima(name):
    index_set, g, expected = KNOWN[name]
    assert worst(index_set, g).value == approx(expected, abs=2e-7)


@quick
@given(st.integers(1, 12), st.integers(0, 10**6))
def test_linear_functions_reach_the_support_function(dim, seed):
    random = np.random.default_rng(seed)
    c, center = random.normal(size=(2, dim))
    matrix, radius, points = (
        random.normal(size=(dim, dim)),
        random.random(),
        random.normal(size=(9, dim)),
    )
    normals = np.vstack([random.normal(size=(2 * dim, dim)), np.eye(dim), -np.eye(dim)])
    offsets = normals @ center + random.random(len(normals))
    in_polytope = -linprog(-c, normals, offsets, bounds=(None, None)).fun
    in_ball = c @ center + radius * np.linalg.norm(c)
    for index_set, expected in [
        (sm.Box(center - radius, center + radius), c @ center + radius * np.abs(c).sum()),
        (sm.Ball(center, radius), in_ball),
        (sm.Sphere(center, radius), in_ball),
        (sm.Region(dim, lambda y: [ca.sumsqr(y - center) <= radius**2]), in_ball),
        (sm.Ellipsoid(center, matrix), c @ center + np.linalg.norm(c @ matrix)),
        (sm.Polytope(normals, offsets), in_polytope),
        (sm.Simplex(dim), c.max()),
        (sm.Union(sm.Finite(points), sm.Ball(center, radius)), max(in_ball, (points @ c).max())),
    ]:
        found = worst(index_set, lambda y: ca.dot(y, c))
        assert found.value == approx(expected, abs=1e-8), index_set
        assert c @ found.point == approx(expected, abs=1e-8)


@quick
@given(st.integers(1, 3), st.integers(0, 10**6))
def test_no_random_sample_beats_the_search(dim, seed):
    random = np.random.default_rng(seed)
    waves, phases = random.normal(scale=7, size=(6, dim)), random.uniform(0, 6, 6)
    samples = random.uniform(-1, 1, (100_000, dim))
    heights = np.cos(samples @ waves.T + phases).sum(axis=1)

    def g(y):
        return ca.sum1(ca.cos(waves @ y + phases))

    assert worst(sm.Box(-np.ones(dim), 1), g).value >= heights.max()
    in_ball = np.linalg.norm(samples, axis=1) <= 1
    assert worst(sm.Ball(np.zeros(dim), 1), g).value >= heights[in_ball].max()


def test_decades_are_sampled_when_the_ends_are_parameters(m):
    x, ends = m.variable("x"), m.parameter("ends", 2, value=[1e-3, 1e6])
    m.subject_to(resonance(m.index("w", sm.Interval(ends[0], ends[1])), 0.013) <= x)
    assert m.check({"x": 0}, certify=False).max_violation == approx(PEAK)


def test_a_seed_gives_the_same_answer_twice(highest):
    first, second = (highest(sm.Ball([0, 0, 0], 2), ripples, seed=5) for _ in range(2))
    assert first.objective == second.objective
    assert (first.worst_case("g").point == second.worst_case("g").point).all()
