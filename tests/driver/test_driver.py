"""Limits, interrupts, the log, warm starts, solvers, and a method of a user's own."""

import os
import signal
import subprocess
import sys
import threading
import warnings
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import sip_model as sm
from transcriptions import NLP, Update, needs_fixed_nodes


@dataclass(frozen=True)
class QuadraticPenalty:
    """The template for a new method: min f + weight·Σ sᵢ², with g(x, nodeᵢ) ≤ sᵢ."""

    weight: float = 100.0
    name = "quadratic_penalty"

    def misfit(self, problem):
        return needs_fixed_nodes(problem)

    def start(self, problem, iterate):
        return self.weight

    def build(self, problem, iterate, weight):
        nlp = NLP(problem, iterate, step_radius=1.0)
        factor = nlp.parameter("weight", weight)
        for position, nodes in enumerate(iterate.nodes):
            slacks = nlp.variable(f"slack_{position}", len(nodes), lower=0)
            nlp.sample(position, nodes, limit=slacks)
            nlp.objective = nlp.objective + factor * ca.sumsqr(slacks)
        return nlp

    def read(self, nlp, answer, weight):
        return nlp.read(answer)

    def update(self, problem, outcome, weight):
        return Update(4 * weight, converged=outcome.is_optimal)


def test_a_method_of_your_own(tangent):
    sol = tangent.solve(QuadraticPenalty())
    assert sol.success and sol.objective == approx(tangent.reference, abs=1e-6)
    assert sol.method == "quadratic_penalty"
    assert [record.parameters["weight"] for record in sol.history[:2]] == [100, 400]


def test_a_method_that_stands_still_is_stopped(tangent):
    class Idler(QuadraticPenalty):
        def read(self, nlp, answer, weight):
            return replace(nlp.read(answer), x=np.array([2.0, 0, 0]))

        def update(self, problem, outcome, weight):
            return Update(weight)

    sol = tangent.solve(Idler())
    assert sol.status == "failed" and "stopped improving" in sol.message
    assert len(sol.history) < 50


def test_a_method_cannot_claim_success(tangent):
    class Boaster(QuadraticPenalty):
        def update(self, problem, outcome, weight):
            return Update(weight, converged=True)

    sol = tangent.solve(Boaster(), max_rounds=5)
    assert not sol.success and sol.status == "iteration_limit"


def test_the_round_limit_returns_the_best_point(tangent):
    sol = tangent.solve("entropy", max_rounds=3)
    assert sol.status == "iteration_limit" and not sol.success and len(sol.history) == 3
    assert sol.max_violation == approx(min(record.max_violation for record in sol.history))
    assert sol.max_violation == approx(tangent.check({"x": sol.value("x")}).max_violation)


def test_the_time_limit(tangent):
    sol = tangent.solve(time_limit=0)
    assert sol.status == "time_limit" and sol.value("x") == approx([0, 0, 0])


def test_a_callback_sees_every_round_and_can_stop(tangent):
    seen = []
    assert tangent.solve("entropy", callback=seen.append).history == tuple(seen)
    stopped = tangent.solve("entropy", callback=lambda record: record.number == 2)
    assert len(stopped.history) == 2 and not stopped.success and "callback" in stopped.message


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_returns_the_best_point():
    timers = []

    def press_soon(record):
        # CasADi swallows a press now and then, and a user would press again.
        if not timers or not timers[-1].is_alive():
            timers.append(threading.Timer(0.05, os.kill, [os.getpid(), signal.SIGINT]))
            timers[-1].start()

    sol = sm.problems.load("fir_filter").solve("entropy", callback=press_soon)
    timers[-1].join()
    assert sol.status == "failed" and "Ctrl-C" in sol.message and np.isfinite(sol.objective)


@pytest.mark.parametrize("method", ["auto", "exchange", "kkt", "filter_trust_region"])
def test_silence_and_no_global_state(tangent, capfd, method):
    before = np.geterr(), np.random.get_state()[1].tolist()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tangent.solve(method)
    assert capfd.readouterr() == ("", "")
    assert (np.geterr(), np.random.get_state()[1].tolist()) == before


def test_the_log_has_a_line_a_round(tangent, capsys):
    sol = tangent.solve("entropy", verbose=True)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].split()[:3] == ["round", "objective", "violation"]
    assert sum("entropy rho=" in line for line in lines) == len(sol.history)


def test_a_solve_leaves_the_model_as_it_was(tangent):
    first, _, again = tangent.solve(), tangent.solve("entropy"), tangent.solve()
    assert (first.value("x") == again.value("x")).all()


def test_a_warm_start_saves_rounds():
    model = sm.problems.load("pid_control")
    first = model.solve()
    again = model.solve(warm_start=first)
    assert len(again.history) == 1 < len(first.history)
    assert again.objective == approx(first.objective, abs=1e-7)


def test_new_parameter_values_build_no_new_solver(m, monkeypatch):
    x, p = m.variable("x"), m.parameter("p", value=1)
    m.minimize(x)
    m.subject_to(p * m.index("t", sm.Interval(0, 1)) <= x)
    builds, nlpsol = [], ca.nlpsol
    monkeypatch.setattr(ca, "nlpsol", lambda *arguments: builds.append(1) or nlpsol(*arguments))
    gradual = sm.Entropy(rho_growth=10)
    rounds = len(m.solve(gradual).history)
    count = len(builds)
    assert 0 < count < rounds / 2
    m.set_value(p, 2)
    assert m.solve(gradual).objective == approx(2) and len(builds) == count


@pytest.mark.parametrize("solver", ["ipopt", "sqpmethod"])
def test_any_casadi_plugin(solver, capfd):
    model = sm.problems.load("half_circle")
    sol = model.solve("exchange", solver=solver)
    assert sol.success and sol.objective == approx(model.reference, abs=1e-6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "options", [{"max_iter": 1}, {"ipopt.max_iter": 1}, {"ipopt": {"max_iter": 1}}]
)
def test_solver_options_reach_ipopt(tangent, options):
    sol = tangent.solve("exchange", solver_options=options, max_rounds=2)
    assert [record.iterations for record in sol.history] == [1, 1]


def test_importing_and_solving_load_nothing_slow():
    script = (
        "import sys, sip_model; sip_model.problems.load('tangent_3').solve();"
        "print([name for name in ('scipy', 'pyomo', 'matplotlib', 'tqdm') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("method", "figure", "factor"),
    [
        (sm.LowerOrder(), "epsilon", 0.01),
        (sm.LowerOrder(stride=1), "epsilon", 0.1),
        (sm.LowerOrder(q_growth=5), "epsilon", 0.1),
        (sm.AugmentedLagrangian(), "r", 0.01),
        (sm.AugmentedLagrangian(r_shrink=0.5, stride=3), "r", 0.125),
    ],
)
def test_the_stride_of_a_schedule(method, figure, factor):
    first, second = sm.problems.load("tangent_3").solve(method, max_rounds=2).history
    assert second.parameters[figure] == approx(factor * first.parameters[figure])
