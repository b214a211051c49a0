"""States and second-stage variables from Pyomo, against PyROS itself and closed forms."""

import logging
import os
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest

import sip_model as sm
from sip_model.pyomo import mark_index, mark_recourse, mark_state, to_model

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from two_stage_models import quick_start, tracking


@pytest.mark.parametrize(("order", "objective"), [(0, 9661.622), (1, 6540.314), (2, 6540.314)])
def test_the_quick_start_of_pyros(order, objective):
    m, arguments = quick_start()
    results = pyo.SolverFactory("sip").solve(
        m, *arguments, objective_focus="worst_case", decision_rule_order=order
    )
    assert results.final_objective_value == pytest.approx(objective, abs=1e-3)
    assert pyo.value(m.cost) == pytest.approx(objective, abs=1e-3)
    assert results.sip_solution.proven


@pytest.mark.parametrize(
    ("order", "focus"), [(0, "nominal"), (0, "worst_case"), (1, "nominal"), (2, "worst_case")]
)
def test_pyros_agrees(order, focus, monkeypatch, caplog):
    pytest.importorskip("pyomo_pounce")
    pytest.importorskip("pyscipopt")
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    caplog.set_level(logging.CRITICAL, "pyomo.contrib.pyros")
    found = []
    for name in ("sip", "pyros"):
        m, arguments = tracking()
        solvers = pyo.SolverFactory("pounce"), pyo.SolverFactory("scip_direct")
        results = pyo.SolverFactory(name).solve(
            m, *arguments, *solvers, objective_focus=focus, decision_rule_order=order
        )
        loaded = [m.drain.value, m.level.value] if focus == "nominal" else [pyo.value(m.cost)]
        found.append([results.final_objective_value, m.pump.value, *loaded])
    assert found[0] == pytest.approx(found[1], abs=1e-3)


def test_marks_survive_cloning_and_rules_are_in_the_parameters():
    m = pyo.ConcreteModel()
    m.q = pyo.Param([0, 1], initialize=0.5, mutable=True)
    m.size, m.u, m.z = pyo.Var(), pyo.Var(), pyo.Var(bounds=(-1, 1), initialize=0)
    mark_index(m.q, sm.Box([0, -2], [4, 2]))
    mark_recourse(m.u, observes=[m.q[0]])
    mark_state(m.z)
    m.balance = pyo.Constraint(expr=m.z + m.z**3 == 3 * m.q[0] + m.q[1] - m.u)
    m.room = pyo.Constraint(expr=m.u <= m.size)
    m.cost = pyo.Objective(expr=m.size)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m = m.clone()
    results = pyo.SolverFactory("sip").solve(m)
    assert [m.size.value, m.u.value] == pytest.approx([12, 1.5], abs=1e-5)
    assert pyo.value(m.balance.body) == pytest.approx(0, abs=1e-9)
    assert results.sip_solution.rule("u").linear == pytest.approx([3], abs=1e-5)
    assert m.dual[m.room] == pytest.approx(-1) and m.balance not in m.dual
    assert not to_model(m).check({"size": 12, "u": 6}).feasible


def test_a_refused_gap_counts_towards_the_time_limit(monkeypatch):
    m, arguments = tracking()
    m.level.setub(None)
    limits, solve = [], sm.Model.solve

    def watched(model, **options):
        limits.append(options["time_limit"])
        return solve(model, **options)

    monkeypatch.setattr(sm.Model, "solve", watched)
    results = pyo.SolverFactory("sip").solve(
        m, *arguments, objective_focus="worst_case", solve_master_globally=True, time_limit=60
    )
    assert "gave no bound" in results.solver.message and limits[1] < limits[0] == 60
