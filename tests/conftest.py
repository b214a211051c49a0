import os

# Test workers share the cores, and BLAS threads that wait for one another then crawl.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import casadi as ca  # noqa: E402
import pytest  # noqa: E402

import sip_model as sm  # noqa: E402


@pytest.fixture
def m():
    return sm.Model()


@pytest.fixture
def tangent():
    """The parabola above tan t on [0, 1] with the least area. It touches at 1/3 and at 1."""
    return sm.problems.load("tangent_3")


@pytest.fixture
def highest():
    """max g(y) over a set, as the least x with g(y) <= x for all y."""

    def solve(index_set, g, method="auto", **options):
        model = sm.Model()
        x = model.variable("x")
        model.minimize(x)
        model.subject_to(ca.SX(g(model.index("y", index_set))) <= x, name="g")
        solution = model.solve(method, **options)
        assert solution.success, solution.message
        return solution

    return solve
