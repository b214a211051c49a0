"""A mark goes wherever its parameter goes, and no index is ever lost."""

import copy
import pickle

import pyomo.environ as pyo
import pytest

import sip_model as sm
from sip_model.pyomo import mark_index


def optimum(m):
    results = pyo.SolverFactory("sip").solve(m)
    assert pyo.check_optimal_termination(results)
    return results.sip_solution.objective


def with_marked_block(make_set=lambda b: sm.Interval(1, 3)):
    """x ≥ q for q up to 3, in the block `a`."""
    m = pyo.ConcreteModel()
    m.a = pyo.Block()
    m.a.x, m.a.q = pyo.Var(), pyo.Param(mutable=True, initialize=1)
    m.a.top = pyo.Param(mutable=True, initialize=3)
    m.a.c = pyo.Constraint(expr=m.a.x >= m.a.q)
    mark_index(m.a.q, make_set(m.a))
    return m


def least_sum(m):
    m.cost = pyo.Objective(expr=sum(m.component_data_objects(pyo.Var)))
    return optimum(m)


def clone_block(m):
    m.b = m.a.clone()
    return m


def clone_into_an_indexed_block(m):
    m.b = pyo.Block([1])
    m.b[1].transfer_attributes_from(m.a.clone())
    return m


def move_block_to_another_model(m):
    other, block = with_marked_block(), m.a
    m.del_component(block)
    other.b = block
    return other


def nest_model(m):
    other = with_marked_block()
    other.b = m
    return other


def move_param(m):
    q = clone_block(m).b.q
    m.b.del_component(q)
    m.renamed = q
    return m


def park_param_in_an_inactive_block(m):
    q = clone_block(m).b.q
    m.b.del_component(q)
    m.off = pyo.Block()
    m.off.q = q
    m.off.deactivate()
    return m


@pytest.mark.parametrize(
    "double",
    [
        clone_block,
        clone_into_an_indexed_block,
        move_block_to_another_model,
        nest_model,
        move_param,
        park_param_in_an_inactive_block,
        lambda m: copy.deepcopy(clone_block(m)),
        lambda m: pickle.loads(pickle.dumps(clone_block(m))),
        lambda m: clone_block(m).create_instance(),
    ],
)
def test_marks_survive_copies_and_moves(double):
    assert least_sum(double(with_marked_block())) == pytest.approx(6, abs=1e-5)


def test_marks_survive_a_transformation_that_renames_everything():
    m = with_marked_block()
    m.cost = pyo.Objective(expr=m.a.x)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.a.x] = 10
    assert optimum(pyo.TransformationFactory("core.scale_model").create_using(m)) == pytest.approx(
        3
    )


@pytest.mark.parametrize(
    "make_set",
    [
        lambda b: sm.Interval(1, b.top),
        lambda b: sm.Region(1, lambda y: [y[0] ** 2 <= b.top**2], 0, 9),
        lambda b: sm.Union(sm.Finite([0]), sm.Region(1, lambda y: y <= b.top, 0, 9)),
    ],
)
def test_the_set_of_a_clone_holds_the_data_of_the_clone(make_set):
    m = pickle.loads(pickle.dumps(clone_block(with_marked_block(make_set)).clone()))
    m.b.top = 5
    assert least_sum(m) == pytest.approx(8, abs=1e-5)


def test_a_clone_is_marked_anew_on_its_own():
    m = clone_block(with_marked_block())
    mark_index(m.b.q, sm.Interval(0, 7))
    assert least_sum(m) == pytest.approx(10, abs=1e-5)


def test_a_clone_of_half_an_index_is_refused():
    m = with_marked_block()
    m.r = pyo.Param(mutable=True)
    mark_index([m.a.q, m.r], sm.Ball([0, 0], 1))
    with pytest.raises(sm.ModelError, match="'r' is listed as an index more than once"):
        least_sum(clone_block(m))


def test_a_deleted_index_that_is_still_in_use_is_refused():
    m = with_marked_block()
    m.a.del_component(m.a.q)
    with pytest.raises(sm.ModelError, match="deleted"):
        least_sum(m)


def above_a_sum(index_set):
    m = pyo.ConcreteModel()
    m.x, m.q = pyo.Var(), pyo.Param([0, 1], mutable=True, initialize=0)
    m.c = pyo.Constraint(expr=m.x >= m.q[0] + m.q[1])
    m.cost = pyo.Objective(expr=m.x)
    mark_index(m.q, index_set)
    return m


@pytest.mark.parametrize("entry", [0, 1])
@pytest.mark.parametrize("box", [sm.Box([0, 0], [1, 1]), sm.Box(0, [1, 1])])
def test_marking_one_entry_of_a_box_keeps_the_others(box, entry):
    m = above_a_sum(box)
    mark_index(m.q[entry], sm.Interval(0, 2))
    assert optimum(m) == pytest.approx(3, abs=1e-5)


def test_a_part_of_another_set_is_marked_only_after_the_whole_is_unmarked():
    m = above_a_sum(sm.Simplex(2))
    with pytest.raises(sm.ModelError, match=r"'q\[0\]'.* part of the index 'q'"):
        mark_index(m.q[0], sm.Interval(0, 2))
    assert optimum(m) == pytest.approx(1, abs=1e-5)
    mark_index(m.q, None)
    mark_index(m.q[0], sm.Interval(0, 2))
    assert optimum(m) == pytest.approx(2, abs=1e-5)
