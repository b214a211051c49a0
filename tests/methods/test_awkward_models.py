"""The smoothing methods, with their defaults, on models whose answers are known in closed form."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import sip_model as sm

METHODS = {
    "entropy": sm.Entropy(),
    "entropy-penalty": sm.Entropy(form="penalty"),
    "lower_order": sm.LowerOrder(),
    "exact_penalty": sm.ExactPenalty(),
    "augmented_lagrangian": sm.AugmentedLagrangian(),
    "projected_gradient": sm.ProjectedGradient(),
}


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


def unit(m):
    return m.index("t", sm.Interval(0, 1))


def ellipsoid(m):
    random = np.random.default_rng(1)
    matrix, gains = np.eye(6) + 0.2 * random.normal(size=(6, 6)), random.normal(size=6)
    x = m.variable("x", 6)
    m.maximize(ca.dot(gains, x))
    m.subject_to(ca.dot(x, m.index("y", sm.Ellipsoid(np.zeros(6), matrix))) <= 1)
    return np.linalg.norm(np.linalg.solve(matrix, gains))


def worst_case_over_a_union(m):
    x = m.variable("x", 2)
    y = m.index("y", sm.Union(sm.Ball([2, 0], 1), sm.Finite([[-5, 0], [0, 1]])))
    m.minimize_worst_case(ca.sumsqr(x - y))
    return 16


def equal_everywhere(m):
    x, t = m.variable("x", 4), unit(m)
    m.minimize(ca.sumsqr(x))
    m.subject_to(x[0] + x[1] * t + (x[2] + x[3]) * t**2 == (1 + t) ** 2)
    return 5.5


def large_objective_and_tiny_constraint(m):
    x = m.variable("x")
    m.minimize(1e4 * x)
    m.subject_to(1e-4 * x >= 1e-4 * ca.sin(3 * unit(m)))
    return 1e4


def far_away(m):
    x = m.variable("x", 2)
    m.minimize(ca.sumsqr(x))
    m.subject_to(x[0] >= 1e6 * unit(m))
    return 1e12


def outruns_any_penalty(m):
    x = m.variable("x")
    m.minimize(-(x**3) - x)
    m.subject_to(x * unit(m) <= 2)
    return -10


def moving_interval_that_starts_empty(m):
    x = m.variable("x", 2, init=[1, 0])
    m.minimize(ca.sumsqr(x - [-3, 3]))
    m.subject_to(m.index("y", sm.Interval(x[0], x[1])) ** 2 <= 4)
    return 2


def only_bounds(m):
    m.minimize(ca.sumsqr(m.variable("x", 2, lb=1.5) - [1, 2]))
    return 0.25


@pytest.mark.parametrize(
    "write",
    [
        ellipsoid,
        worst_case_over_a_union,
        equal_everywhere,
        large_objective_and_tiny_constraint,
        far_away,
        outruns_any_penalty,
        moving_interval_that_starts_empty,
        only_bounds,
    ],
)
def test_the_optimum(m, method, write):
    optimum = write(m)
    sol = m.solve(method, certify=False)
    assert sol.success, sol.message
    assert sol.objective == approx(optimum, rel=1e-6, abs=1e-6)
    assert sol.nlp.to_pyomo().objective is not None


def capped_disc(m):
    """max x + 2y + z on the unit disc with y ≤ 0.6 and z³ + z = 2 is at (0.8, 0.6, 1)."""
    x, angle = m.variable("x", 3), 1.5 * unit(m)
    m.maximize(x[0] + 2 * x[1] + x[2])
    m.subject_to(x[0] * ca.cos(angle) + x[1] * ca.sin(angle) <= 1, name="disc")
    m.subject_to(x[1] <= 0.6, name="cap")
    m.subject_to(x[2] ** 3 + x[2] == 2, name="level")


def test_the_multipliers_and_the_exported_nlp(m, method):
    capped_disc(m)
    sol = m.solve(method, certify=False)
    assert sol.success, sol.message
    assert sol.active("disc").multipliers.sum() == approx(1.25, abs=2e-3)
    assert (sol.dual("cap"), sol.dual("level")) == approx((1.25, 0.25), abs=2e-3)

    problem, arguments = sol.nlp.to_casadi()
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    result = ca.nlpsol("cold", "ipopt", problem, quiet)(**arguments)
    assert -float(result["f"]) == approx(3, abs=1e-5)
    assert result["x"].full().ravel()[:3] == approx([0.8, 0.6, 1], abs=1e-5)


def test_an_infeasible_model_is_given_up_early(tangent, method):
    tangent.subject_to(ca.sum1(tangent["x"]) <= 1)
    assert tangent.solve(method, certify=False, max_rounds=15).status == "infeasible"


def test_linear_constraints_in_conflict(m, method):
    x = m.variable("x", 2, lb=0)
    m.minimize(x[0])
    m.subject_to(x[0] + x[1] <= -1)
    assert m.solve(method, certify=False).status == "infeasible"


def test_an_unbounded_model(m, method):
    x = m.variable("x", 2)
    m.minimize(x[0])
    m.subject_to(x[1] >= ca.sin(unit(m)))
    assert m.solve(method, certify=False).status == "unbounded"


def test_a_region_that_moves_does_not_fit(method):
    with pytest.raises(sm.MethodError, match="depends on the variables"):
        sm.problems.load("degenerate_lower").solve(method)
