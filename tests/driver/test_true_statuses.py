"""No `optimal` at a point that isn't, and no success against the evidence."""

import time
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import sip_model as sm
from transcriptions import Update

UNIT = sm.Interval(0, 1)


class Impostor(sm.Exchange):
    """Stays at a feasible point of `tangent`, and claims that it is optimal."""

    def read(self, nlp, answer, state):
        return replace(nlp.read(answer), x=np.array([2.0, 0, 0]))

    def update(self, problem, outcome, state):
        return Update(state, converged=True)


def test_a_feasible_point_is_not_optimal_on_a_methods_word(tangent):
    sol = tangent.solve(Impostor())
    assert sol.status == "feasible" and sol.feasible and not sol.success
    assert "not shown optimal" in sol.message and sol.optimality_residual > 1e-2


def test_an_optimum_reports_its_residual(tangent):
    assert tangent.solve().optimality_residual <= 1e-5
    assert tangent.solve(time_limit=0).optimality_residual == np.inf


def test_wrong_multipliers_do_not_cost_a_true_optimum(tangent):
    class Careless(sm.Exchange):
        def read(self, nlp, answer, state):
            return nlp.read(replace(answer, multipliers=3 * answer.multipliers))

    sol = tangent.solve(Careless(reduction=False))
    assert sol.success and sol.objective == approx(tangent.reference, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "exchange"])
@pytest.mark.parametrize("init", [None, [1, 0, 1], [3, 1, 2]])
@pytest.mark.parametrize("determinant", [ca.det, lambda q: q[0, 0] * q[1, 1] - q[0, 1] ** 2])
def test_a_lyapunov_inequality_written_with_its_determinant(m, method, init, determinant):
    p, t = m.variable("p", 3, init=init), m.index("t", UNIT)
    weights, system = ca.blockcat([[p[0], p[1]], [p[1], p[2]]]), ca.blockcat([[0, 1], [-2 - t, -1]])
    decay = -(system.T @ weights + weights @ system) - np.eye(2)
    m.minimize(ca.trace(weights))
    m.subject_to([determinant(decay) >= 0, ca.trace(decay) >= 0])
    sol = m.solve(method)
    assert sol.success and sol.objective == approx(3.867352, abs=2e-6)


def test_an_inflection_is_left(m):
    x, t = m.variable("x", 2), m.index("t", UNIT)
    m.minimize(x[0] ** 3 + x[1])
    m.subject_to([x[1] >= t, x[0] >= -1 - t])
    sol = m.solve()
    assert sol.success and sol.value(x) == approx([-1, 1])


@pytest.mark.parametrize("method", ["auto", "exchange", "entropy", "exact_penalty", "kkt"])
def test_a_symmetric_start_does_not_end_at_a_maximum_along_a_constraint(m, method):
    x = m.variable("x", 2, lb=0, init=1)
    m.minimize(x[0] + x[1])
    m.subject_to(ca.sumsqr(x) >= m.index("t", UNIT))
    sol = m.solve(method)
    assert sol.success and sol.objective == approx(1, abs=2e-6)


def test_a_saturated_start_is_left(m):
    x = m.variable("x", 2, init=[30, 0])
    m.minimize(ca.tanh(x[0]) + x[1])
    m.subject_to(x >= -m.index("t", UNIT))
    sol = m.solve()
    assert sol.success and sol.objective == approx(0, abs=1e-6)


def test_a_staircase_is_never_optimal_halfway_down(m):
    x = m.variable("x", lb=0, init=7.5)
    m.minimize(ca.floor(x))
    m.subject_to(x >= 2.5 * m.index("t", UNIT))
    sol = m.solve()
    assert sol.status == "feasible" and "x acts through a jump" in sol.message
    assert sol.objective == 2


def test_a_smooth_function_written_with_if_else_has_an_optimum(m):
    x = m.variable("x", init=5)
    m.minimize(ca.if_else(ca.fabs(x - 1) < 1, (x - 1) ** 2, 2 * ca.fabs(x - 1) - 1))
    m.subject_to(x >= -m.index("t", UNIT))
    sol = m.solve()
    assert sol.success and sol.value(x) == approx(1, abs=1e-5)


