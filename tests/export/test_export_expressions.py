"""Expressions keep their values on the way from CasADi to Pyomo and to files."""

import math
import re

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import sip_model as sm

SMOOTH = {
    "neg": lambda a, b: -a,
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / (2 + ca.cos(b)),
    "inv": lambda a, b: 1 / (1 + a**2),
    "twice": lambda a, b: 2 * a,
    "shift": lambda a, b: -0.3 - a,
    "cube": lambda a, b: a**3,
    "root": lambda a, b: (1 + a**2) ** -0.7,
    "pow": lambda a, b: (2 + ca.sin(a)) ** -ca.cos(b),
    "sqrt": lambda a, b: ca.sqrt(1 + a**2),
    "exp": lambda a, b: ca.exp(ca.sin(a)),
    "expm1": lambda a, b: ca.expm1(ca.cos(a)),
    "log": lambda a, b: ca.log(2 + ca.sin(a)),
    "log1p": lambda a, b: ca.log1p(a**2),
    "tan": lambda a, b: ca.tan(ca.tanh(a)),
    "arcs": lambda a, b: ca.asin(ca.sin(a) / 2) - ca.acos(ca.cos(b) / 3) * ca.atan(a),
    "hyperbolic": lambda a, b: ca.sinh(ca.sin(a)) / ca.cosh(ca.sin(b)),
    "asinh": lambda a, b: ca.asinh(a),
    "acosh": lambda a, b: ca.acosh(2 + a**2),
    "atanh": lambda a, b: ca.atanh(ca.sin(a) / 2),
    "hypot": lambda a, b: ca.hypot(a, 1 + b**2),
}
KINKED = {"fabs": lambda a, b: ca.fabs(a), "fmax": ca.fmax, "fmin": ca.fmin}
CONDITIONAL = {
    "if_else": lambda a, b: ca.if_else(a <= b, a, -b),
    "masked": lambda a, b: ca.if_else(a > 0, ca.log(a), ca.if_else(b > 0, ca.sqrt(b), a)),
    "number_as_condition": lambda a, b: ca.if_else(a, 1 / a, b),
    "comparisons": lambda a, b: (a < b) + 2 * (a == b) + 4 * (a != 0),
    "logic": lambda a, b: ca.logic_and(a > 0, b) - 2 * ca.logic_or(a < 0, ca.logic_not(b)),
    "far_limit": lambda a, b: ca.fmin(a, 1e20) + ca.fmax(b, -1e20),
    "sign": lambda a, b: ca.sign(a),
    "copysign": lambda a, b: ca.copysign(a, b + 0.123),
    "atan2": lambda a, b: ca.atan2(a + 0.123, b),
    "fmod": lambda a, b: ca.fmod(a, 0.7654),
    "rounding": lambda a, b: ca.floor(a) * ca.ceil(b),
}
EVERYTHING = SMOOTH | KINKED | CONDITIONAL
GAMS_FUNCTIONS = "exp log sqrt sin cos tan sinh cosh tanh arcsin arccos arctan abs power"
quick = settings(derandomize=True, database=None, deadline=None, max_examples=60)
points = st.lists(st.integers(-20, 20).map(lambda k: k / 8), min_size=3, max_size=3)


def programs(operations):
    """Steps that each combine two earlier results, so that subexpressions are shared."""
    step = st.tuples(st.sampled_from(sorted(operations)), st.integers(0, 9), st.integers(0, 9))
    return st.lists(step, min_size=1, max_size=6)


def nlp_and_value(program, point):
    m = sm.Model()
    x = m.variable("x", 3, init=point)
    results = ca.vertsplit(x)
    for name, i, j in program:
        results.append(EVERYTHING[name](results[-1 - i % len(results)], results[j % len(results)]))
    objective = ca.atan(results[-1] / 9 + results[-2] / 27)
    m.minimize(objective)
    value = float(ca.Function("f", [x], [objective])(point))
    assume(np.abs(ca.Function("all", [x], [ca.vcat(results)])(point).full()).max() < 1e3)
    return m.transcribe("exchange"), value


@pytest.mark.parametrize("name", EVERYTHING)
def test_each_operation_keeps_its_value_in_every_quadrant(name):
    m = sm.Model()
    x = m.variable("x", 2, init=0.5)
    # At the top of an objective, the model would split a kink into rows.
    objective = ca.atan(EVERYTHING[name](x[0], x[1]))
    m.minimize(objective)
    exact = ca.Function("f", [x], [objective])
    exported = m.transcribe("exchange").to_pyomo()
    for a in (-1.5, -0.123, 0.0, 0.25, 2.0):
        for b in (-1.5, 0.0, 0.25, 3.0):
            exported.x.set_values({0: a, 1: b})
            assert pyo.value(exported.objective) == pytest.approx(float(exact([a, b])), abs=1e-12)


