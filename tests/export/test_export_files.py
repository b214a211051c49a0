"""Written files hold the same problem, as other programs read it, and answers map back."""

import pickle
import shutil
import subprocess
import sys
import sysconfig

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pytest

import sip_model as sm

POUNCE = shutil.which("pounce", path=sysconfig.get_path("scripts")) or "pounce"
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
METHODS = ["exchange", "entropy", "lower_order", "exact_penalty", "augmented_lagrangian", "kkt"]


def pounce(path):
    subprocess.run([POUNCE, str(path), "-AMPL", "tol=1e-9"], capture_output=True, check=True)
    return path.with_suffix(".sol")


def scip(path):
    solver = pyscipopt.Model()
    solver.hideOutput()
    solver.readProblem(str(path))
    solver.setParams({"numerics/feastol": 1e-8, "limits/gap": 1e-7})
    solver.optimize()
    return solver


def values_in(solver):
    return {variable.name: solver.getVal(variable) for variable in solver.getVars()}


def disc():
    """The point of the unit disc, given by its tangents, that is nearest to (2, 1)."""
    m = sm.Model()
    x = m.variable("x", 2, lb=-5, ub=5)
    t = m.index("t", sm.Interval(0, 1.5))
    m.minimize(ca.sumsqr(x - [2, 1]))
    m.subject_to(x[0] * ca.cos(t) + x[1] * ca.sin(t) <= 1, name="tangent")
    return m


def quadratic(names=("level", "grid")):
    """Its maximum is 7.5, at level = 2 and grid = target. The .nl order is not the model's."""
    m = sm.Model()
    level = m.variable(names[0], lb=-9)
    grid = m.variable(names[1], (2, 3), lb=-9, ub=9)
    cap = m.parameter("cap", value=1)
    m.set_value(cap, 4)
    m.maximize(level + 5.5 - ca.sumsqr(grid - TARGET))
    m.subject_to(level * m.index("t", sm.Finite([1, 2])) <= cap, name=names[0] + " cap")
    return m


