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


def draw(dim):
    return np.random.default_rng(dim).normal(size=(2, dim))


@pytest.mark.parametrize("moves", [True, False])
@pytest.mark.parametrize("dim", [2, 5, 12])
@pytest.mark.parametrize("case", [needle, skewed_diamond])
def test_the_maximum_over_a_thin_set_is_found(m, case, dim, moves):
    c, center = draw(dim)
    gauge, top = case(c)
    size = m.variable("size")
    y = m.index("y", sm.Region(dim, lambda y: gauge(y - center) <= (size if moves else 1)))
    m.subject_to(ca.dot(c, y - center) <= size - 1)
    verdict = m.check({"size": 1}, certify=False)
    assert not verdict.feasible and verdict.max_violation == approx(top, rel=1e-6)


@pytest.mark.parametrize("dim", [2, 5, 12])
@pytest.mark.parametrize("case", [needle, skewed_diamond])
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
