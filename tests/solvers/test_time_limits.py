"""Work that can't be interrupted is made cheap, or sized and done where it can be ended."""

import functools
import os
import subprocess
import time

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import sip_model as sm
from sip_model.solvers import effort, oracle, plugins
from sip_model.solvers.child import Child, in_child


def cosine_fit(count, shape=lambda value: value):
    m = sm.Model()
    c, t = m.variable("c", count), m.index("t", sm.Interval(0, np.pi))
    fit = shape(ca.dot(c, ca.cos(t * np.arange(count))))
    m.minimize_worst_case(ca.fabs(fit - ca.fabs(ca.cos(t))))
    return m


@pytest.fixture
def children(monkeypatch):
    """Stands in for the other process, which never answers. Lists the seconds that each had."""
    allowed = []

    def never_answers(self, work, deadline):
        allowed.append(deadline - time.monotonic())
        time.sleep(max(allowed[-1], 0))
        raise TimeoutError

    monkeypatch.setattr(Child, "call", never_answers)
    return allowed


def test_dense_rows_are_not_written_out_for_ipopt(monkeypatch):
    class BuiltError(Exception):
        pass

    def stop(self, *_):
        raise BuiltError(self.written.n_instructions(), sum(rows.count for rows in self.mapped))

    monkeypatch.setattr(oracle.Oracle, "solver", stop)
    with pytest.raises(BuiltError) as built:
        cosine_fit(150).solve("entropy")
    instructions, rows = built.value.args
    assert rows > 300 and instructions < 30 * rows


@pytest.mark.parametrize("method", ["exchange", "entropy"])
def test_mapped_rows_and_curvature_give_the_steps_of_written_ones(method, monkeypatch):
    def history():
        m = sm.Model()
        x, w = m.variable("x", 4), m.parameter("w", value=0.5)
        y = m.index("y", sm.Box([0, 0], [1, 1]))
        m.minimize(ca.sumsqr(x - 2))
        m.subject_to(x[0] <= x[1] + 1)
        m.subject_to(ca.dot(x[:2], y) + w * ca.sumsqr(x) * y[0] - 9 * ca.sumsqr(y) + x[3] <= 1)
        sol = m.solve(method)
        assert sol.success
        return [(record.objective, record.iterations) for record in sol.history[:3]]

    written, shapes, solver = history(), [], oracle.Oracle.solver
    monkeypatch.setattr(oracle, "_MANY_STEPS", 1)
    monkeypatch.setattr(
        oracle.Oracle, "solver", lambda self, *rest: shapes.append(self) or solver(self, *rest)
    )
    assert np.array(history()) == approx(np.array(written), rel=1e-6)
    assert all(built.mapped for built in shapes)
    assert any(built.curvature_shape[0] for built in shapes)


@pytest.mark.parametrize(
    ("method", "solver"),
    [
        ("exchange", lambda: "sqpmethod"),
        ("exchange", lambda: pyo.SolverFactory("scip_direct")),
        ("entropy", lambda: None),
    ],
)
def test_what_may_outlast_the_limit_is_not_started_here(method, solver, children, monkeypatch):
    m = cosine_fit(120, ca.sinh)
    m.check({"c": 0}, certify=False)
    monkeypatch.setattr(oracle.Oracle, "solver", pytest.fail)
    assert m.solve(method, solver=solver(), time_limit=1).status == "time_limit"
    assert len(children) <= 1 and all(seconds < 1.5 for seconds in children)


def test_a_small_model_stays_in_this_process(tangent, children):
    assert tangent.solve("entropy", time_limit=20).success and not children


@pytest.mark.parametrize("rate", ["_TO_WRITE", "_TO_DIFFERENTIATE"])
def test_another_process_gives_the_same_answer(rate, tangent, monkeypatch, capfd):
    expected = tangent.solve("grid").objective
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1]
    )
    monkeypatch.setattr(effort, rate, 1e9)
    monkeypatch.setattr(oracle.Oracle, "solver", pytest.fail)
    assert tangent.solve("grid", time_limit=600).objective == approx(expected, abs=1e-9)
    assert capfd.readouterr() == ("", "")
    assert started and all(process.poll() is not None for process in started)


def test_a_process_is_ended_at_its_deadline():
    with pytest.raises(TimeoutError):
        in_child(functools.partial(time.sleep, 3600), time.monotonic() + 0.1)
    assert in_child(os.getpid, time.monotonic() + 600) != os.getpid()


def test_the_limit_on_a_plugins_clock_is_never_rounded_up():
    seconds = np.geomspace(1e-3, 1e5, 5000)
    rounded = np.array([plugins.rounded_down(value) for value in seconds])
    assert (rounded <= seconds).all() and (rounded > 0.95 * seconds).all()
    assert len(set(rounded)) < 500


def test_a_large_hessian_is_not_derived_here(children):
    m = sm.Model()
    weights = sm.Complex(m.variable("re", 150, init=0.01), m.variable("im", 150))
    u = m.index("u", sm.Interval(0.04, 1.9))
    m.subject_to(weights.sum() == 1)
    m.minimize_worst_case(abs(np.exp(sm.j * np.pi * np.arange(150) * u).T @ weights))
    sol = m.solve(time_limit=0.5)
    # On a busy machine the time may be up before the first round.
    assert sol.status == "time_limit" and (children or sol.nlp is None)


def on_a_dense_polytope():
    m, faces = sm.Model(), np.random.default_rng(0).standard_normal((300, 300))
    y = m.index("y", sm.Polytope(np.vstack([faces, -faces.sum(axis=0)]), np.ones(301)))
    m.minimize_worst_case(ca.sum1(ca.sin(y)) + m.variable("x") ** 2)
    return m


@pytest.mark.parametrize(
    "build, method, limit",
    [(lambda: cosine_fit(150), "entropy", 0.5), (on_a_dense_polytope, "auto", 0.1)],
)
def test_a_large_model_keeps_to_its_limit(build, method, limit):
    """By processor time, which other jobs on the machine don't add to."""
    m = build()
    began = time.thread_time()
    assert m.solve(method, time_limit=limit).status == "time_limit"
    assert time.thread_time() - began < limit + 1
