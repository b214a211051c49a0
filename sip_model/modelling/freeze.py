"""Build the frozen `Problem` from a model's declarations."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import casadi as ca
import numpy as np

from sip_model.modelling.cells import product
from sip_model.modelling.comparisons import Row
from sip_model.modelling.declarations import Declarations, Index, Statement
from sip_model.modelling.inputs import column
from transcriptions.problem import Block, Domain, Family, FinitePart, Origin, Problem


def freeze(declared: Declarations) -> Problem:
    """The problem with every parameter at zero."""
    goal = declared.objective
    has_epigraph = goal is not None and (bool(goal.indices) or len(goal.rows) > 1)
    bound = [ca.SX.sym("worst_case")] if has_epigraph else []
    x = column([variable.flat for variable in declared.variables] + bound)
    p = column([parameter.flat for parameter in declared.parameters])

    domains: dict[tuple[Index, ...], list[Domain]] = {}
    families: list[Family] = []
    rows: list[ca.SX] = []
    origins: list[Origin] = []

    def add(statement: Statement, expression: ca.SX, origin: Origin) -> None:
        indices = statement.indices
        if not indices:
            rows.append(expression)
            origins.append(origin)
            return
        if indices not in domains:
            domains[indices] = [cell.domain(x, p) for cell in product([i.cells for i in indices])]
        for domain in domains[indices]:
            families.extend(_families(expression, indices, domain, origin))

    for position, statement in enumerate(declared.constraints):
        for row in statement.rows:
            sign = 1.0 if statement.indices else _dual_sign(row, x)
            origin = Origin(statement.handle.name, position, row.entry, row.is_equality, sign)
            add(statement, row.expression, origin)
    if goal is None:
        objective = ca.SX(0)
    elif has_epigraph:
        objective = bound[0]
        for row in goal.rows:
            add(goal, row.expression - objective, Origin(goal.handle.name, None, row.entry))
    else:
        objective = goal.rows[0].expression

    variables = declared.variables
    starts = itertools.accumulate((len(variable.start) for variable in variables), initial=0)
    return Problem(
        finite=FinitePart(x, p, objective, column(rows), tuple(origins)),
        families=tuple(families),
        lower=np.concatenate([*(v.lower for v in variables), [-np.inf] * len(bound)]),
        upper=np.concatenate([*(v.upper for v in variables), [np.inf] * len(bound)]),
        start=np.concatenate([*(v.start for v in variables), [0.0] * len(bound)]),
        parameter_values=np.zeros(p.numel()),
        variables=tuple(Block(v.name, v.shape, s) for v, s in zip(variables, starts, strict=False)),
        maximize=declared.maximize,
        has_epigraph=has_epigraph,
    )


def _families(
    expression: ca.SX, indices: tuple[Index, ...], domain: Domain, origin: Origin
) -> Iterator[Family]:
    if len(indices) > 1 or domain.index is not indices[0].symbol:
        expression = ca.substitute(expression, column([i.symbol for i in indices]), domain.index)
    yield Family(expression, domain, origin)
    if origin.is_equality:
        opposite = Origin(origin.label, origin.constraint, origin.entry, True, dual_sign=-1.0)
        yield Family(-expression, domain, opposite)


def _dual_sign(row: Row, x: ca.SX) -> float:
    """Opti reads `constant == expression` as `expression == constant`."""
    return -1.0 if row.left is not None and not ca.depends_on(row.left, x) else 1.0
