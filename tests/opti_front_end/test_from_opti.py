import copy

import casadi as ca
import numpy as np
import pytest

import sip_model as sm

UNIT = sm.Interval(0, 1)


@pytest.fixture
def opti():
    return ca.Opti()


def test_the_answer_is_that_of_the_opti_on_a_fine_grid(opti):
    x, t, weight = opti.variable(3), opti.parameter(), opti.parameter()
    line = x[0] + x[1] * t + x[2] * t**2
    opti.minimize(weight * ca.sumsqr(x))
    opti.set_value(weight, 2)
    gridded = opti.copy()
    opti.subject_to(opti.bounded(ca.sin(3 * t), line, 1.1))
    for node in np.linspace(0, 1, 401):
        gridded.subject_to(gridded.bounded(np.sin(3 * node), ca.substitute(line, t, node), 1.1))
    gridded.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})

    before = str(opti), str(opti.g), str(opti.initial()), str(opti.value_parameters())
    sol = sm.from_opti(opti, for_all=[(t, UNIT)]).solve()
    assert before == (str(opti), str(opti.g), str(opti.initial()), str(opti.value_parameters()))
    assert sol.success and sol.proven
    assert sol.objective == pytest.approx(gridded.solve().value(opti.f), rel=1e-4)
    assert sol.value(opti.f) == pytest.approx(sol.objective)
    assert sol.value(line, at={t: [0, 1]}) == pytest.approx([sol.value(x[0]), sum(sol.value(x))])


@pytest.mark.parametrize("start", [-2, 2])
def test_the_start_picks_the_local_optimum(opti, start):
    x = opti.variable()
    opti.minimize((x**2 - 1) ** 2)
    opti.set_initial(x, start)
    assert sm.from_opti(opti).solve().value(x) == pytest.approx(np.sign(start))


def test_limits_on_variables_become_bounds(opti):
    x = opti.variable(2, 2)
    opti.subject_to(opti.bounded(-1, x, 5))
    opti.subject_to(x[1, 0] >= 2)
    opti.subject_to(x[:, 1] <= ca.DM([3, 4]))
    opti.minimize(x[0, 0] + x[1, 0] - x[0, 1] - x[1, 1])
    m = sm.from_opti(opti)
    assert m.solve().value(x) == pytest.approx(np.array([[-1, 3], [2, 4]]))
    assert not m.transcribe().to_casadi()[0]["g"].numel()


def test_crossed_limits_are_infeasible(opti):
    x = opti.variable()
    opti.subject_to([x >= 2, x <= 1])
    assert sm.from_opti(opti).solve().status == "infeasible"


def test_multipliers_are_the_optis(opti):
    x = opti.variable(3)
    opti.minimize(ca.sumsqr(x - 3))
    constraints = [x[0] + x[1] == 1, 2 * x[2] <= 1, x[0] >= x[1] ** 2 + 1]
    opti.subject_to(constraints)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    ours, theirs = sm.from_opti(opti).solve(), opti.solve()
    for k, constraint in enumerate(constraints):
        assert ours.dual(f"c{k}") == pytest.approx(theirs.value(opti.dual(constraint)), abs=1e-5)


def test_symmetric_matrices_and_parts_of_parameters(opti):
    P, target = opti.variable(2, 2, "symmetric"), opti.parameter(2, 2)
    shift, _unused = opti.parameter(2), opti.parameter()
    opti.minimize(ca.sumsqr(P - target - ca.diag(shift)))
    opti.set_value(shift, 0)
    m = sm.from_opti(opti)
    with pytest.raises(sm.ModelError, match="has no value"):
        m.solve()
    m.set_value(target, [[1, 2], [2, 3]])
    m.set_value(shift[1], 10)
    assert m.solve().value(P) == pytest.approx(np.array([[1, 2], [2, 13]]))
    assert [s.value(P[0, 0]) for s in m.sweep(shift[0], [1, 2])] == pytest.approx([2, 3])
    for wrong in (P, 2 * shift, shift + 1):
        with pytest.raises(sm.ModelError, match="it takes parameters"):
            m.set_value(wrong, 1)


def test_an_objective_with_an_index_is_its_worst_case(opti):
    c, t = opti.variable(2), opti.parameter()
    opti.minimize(ca.fabs(t**2 - c[0] - c[1] * t))
    m = copy.deepcopy(sm.from_opti(opti, [(t, UNIT)]))
    assert m.solve().objective == pytest.approx(1 / 8)


