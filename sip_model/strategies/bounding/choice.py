"""Which solves go by masters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sip_model.driver.budget import Budget
from sip_model.driver.history import relative_gap
from sip_model.driver.settings import Settings
from sip_model.driver.starts import Start
from sip_model.errors import MethodError, user_line
from sip_model.strategies.bounding import endings
from sip_model.strategies.methods import Method, attempts, named_method
from sip_model.strategies.solve import Result, solve
from transcriptions import Exchange
from transcriptions.problem import Problem


def solve_as_asked(
    problem: Problem, method: Method, start: Start, settings: Settings, budget: Budget
) -> Result:
    """By masters if there are integers or a gap to close, and else locally."""
    if not problem.integers and settings.gap is None:
        return solve(problem, method, start, settings, budget)
    if isinstance(settings.solver, str) and settings.solver == "bonmin":
        # It is what nonlinear masters get anyway, and it can't do the local solves.
        settings = replace(settings, solver=None, solver_options=None)
    attempts(problem, method, settings)
    chosen = None if isinstance(method, str) and method == "auto" else named_method(method)
    if settings.gap is not None and not isinstance(chosen, Exchange | None):
        raise MethodError(
            f"The method {chosen.name!r} at {user_line()} can't close a gap, which takes masters "
            "that gain nodes. These can: 'auto', 'exchange'."
        )
    # This loads SciPy, which most solves never need.
    from sip_model.strategies.bounding.solve import solve_by_masters

    with np.errstate(all="ignore"):
        return solve_by_masters(problem, chosen or "auto", start, settings, budget)


def with_bound_of(plain: Result, strict: Result, gap: float | None) -> Result:
    """The bound of a tightened problem is none of the user's."""
    reached = relative_gap(strict.best.point.tight.objective, plain.bound)
    if gap is not None and reached > gap:
        ending = endings.GAP_OPEN.saying(gap=reached, cause="strict=True costs that much")
        strict = replace(strict, status=ending.status, message=ending.message)
    return replace(strict, bound=plain.bound)
