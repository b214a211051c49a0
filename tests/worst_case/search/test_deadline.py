"""The search and its sampling end when the time does, and say so."""

import time

import casadi as ca
import numpy as np
import pytest

import sip_model as sm
from sip_model.worst_case.search import Search
from transcriptions.expressions import clock


def wavy_model(index_set):
    m = sm.Model()
    x, y = m.variable("x"), m.index("y", index_set)
    m.minimize_worst_case(ca.sum1(ca.sin(y)) + x**2)
    return m


def dense_polytope(dim):
    random = np.random.default_rng(0)
    return sm.Polytope(random.standard_normal((3 * dim, dim)), 1 + random.random(3 * dim))


SETS = {
    "interval": sm.Interval(0, 9),
    "box": sm.Box(np.zeros(8), 9),
    "region": sm.Region(6, lambda y: ca.sum1(y**4) <= 1),
    "dense polytope": dense_polytope(60),
}


@pytest.mark.parametrize("name", SETS)
def test_a_search_with_no_time_claims_nothing(name):
    problem = wavy_model(SETS[name])._problem()
    with np.errstate(all="ignore"):
        point = Search(problem, 0, deadline=time.monotonic() - 10).at(problem.start, thorough=True)
    assert "time limit" in point.doubt
    assert np.isnan(point.tight.objective)


def test_a_solve_that_runs_out_while_it_searches(monkeypatch):
    """The clock of the evaluations jumps, so that the outcome doesn't depend on the machine."""
    m = wavy_model(SETS["dense polytope"])
    monkeypatch.setattr(clock, "seconds_left", lambda: clock._DEADLINE.get() - 1e300)
    sol = m.solve(time_limit=0.01)
    assert sol.status == "time_limit"
    assert not sol.feasible
    assert "empty" not in sol.message
