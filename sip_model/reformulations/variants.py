"""Problems derived from the user's: one that seeks feasibility, and one with a safety margin."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from sip_model.inputs.values import column, entries
from transcriptions.expressions.batch import Array
from transcriptions.problem import (
    Domain,
    FinitePart,
    Origin,
    Problem,
    Restatement,
)


def _finite_rows(problem: Problem) -> list[tuple[ca.SX, Origin]]:
    finite = problem.finite
    return list(zip(entries(finite.rows), finite.origins, strict=True)) if finite.origins else []


def _shift(
    problem: Problem, domain: Domain, slope: Array | None, constant: float = 0.0
) -> Restatement:
    x, u = np.ones(len(problem.start)), np.ones(domain.dim)
    return Restatement(domain, 0 * x, x, 0 * u, u, slope=slope, constant=constant)


def least_violation(problem: Problem) -> Problem:
    """Minimize a new last variable that bounds every constraint, down to a little below zero."""
    level = ca.SX.sym("violation")
    x = ca.vertcat(problem.x, level)
    rows = [
        (sign * row - level, replace(origin, is_equality=False))
        for row, origin in _finite_rows(problem)
        if not origin.bounds_objective
        for sign in (1, -1)[: 1 + origin.is_equality]
    ]
    domains = {family.domain: replace(family.domain, x=x) for family in problem.families}
    slope = np.append(np.zeros(len(problem.start)), -1.0)
    families = tuple(
        family.restated(
            _shift(problem, domains[family.domain], slope),
            replace(family.origin, is_equality=False),
        )
        for family in problem.families
        if not family.origin.bounds_objective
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


def tightened(problem: Problem, margins: Array) -> Problem:
    """Every inequality must hold with its margin to spare; there is one for each of `origins`."""
    is_equality = np.array([origin.is_equality for origin in problem.origins], dtype=bool)
    margins, count = (
        margins * ~(is_equality | problem.bounds_objective),
        len(problem.finite.origins),
    )
    families = tuple(
        family.restated(_shift(problem, family.domain, None, margin), family.origin)
        for family, margin in zip(problem.families, margins[count:].tolist(), strict=True)
    )
    finite = replace(problem.finite, rows=problem.finite.rows + ca.DM(margins[:count]))
    return replace(problem, finite=finite, families=families, cache={})