TARGET = np.array([[1.0, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize("method", METHODS)
def test_pounce_solves_the_last_nlp_of_each_method_to_our_objective(method, tmp_path):
    m = disc()
    sol = m.solve(method)
    assert sol.objective == pytest.approx((5**0.5 - 1) ** 2, abs=1e-5)
    sol.nlp.write(tmp_path / "disc.nl")
    point = sol.nlp.read(pounce(tmp_path / "disc.nl"))
    assert np.sum((point["x"] - [2, 1]) ** 2) == pytest.approx(sol.objective, abs=1e-5)
    assert m.check(point, tol=1e-5).feasible


def test_scip_solves_the_last_nlp_of_exchange_to_our_objective(tmp_path):
    sol = disc().solve("exchange")
    sol.nlp.write(tmp_path / "disc.nl")
    assert scip(tmp_path / "disc.nl").getObjVal() == pytest.approx(sol.objective, abs=1e-5)


@pytest.mark.parametrize("suffix", [".nl", ".lp", ".mps"])
@pytest.mark.parametrize(
    "names",
    [("level", "grid"), ("end", "End"), ('a b"\n$call x;%s', "変数\u2028"), ("name", "objective")],
)
def test_files_hold_a_maximization_at_current_parameter_values(suffix, names, tmp_path, capfd):
    nlp = quadratic(names).transcribe("grid")
    path = (tmp_path / "model").with_suffix(suffix)
    nlp.write(path)
    assert capfd.readouterr() == ("", "")
    solver = scip(path)
    assert solver.getObjectiveSense() == "maximize"
    assert solver.getObjVal() == pytest.approx(7.5, abs=1e-5)
    point = nlp.read(values_in(solver))
    assert point[names[0]] == pytest.approx(2)
    assert point[names[1]] == pytest.approx(TARGET, abs=1e-2)


def test_names_add_no_lines_or_commands_to_files(tmp_path):
    for stem, names in (("plain", ("a", "b")), ("odd", ("a\n$call b;\r", "*" + "é" * 500))):
        for suffix in (".nl", ".gms"):
            quadratic(names).transcribe("grid").write(tmp_path / (stem + suffix))
    for suffix in (".nl", ".row", ".col", ".gms"):
        plain, odd = ((tmp_path / (s + suffix)).read_text("utf-8") for s in ("plain", "odd"))
        assert len(odd.splitlines()) == len(plain.splitlines())
    assert odd.isascii()
    assert "$call" not in odd
    assert max(map(len, odd.replace("(", " ").split())) < 64


@pytest.mark.parametrize("keep_col_file", [True, False])
def test_a_sol_file_maps_back_to_the_variables(keep_col_file, tmp_path):
    m = quadratic()
    nlp = m.transcribe("grid")
    nlp.write(tmp_path / "model.nl")
    columns = (tmp_path / "model.col").read_text().splitlines()
    assert columns[0] == "grid[0,0]" and columns[-1] == "level"
    assert "level cap" in (tmp_path / "model.row").read_text()
    if not keep_col_file:
        (tmp_path / "model.col").unlink()
    point = nlp.read(pounce(tmp_path / "model.nl"))
    assert point["grid"] == pytest.approx(TARGET)
    assert point["level"] == pytest.approx(2)
    assert m.solve(warm_start=point).objective == pytest.approx(7.5)


def test_wrong_answers_are_refused(tmp_path):
    nlp = quadratic().transcribe("grid")
    disc().transcribe("grid").write(tmp_path / "other.nl")
    other = pounce(tmp_path / "other.nl")
    (tmp_path / "cut.sol").write_text(other.read_text().partition("objno")[0])
    for answer, reason in [
        ([1, 2], "7 variables"),
        ([np.nan] * 7, "finite"),
        (object(), "vector"),
        ({"level": 1}, r"grid\[0,0\]"),
        (other, "another NLP"),
        (tmp_path / "cut.sol", "not a whole"),
    ]:
        with pytest.raises(sm.ModelError, match=reason):
            nlp.read(answer)


def test_to_casadi_minimizes_even_after_pickling():
    nlp = pickle.loads(pickle.dumps(quadratic().transcribe("grid")))
    problem, arguments = nlp.to_casadi()
    answer = ca.nlpsol("s", "ipopt", problem, QUIET)(**arguments)
    assert float(answer["f"]) == pytest.approx(-7.5)
    assert nlp.read(answer["x"])["grid"] == pytest.approx(TARGET)


def test_to_pyomo_keeps_names_shapes_bounds_and_sense():
    exported = quadratic().transcribe("grid").to_pyomo()
    assert exported.objective.sense == pyo.maximize
    assert exported.level.bounds == (-9, None)
    pyo.SolverFactory("scip_direct").solve(exported)
    assert exported.grid[1, 0].value == pytest.approx(4, abs=1e-2)


def test_a_casadi_file_holds_the_problem_and_its_arguments(tmp_path):
    path = tmp_path / "model.casadi"
    quadratic().transcribe("grid").write(path)
    assert ca.Function.load(str(path)).name_out() == ["f", "g"]
    file = ca.FileDeserializer(str(path))
    problem, arguments = file.unpack(), file.unpack()
    answer = ca.nlpsol("s", "ipopt", problem, QUIET)(**arguments())
    assert float(answer["f"]) == pytest.approx(-7.5)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_c_file_compiles_into_a_library_that_ipopt_solves(tmp_path):
    quadratic(("*/ a", "b")).transcribe("grid").write(tmp_path / "my model.c")
    library = str(tmp_path / "model.so")
    subprocess.run(["cc", "-shared", "-fPIC", tmp_path / "my model.c", "-o", library], check=True)
    answer = ca.nlpsol("s", "ipopt", library, QUIET)(**ca.external("arguments", library)())
    assert float(answer["f"]) == pytest.approx(-7.5)


@pytest.mark.parametrize("suffix", [".nl", ".lp", ".mps"])
def test_a_constant_row_that_fails_keeps_the_problem_infeasible(suffix, tmp_path, capfd):
    m = sm.Model()
    m.subject_to(m.variable("x") >= 0)
    m.subject_to(m.parameter("p", value=2) <= 1)
    m.transcribe("grid").write(tmp_path / f"model{suffix}")
    assert capfd.readouterr() == ("", "")
    assert scip(tmp_path / f"model{suffix}").getStatus() == "infeasible"


def test_pounce_never_meets_nan_from_the_branch_not_taken(tmp_path):
    m = sm.Model()
    x = m.variable("x", init=1)
    root = ca.sqrt(x)
    m.minimize((x + 2) ** 2 + ca.if_else(x > 0, root**3 * ca.cos(root), 0))
    nlp = m.transcribe("exchange")
    nlp.write(tmp_path / "model.nl")
    assert nlp.read(pounce(tmp_path / "model.nl"))["x"] == pytest.approx(-2)


@pytest.mark.parametrize(
    ("function", "name", "reason"),
    [
        (ca.erf, "model.nl", r"'limit.*erf.*\.casadi"),
        (ca.exp, "model.lp", r"'limit.*exp.*\.nl, \.gms"),
        (lambda x: x**3, "model.mps", "not quadratic"),
        (lambda x: ca.if_else(x > 0, x, x**2), "model.gms", r"if_else.*\.nl"),
        (ca.sign, "model.gms", "sign"),
        (ca.exp, "model.txt", r"\.nl, \.gms, \.lp, \.mps, \.casadi, \.c"),
    ],
)
def test_a_refusal_names_the_cause_and_leaves_the_old_file(function, name, reason, tmp_path):
    m = sm.Model()
    m.subject_to(function(m.variable("x")) <= 0.5, name="limit")
    (tmp_path / name).write_text("old")
    with pytest.raises(sm.ModelError, match=reason):
        m.transcribe("grid").write(tmp_path / name)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {name: "old"}


def test_the_three_nl_files_are_replaced_together_or_not_at_all(tmp_path):
    (tmp_path / "model.nl").write_text("old")
    (tmp_path / "model.row").mkdir()
    with pytest.raises(IsADirectoryError):
        disc().transcribe("grid").write(tmp_path / "model.nl")
    assert (tmp_path / "model.nl").read_text() == "old"
    assert not (tmp_path / "model.col").exists()


def test_importing_the_export_package_loads_neither_pyomo_nor_scipy():
    code = "import sys, sip_model.export; assert not {'pyomo', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
