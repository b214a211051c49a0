import casadi as ca
import numpy as np
import pytest

import sip_model as sm

METHODS = ["auto", "exchange", "entropy", "lower_order", "exact_penalty", "augmented_lagrangian"]


@pytest.fixture
def t(m):
    return m.index("t", sm.Interval(0, 1))


@pytest.mark.parametrize("method", METHODS)
def test_a_norm_that_reaches_zero(m, t, method):
    x = m.variable("x", 2)
    m.minimize(ca.norm_2(x - 1))
    m.subject_to(x[0] * t + x[1] <= 5)
    sol = m.solve(method)
    assert sol.status == "optimal" and sol.objective <= 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_norms_in_a_constraint(m, t, method):
    x, room = m.variable("x", 4), m.variable("room")
    m.maximize(room + 0.1 * x[0] - 0.2 * x[3])
    m.subject_to((1 + t) * ca.norm_2(x[:2] - 1) + ca.hypot(x[2] - 2, x[3]) + room + t <= 2)
    sol = m.solve(method)
    assert sol.status == "optimal"
    assert sol.value(x) == pytest.approx([1, 1, 2, 0], abs=1e-6)
    assert sol.objective == pytest.approx(1.1, abs=1e-6)


def test_a_depot_goes_to_the_town_that_outweighs_the_others(m, t):
    towns = np.array([[3e4, 4e4], [0, 0], [1e5, 0], [0, 1e5]])
    x = m.variable("x", 2)
    m.minimize(sum(w * ca.norm_2(x - town) for w, town in zip([5, 1, 1, 1], towns, strict=True)))
    m.subject_to(x[0] * t + x[1] <= 5e5)
    sol = m.solve()
    assert sol.status == "optimal" and sol.value(x) == pytest.approx(towns[0], rel=1e-8)


@pytest.mark.parametrize("method", ["auto", "exchange", "entropy"])
def test_group_sparsity_shrinks_each_group(m, t, method):
    data = np.random.default_rng(0).normal(size=(4, 12))
    X = m.variable("X", data.shape)
    m.minimize(ca.sumsqr(X - data) / 2 + 2 * sum(map(ca.norm_2, ca.horzsplit(X))))
    m.subject_to(ca.polyval(X[:, 0], t) <= 10)
    sol = m.solve(method)
    shrunk = data * np.maximum(1 - 2 / np.linalg.norm(data, axis=0), 0)
    assert np.count_nonzero(shrunk[0]) == 3
    assert sol.status == "optimal" and sol.value(X) == pytest.approx(shrunk, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "entropy"])
def test_a_worst_case_of_norms(m, t, method):
    x = m.variable("x", 2)
    m.minimize_worst_case(3 * ca.norm_2(x - 1) + ca.norm_2(x - ca.vertcat(t, 0)))
    sol = m.solve(method)
    assert sol.status == "optimal" and sol.objective == pytest.approx(2**0.5, abs=1e-6)


def test_a_kink_in_tiny_units(m, t):
    x = m.variable("x", 2)
    m.minimize(ca.norm_2(x - 1e-7) + 0.3 * ca.norm_2(x))
    m.subject_to(x[0] * t + x[1] <= 5e-7)
    sol = m.solve()
    assert sol.status == "optimal" and 1e7 * sol.value(x) == pytest.approx([1, 1])


def test_a_kink_that_is_no_optimum_is_left(m, t):
    x = m.variable("x", 2)
    m.minimize(ca.norm_2(x) - 0.8 * (x[0] + x[1]))
    m.subject_to(t * x[0] + (1 - t) * x[1] <= 1)
    assert m.solve().objective == pytest.approx(2**0.5 - 1.6)


@pytest.mark.parametrize("center", [[0, 0], [3, -2]])
def test_a_norm_written_as_a_quadratic_form(m, t, center):
    x = m.variable("x", 2)
    offset = x - center
    m.minimize(ca.sqrt(offset.T @ ca.DM([[2, 1], [1, 3]]) @ offset) + 0.5 * x[0])
    m.subject_to(x[0] * t <= 5)
    sol = m.solve()
    assert sol.success and sol.value(x) == pytest.approx(center, abs=1e-5)
