"""PyROS calls with only the solver's name changed."""

import logging
import math

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo.contrib import pyros

import sip_model as sm
import sip_model.pyomo  # noqa: F401

Ending = pyros.pyrosTerminationCondition
BOX = pyros.BoxSet([(0, 2), (1, 3)])
DISC = pyros.AxisAlignedEllipsoidalSet([1, 2], [1, 1])
TRIANGLE = pyros.PolyhedralSet([[-1, 0], [0, -1], [1, 1]], [0, 0, 4])
SCENARIOS = pyros.DiscreteScenarioSet([(1, 2), (2, 1), (0, 9)])
CARDINALITY = pyros.CardinalitySet(origin=[1, 2], gamma=1.5, positive_deviation=[4, 1])
SEGMENT = pyros.BoxSet([(0, 1)])


class Diamond(pyros.BoxSet):
    """A user's own set, which its base class would misdescribe."""

    def set_as_constraint(self, uncertain_params=None, block=None):
        stated = super().set_as_constraint(uncertain_params, block)
        a, b = stated.uncertain_param_vars
        stated.block.cut = pyo.Constraint(expr=abs(a - 1) + abs(b - 2) <= 1)
        stated.uncertainty_cons.append(stated.block.cut)
        return stated


# Each set with the largest value of q₀ + 2·q₁ on it.
SUPPORTS = {
    "box": (BOX, 8),
    "flat box": (pyros.BoxSet([(1, 1), (1, 3)]), 7),
    "point": (pyros.BoxSet([(1, 1), (2, 2)]), 5),
    "cardinality": (CARDINALITY, 10),
    "polyhedral": (TRIANGLE, 8),
    "budget": (pyros.BudgetSet([[1, 1], [0, 1]], [3, 1], origin=[1, 2]), 9),
    "factor": (pyros.FactorModelSet([1, 2], 2, [[1, 0], [0, 1]], 0.25), 6.5),
    "balanced factor": (pyros.FactorModelSet([1, 2], 2, [[1, 0], [0, 1]], 0), 6),
    "one factor": (pyros.FactorModelSet([1, 2], 1, [[1], [-2]], 0.5), 6.5),
    "axis-aligned": (pyros.AxisAlignedEllipsoidalSet([1, 2], [3, 2]), 10),
    "flat axis-aligned": (pyros.AxisAlignedEllipsoidalSet([1, 2], [3, 0]), 8),
    "ellipsoidal": (pyros.EllipsoidalSet([1, 2], [[2, 1], [1, 3]], scale=2), 11),
    "scenarios": (SCENARIOS, 18),
    "intersection": (pyros.IntersectionSet(DISC, TRIANGLE), 7),
    "intersection with auxiliaries": (pyros.IntersectionSet(BOX, CARDINALITY), 8),
    "discrete intersection": (pyros.IntersectionSet(BOX, SCENARIOS), 5),
    "product": (pyros.CartesianProductSet(SEGMENT, pyros.EllipsoidalSet([2], [[4]])), 9),
    "own class": (Diamond([(0, 2), (1, 3)]), 7),
}


def support_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-50, 50))
    m.q = pyo.Param([0, 1], initialize={0: 1, 1: 2}, mutable=True)
    m.cost = pyo.Objective(expr=m.x)
    m.c = pyo.Constraint(expr=m.x >= m.q[0] + 2 * m.q[1])
    return m


def solve(m, uncertainty_set=BOX, **options):
    arguments = {"first_stage_variables": [m.x], "second_stage_variables": []} | options
    return pyo.SolverFactory("sip").solve(
        m, uncertain_params=[m.q], uncertainty_set=uncertainty_set, **arguments
    )


@pytest.mark.parametrize("name", SUPPORTS)
def test_each_set_has_the_right_extent(name):
    uncertainty_set, support = SUPPORTS[name]
    m = support_model()
    results = solve(m, uncertainty_set)
    assert results.pyros_termination_condition is Ending.robust_feasible
    assert m.x.value == pytest.approx(support, abs=1e-5)
    assert m.q.extract_values() == {0: 1, 1: 2}


def production():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 10))
    m.q = pyo.Param([0, 1], initialize={0: 1, 1: 2}, mutable=True)
    m.profit = pyo.Objective(expr=(2 + m.q[0]) * m.x[0] + 5 * m.x[1], sense=pyo.maximize)
    m.hours = pyo.Constraint(expr=m.q[0] * m.x[0] + m.q[1] * m.x[1] <= 12)
    m.mix = pyo.Constraint(expr=(-3, m.x[0] - m.x[1], 1))
    return m, CARDINALITY


