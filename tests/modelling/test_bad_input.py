"""Bad input gets an error that names its cause and its line, and the model stays usable."""

import math

import casadi as ca
import numpy as np
import pytest

import sip_model as sm

MISTAKES = {
    "NaN": lambda m, x, t: m.subject_to(math.sin(t) <= x[0], name="bad"),
    "plain value": lambda m, x, t: m.subject_to(math.sin(t) <= 1, name="bad"),
    "not from this model": lambda m, x, t: m.subject_to(ca.SX.sym("z") <= x[0], name="bad"),
    "casadi.MX": lambda m, x, t: m.subject_to(ca.MX.sym("z") <= 1, name="bad"),
    "not a comparison": lambda m, x, t: m.subject_to(x[0] + t, name="bad"),
    "strict": lambda m, x, t: m.subject_to(x[0] < t, name="bad"),
    "compares a comparison": lambda m, x, t: m.subject_to((0 <= x[0]) <= 1, name="bad"),
    "as a list": lambda m, x, t: m.subject_to(ca.logic_and(x[0] <= 1, x[1] <= 1), name="bad"),
    "false whatever": lambda m, x, t: m.subject_to([x[0] <= -5, 0 * x[0] <= -1], name="bad"),
    "doesn't fit the shape": lambda m, x, t: m.variable("bad", 3, lb=[0, 1]),
    "positive int": lambda m, x, t: m.variable("bad", 0),
    "must be numbers": lambda m, x, t: m.variable("bad", ub=x[0]),
    "crossed": lambda m, x, t: m.variable("bad", lb=1, ub=0),
    "must be finite": lambda m, x, t: m.parameter("bad", value=np.inf),
    "must be an index set": lambda m, x, t: m.index("bad", (0, 1)),
    "set is empty": lambda m, x, t: m.index("bad", sm.Polytope([[1], [-1]], [0, -1])),
    "empty, or": lambda m, x, t: m.index("bad", sm.Region(2, lambda y: [ca.sumsqr(y) <= -1])),
    "holds the index 't'": lambda m, x, t: m.index("bad", sm.Interval(0, t)),
}


@pytest.fixture
def parts(m):
    x, t = m.variable("x", 2), m.index("t", sm.Interval(0, 1))
    m.minimize(ca.sum1(x))
    m.subject_to(x >= t, name="floor")
    return m, x, t


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_is_named_with_its_line(parts, cause):
    with pytest.raises(sm.ModelError, match=cause) as caught:
        MISTAKES[cause](*parts)
    assert "'bad" in str(caught.value)
    assert f"test_bad_input.py:{MISTAKES[cause].__code__.co_firstlineno}" in str(caught.value)
    parts[0].variable("bad")
    assert parts[0].solve().objective == pytest.approx(2)


