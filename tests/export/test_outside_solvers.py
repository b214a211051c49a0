"""The whole outer loop runs on solver objects from Pyomo."""

import math
import os
import pickle

import casadi as ca
import highspy
import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo.common import tee
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory

import sip_model as sm
from sip_model.solvers.portable import portable
from sip_model.solvers.pyomo_calls import options_on

TOLERANCE = "primal_feasibility_tolerance"
SOLVERS = [
    pytest.param(factory, name, id=f"{name}-{interface}")
    for name in ("scip_direct", "pounce")
    for interface, factory in (("legacy", pyo.SolverFactory), ("new", NewSolverFactory))
]


def settings_of(solver):
    return solver.config.value() if hasattr(solver, "config") else dict(solver.options)


def capped_disc():
    """max x + 2y + z on the unit disc with y ≤ 0.6 and z = 1 is at (0.8, 0.6, 1)."""
    m = sm.Model()
    x = m.variable("x", 3, lb=-5, ub=5)
    t = m.index("t", sm.Interval(0, 1.5))
    m.maximize(x[0] + 2 * x[1] + x[2])
    tangent = m.subject_to(x[0] * ca.cos(t) + x[1] * ca.sin(t) <= 1)
    return m, tangent, m.subject_to(x[1] <= 0.6), m.subject_to(3 * x[2] == 3)


@pytest.mark.parametrize(("factory", "name"), SOLVERS)
def test_the_answer_is_accurate_silent_and_has_multipliers(factory, name, capfd):
    m, tangent, cap, level = capped_disc()
    solver = factory(name)
    before = settings_of(solver)
    sol = m.solve("exchange", solver=solver, time_limit=60)
    assert sol.success
    assert sol.objective == pytest.approx(3, abs=1e-5)
    assert np.sum(sol.active(tangent).multipliers) == pytest.approx(1.25, abs=1e-2)
    assert sol.dual(cap) == pytest.approx(1.25, abs=1e-2)
    assert sol.dual(level) == pytest.approx(1 / 3, abs=1e-6)
    assert settings_of(solver) == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("factory", "name"), SOLVERS)
def test_an_infeasible_model_is_reported(factory, name, capfd):
    m = sm.Model()
    x = m.variable("x", lb=-1, ub=0.5)
    m.minimize(x)
    m.subject_to(x >= m.index("t", sm.Interval(0, 1)))
    assert m.solve("exchange", solver=factory(name)).status == "infeasible"
    assert capfd.readouterr() == ("", "")


def test_scip_ends_on_curvature_terms_in_unbounded_variables(capfd):
    m = sm.Model()
    x = m.variable("x", 3)
    t = m.index("t", sm.Interval(0, 1))
    m.minimize(x[0] + x[1] / 2 + x[2] / 3)
    m.subject_to(x[0] + x[1] * t + x[2] * t**2 >= ca.tan(t))
    sol = m.solve("exchange", solver=pyo.SolverFactory("scip_direct"), time_limit=60)
    assert sol.success
    assert sol.objective == pytest.approx(0.649042, abs=1e-6)
    assert capfd.readouterr() == ("", "")


def test_scip_takes_kinks():
    m = sm.Model()
    x = m.variable("x", lb=-3, ub=3)
    m.minimize((x - 2) ** 2 + 3 * ca.fmax(x - 1, 0) ** 2)
    sol = m.solve("exchange", solver=pyo.SolverFactory("scip_direct"))
    assert sol.success
    assert sol.objective == pytest.approx(0.75, abs=1e-6)


def test_scip_finds_the_global_minimum_that_a_local_solver_misses():
    m = sm.Model()
    x = m.variable("x", lb=-3, ub=3, init=1)
    m.minimize((x**2 - 1) ** 2 + x / 4)
    m.subject_to(x * m.index("t", sm.Interval(-1, 1)) <= 2)
    assert m.solve("exchange").value(x) > 0
    assert m.solve("exchange", solver=pyo.SolverFactory("scip_direct")).value(x) < 0