def nearest_point():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-5, 5), initialize=0)
    m.q = pyo.Param([0, 1], initialize={0: 1, 1: 2}, mutable=True)
    m.distance = pyo.Objective(expr=(m.x[0] - 3) ** 2 + (m.x[1] - m.q[1]) ** 2)
    m.c = pyo.Constraint(expr=m.q[0] * m.x[0] + m.q[1] * m.x[1] <= 4)
    return m, DISC


def fixed_variables_as_parameters():
    m = pyo.ConcreteModel()
    m.q = pyo.Var([0, 1], initialize={0: 1, 1: 2})
    m.q.fix()
    m.x = pyo.Var([0, 1], bounds=(0, 8), initialize=1)
    m.cost = pyo.Objective(expr=pyo.exp(-m.x[0]) + m.q[0] * m.x[1] + m.x[1] ** 2)
    m.c = pyo.Constraint(expr=pyo.sqrt(m.q[1]) * m.x[0] - m.q[1] * m.x[1] <= 0.5)
    return m, BOX


@pytest.mark.parametrize("focus", list(pyros.ObjectiveType))
@pytest.mark.parametrize("build", [production, nearest_point, fixed_variables_as_parameters])
def test_we_agree_with_pyros(build, focus):
    outcomes = []
    for name in ("pyros", "sip"):
        m, uncertainty_set = build()
        results = pyo.SolverFactory(name).solve(
            m,
            [m.x],
            [],
            [m.q],
            uncertainty_set,
            pyo.SolverFactory("pounce"),
            pyo.SolverFactory("scip_direct", options={"display/verblevel": 0}),
            objective_focus=focus,
            solve_master_globally=focus is pyros.ObjectiveType.worst_case,
            robust_feasibility_tolerance=1e-5,
            progress_logger=logging.getLogger(__name__),
        )
        outcomes.append((results, [x.value for x in m.x.values()]))
    (theirs, their_point), (ours, our_point) = outcomes
    assert ours.pyros_termination_condition is theirs.pyros_termination_condition
    assert ours.final_objective_value == pytest.approx(theirs.final_objective_value, rel=1e-4)
    assert our_point == pytest.approx(their_point, abs=1e-2)


def test_the_objective_is_nominal_unless_told_otherwise():
    m = support_model()
    m.c.deactivate()
    m.cost.set_value((m.x - m.q[0]) ** 2 + m.q[1])
    assert solve(m).final_objective_value == pytest.approx(2)
    solve(m, nominal_uncertain_param_vals=[0.5, 1])
    assert m.x.value == pytest.approx(0.5)
    results = solve(m, objective_focus=pyros.ObjectiveType.worst_case)
    assert results.final_objective_value == pytest.approx(4, abs=1e-5)
    assert results.pyros_termination_condition is Ending.robust_feasible


def test_a_bound_with_an_uncertain_parameter_holds_for_all_its_values():
    m = support_model()
    m.c.deactivate()
    m.x.domain = pyo.NonNegativeReals
    m.x.setlb(m.q[1] - 2)
    solve(m, DISC)
    assert m.x.value == pytest.approx(1, abs=1e-5)


def test_our_sets_and_options_work_in_a_pyros_call():
    m = support_model()
    results = solve(m, sm.Ball(np.array([1, 2]), 1), method="kkt", max_iter=-1)
    assert results.sip_solution.method == "kkt"
    assert m.x.value == pytest.approx(5 + math.sqrt(5), abs=1e-5)


def test_a_model_that_is_only_nominally_feasible_is_robust_infeasible():
    m = support_model()
    m.x.setub(6)
    results = solve(m)
    assert results.pyros_termination_condition is Ending.robust_infeasible
    assert results.final_objective_value is None


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (lambda m: {"second_stage_variables": [m.x]}, "'x' is in both"),
        (lambda m: {"first_stage_variables": []}, "Too few equations for the state 'x'"),
        (lambda m: {"p_robustness": {"rho": 0.1}}, "p_robustness"),
        (lambda m: {"separation_priority_order": {"c": None}}, "'c' has the separation priority"),
        (lambda m: {"objective_focus": "best_case"}, "objective_focus"),
        (lambda m: {"nominal_uncertain_param_vals": [1]}, "1 entries for 2"),
        (lambda m: {"uncertainty_set": SEGMENT}, "dimension 1, for 2"),
        (lambda m: {"uncertainty_set": None}, "Give both"),
        (
            lambda m: {"uncertainty_set": pyros.IntersectionSet(BOX, pyros.BoxSet([(5, 6)] * 2))},
            "empty",
        ),
        (
            lambda m: {
                "uncertainty_set": pyros.CartesianProductSet(
                    SEGMENT, pyros.DiscreteScenarioSet([(1,), (2,)])
                )
            },
            "discrete part",
        ),
    ],
)
def test_what_would_be_another_problem_is_refused(arguments, reason):
    m = support_model()
    with pytest.raises(sm.ModelError, match=reason):
        solve(m, **arguments(m))


