"""Moment bounds, whose constraints grow without bound and are tight at infinity."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

import sip_model as sm

HALF_LINE, LINE = sm.Interval(0, np.inf), sm.Interval(-np.inf, np.inf)


def two_moment_bound(mean, deviation, strike):
    """The largest E max(S - strike, 0), as long as its two-point distribution fits the set."""
    return (mean - strike + np.hypot(mean - strike, deviation)) / 2


def polynomial_and_its_mean(m, price, moments):
    coefficients = m.variable("y", len(moments))
    powers = ca.vertcat(*(price**k for k in range(len(moments))))
    return ca.dot(coefficients, powers), ca.dot(coefficients, moments)


@pytest.mark.parametrize("method", ["auto", "exchange"])
@pytest.mark.parametrize(
    ("index_set", "mean", "deviation", "strike"),
    [
        (HALF_LINE, 1, 0.2, 0.9),
        (HALF_LINE, 100, 20, 110),
        (HALF_LINE, 40_000, 9_000, 60_000),
        (LINE, 0, 1, 0.5),
        (LINE, -300, 50, -250),
    ],
)
def test_the_highest_price_of_a_call(m, method, index_set, mean, deviation, strike):
    price = m.index("price", index_set)
    hedge, cost = polynomial_and_its_mean(m, price, [1, mean, mean**2 + deviation**2])
    m.minimize(cost)
    m.subject_to(hedge >= ca.fmax(price - strike, 0))
    sol = m.solve(method)
    assert sol.success, sol.message
    assert sol.objective == approx(two_moment_bound(mean, deviation, strike), rel=1e-5)


@pytest.mark.parametrize(("mean", "deviation", "strike"), [(100, 20, 80), (100, 20, 110)])
def test_the_lowest_price_of_a_call(m, mean, deviation, strike):
    price = m.index("price", HALF_LINE)
    hedge, cost = polynomial_and_its_mean(m, price, [1, mean, mean**2 + deviation**2])
    m.maximize(cost)
    m.subject_to(hedge <= ca.fmax(price - strike, 0))
    sol = m.solve()
    assert sol.success, sol.message
    assert sol.objective == approx(max(mean - strike, 0), abs=1e-4)
    assert sol.value(m["y"])[2] <= 0


@pytest.mark.parametrize(("mean", "strike", "count"), [(1, 1.1, 4), (100, 110, 6)])
def test_higher_moments_agree_with_the_worst_distribution(m, mean, strike, count):
    orders = np.arange(count + 1)
    lognormal = np.exp(orders * (orders - 1) * 0.2**2 / 2)
    price = m.index("price", HALF_LINE)
    hedge, cost = polynomial_and_its_mean(m, price, lognormal * float(mean) ** orders)
    m.minimize(cost)
    m.subject_to(hedge >= ca.fmax(price - strike, 0))
    sol = m.solve()
    assert sol.success, sol.message

    atoms = np.linspace(0, 6, 6001)
    payoffs = np.maximum(mean * atoms - strike, 0)
    powers = atoms ** orders[:, None]
    # A vanishing mass far out can make up any shortfall of the top moment.
    worst = linprog(-payoffs, powers[-1:], lognormal[-1:], powers[:-1], lognormal[:-1])
    assert sol.objective == approx(-worst.fun, rel=1e-4)
    assert sol.value(m["y"])[-1] >= 0


@pytest.mark.parametrize(("sign", "expected"), [(1, 5.125), (-1, 3.875)])
def test_a_call_is_priced_from_its_quoted_neighbours(m, sign, expected):
    """Prices are convex in the strike, so a chord and a tangent bound the missing one."""
    strikes, quotes = np.array([95, 100, 110, 115, 120]), [12.875, 8.375, 1.875, 0.625, 0.25]
    cash, calls, price = m.variable("cash"), m.variable("calls", 5), m.index("price", HALF_LINE)
    hedge = cash + ca.dot(calls, ca.fmax(price - strikes, 0))
    m.minimize(sign * (cash + ca.dot(calls, quotes)))
    m.subject_to(sign * hedge >= sign * ca.fmax(price - 105, 0))
    sol = m.solve()
    assert sol.success, sol.message
    assert sign * sol.objective == approx(expected, abs=1e-5)


@pytest.mark.parametrize(("mean", "deviation"), [(10, 3), (5000, 1200)])
def test_scarfs_newsvendor(m, mean, deviation):
    cost, revenue = 3, 5
    order, demand = m.variable("order", lb=0), m.index("demand", HALF_LINE)
    floor, sales = polynomial_and_its_mean(m, demand, [1, mean, mean**2 + deviation**2])
    m.maximize(revenue * sales - cost * order)
    m.subject_to(floor <= ca.fmin(demand, order))
    sol = m.solve()
    assert sol.success, sol.message
    profit = (revenue - cost) * mean - deviation * np.sqrt(cost * (revenue - cost))
    assert sol.objective == approx(profit, rel=1e-5)


@pytest.mark.parametrize("mean", [1, 100])
def test_a_basket_on_a_quadrant(m, mean):
    """With no correlation given, the worst case moves both prices together."""
    deviation, strike = 0.2 * mean, 1.1 * mean
    prices = m.index("prices", sm.Box([0, 0], [np.inf, np.inf]))
    cash, linear, square = m.variable("cash"), m.variable("linear", 2), m.variable("square", 2)
    m.minimize(cash + mean * ca.sum1(linear) + (mean**2 + deviation**2) * ca.sum1(square))
    hedge = cash + ca.dot(linear, prices) + ca.dot(square, prices**2)
    m.subject_to(hedge >= ca.fmax(ca.sum1(prices) / 2 - strike, 0))
    sol = m.solve()
    assert sol.success, sol.message
    assert sol.objective == approx(two_moment_bound(mean, deviation, strike), rel=1e-5)


@pytest.mark.parametrize("certify", [False, "auto"])
@pytest.mark.parametrize(("top", "is_feasible"), [(0, True), (-1e-30, True), (1e-30, False)])
def test_the_check_tells_rounding_from_growth_that_begins_late(m, certify, top, is_feasible):
    price = m.index("price", HALF_LINE)
    hedge, _ = polynomial_and_its_mean(m, price, np.ones(3))
    m.subject_to(hedge <= ca.fmax(price - 80, 0))
    assert bool(m.check({"y": [-80, 1, top]}, certify=certify)) is is_feasible


def test_a_top_coefficient_that_wins_only_beyond_1e30(m):
    x, t = m.variable("x"), m.index("t", HALF_LINE)
    m.subject_to(x * t**3 - t**2 <= 1)
    assert not m.check({"x": 1e-30}, certify=False)
    assert m.check({"x": 0}, certify=False)
