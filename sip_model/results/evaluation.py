"""Evaluate a user's expression at a point."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from sip_model.inputs.complex_numbers import Complex
from sip_model.inputs.mx import keyed_by_name, translated
from sip_model.inputs.values import InputError, as_data, as_expression, column, entries
from sip_model.modelling.declarations import Declarations, Index, declarations_in
from sip_model.reformulations.dynamics import functional_definitions
from sip_model.reformulations.limits import with_limits
from sip_model.worst_case.search import Point
from transcriptions.expressions.batch import Array, Batch


def shaped(values: Array, shape: tuple[int, int]) -> Any:
    """Entries listed column by column on the last axis, as a float, a vector or a matrix each."""
    if shape == (1, 1):
        return float(values[0]) if values.ndim == 1 else values[..., 0].copy()
    if shape[1] == 1:
        return values.copy()
    return values.reshape(*values.shape[:-1], shape[1], shape[0]).swapaxes(-1, -2).copy()


def evaluate_at(
    declared: Declarations, point: Point, value: Any, at: Mapping[str, Any], by_name: bool
) -> Any:
    """`by_name` accepts the symbols of the model that `declared` is a pickled copy of."""
    if isinstance(value, Complex):
        parts = value.real, value.imag
        real, imag = (evaluate_at(declared, point, part, at, by_name) for part in parts)
        return real + 1j * imag
    expression = declared.named(value).symbol if isinstance(value, str) else value
    expression = as_expression(translated(expression, declared.aliases), "the expression")
    at = keyed_by_name(at)
    for variable, block in zip(declared.variables, point.problem.variables, strict=False):
        if not at and block.shape == expression.shape and ca.is_equal(variable.symbol, expression):
            return shaped(point.x[block.entries], block.shape)
    return _general(declared, point, _renamed(declared, expression) if by_name else expression, at)


def _general(declared: Declarations, point: Point, expression: ca.SX, at: Mapping[str, Any]) -> Any:
    if not isinstance(at, Mapping) or not all(isinstance(name, str) for name in at):
        raise InputError("at must map the names of indices to points, as in at={'t': points}")
    given = {declared.named(name): points for name, points in at.items()}
    for symbol in given:
        if not isinstance(symbol, Index):
            raise InputError(f"at names {symbol.name!r}, which is not an index")
    defined = [d for d in declared.definitions if ca.depends_on(expression, d.symbols)]
    defined += functional_definitions(declared, expression)
    used = declarations_in(expression, declared.owners())
    for symbol in used.union(*(definition.indices for definition in defined)):
        if isinstance(symbol, Index) and symbol not in given:
            raise InputError(
                f"it holds the index {symbol.name!r}: say where with at={{{symbol.name!r}: points}}"
            )
    tables = [_rows(symbol.name, symbol.shape[0], points) for symbol, points in given.items()]
    counts = {len(table) for table in tables if table.ndim == 2}
    if len(counts - {1}) > 1:
        raise InputError(f"the indices in at are paired row by row, but have {sorted(counts)} rows")
    count = max(counts - {1}, default=1)
    rows = [np.broadcast_to(table, (count, table.shape[-1])) for table in tables]
    problem, where = point.problem, dict(zip(given, rows, strict=True))
    rows += [d.values(problem, point.x, {i: where[i] for i in d.indices}, count) for d in defined]
    varying = column([symbol.symbol for symbol in given] + [d.symbols for d in defined])
    batch = Batch([problem.x, problem.p], [varying], [with_limits(expression)])
    values = batch(point.x, problem.parameter_values, np.hstack([np.zeros((count, 0)), *rows]))[0]
    return shaped(values if counts else values[0], expression.shape)


def _rows(name: str, dim: int, points: Any) -> Array:
    """A vector for a single point, or a table with one point a row."""
    table = as_data(points, f"at[{name!r}]")
    if isinstance(table, ca.SX):
        raise InputError(f"at[{name!r}] must be numbers")
    if dim == 1 and table.ndim < 2:
        table = table[..., None]
    if table.ndim not in (1, 2) or table.shape[-1] != dim:
        raise InputError(f"at[{name!r}] has shape {table.shape}, but needs {dim} entries a row")
    return table


def _renamed(declared: Declarations, expression: ca.SX) -> ca.SX:
    own = {entry.name(): entry for symbol in declared.symbols for entry in entries(symbol.symbol)}
    owners = declared.owners()
    twins = [s for s in ca.symvar(expression) if s.element_hash() not in owners and s.name() in own]
    return ca.substitute(expression, column(twins), column([own[twin.name()] for twin in twins]))
