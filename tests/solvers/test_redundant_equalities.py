"""Equalities that follow from the others, under every method."""

import casadi as ca
import pytest
from pytest import approx

import sip_model as sm
from sip_model.strategies.methods import METHODS


def repeated(m, x, t):
    m.subject_to([x[0] == 2, 2 * x[0] == 4, x[0] + x[1] == 3, x[1] == 1, 3 * x[1] == 3])
    return 2, 1


def with_a_second_root(m, x, t):
    m.subject_to([x[0] ** 2 == 4, x[0] == 2, ca.exp(x[0] - 2) == 1, x[0] ** 3 == 8])
    return 2, 3


def dependent_only_where_they_hold(m, x, t):
    m.subject_to([x[0] == x[1], x[0] ** 2 == x[1] ** 2, x[0] * x[1] == x[1] ** 2])
    return 2, 2


def on_a_circle_twice(m, x, t):
    radius = x[0] ** 2 + x[1] ** 2
    m.subject_to([radius == 40, 2 * radius == 80, radius**2 == 1600])
    return 2, 6


def for_all_and_finite(m, x, t):
    m.subject_to([x[0] * t == 2 * t, 3 * x[0] * t == 6 * t, x[0] == 2])
    return 2, 3


CASES = [
    repeated,
    with_a_second_root,
    dependent_only_where_they_hold,
    on_a_circle_twice,
    for_all_and_finite,
]
FITTING = [(case, method) for case in CASES for method in ["auto", *METHODS]]
# It follows peaks, which no for-all equality has.
FITTING.remove((for_all_and_finite, "filter_trust_region"))


def near_a_target(m):
    """x₀ and x₁ want to be 1 and 3, and x₂ is 1/4."""
    x, t = m.variable("x", 3), m.index("t", sm.Interval(0, 1))
    m.minimize((x[0] - 1) ** 2 + (x[1] - 3) ** 2 + x[2])
    m.subject_to(x[2] >= t * (1 - t))
    return x, t


@pytest.mark.parametrize(("add_equalities", "method"), FITTING)
def test_redundant_equalities_are_solved_in_silence(add_equalities, method, m, capfd):
    x, t = near_a_target(m)
    expected = add_equalities(m, x, t)
    sol = m.solve(method)
    assert sol.success, sol.message
    assert sol.value(x) == approx([*expected, 0.25], abs=2e-3)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", ["auto", "exchange"])
def test_dependent_equalities_that_contradict_each_other_are_infeasible(method, m, capfd):
    x, _ = near_a_target(m)
    m.subject_to([x[0] == 2, 2 * x[0] == 5, x[1] == 1, 3 * x[1] == 3])
    assert m.solve(method).status == "infeasible"
    assert capfd.readouterr() == ("", "")


def test_the_duals_of_redundant_equalities_add_up_to_the_slope(m):
    x, _ = near_a_target(m)
    once, twice = m.subject_to([x[0] == 2, 2 * x[0] == 4])
    sol = m.solve("exchange")
    assert abs(sol.dual(once) + 2 * sol.dual(twice)) == approx(2, abs=1e-5)
