"""Problems derived from the user's: one that seeks feasibility, and one with a safety margin."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from sip_model.modelling.inputs import column, entries
from transcriptions.problem import Family, FinitePart, Origin, Problem


def _finite_rows(problem: Problem) -> list[tuple[ca.SX, Origin]]:
    finite = problem.finite
    return list(zip(entries(finite.rows), finite.origins, strict=True)) if finite.origins else []


def least_violation(problem: Problem) -> Problem:
    """Minimize a new last variable that bounds every constraint, down to a little below zero."""
    level = ca.SX.sym("violation")
    x = ca.vertcat(problem.x, level)
    rows = [
        (sign * row - level, replace(origin, is_equality=False))
        for row, origin in _finite_rows(problem)
        if origin.constraint is not None
        for sign in (1, -1)[: 1 + origin.is_equality]
    ]
    domains = {family.domain: replace(family.domain, x=x) for family in problem.families}
    families = tuple(
        Family(family.g - level, domains[family.domain], replace(family.origin, is_equality=False))
        for family in problem.families
        if family.origin.constraint is not None
    )
    finite = FinitePart(
        x, problem.p, level, column([r for r, _ in rows]), tuple(o for _, o in rows)
    )
    return Problem(
        finite=finite,
        families=families,
        lower=np.append(problem.lower, -1e-3),
        upper=np.append(problem.upper, np.inf),
        start=np.append(problem.start, 0.0),
        parameter_values=problem.parameter_values,
        variables=problem.variables,
    )


def tightened(problem: Problem, margin: float) -> Problem:
    """Every inequality must hold with `margin` to spare."""

    def shifted(expression: ca.SX, origin: Origin) -> ca.SX:
        return (
            expression if origin.is_equality or origin.constraint is None else expression + margin
        )

    rows = column([shifted(*row) for row in _finite_rows(problem)])
    families = tuple(replace(f, g=shifted(f.g, f.origin)) for f in problem.families)
    return replace(problem, finite=replace(problem.finite, rows=rows), families=families, cache={})
