"""Integrals with no differential equation, against closed forms."""

import casadi as ca
import numpy as np
import pytest

import sip_model as sm


def polynomial(count, low=-1):
    m = sm.Model()
    t = m.index("t", sm.Interval(low, 1))
    return m, t, ca.polyval(m.variable("c", count), t)


def test_least_squares_gives_legendre():
    m, t, p = polynomial(3)
    m.minimize(m.integral((t**3 - p) ** 2, t))
    sol = m.solve()
    assert sol.success and sol.objective == pytest.approx(8 / 175, rel=1e-8)
    assert sol.value("c") == pytest.approx([0, 0.6, 0], abs=1e-6)


@pytest.mark.parametrize("degree", [3, 8])
def test_least_absolute_error_gives_chebyshev_of_the_second_kind(degree):
    m, t, p = polynomial(degree)
    m.minimize(m.integral(ca.fabs(t**degree - p), t))
    sol = m.solve()
    assert sol.success and sol.objective == pytest.approx(2.0 ** (1 - degree), rel=1e-7)


def test_moments_and_entropy():
    m, t, p = polynomial(2, low=0)
    density, mean = ca.exp(p), 1 / (np.e - 1)
    m.subject_to(m.integral(ca.vertcat(density, t * density), t) == [1, mean])
    m.minimize(m.integral(density * p, t))
    assert m.solve().value("c") == pytest.approx([1, np.log(mean)], abs=1e-5)


def test_an_integral_inside_an_integrand():
    m, t, p = polynomial(1, low=0)
    e = t**2 - p * t
    m.minimize(m.integral((e - m.integral(e, t)) ** 2, t))
    assert m.solve().objective == pytest.approx(1 / 180, rel=1e-7)


@pytest.mark.parametrize("flip", [False, True])
def test_an_integrand_that_is_singular_at_an_end(flip):
    m, t, p = polynomial(1, low=0)
    m.minimize(m.integral((ca.log(1 - t if flip else t) - p) ** 2, t))
    sol = m.solve()
    assert sol.success and sol.value("c") == pytest.approx(-1, abs=1e-6)


def test_an_integral_for_all_values_of_another_index():
    m, t, p = polynomial(1, low=0)
    y = m.index("y", sm.Interval(0, 3))
    m.subject_to(m.integral(p * y * ca.exp(-y) * t, t) <= 1)
    m.maximize(m["c"])
    assert m.solve().objective == pytest.approx(2 * np.e, rel=2e-6)


def test_a_fit_to_data_at_many_instants():
    m = sm.Model()
    t, k, z = m.index("t", sm.Interval(0, 5)), m.variable("k", 2, init=0.5), m.state("z")
    m.ode(z, -k[0] * z, over=t, initial=k[1])
    m.minimize(sum((m.at(z, t, s) - 2 * np.exp(-1.3 * s)) ** 2 for s in np.linspace(0, 5, 12)))
    sol = m.solve()
    assert sol.success and sol.value(k) == pytest.approx([1.3, 2], abs=1e-5)
