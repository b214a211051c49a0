"""`SolverFactory("sip")` on models with marked indices."""

import io
import math
import pickle

import casadi as ca
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo.gdp import Disjunction

import sip_model as sm
from sip_model.pyomo import mark_index, to_model


def solve(model, **options):
    return pyo.SolverFactory("sip").solve(model, **options)


def tangent():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.t = pyo.Param(mutable=True)
    mark_index(m.t, sm.Interval(0, 1))
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1] / 2 + m.x[2] / 3)
    m.above = pyo.Constraint(expr=sum(m.x[k] * m.t**k for k in range(3)) >= pyo.tan(m.t))
    return m


def test_a_marked_model_and_its_clone_are_solved_silently_and_left_as_they_were(capfd):
    for m in (tangent(), tangent().clone()):
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        m.always = pyo.Constraint(expr=m.t**2 >= 0)
        before = [component.name for component in m.component_objects()]
        results = solve(m)
        assert pyo.check_optimal_termination(results)
        assert pyo.value(m.cost) == pytest.approx(0.649042, abs=1e-5)
        assert results.problem.upper_bound == results.sip_solution.objective
        assert m.dual[m.always] == 0
        # Raising the right side by 1 for all t raises x[0], and so the cost, by 1.
        assert abs(m.dual[m.above]) == pytest.approx(1, abs=1e-5)
        assert [component.name for component in m.component_objects()] == before
        results.write(ostream=io.StringIO())
    assert capfd.readouterr() == ("", "")