def test_a_run_that_only_stalls_has_not_converged(m):
    class Leaky(sm.Exchange):
        """Always ends a little outside, where that is worth a great deal."""

        def read(self, nlp, answer, state):
            return replace(nlp.read(answer), x=np.array([-5e-7]))

    x = m.variable("x")
    m.minimize(200 * x)
    m.subject_to(x >= -m.index("t", UNIT))
    sol = m.solve(Leaky())
    assert sol.status == "feasible" and "has not converged" in sol.message


@pytest.mark.parametrize("method", ["auto", "exchange"])
def test_unbounded_needs_the_same_check_as_a_success(m, method):
    x, t = m.variable("x"), m.index("t", UNIT)
    m.maximize(x)
    m.subject_to(x * ca.exp(-(((t - 0.618) / 1e-7) ** 2)) <= 1)
    sol = m.solve(method)
    assert sol.success and sol.objective == approx(1)


def test_a_proof_that_the_clock_cuts_short_is_no_success(m, monkeypatch):
    x, y = m.variable("x"), m.index("y", sm.Box([-1, -1], [1, 1]))
    m.minimize(x)
    m.subject_to(x >= y[0] + 5 * ca.exp(-ca.sumsqr((y - 0.37) / 1e-5)))
    assert m.solve().objective == approx(5.37)

    def solve_on_a_clock_that_jumps_after(ticks):
        readings = iter([0.0] * ticks)
        monkeypatch.setattr(time, "monotonic", lambda: next(readings, 1.1))
        return m.solve(time_limit=1)

    solutions = [solve_on_a_clock_that_jumps_after(round(1.5**k)) for k in range(1, 19)]
    assert all(s.status == "time_limit" or s.objective == approx(5.37) for s in solutions)
    assert any("during the proof" in sol.message for sol in solutions)


class Opaque(ca.Callback):
    """sin, as a black box that the prover can't look into."""

    def __init__(self):
        super().__init__()
        self.construct("opaque", {"enable_fd": True})

    def eval(self, arguments):
        return [ca.sin(arguments[0])]


def test_an_unproven_success_says_so_and_why(m):
    x, sine = m.variable("x"), Opaque()
    m.minimize(x)
    m.subject_to(x >= sine(m.index("t", sm.Finite([0.5, 1.5]))))
    sol = m.solve()
    assert sol.success and "unproven" in sol.message and "'opaque'" in sol.message
    assert "certify=False" in m.solve(certify=False).message
    assert m.check({"x": 2}).feasible and not m.check({"x": 2}, certify=True).feasible


def test_a_proven_success_has_no_such_remark(tangent):
    assert "unproven" not in tangent.solve().message


def test_a_check_that_insists_on_a_proof_needs_one(m):
    m.subject_to(m.variable("x") >= ca.log(1 + m.index("y", sm.Interval(0, np.inf))))
    assert not m.check({"x": 1000}, certify=True).feasible


def test_the_history_shows_the_rounds_that_minimize_the_violation(tangent):
    tangent.subject_to(ca.sum1(tangent["x"]) <= 1)
    history = tangent.solve("entropy").history
    own = [record for record in history if "minimizing the violation" not in record.note]
    assert {record.method for record in own} == {"entropy"} and len(own) < len(history)
    assert [record.number for record in history] == list(range(1, len(history) + 1))


@pytest.mark.parametrize(
    "kind", [sm.Entropy, sm.LowerOrder, sm.ExactPenalty, sm.AugmentedLagrangian]
)
def test_the_plain_form_of_a_penalty_has_no_curvature_term(tangent, kind):
    def is_curved_in_x(method):
        sol = tangent.solve(method)
        assert sol.success and sol.objective == approx(tangent.reference, abs=2e-6)
        problem, _ = sol.nlp.to_casadi()
        return ca.hessian(problem["f"], problem["x"][:3])[0].nnz() > 0

    assert is_curved_in_x(kind()) and not is_curved_in_x(kind(reduction=False))