@pytest.mark.parametrize(
    ("cause", "mistake"),
    [
        ("duplicate", lambda m, x, t: m.parameter("x", value=1)),
        ("duplicate", lambda m, x, t: m.subject_to(x <= 3, name="floor")),
        ("minimize_worst_case", lambda m, x, t: m.minimize(x[0] * t)),
        ("must be a scalar", lambda m, x, t: m.maximize(x)),
        ("it is a comparison", lambda m, x, t: m.minimize(x[0] <= 1)),
        ("NaN", lambda m, x, t: m.minimize(math.exp(x[0]))),
        ("whole parameter", lambda m, x, t: m.set_value(x, 1)),
        ("no value for", lambda m, x, t: m.check({})),
        ("not a variable", lambda m, x, t: m.check({"x": 1, "z": 2})),
        ("doesn't fit", lambda m, x, t: m.solve(warm_start={"x": [1, 2, 3]})),
        ("Did you mean 'time_limit'", lambda m, x, t: m.solve(timelimit=3)),
        ("go in its class", lambda m, x, t: m.solve("entropy", rho=10)),
        ("It has: name, shape, lb", lambda m, x, t: m.variable("v", bounds=(0, 1))),
        ("as one list", lambda m, x, t: m.subject_to(x >= 0, x <= 1)),
        ("sweep at .* has no option", lambda m, x, t: m.sweep("p", [1], starts=3)),
        ("a Model", lambda m, x, t: sm.compare(["kkt"], m)),
        ("tol", lambda m, x, t: m.solve(tol=-1)),
        ("certify", lambda m, x, t: m.solve(certify="yes")),
        ("starts", lambda m, x, t: m.solve(starts=0)),
        ("not an NLP plugin", lambda m, x, t: m.solve(solver="ipopd")),
        ("solver_options", lambda m, x, t: m.solve(solver_options={"max_itr": 3})),
        ("use active", lambda m, x, t: m.solve().dual("floor")),
        ("not a constraint", lambda m, x, t: m.solve().worst_case("ceiling")),
    ],
)
def test_other_mistakes(parts, cause, mistake, capfd):
    with pytest.raises(sm.ModelError, match=cause):
        mistake(*parts)
    assert parts[0].solve().objective == pytest.approx(2)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("cause", "make"),
    [
        ("crossed", lambda: sm.Interval(1, 0)),
        ("scalar", lambda: sm.Interval([0, 0], [1, 1])),
        ("don't match", lambda: sm.Box([0, 0], [1, 1, 1])),
        ("NaN", lambda: sm.Box([0, np.nan], 1)),
        ("empty", lambda: sm.Ball([0, 0], -1)),
        ("shape", lambda: sm.Ellipsoid([0, 0], np.eye(3))),
        ("shape", lambda: sm.Polytope(np.eye(2), [1, 1, 1])),
        ("positive int", lambda: sm.Simplex(0)),
        ("empty", lambda: sm.Finite([])),
        ("differ", lambda: sm.Finite([[1, 2], [3]])),
        ("differ", lambda: sm.Union(sm.Interval(0, 1), sm.Simplex(2))),
        ("function of y", lambda: sm.Region(2, [1, 2])),
    ],
)
def test_bad_sets(cause, make):
    with pytest.raises(sm.ModelError, match=cause):
        make()


def test_a_parameter_needs_a_value(parts):
    m, x, _ = parts
    p = m.parameter("p")
    m.subject_to(x >= p)
    with pytest.raises(sm.ModelError, match=r"'p' at .*test_bad_input.py:\d+ has no value"):
        m.solve()
    m.set_value(p, 2)
    assert m.solve().objective == pytest.approx(4)


def test_a_parameter_may_not_empty_a_set(m):
    x, p = m.variable("x"), m.parameter("p", value=-1)
    m.subject_to(m.index("t", sm.Interval(0, p)) <= x)
    with pytest.raises(sm.ModelError, match="empty at the current values"):
        m.solve()


def test_a_handle_from_another_model_is_refused(parts, tangent):
    with pytest.raises(sm.ModelError, match="not a constraint of the model"):
        tangent.solve().active(parts[0].subject_to(parts[1] <= 9, name="above"))


@pytest.mark.parametrize(
    ("cause", "method"), [("Did you mean 'entropy'", "entrpy"), ("Grid()", sm.Grid), ("hooks", 3)]
)
def test_unknown_methods(tangent, cause, method):
    with pytest.raises(sm.MethodError) as caught:
        tangent.solve(method)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sm.Grid(points=1),
        lambda: sm.Exchange(reduction="no"),
        lambda: sm.KKT(ncp="max"),
        lambda: sm.KKT(tau=0),
        lambda: sm.FilterTrustRegion(acceptance=2),
    ],
)
def test_bad_options(make):
    with pytest.raises(sm.MethodError, match="must be"):
        make()


def test_a_huge_grid_is_refused(m):
    x, y = m.variable("x"), m.index("y", sm.Box(np.zeros(12), 1))
    m.subject_to(ca.sum1(y) <= x)
    with pytest.raises(sm.MethodError, match=r"limit is 1,000,000.*'exchange'"):
        m.solve(sm.Grid(points=100))


def test_a_misspelt_option_of_a_method():
    with pytest.raises(sm.MethodError, match="Did you mean 'rho'"):
        sm.Entropy(roh=1)