def test_options_come_from_the_solver_the_dict_and_the_call(capfd):
    solver = pyo.SolverFactory("sip", options={"method": "grid"})
    solver.options["method"] = "entropy"
    assert solver.solve(tangent()).sip_solution.method == "entropy"
    results = solver.solve(tangent(), options={"method": "exchange"}, tee=True)
    assert results.sip_solution.method == "exchange"
    assert "".join(capfd.readouterr())
    with pytest.raises(sm.ModelError, match="'tolerance'.*tol"):
        solver.solve(tangent(), tolerance=1)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_values_and_duals_match_those_of_another_solver(sense):
    m = pyo.ConcreteModel()
    m.plant = pyo.Block([1, 2])
    for k, block in m.plant.items():
        block.x = pyo.Var(range(4))
        block.loss = pyo.Expression(expr=sum((x - 3 * k) ** 2 for x in block.x.values()))
        block.ranged = pyo.Constraint(expr=(4, block.x[0], 5))
        block.level = pyo.Constraint(expr=2 * block.x[1] == 10)
        block.limits = pyo.Constraint([2, 3], rule=lambda b, i: (b.x[2] <= 1, b.x[3] >= 7)[i - 2])
    m.count = pyo.Var(domain=pyo.Integers)
    m.count.fix(2)
    m.settled = pyo.Constraint(expr=m.count <= 2)
    m.off = pyo.Block()
    m.off.c = pyo.Constraint(expr=m.plant[1].x[0] <= -50)
    m.off.deactivate()
    m.unused = pyo.Objective(expr=m.plant[1].x[0])
    m.unused.deactivate()
    m.loss = pyo.Objective(expr=sense * m.count * (m.plant[1].loss + m.plant[2].loss), sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    reference = m.clone()
    pyo.SolverFactory("pounce").solve(reference)
    solve(m)
    for ours in m.plant.values():
        for component in ours.component_data_objects((pyo.Var, pyo.Constraint)):
            theirs = reference.find_component(component.name)
            assert pyo.value(component) == pytest.approx(pyo.value(theirs), abs=1e-5)
            if component.ctype is pyo.Constraint:
                assert m.dual[component] == pytest.approx(reference.dual[theirs], abs=1e-5)


@pytest.mark.parametrize(
    ("write", "slope"),
    [
        (lambda m: m.x + m.t <= 0, -1),
        (lambda m: m.t - m.x >= 0, 1),
        (lambda m: (-9, m.x + m.t, 0), -1),
        (lambda m: m.x + m.t * m.z == 1, -1),
    ],
)
def test_the_dual_of_a_for_all_constraint_is_the_slope_in_its_bound(write, slope):
    m = pyo.ConcreteModel()
    m.x, m.z, m.t = pyo.Var(), pyo.Var(), pyo.Param(mutable=True)
    mark_index(m.t, sm.Interval(1, 2))
    m.cost = pyo.Objective(expr=-m.x)
    m.c = pyo.Constraint(expr=write(m))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert m.dual[m.c] == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize(
    ("make_set", "radius"),
    [
        (lambda m: sm.Ball(m.center, m.r), 1 / math.sqrt(2)),
        (lambda m: sm.Box([0, m.center[1]], [m.r, 1 + 2 * m.r]), 1 / 3),
        (lambda m: sm.Ellipsoid([0, 1], [[3 * m.r, 0], [0, 4 * m.r]]), 1 / 5),
        (lambda m: sm.Union(sm.Finite([[0, 0]]), sm.Ball([0, 1], 2 * m.r)), 0.5 / math.sqrt(2)),
        (
            lambda m: sm.Region(2, lambda y: [y[0] ** 2 + (y[1] - 1) ** 2 <= m.r**2], -9, 9),
            1 / math.sqrt(2),
        ),
    ],
)
def test_sets_may_hold_variables(make_set, radius):
    m = pyo.ConcreteModel()
    m.r = pyo.Var(bounds=(0.1, 5), initialize=0.2)
    m.center = pyo.Param([0, 1], initialize={0: 0, 1: 1}, mutable=True)
    m.y = pyo.Param([0, 1], mutable=True)
    mark_index(m.y, make_set(m))
    m.size = pyo.Objective(expr=m.r, sense=pyo.maximize)
    m.inside = pyo.Constraint(expr=m.y[0] + m.y[1] <= 2)
    assert pyo.check_optimal_termination(solve(m))
    assert m.r.value == pytest.approx(radius, abs=1e-5)


@pytest.mark.parametrize(
    "where",
    [
        lambda y: [y**2 <= 4],
        lambda y: [pyo.inequality(-1, y[0], 2)],
        lambda y: pyo.exp(y) <= math.exp(2),
        lambda y: [ca.sumsqr(y) <= 4],
    ],
)
def test_a_region_may_be_written_for_either_library(where):
    m = tangent()
    m.above.set_value(m.x[0] >= m.t)
    m.cost.set_value(m.x[0])
    mark_index(m.t, sm.Region(1, where, -5, 5))
    solve(m)
    assert m.x[0].value == pytest.approx(2, abs=1e-5)


def test_an_objective_with_a_marked_index_is_its_worst_case_unless_told_otherwise():
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(), pyo.Param(mutable=True, initialize=0.5)
    mark_index(m.t, sm.Interval(0, 4))
    m.fit = pyo.Objective(expr=-((m.x - m.t) ** 2), sense=pyo.maximize)
    assert to_model(m).solve().objective == pytest.approx(-4, abs=1e-5)
    solve(m, objective_focus="nominal")
    assert m.x.value == pytest.approx(0.5, abs=1e-5)


def test_a_point_that_is_not_loaded_stays_in_the_results():
    m = tangent()
    results = solve(m, load_solutions=False)
    assert m.x[0].value is None
    m.solutions.load_from(results)
    assert pyo.value(m.cost) == pytest.approx(0.649042, abs=1e-5)


def test_other_endings_have_pyomo_conditions_and_load_nothing():
    conditions = pyo.TerminationCondition
    m = tangent()
    assert solve(m, max_rounds=1).solver.termination_condition == conditions.maxIterations
    m.cost.sense = pyo.maximize
    assert solve(m).solver.termination_condition == conditions.unbounded
    m.cost.sense = pyo.minimize
    m.x[0].fix(1)
    m.broken = pyo.Constraint(expr=m.x[0] <= 0)
    assert solve(m).solver.termination_condition == conditions.infeasible
    assert m.x[1].value is None


def add_even_numbers(m):
    m.x[1].domain = pyo.RangeSet(0, 10, 2)


def add_external(m):
    m.f = pyo.ExternalFunction(lambda x: x)
    m.c = pyo.Constraint(expr=m.f(m.x[0]) <= 1)


def add_empty_param(m):
    m.q = pyo.Param(mutable=True)
    m.c = pyo.Constraint(expr=m.x[0] <= m.q)


def mark_twice(m):
    m.s = pyo.Param(mutable=True)
    mark_index([m.s, m.t], sm.Simplex(2))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (add_even_numbers, r"'x\[1\]' has a discrete domain"),
        (add_external, "'c' calls the external function 'f'"),
        (add_empty_param, "value of 'q'"),
        (mark_twice, "'t' is listed as an index more than once"),
        (lambda m: m.add_component("s", pyo.SOSConstraint(var=m.x, sos=1)), "'s' is a SOS"),
        (lambda m: m.add_component("d", Disjunction(expr=[[m.x[0] <= 0], [m.x[0] >= 1]])), "Disj"),
        (lambda m: m.add_component("more", pyo.Objective(expr=m.x[0])), "'cost', 'more'"),
        (lambda m: mark_index(m.t, sm.Simplex(3)), "dimension 3, for 1"),
        (lambda m: mark_index(m.t, sm.Interval(0, m.t)), "depends on the index 't'"),
        (lambda m: mark_index(m.t, sm.Interval(0, tangent().x[0])), "another Pyomo model"),
        (lambda m: mark_index(m.t, (0, 1)), "needs a set"),
        (lambda m: mark_index(m.x[0], sm.Interval(0, 1)), "not fixed"),
        (lambda m: mark_index(pyo.Param(initialize=1), sm.Interval(0, 1)), "mutable=True"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(change, reason):
    m = tangent()
    with pytest.raises(sm.ModelError, match=reason):
        change(m)
        solve(m)


def test_a_log_file_gets_the_log_and_a_refused_call_leaves_it_whole(tmp_path, capfd):
    path = tmp_path / "solve.log"
    path.write_text("earlier")
    with pytest.raises(sm.ModelError):
        solve(tangent(), logfile=path, tol=-1)
    assert path.read_text() == "earlier"
    results = solve(tangent(), logfile=str(path))
    lines = path.read_text(encoding="utf-8").splitlines()
    assert lines[0].startswith("round") and lines[results.iterations + 1].startswith("optimal")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("side", [-1, 1])
def test_a_warm_start_begins_at_the_values_of_the_variables(side):
    m = tangent()
    m.above.set_value(m.x[0] ** 2 >= m.t)
    m.cost.set_value(m.x[0] ** 2)
    m.x[0] = 3 * side
    assert pyo.SolverFactory("sip").warm_start_capable()
    solve(m, warmstart=True)
    assert m.x[0].value == pytest.approx(side, abs=1e-5)


@pytest.mark.parametrize("load", [True, False])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    "make_set",
    [
        lambda m: sm.Interval(0, m.r),
        lambda m: sm.Region(1, lambda y: [y[0] ** 2 <= m.r**2], 0, 9),
    ],
)
def test_reduced_costs_are_the_slopes_in_the_bounds(make_set, sense, load):
    # x = 3·r − 2·a + b at the optimum, and b's bound holds an index.
    m = pyo.ConcreteModel()
    m.t, m.s = pyo.Param(mutable=True), pyo.Param(mutable=True, initialize=0)
    m.x, m.r, m.a = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(0, 1))
    m.b = pyo.Var(bounds=(m.s, None))
    mark_index(m.t, make_set(m))
    mark_index(m.s, sm.Interval(0, 1))
    m.c = pyo.Constraint(expr=m.x >= 3 * m.t - 2 * m.a + m.b)
    m.cost = pyo.Objective(expr=sense * m.x, sense=sense)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, load_solutions=load)
    m.solutions.load_from(results)
    costs = [sense * m.rc[variable] for variable in (m.x, m.r, m.a, m.b)]
    assert costs == pytest.approx([0, 3, -2, 1], abs=1e-4)


def test_a_loaded_solution_is_stored_to_results_and_loads_into_another_model():
    m, other = tangent(), tangent()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m)
    assert len(results.solution) == 0
    m.solutions.store_to(results)
    assert results.solution(0).variable["x[1]"]["Value"] == m.x[1].value
    assert results.solution(0).constraint["above"]["Dual"] == m.dual[m.above]
    other.solutions.load_from(results)
    assert pyo.value(other.cost) == pyo.value(m.cost)


def test_results_that_were_not_loaded_survive_pickling():
    m = tangent()
    m.solutions.load_from(pickle.loads(pickle.dumps(solve(tangent(), load_solutions=False))))
    assert pyo.value(m.cost) == pytest.approx(0.649042, abs=1e-5)