@quick
@given(programs(EVERYTHING.keys() - {"comparisons", "sign", "rounding", "logic"}), points)
def test_random_expressions_keep_their_values_in_pyomo(program, point):
    nlp, value = nlp_and_value(program, point)
    assert pyo.value(nlp.to_pyomo().objective) == pytest.approx(value, rel=1e-9, abs=1e-9)


@quick
@given(programs(SMOOTH.keys() - {"asinh", "acosh", "atanh"}), points)
def test_random_expressions_keep_their_values_in_nl_files(tmp_path_factory, program, point):
    nlp, value = nlp_and_value(program, point)
    path = tmp_path_factory.getbasetemp() / "random.nl"
    nlp.write(path)
    read = ca.NlpBuilder()
    read.import_nl(str(path))
    found = ca.Function("f", [ca.vertcat(*read.x)], [read.f])(read.x_init)
    assert float(found) == pytest.approx(value, rel=1e-9, abs=1e-9)


@quick
@given(programs(SMOOTH | KINKED), points)
def test_random_expressions_keep_their_values_in_gams_files(tmp_path_factory, program, point):
    nlp, value = nlp_and_value(program, point)
    path = tmp_path_factory.getbasetemp() / "random.gms"
    nlp.write(path)
    text = path.read_text()
    formula = re.search(r"GAMS_OBJECTIVE =e= (.*);", text)[1]
    assert not re.search(r"[-+*/] *[-+]", formula), "GAMS rejects two operators in a row"
    names = {name: float(start) for name, start in re.findall(r"(\w+)\.l = (.*);", text)}
    for function in GAMS_FUNCTIONS.split():
        names[function] = getattr(np, function)
    assert eval(formula, names) == pytest.approx(value, rel=1e-9, abs=1e-9)


def test_shared_subexpressions_stay_shared(tmp_path):
    m = sm.Model()
    x = m.variable("x", init=0.3)
    e = x
    for _ in range(60):  # 2⁶⁰ nodes as a tree
        e = ca.sin(e) * ca.cos(e) + x
    m.minimize(e)
    for name in ("shared.nl", "shared.gms"):
        m.transcribe("exchange").write(tmp_path / name)
        assert (tmp_path / name).stat().st_size < 100_000


def test_deep_expressions_overflow_no_stack(tmp_path):
    m = sm.Model()
    x = m.variable("x", 2, init=0.3)
    e, expected = x[0], 0.3
    for _ in range(3000):
        e, expected = ca.sin(e) + x[1], math.sin(expected) + 0.3
    m.minimize(e)
    nlp = m.transcribe("exchange")
    assert pyo.value(nlp.to_pyomo().objective) == pytest.approx(expected)
    nlp.write(tmp_path / "deep.nl")
    nlp.write(tmp_path / "deep.gms")


def test_a_table_of_the_index_becomes_numbers_and_only_a_huge_one_of_a_variable_is_refused():
    table = ca.interpolant("heights", "linear", [[0, 0.5, 1]], [0, 3, 1])
    m = sm.Model()
    x = m.variable("x")
    m.minimize(x)
    m.subject_to(x >= table(m.index("t", sm.Finite([0.25, 0.5]))))
    exported = m.transcribe("grid").to_pyomo()
    exported.x.value = 0
    assert sorted(pyo.value(row.body) for row in exported.rows.values()) == [1.5, 3]

    m.subject_to(table(x) <= 2)
    exported = m.transcribe("grid").to_pyomo()
    exported.x.value = 0.75
    assert sorted(pyo.value(row.body) for row in exported.rows.values()) == [0, 0.75, 2.25]

    grid = np.linspace(0, 1, 20_001)
    m.subject_to(ca.interpolant("heights", "linear", [grid], grid)(x) <= 2, name="looked_up")
    with pytest.raises(sm.ModelError, match=r"looked_up.*'heights'.*\.casadi"):
        m.transcribe("grid").to_pyomo()


def test_calls_to_casadi_functions_are_followed():
    a = ca.SX.sym("a", 2)
    inner = ca.Function("inner", [a], [a**2, ca.sin(a[1])], {"never_inline": True})
    m = sm.Model()
    x = m.variable("x", 2, init=[2, 3])
    squares, sine = inner(x)
    m.minimize(squares[1] * sine)
    assert pyo.value(m.transcribe("exchange").to_pyomo().objective) == 9 * math.sin(3)