def cut_segment(cut):
    """A user's own set: the q in [0, 3] that meet `cut`."""

    class Cut(pyros.BoxSet):
        def set_as_constraint(self, uncertain_params=None, block=None):
            stated = super().set_as_constraint(uncertain_params, block)
            stated.block.cut = pyo.Constraint(expr=cut(*stated.uncertain_param_vars))
            stated.uncertainty_cons.append(stated.block.cut)
            return stated

    return Cut([(0, 3)])


def one_parameter():
    m = pyo.ConcreteModel()
    m.q = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x)
    m.c = pyo.Constraint(expr=m.x >= m.q)
    return m


@pytest.mark.parametrize(
    ("cut", "largest"),
    [
        (lambda q: q - pyo.floor(q) <= 0.5, 3),
        (lambda q: q + pyo.ceil(q) <= 5.5, 2.5),
        (lambda q: q**2 - 3 * pyo.floor(q) <= 0.25, 3),
        (lambda q: pyo.floor(q) <= 5, 3),
    ],
)
def test_a_set_with_a_jump_is_taken_for_neither_a_polytope_nor_an_ellipsoid(cut, largest):
    m = one_parameter()
    solve(m, cut_segment(cut))
    assert m.x.value == pytest.approx(largest, abs=1e-5)


@pytest.mark.parametrize("has_free_variable", [True, False])
@pytest.mark.parametrize(
    ("upper", "value", "ending"),
    [
        (lambda q: 4 / q, 2.5, Ending.robust_infeasible),
        (lambda q: 4 / q, 1.5, Ending.robust_feasible),
        (lambda q: 4 / q, -1, Ending.robust_infeasible),
        (lambda q: 2, 2.5, Ending.robust_infeasible),
    ],
)
def test_a_fixed_variable_keeps_its_bounds(upper, value, ending, has_free_variable):
    m = one_parameter()
    m.z = pyo.Var(bounds=(0, upper(m.q)))
    m.z.fix(value)
    m.cost.set_value(m.x + m.z)
    if not has_free_variable:
        m.x.fix(2)
    results = solve(m, pyros.BoxSet([(1, 2)]))
    assert results.pyros_termination_condition is ending
    if ending is Ending.robust_feasible:
        assert results.final_objective_value == pytest.approx(2 + value, abs=1e-5)


@pytest.mark.parametrize(("focus", "objective"), [("nominal", 9), ("worst_case", 10)])
def test_a_model_whose_variables_are_all_fixed_gets_a_verdict(focus, objective):
    m = support_model()
    m.cost.set_value(m.x + m.q[0])
    m.x.fix(8)
    assert solve(m, objective_focus=focus).final_objective_value == pytest.approx(objective)
    m.x.fix(7.9)
    assert solve(m, objective_focus=focus).pyros_termination_condition is Ending.robust_infeasible


def test_a_variable_with_equal_bounds_may_be_an_uncertain_parameter():
    m = pyo.ConcreteModel()
    m.q, m.x = pyo.Var(bounds=(0.25, 0.25)), pyo.Var()
    m.cost = pyo.Objective(expr=m.x + m.q)
    m.c = pyo.Constraint(expr=m.x >= m.q)
    assert solve(m, SEGMENT).final_objective_value == pytest.approx(1.25, abs=1e-5)


def test_the_results_have_the_settings_as_pyros_gives_them():
    m = support_model()
    config = solve(m, time_limit=90, options={"max_iter": 50}, decision_rule_order=1).config
    assert list(config) == list(pyros.PyROS.CONFIG)
    assert (config.time_limit, config.max_iter, config.decision_rule_order) == (90, 50, 1)
    assert config.uncertainty_set is BOX and config.objective_focus is pyros.ObjectiveType.nominal
    assert [q.name for q in config.uncertain_params] == ["q[0]", "q[1]"]
    assert config.nominal_uncertain_param_vals == [1, 2]
