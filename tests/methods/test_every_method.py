"""Every method on every test problem that it fits."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import Bounds, minimize

import sip_model as sm

NODE_METHODS = ["exchange", "entropy", "lower_order", "exact_penalty", "augmented_lagrangian"]
REGIONS = ["largest_diamond", "degenerate_upper", "degenerate_lower", "degenerate_both"]
LARGE = ["portfolio_50", "portfolio_100", "portfolio_150"]
GENERALIZED = [n for n in sm.problems.names() if "Özturan" in sm.problems.load(n).source]
SMOOTHED = [n for n in sm.problems.names() if sm.problems.load(n).source.startswith("Xu")]

CASES = [
    *((name, method) for name in sm.problems.names() for method in ("auto", "kkt")),
    *(
        (n, method)
        for n in sm.problems.names()
        if n not in REGIONS + LARGE
        for method in NODE_METHODS
    ),
    *((name, "filter_trust_region") for name in GENERALIZED),
    *((name, "projected_gradient") for name in SMOOTHED),
]


def best_nearby(model, sol):
    """The least objective that SciPy finds within 0.01 of the solution, on a fine grid."""
    problem, arguments = model.transcribe(sm.Grid(points=2001)).to_casadi()
    objective, rows = (ca.Function("f", [problem["x"]], [problem[key]]) for key in "fg")
    x = np.atleast_1d(sol.value("x"))
    lower, upper = np.maximum(arguments["lbx"], x - 0.01), np.minimum(arguments["ubx"], x + 0.01)
    room = {"type": "ineq", "fun": lambda z: arguments["ubg"] - rows(z).full().ravel()}
    ends = [
        minimize(
            lambda z: float(objective(z)),
            start,
            bounds=Bounds(lower, upper),
            constraints=room,
            tol=1e-12,
        )
        for start in (x, lower, upper)
    ]
    return min(end.fun for end in ends if room["fun"](end.x).min() >= -1e-8)


@pytest.mark.parametrize(("name", "method"), CASES)
def test_the_reference_value(name, method):
    model = sm.problems.load(name)
    sol = model.solve(method, certify="auto" if method == "auto" else False)
    assert sol.success, sol.message
    assert method == "auto" or {record.method for record in sol.history} == {method}
    assert method != "auto" or sol.proven
    if model.is_multimodal:
        assert sol.objective >= model.reference - 2e-6
        assert best_nearby(model, sol) >= sol.objective - 1e-5
    else:
        assert sol.objective == approx(model.reference, rel=2e-6, abs=2e-6)


@pytest.mark.parametrize(
    "method", [*NODE_METHODS, "grid", "projected_gradient", "kkt", "filter_trust_region"]
)
def test_an_infeasible_model(tangent, method):
    tangent.subject_to(ca.sum1(tangent["x"]) <= 1)
    assert tangent.solve(method).status == "infeasible"


def test_compare(tangent):
    table = sm.compare(tangent, ["exchange", sm.Grid(points=5), sm.Grid(points=3001)])
    assert [row.status == "optimal" for row in table] == [True, False, True]
    assert table["exchange"].objective == approx(tangent.reference, abs=1e-6)
    assert table[1].method == "Grid(points=5)" and table[1].max_violation > 1e-3
    assert len(str(table).splitlines()) == 5


def test_compare_leaves_out_or_explains_what_does_not_fit():
    model = sm.problems.load("degenerate_lower")
    assert [row.method for row in sm.compare(model)] == ["kkt", "filter_trust_region"]
    assert "doesn't fit" in str(sm.compare(model, ["entropy"]))
