"""CasADi's plugins: which we take, their options, and their silence."""

import math
import shutil
import sys
import threading

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import sip_model as sm
from sip_model.solvers.capabilities import PLUGINS
from sip_model.solvers.muting import muted
from transcriptions.methods.disjunctive import Disjunctive


@pytest.fixture
def line(m):
    """The least 2·x₀ + x₁ is 2/3."""
    x, t = m.variable("x", 2), m.index("t", sm.Interval(0, 1))
    m.minimize(2 * x[0] + x[1])
    m.subject_to(t * x[0] + (1 - t) * x[1] + t**2 - t >= 0, name="above")
    return m


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("time_limit", [None, 600])
@pytest.mark.parametrize("solver", PLUGINS)
def test_no_supported_plugin_prints_or_leaves_files(solver, time_limit, line, folder, capfd):
    if solver == "uno" and ca.__version__.startswith("3.7"):
        with pytest.raises(sm.ModelError, match="upgrade"):
            line.solve("exchange", solver=solver)
    else:
        spare = line.variable("spare")
        line.subject_to([spare == 2, 2 * spare == 4])
        streams = sys.stdout, sys.stderr
        sol = line.solve("exchange", solver=solver, time_limit=time_limit)
        assert sol.success and sol.objective == approx(2 / 3, abs=1e-5)
        assert sol.active("above").multipliers.sum() == approx(3, abs=1e-3)
        assert (sys.stdout, sys.stderr) == streams
    assert capfd.readouterr() == ("", "") and not list(folder.iterdir())


@pytest.mark.parametrize(
    ("solver", "reason"),
    [
        ("fatrop", "optimal control"),
        ("bonmin", "multipliers"),
        ("blocksqp", "MA27"),
        ("feasiblesqpmethod", "feasible start"),
        ("scpgen", "MX"),
        ("knitro", "wheel"),
        ("sqpmetod", "'sqpmethod'"),
    ],
)
def test_the_other_plugins_are_refused_with_the_reason(solver, reason, line, capfd):
    with pytest.raises(sm.ModelError, match=reason):
        line.solve(solver=solver, callback=pytest.fail)
    assert capfd.readouterr() == ("", "")


def test_muting_spares_other_threads(capsys):
    with muted() as held:
        print("ours")
        other = threading.Thread(target=print, args=["theirs"])
        other.start()
        other.join()
    assert (held.getvalue(), capsys.readouterr().out) == ("ours\n", "theirs\n")


def in_many_dimensions(m):
    """The search climbs such a set with an IPOPT of its own. The optimum is 2 − 1/40."""
    x, y = m.variable("x"), m.index("y", sm.Simplex(40))
    m.minimize(x)
    m.subject_to(2 - ca.sumsqr(y) <= x)
    return m.solve("exchange"), 2 - 1 / 40


def in_a_moving_set(m):
    x = m.variable("x", lb=0.1, ub=5, init=3)
    y = m.index("y", sm.Region(1, lambda y: [y**2 <= x], -9, 9))
    m.maximize(x)
    m.subject_to(y <= 1)
    return m.solve(Disjunctive()), 1


@pytest.mark.parametrize("solve", [in_many_dimensions, in_a_moving_set])
def test_an_option_file_in_the_working_folder_is_ignored(solve, m, folder, capfd):
    (folder / "ipopt.opt").write_text("max_iter 1\noutput_file ipopt.log\n")
    sol, optimum = solve(m)
    assert sol.success and sol.objective == approx(optimum, abs=1e-5)
    assert capfd.readouterr() == ("", "") and not (folder / "ipopt.log").exists()


def test_an_option_file_that_is_named_wins_over_our_options(line, folder, capfd):
    (folder / "ipopt.opt").write_text("# short\nmax_iter 1\ntol 1e-7\n")
    sol = line.solve("exchange", solver_options={"option_file_name": "ipopt.opt"}, max_rounds=2)
    assert [record.iterations for record in sol.history] == [1, 1]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("ipopt", {"expand": True, "max_iter": 200}),
        pytest.param(
            "ipopt",
            {"jit": True, "jit_cleanup": False, "jit_options": {"cleanup": False}},
            marks=pytest.mark.skipif(not shutil.which("gcc"), reason="needs a C compiler"),
        ),
        ("sqpmethod", {"qpsol": "qpoases"}),
        ("sqpmethod", {"qpsol": "highs"}),
        ("sqpmethod", {"qpsol_options": {"max_iter": 500}}),
    ],
)
def test_the_options_of_nlpsol_are_taken(solver, options, line, folder, capfd):
    sol = line.solve("exchange", solver=solver, solver_options=options, tol=1e-4)
    assert sol.success and sol.objective == approx(2 / 3, abs=1e-3)
    assert capfd.readouterr() == ("", "")
    assert any(folder.glob("*.c")) == ("jit" in options)


def test_a_solver_prints_when_it_is_asked_to(line, capfd):
    line.solve("grid", solver="qrsqp", solver_options={"print_iteration": True})
    assert "objective" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("solver", "options", "advice"),
    [
        ("ipopt", {"tol": 1e-7, "max_itr": 3}, "max_itr=3.*'max_iter'"),
        ("ipopt", {"max_iter": -3}, r"max_iter=-3.*0 <= \(3000\)"),
        ("ipopt", {"mu_strategy": "fast"}, "mu_strategy='fast'.*monotone"),
        ("ipopt", {"tol": "small"}, "tol='small'.*type"),
        ("ipopt", {"linear_solver": "ma57"}, "linear_solver='ma57'"),
        ("ipopt", {"option_file_name": "missing.opt"}, "missing.opt"),
        ("sqpmethod", {"max_itr": 3}, "max_itr=3.*'max_iter'"),
        ("sqpmethod", {"qpsol": "none"}, "qpsol='none'"),
    ],
)
def test_a_wrong_option_gets_advice_about_itself(solver, options, advice, line, capfd):
    with pytest.raises(sm.ModelError, match=advice):
        line.solve(solver=solver, solver_options=options)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", ["auto", "entropy", "exchange"])
def test_an_infinite_time_limit_is_none(method, line):
    assert line.solve(method, time_limit=math.inf).objective == approx(2 / 3, abs=1e-5)


@pytest.mark.parametrize("bound", [10**400, [1, 10**400], np.array([1, -(10**400)])])
def test_a_number_beyond_the_floats_is_too_large(bound, m):
    with pytest.raises(sm.ModelError, match="lb .* too large"):
        m.variable("x", 2, lb=bound)
    m.variable("x", 2, ub=10**30)
    with pytest.raises(sm.ModelError, match="time_limit .* too large"):
        m.solve(time_limit=10**400)