@pytest.mark.parametrize("on_the_solver", [True, False])
def test_options_reach_the_solver_and_its_errors_reach_the_message(on_the_solver):
    options = {"no/such/option": 1}
    solver = pyo.SolverFactory("scip_direct", options=options if on_the_solver else {})
    m = capped_disc()[0]
    sol = m.solve("exchange", solver=solver, solver_options={} if on_the_solver else options)
    assert sol.status == "failed"
    assert "scip_direct raised" in sol.message
    assert dict(solver.options) == (options if on_the_solver else {})


def test_what_is_no_usable_solver_is_refused():
    m = capped_disc()[0]
    with pytest.raises(sm.ModelError, match="Pyomo solver object"):
        m.solve(solver=object())
    with pytest.raises(sm.ModelError, match="not available"):
        m.solve(solver=pyo.SolverFactory("no_such_solver"))


LP_SOLVERS = [
    *SOLVERS,
    pytest.param(pyo.SolverFactory, "appsi_highs", id="highs-appsi"),
    pytest.param(pyo.SolverFactory, "highs", id="highs-legacy"),
    pytest.param(NewSolverFactory, "highs", id="highs-new"),
]
PLAIN = sm.Exchange(reduction=False)


def above_a_line(names=("x", "y")):
    """The least x + y is 2."""
    m = sm.Model()
    variables = [m.variable(name, lb=-9, ub=9) for name in names]
    m.minimize(sum(variables))
    m.subject_to(sum(variables) >= 2 * m.index("t", sm.Interval(0, 1)))
    return m, variables


@pytest.mark.parametrize(("factory", "name"), LP_SOLVERS)
def test_no_solver_prints_leaves_files_or_trips_over_names_and_redundant_rows(
    factory, name, tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    m, (dual, rc, slack) = above_a_line(["dual", "rc", "slack"])
    m.subject_to([dual == 2, 2 * dual == 4, rc == 1, dual + rc == 3])
    solver = factory(name)
    before = settings_of(solver)
    sol = m.solve(PLAIN, solver=solver, time_limit=math.inf)
    assert sol.success and sol.value(slack) == pytest.approx(-1, abs=1e-6)
    assert settings_of(solver) == before
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["appsi_highs", "highs"])
@pytest.mark.parametrize(("own", "expected"), [({}, 1e-9), ({TOLERANCE: 1e-8}, 1e-8)])
def test_our_tolerance_reaches_highs_unless_the_user_set_one(name, own, expected, monkeypatch):
    seen, run = [], highspy.Highs.run
    monkeypatch.setattr(
        highspy.Highs,
        "run",
        lambda self: seen.append(self.getOptionValue(TOLERANCE)[1]) or run(self),
    )
    solver = pyo.SolverFactory(name)
    solver.options.update(own)
    assert above_a_line()[0].solve(PLAIN, solver=solver).success
    assert set(seen) == {expected}


def test_what_the_process_prints_during_a_call_gets_through(capfd):
    solver, mode = pyo.SolverFactory("pounce"), tee.OVERRIDE_CAPTURE_OUTPUT
    solve = solver.solve

    def watched(*arguments, **keywords):
        os.write(1, b"mine" if tee.OVERRIDE_CAPTURE_OUTPUT is mode else b"changed")
        return solve(*arguments, **keywords)

    solver.solve = watched
    assert above_a_line()[0].solve("grid", solver=solver).success
    assert capfd.readouterr() == ("mine", "")


@pytest.mark.parametrize(("factory", "name"), LP_SOLVERS)
def test_a_solver_travels_with_its_settings(factory, name):
    solver = factory(name)
    options = solver.options if hasattr(solver, "options") else solver.config.solver_options
    options["own"] = 3
    if hasattr(solver, "config"):
        solver.config.time_limit = 77
    twin = pickle.loads(pickle.dumps(portable(solver)))
    assert type(twin) is type(solver) and options_on(twin)["own"] == 3
    assert not hasattr(solver, "config") or twin.config.time_limit == 77
