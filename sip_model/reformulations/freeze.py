"""Build the frozen `Problem` from a model's declarations."""

from __future__ import annotations

import functools
import itertools

import casadi as ca
import numpy as np

from sip_model.inputs.cells import product, single
from sip_model.inputs.comparisons import Row
from sip_model.inputs.values import column
from sip_model.modelling.declarations import Declarations, Index, Statement
from transcriptions.problem import Block, Domain, FinitePart, ForAll, Origin, Problem


def freeze(declared: Declarations) -> Problem:
    """The problem with every parameter at zero. The objective must be one finite row by now.

    A union, and a product that holds one, gives a family for each of its parts.
    """
    variables, goal = declared.variables, declared.objective
    x = column([variable.flat for variable in variables])
    p = column([parameter.flat for parameter in declared.parameters])
    domains: dict[tuple[Index, ...], list[Domain]] = {}
    domain_of = functools.cache(lambda cell: cell.domain(x, p))
    families: list[ForAll] = []
    rows: list[ca.SX] = []
    origins: list[Origin] = []
    for position, statement in enumerate(declared.constraints):
        if statement.is_finite:
            rows += [row.expression for row in statement.rows]
            origins += [_origin(statement, position, r, _dual_sign(r, x)) for r in statement.rows]
            continue
        if (indices := statement.indices) not in domains:
            cells = product([index.cells for index in indices]) if indices else [single(column([]))]
            domains[indices] = [cell.domain(x, p) for cell in cells]
        symbols = column([index.symbol for index in indices])
        families += [
            statement.kind(
                sign * row.expression, symbols, domain, _origin(statement, position, row, sign)
            )
            for row in statement.rows
            for domain in (domains[indices] if row.cells is None else map(domain_of, row.cells))
            for sign in (1.0, -1.0)[: 1 + row.is_equality]
        ]
    objective = ca.SX(0) if goal is None else goal.rows[0].expression
    starts = itertools.accumulate((len(variable.start) for variable in variables), initial=0)
    pairs = list(zip(variables, starts, strict=False))
    return Problem(
        finite=FinitePart(x, p, objective, column(rows), tuple(origins)),
        families=tuple(families),
        lower=np.concatenate([variable.lower for variable in variables]),
        upper=np.concatenate([variable.upper for variable in variables]),
        start=np.concatenate([variable.start for variable in variables]),
        parameter_values=np.zeros(p.numel()),
        variables=tuple(Block(v.name, v.shape, start) for v, start in pairs if not v.is_auxiliary),
        maximize=declared.maximize,
        has_epigraph=any(statement.bounds_objective for statement in declared.constraints),
        integers=tuple(start + entry for v, start in pairs for entry in v.integers),
        given_sizes={start + k: size for v, start in pairs for k, size in v.sizes.items()},
    )


def _origin(statement: Statement, position: int, row: Row, dual_sign: float) -> Origin:
    name = statement.handle.name
    return Origin(name, position, row.entry, row.is_equality, dual_sign, statement.bounds_objective)


def _dual_sign(row: Row, x: ca.SX) -> float:
    """Opti reads `constant == expression` as `expression == constant`."""
    return -1.0 if row.left is not None and not ca.depends_on(row.left, x) else 1.0
