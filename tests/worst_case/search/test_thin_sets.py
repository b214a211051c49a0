"""A region that is hard to hit must not be taken for empty, which would let its constraint pass."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import sip_model as sm


def needle(c):
    """A gauge of the offset from the center, and the maximum of c·offset where it is at most 1."""
    scales = np.logspace(0, 3, len(c))
    return lambda offset: ca.sumsqr(scales * offset), np.linalg.norm(c / scales)


def skewed_diamond(c):
    skew = np.random.default_rng(0).normal(size=(len(c), len(c)))
    return lambda offset: ca.norm_1(skew @ offset), abs(np.linalg.solve(skew.T, c)).max()


def bell(c):
    """Flat to the last digit a few widths from the center."""
    top = np.linalg.norm(c) / 1e3
    return lambda offset: 2 - 2 * ca.exp(-np.log(2) * ca.sumsqr(1e3 * offset)), top


def draw(dim):
    return np.random.default_rng(dim).normal(size=(2, dim))


@pytest.mark.parametrize("moves", [True, False])
@pytest.mark.parametrize("dim", [2, 5, 12])
@pytest.mark.parametrize("case", [needle, skewed_diamond, bell])
def test_the_maximum_over_a_thin_set_is_found(m, case, dim, moves):
    c, center = draw(dim)
    gauge, top = case(c)
    size = m.variable("size")
    y = m.index("y", sm.Region(dim, lambda y: gauge(y - center) <= (size if moves else 1)))
    m.subject_to(ca.dot(c, y - center) <= size - 1)
    verdict = m.check({"size": 1}, certify=False)
    assert not verdict.feasible and verdict.max_violation == approx(top, rel=1e-6)


@pytest.mark.parametrize("dim", [2, 5, 12])
@pytest.mark.parametrize("case", [needle, skewed_diamond, bell])
def test_a_thin_set_that_is_empty_lets_its_constraint_pass(m, case, dim):
    c, center = draw(dim)
    gauge, _ = case(c)
    size = m.variable("size")
    y = m.index("y", sm.Region(dim, lambda y: gauge(y - center) <= size))
    m.subject_to(ca.dot(c, y - center) <= -1000)
    assert m.check({"size": -0.1}, certify=False).feasible
    assert not m.check({"size": 0.1}, certify=False).feasible


def test_the_largest_needle_in_a_half_space(m):
    c, center = draw(5)
    gauge, top = needle(c)
    size = m.variable("size", lb=0, ub=1e4, init=0.01)
    y = m.index("y", sm.Region(5, lambda y: gauge(y - center) <= size))
    m.maximize(size)
    m.subject_to(ca.dot(c, y - center) <= 1)
    sol = m.solve(certify=False)
    assert sol.success and sol.objective == approx(top**-2, rel=1e-5)


@pytest.mark.parametrize("dim", [2, 5])
def test_a_set_hidden_by_a_plateau_is_not_taken_for_empty(m, dim):
    size = m.variable("size")
    y = m.index("y", sm.Region(dim, lambda y: ca.tanh(ca.sumsqr(y - 3000)) <= size))
    m.subject_to(y[0] <= 0)
    verdict = m.check({"size": 0.5}, certify=False)
    assert not verdict.feasible and "too flat" in repr(verdict)


def test_a_row_that_loses_its_index_leaves_an_empty_set(m):
    x = m.variable("x")
    y = m.index("y", sm.Region(2, lambda y: x * y[0] >= 1))
    m.subject_to(y[1] <= 0)
    assert m.check({"x": 0}, certify=False).feasible


def step(square):
    return ca.if_else(square <= 1, -1, 1) <= 0


def shell(square):
    return [square <= 1, square >= 0.99]


def faint_bell(square):
    return 1e-7 * ca.exp(-square) >= 1e-7 * np.exp(-1)


@pytest.mark.parametrize("dim", [2, 5, 10])
@pytest.mark.parametrize("rows", [step, shell, faint_bell])
def test_a_climb_that_stalls_on_a_skewed_set_passes_nothing(m, rows, dim):
    c, center = draw(dim)
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(dim, dim)))[0]
    skew = np.logspace(-3, 3, dim)[:, None] * turn
    size = m.variable("size")
    y = m.index("y", sm.Region(dim, lambda y: rows(ca.sumsqr(skew @ (y - center)) / size)))
    m.subject_to(ca.dot(c, skew @ (y - center)) <= np.linalg.norm(c) - 1e-4)
    assert not m.check({"size": 1}, certify=False).feasible


def test_a_peak_on_a_cusp_is_not_doubted(highest):
    heart = sm.Region(2, lambda y: (ca.sumsqr(y) - 1) ** 3 <= y[0] ** 2 * y[1] ** 3)
    assert highest(heart, lambda y: -y[1], certify=False).objective == approx(1, abs=1e-6)
