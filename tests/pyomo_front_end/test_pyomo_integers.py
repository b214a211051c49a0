"""Pyomo's integer domains, and PyROS's global masters."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib import pyros

import sip_model.pyomo  # noqa: F401

Robust = pyros.pyrosTerminationCondition


def solve(m, low, high, **options):
    first = list(m.component_data_objects(pyo.Var))
    box = pyros.BoxSet([(low, high)])
    return pyo.SolverFactory("sip").solve(
        m, first, [], [m.q], box, objective_focus=pyros.ObjectiveType.worst_case, **options
    )


def pooling():
    """The first problem of Haverly (1978), started where only the first product is made."""
    m = pyo.ConcreteModel()
    m.q = pyo.Param(mutable=True, initialize=2.0)
    m.share = pyo.Var(bounds=(0, 1), initialize=1)
    m.pooled = pyo.Var([0, 1], bounds=(0, 200), initialize={0: 50, 1: 0})
    m.direct = pyo.Var([0, 1], bounds=(0, 200), initialize={0: 50, 1: 0})
    m.rows, profit = pyo.ConstraintList(), 0
    for k, (demand, limit, price) in enumerate([(100, 2.5, 9), (200, 1.5, 15)]):
        made = m.pooled[k] + m.direct[k]
        m.rows.add(made <= demand)
        m.rows.add((1 + 2 * m.share) * m.pooled[k] + m.q * m.direct[k] <= limit * made)
        profit += price * made - (16 - 10 * m.share) * m.pooled[k] - 10 * m.direct[k]
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def test_global_masters_leave_a_poor_local_optimum():
    local = solve(pooling(), 1.9, 2.1)
    assert local.pyros_termination_condition == Robust.robust_feasible
    assert local.final_objective_value < 100
    results = solve(pooling(), 1.9, 2.1, solve_master_globally=True)
    # The second product takes 5 parts of the direct crude to 6 of the sweet one.
    best = 200 * (15 - (5 * 10 + 6 * 16) / 11)
    assert results.pyros_termination_condition == Robust.robust_optimal
    assert results.final_objective_value == pytest.approx(best, rel=1e-6)
    assert best - 1e-4 <= results.problem.upper_bound <= best * (1 + 1e-4)


def test_no_bound_is_no_robust_optimum():
    m = pooling()
    m.share.setub(None)
    results = solve(m, 1.9, 2.1, solve_master_globally=True)
    assert results.pyros_termination_condition != Robust.robust_optimal
    assert "needs bounds on 'share'" in results.solver.message


def test_integer_and_binary_domains_are_read():
    m = pyo.ConcreteModel()
    m.q = pyo.Param(mutable=True, initialize=1.0)
    m.count, m.extra = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.Var(domain=pyo.Binary)
    m.cover = pyo.Constraint(expr=4 * m.count + 1.5 * m.extra >= 11 * m.q)
    m.cost = pyo.Objective(expr=5 * m.count + 2 * m.extra)
    pyo.assert_optimal_termination(solve(m, 0.8, 1.2))
    assert (m.count.value, m.extra.value) == (3, 1)
