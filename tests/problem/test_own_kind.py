"""A kind of for-all constraint that neither package knows."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.special import lambertw

import sip_model as sm
from transcriptions import ForAll


class AboveLambert(ForAll):
    """x₀ + x₁·t ≥ w(t), where w·exp(w) = t + x₂. SciPy evaluates w, and an NLP solves for it."""

    def evaluate(self, x, p, points):
        t = points[:, 0]
        return lambertw(t + x[2]).real - x[0] - x[1] * t

    def impose(self, scope, nodes):
        t, x = nodes[:, 0], scope.x
        w = scope.nlp.variable("w", len(t), lower=-1, start=lambertw(t + scope.start[2]).real)
        scope.nlp.constrain("lambert", w * ca.exp(w) - t - x[2], lower=0)
        return w - x[0] - x[1] * t


@pytest.mark.parametrize("method", ["auto", "exchange", "entropy"])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_kind_of_your_own_is_solved(m, method, unit):
    x = m.variable("x", 3, lb=[-np.inf, -np.inf, np.e - 1])
    m.minimize(unit * (x[0] + x[1]))
    tangent = m.impose(AboveLambert, m.index("t", sm.Interval(0, 2)))
    sol = m.solve(method)
    # w is concave, so the lowest line at t = 1 is the tangent there, at w(e) = 1.
    assert sol.success and sol.objective / unit == approx(1, abs=2e-6)
    assert sol.value(x)[1] == approx(1 / (2 * np.e), abs=1e-3)
    assert sol.active(tangent).points[0] == approx(1, abs=1e-2)
    assert not sol.proven and "no interval enclosure" in sol.message
    assert any(name.startswith("w") for name in sol.nlp.to_pyomo().component_map())


def test_a_method_that_needs_a_closed_form_says_so(m):
    m.variable("x", 3)
    m.impose(AboveLambert, m.index("t", sm.Interval(0, 2)), name="lambert")
    with pytest.raises(sm.MethodError, match="'lambert' is not one explicit expression"):
        m.solve("kkt")