def test_an_integer_domain_carries_over(opti):
    x, t = opti.variable(), opti.parameter()
    opti.set_domain(x, "integer")
    opti.minimize(x)
    opti.subject_to([x >= 2.5 * ca.sin(3 * t), x <= 7.5])
    assert sm.from_opti(opti, [(t, UNIT)]).solve().value(x) == 3


def test_a_scaled_model_is_answered_in_its_own_units(opti):
    """The least capacitance that damps 1 to 10 GHz by 40 dB across 50 Ω."""
    C, f = opti.variable(), opti.parameter()
    opti.set_linear_scale(C, 1e-10)
    opti.set_initial(C, 1e-9)
    opti.minimize(C)
    opti.subject_to(C >= 0)
    opti.subject_to(abs(1 / (1 + sm.j * 2 * np.pi * f * 50 * C)) <= 0.01, 0.01)
    m = sm.from_opti(opti, [(f, sm.Interval(1e9, 1e10))])
    assert m._problem().given_sizes == {0: 1e-10}
    assert m.solve().value(C) == pytest.approx(9999**0.5 / (100e9 * np.pi), rel=1e-5, abs=0)


def test_a_matrix_inequality_of_a_conic_opti():
    opti = ca.Opti("conic")
    x, t = opti.variable(), opti.parameter()
    opti.minimize(x)
    opti.subject_to(ca.blockcat([[x, -t], [-t, 1]]) >= 0)
    assert sm.from_opti(opti, [(t, sm.Interval(0, 2))]).solve().objective == pytest.approx(4)


def test_a_matrix_parameter_ranges_column_by_column(opti):
    x, A = opti.variable(), opti.parameter(2, 2)
    opti.minimize(x)
    opti.subject_to(x >= A[0, 1])
    assert sm.from_opti(opti, [(A, sm.Box(0, [1, 2, 3, 4]))]).solve().objective == pytest.approx(3)


def test_sets_may_hold_the_optis_symbols(opti):
    x, y, limit = opti.variable(), opti.parameter(), opti.parameter()
    opti.minimize(-x)
    opti.subject_to(y <= 3 + x / 2)
    opti.set_value(limit, 1)
    opti.set_initial(x, 1)
    for index_set in (sm.Interval(0, x + limit), sm.Region(1, lambda y: y <= x + limit, lb=0)):
        assert sm.from_opti(opti, [(y, index_set)]).solve().value(x) == pytest.approx(4)


def test_linear_systems_and_logsumexp_are_expanded(opti):
    x, t = opti.variable(), opti.parameter()
    A, b = ca.blockcat([[2, t], [0, 1 + t]]), ca.DM([1, 2])
    inner = ca.solve(A.T, ca.inv(A) @ b)
    opti.minimize(x)
    opti.subject_to(ca.logsumexp(ca.solve(A, inner)) <= x)

    def value(t):
        A = np.array([[2, t], [0, 1 + t]])
        return np.log(np.exp(np.linalg.solve(A @ A.T @ A, [1, 2])).sum())

    sol = sm.from_opti(opti, [(t, UNIT)]).solve()
    assert sol.objective == pytest.approx(max(map(value, np.linspace(0, 1, 101))))


def test_an_operation_that_does_not_expand_is_named(opti):
    x, t = opti.variable(3), opti.parameter()
    opti.subject_to([ca.sumsqr(x) <= 1, x[t] >= 0])
    with pytest.raises(sm.ModelError, match=r"'c1'.*test_from_opti.*GetNonzerosParam.*indexes"):
        sm.from_opti(opti, [(t, UNIT)])


def test_bad_arguments_name_their_cause(opti):
    x, p = opti.variable(), opti.parameter(2)
    opti.subject_to(x >= p[0])
    square = sm.Box([0, 0], 1)
    for for_all, cause in [
        ((p, square), "list of pairs"),
        ([(x, UNIT)], "whole parameters"),
        ([(p[0], UNIT)], "whole parameters"),
        ([(ca.Opti().parameter(), UNIT)], "of this Opti"),
        ([(p, square), (p, square)], "each once"),
        ([(p, UNIT)], "has 2 entries"),
        ([(p, (0, 1))], "must be an index set"),
    ]:
        with pytest.raises(sm.ModelError, match=cause):
            sm.from_opti(opti, for_all)
    with pytest.raises(sm.ModelError, match="takes a casadi.Opti"):
        sm.from_opti(sm.Model())
    with pytest.raises(sm.ModelError, match="no variable or parameter that the Opti had"):
        sm.from_opti(opti, [(p, square)]).solve().value(opti.variable())
