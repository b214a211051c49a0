"""Undiscretized pyomo.dae models."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae

import sip_model as sm
from sip_model.pyomo import mark_control, mark_index


def solve(m):
    return pyo.SolverFactory("sip").solve(m).sip_solution


def growth():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.k, m.x = pyo.Var(bounds=(0, 10)), pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.goal = pyo.Objective(expr=m.k, sense=pyo.maximize)
    return m


def test_a_path_constraint_holds_between_the_points_of_the_set():
    m = growth()
    m.force = pyo.Expression(m.t, rule=lambda m, t: m.k * pyo.cos(t))
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: pyo.Constraint.Skip if t == 0 else 2 * m.dx[t] == m.force[t]
    )
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: (None, m.x[t], 1))
    m.x[0].fix(0)
    sol = solve(m)
    assert sol.proven and m.k.value == pytest.approx(2, abs=1e-5)
    assert (m.x[2].value, m.dx[0].value) == pytest.approx((math.sin(2), 1), abs=1e-5)


def test_controls_integrals_and_end_conditions():
    m = pyo.ConcreteModel()
    m.t, m.i = dae.ContinuousSet(initialize=[0, 0.5, 1]), pyo.Set(initialize=["s", "v"])
    m.z, m.u = pyo.Var(m.i, m.t), pyo.Var(m.t)
    m.dz = dae.DerivativeVar(m.z, wrt=m.t)
    m.ode = pyo.Constraint(
        m.i, m.t, rule=lambda m, i, t: m.dz[i, t] == (m.z["v", t] if i == "s" else m.u[t])
    )
    m.ends = pyo.ConstraintList()
    for condition in (m.z["s", 0] == 0, m.z["v", 0] == 0, m.z["s", 1] == 1):
        m.ends.add(condition)
    m.z["v", 1].fix(0)
    m.energy = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.goal = pyo.Objective(expr=m.energy)
    assert solve(m).objective == pytest.approx(16, rel=1e-6)
    mark_control(m.u, pieces=4, order=1)
    sol = solve(m)
    assert sol.objective == pytest.approx(12, rel=1e-6)
    assert sol.value("u", at={"t": np.array([0, 0.25])}) == pytest.approx([6, 3], abs=1e-4)
    assert m.u[1].value == pytest.approx(-6, abs=1e-4)


def test_an_algebraic_variable_and_an_uncertain_initial_value():
    m = growth()
    m.y, m.q = pyo.Var(m.t, bounds=(0, 3), initialize=1), pyo.Param(mutable=True, initialize=0.5)
    mark_index(m.q, sm.Interval(0, 1))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == m.q if t == 0 else m.dx[t] == m.y[t])
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] ** 2 == 1 + m.k + m.x[t])
    assert solve(m).success
    # y = √(1 + k + q) + t/2.
    assert m.k.value == pytest.approx(2, abs=1e-5)


def test_a_pde_is_refused_by_name():
    m = growth()
    m.place = dae.ContinuousSet(bounds=(0, 1))
    m.heat = pyo.Var(m.t, m.place)
    with pytest.raises(sm.ModelError, match="'heat' .* PDE"):
        solve(m)


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (lambda m, t: m.dx[t] == math.sin(t), "needs a number for the time"),
        (lambda m, t: m.dx[t] == (1 if t < 1 else m.k), "needs a number for the time"),
        (lambda m, t: m.dx[t] == m.table[t], "'table' has values only at the points"),
    ],
)
def test_what_is_known_only_at_points_is_refused(rule, cause):
    m = growth()
    m.table = pyo.Param(m.t, initialize={0: 1, 2: 3})
    m.ode = pyo.Constraint(m.t, rule=rule)
    with pytest.raises(sm.ModelError, match=cause):
        solve(m)
