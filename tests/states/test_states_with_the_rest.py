"""Methods, exports, sweeps, executors and plots on models with states and recourse."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

import sip_model as sm

METHODS = ["exchange", "entropy", "lower_order", "exact_penalty", "augmented_lagrangian"]


def cubic(order):
    """The peak of z is at q = 0.3, where z = 1 needs x = limit·2 + 1, with the recourse at 1."""
    m = sm.Model()
    x, limit = m.variable("x", lb=0, ub=9, init=1), m.parameter("limit", value=1)
    q = m.index("q", sm.Interval(-1, 1))
    u, z = m.recourse("u", lb=0, ub=1, order=order), m.state("z", init=0.5)
    m.subject_to(z**3 + z == x - (q - 0.3) ** 2 - u)
    m.subject_to(z <= limit, name="cap")
    m.maximize(x)
    return m


@pytest.mark.parametrize("order", [1, None])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_solves_and_exports(method, order, tmp_path):
    m = cubic(order)
    sol = m.solve(method, certify=False)
    assert sol.success and sol.method == method
    assert sol.objective == pytest.approx(3, abs=2e-5)
    active = sol.active("cap")
    assert active.points[:, 0] == pytest.approx(0.3, abs=1e-2)
    assert active.multipliers.sum() == pytest.approx(4, rel=1e-2)
    sol.nlp.write(tmp_path / "last.nl")
    problem, arguments = sol.nlp.to_casadi()
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    answer = ca.nlpsol("again", "ipopt", problem, quiet)(**arguments)
    assert sol.nlp.read(answer["x"])["x"] == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize("method", ["kkt", "projected_gradient", "filter_trust_region"])
def test_a_method_that_needs_expressions_says_so(method):
    with pytest.raises(sm.MethodError, match="not one explicit expression"):
        cubic(1).solve(method)


@pytest.mark.parametrize("order", [0, None])
def test_sweeps_warm_starts_and_pickles(order):
    m = cubic(order)
    with ThreadPoolExecutor(2) as pool:
        first, second = m.sweep("limit", [0.5, 1.5], executor=pool, certify=False)
    assert [first.objective, second.objective] == pytest.approx([1.625, 5.875], abs=1e-5)
    copy = pickle.loads(pickle.dumps(second))
    assert copy.value(m["z"], at={"q": 0.3}) == pytest.approx(1.5, abs=1e-5)
    again = pickle.loads(pickle.dumps(m)).solve(warm_start=copy, certify=False)
    assert again.objective == pytest.approx(3, abs=1e-5)


def test_strict_solutions_and_plots():
    sol = cubic(1).solve(strict=True)
    assert sol.success and sol.violation_bound == 0
    assert (sol.value("z", at={"q": np.linspace(0.29, 0.31, 21)}) <= 1).all()
    pytest.importorskip("matplotlib")
    assert sol.plot("cap").axes[0].lines
