"""Sets and constraints with kinks, in more dimensions than samples can cover."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

import sip_model as sm


def cube(n, radius=1.0):
    return sm.Box(np.full(n, -radius), np.full(n, radius))


def budget(c):
    first, second, third = np.sort(abs(c))[::-1][:3]
    index_set = sm.Region(len(c), lambda y: ca.norm_1(y) <= 2.5, lb=-1, ub=1)
    return index_set, lambda y: ca.dot(c, y), first + second + third / 2


def squared_one_norm(c):
    index_set = sm.Region(len(c), lambda y: ca.norm_1(y) ** 2 <= 4)
    return index_set, lambda y: ca.dot(c, y), 2 * abs(c).max()


def p_norm(c):
    index_set = sm.Region(len(c), lambda y: ca.sum1(ca.fabs(y) ** 1.5) <= 1)
    return index_set, lambda y: ca.dot(c, y), np.linalg.norm(c, 3)


def sum_of_norms(c):
    index_set = sm.Region(len(c), lambda y: ca.sum1(ca.hypot(y[::2], y[1::2])) <= 1)
    return index_set, lambda y: ca.dot(c, y), np.hypot(c[::2], c[1::2]).max()


def total_variation(c):
    """Half of the cheapest outcome's probability moves to the dearest."""
    n = len(c)
    index_set = sm.Region(n, lambda y: [ca.norm_1(y - 1 / n) <= 1 / n, ca.sum1(y) == 1], lb=0)
    return index_set, lambda y: ca.dot(c, y), c.mean() + np.ptp(c) / (2 * n)


def concave_one_norm(c):
    top = np.maximum(abs(c) - 1, 0).sum()
    return cube(len(c)), lambda y: ca.dot(c, y) - ca.norm_1(y), top


def least_of_many_planes(c):
    n = len(c)
    slopes = np.random.default_rng(0).normal(size=(n, n))
    bounds = [(-1, 1)] * n + [(None, None)]
    lp = linprog(-np.eye(n + 1)[-1], np.c_[-slopes, np.ones(n)], c, bounds=bounds)
    return cube(n), lambda y: ca.mmin(slopes @ y + c), -lp.fun


def distance_in_the_max_norm(c):
    return sm.Ball(0 * c, 1), lambda y: -ca.norm_inf(y - 2), len(c) ** -0.5 - 2


def tiny_box(c):
    return cube(len(c), 1e-8), lambda y: -ca.sum1(ca.cosh(1e8 * y - np.tanh(c))), -len(c)


@pytest.mark.parametrize("dim", [10, 60])
@pytest.mark.parametrize(
    "case",
    [
        budget,
        squared_one_norm,
        p_norm,
        sum_of_norms,
        total_variation,
        concave_one_norm,
        least_of_many_planes,
        distance_in_the_max_norm,
        tiny_box,
    ],
)
def test_the_search_reaches_the_maximum(highest, case, dim):
    index_set, g, top = case(np.random.default_rng(dim).normal(size=dim))
    assert highest(index_set, g, certify=False).objective == approx(top, abs=1e-7)


@pytest.mark.parametrize("n", [25, 80])
def test_a_budgeted_portfolio_agrees_with_its_dual(m, n):
    random = np.random.default_rng(n)
    mean = 1 + random.random(n)
    spread, ones = random.random(n) * (mean - 0.9), np.ones(n)
    x = m.variable("x", n, lb=0)
    y = m.index("y", sm.Region(n, lambda y: ca.norm_1(y) <= 3.5, lb=-1, ub=1))
    m.maximize_worst_case(ca.dot(mean + spread * y, x))
    m.subject_to(ca.sum1(x) == 1)
    sol = m.solve()
    assert sol.success, sol.message

    covered = np.c_[np.diag(spread), -ones, -np.eye(n)]
    dual = linprog(np.r_[-mean, 3.5, ones], covered, 0 * ones, [np.r_[ones, 0, 0 * ones]], [1])
    assert sol.objective == approx(-dual.fun, abs=1e-6)


def test_a_kink_whose_weight_changes_sign(m):
    x, y = m.variable("x"), m.index("y", cube(40))
    m.subject_to((x - 1) * ca.norm_1(y - 0.25) + 1 <= 0)
    found = [m.check({"x": value}, certify=False).max_violation for value in (0, 2, 0)]
    assert found == approx([1, 51, 1])


def test_a_ridge_of_many_kinks_written_with_sign_is_followed_to_its_end(highest):
    slopes = np.random.default_rng(28).normal(size=28)
    diamond = sm.Region(28, lambda y: ca.dot(ca.sign(y), y) <= 1, lb=-1, ub=1)
    sol = highest(diamond, lambda y: ca.dot(slopes, y), certify=False)
    assert sol.objective == approx(abs(slopes).max(), abs=1e-6)


def test_a_search_that_breaks_off_is_no_success(m):
    slopes = np.random.default_rng(0).normal(size=60)
    x = m.variable("x")
    y = m.index("y", sm.Region(60, lambda y: ca.dot(ca.sign(y), y) <= 1, lb=-1, ub=1))
    m.minimize(x)
    m.subject_to(ca.dot(slopes, y) <= x, name="gain")
    sol = m.solve(certify=False)
    assert sol.objective < abs(slopes).max() - 1e-3
    assert sol.status == "not_proven" and not sol.feasible and "'gain' broke off" in sol.message
    # Above the true maximum, no search can come upon a violation, wherever it breaks off.
    verdict = m.check({"x": abs(slopes).max() + 1e-3}, certify=False)
    assert not verdict and "Not known to be feasible" in repr(verdict)
