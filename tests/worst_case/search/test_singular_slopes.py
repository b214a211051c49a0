"""Slopes and curvatures in the index that are infinite, or that overflow."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import sip_model as sm


@pytest.mark.parametrize("dim", [3, 15, 40])
@pytest.mark.parametrize("power", [0.3, 0.5, 0.8])
def test_fractional_powers_on_a_simplex_meet_hoelders_bound(highest, capfd, power, dim):
    c = np.random.default_rng(0).normal(size=dim)
    sol = highest(sm.Simplex(dim), lambda y: ca.dot(c, y**power), certify=False)
    top = np.linalg.norm(np.maximum(c, 0), 1 / (1 - power))
    assert sol.objective == approx(top, abs=1e-7)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("dim", [2, 5])
def test_a_point_where_a_row_overflows_is_outside(highest, dim):
    region = sm.Region(dim, lambda y: ca.sum1(ca.cosh(y)) <= 1.5 * dim)
    assert highest(region, ca.sum1, certify=False).objective == approx(dim * np.arccosh(1.5))


def test_a_curvature_near_the_largest_float_is_no_error(m):
    x, y = m.variable("x"), m.index("y", sm.Box(np.zeros(6), np.full(6, 705)))
    m.subject_to(ca.dot(ca.exp(y), ca.cos(y)) <= x)
    assert m.check({"x": 0}, certify=False).max_violation > 1e305
