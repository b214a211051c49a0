"""Put expressions in the place of symbols throughout a model, and keep the way back."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import casadi as ca
import numpy as np

from sip_model.errors import ModelError
from sip_model.inputs.cells import check_product_size
from sip_model.inputs.comparisons import Row
from sip_model.inputs.values import InputError, column, entries
from sip_model.modelling.declarations import (
    Constraint,
    Declarations,
    Definition,
    Dependent,
    Index,
    Statement,
)
from transcriptions.expressions.batch import Array, Batch, dense
from transcriptions.problem import Problem


@dataclass(frozen=True, eq=False)
class Formula:
    """The `symbols` equal `expression`, which may hold the symbols of the `sources`."""

    symbols: ca.SX
    expression: ca.SX
    indices: tuple[Index, ...]
    sources: tuple[Definition, ...] = ()

    def values(self, problem: Problem, x: Array, at: Mapping[Index, Array], count: int) -> Array:
        tables = [at[index] for index in self.indices]
        tables += [source.values(problem, x, at, count) for source in self.sources]
        varying = [index.symbol for index in self.indices] + [s.symbols for s in self.sources]
        batch = Batch([problem.x, problem.p], [column(varying)], [dense(self.expression)])
        return batch(x, problem.parameter_values, np.hstack([np.zeros((count, 0)), *tables]))[0]


def keys_in(expression: ca.SX) -> set[int]:
    """The hashes of the scalar symbols that it holds."""
    return {symbol.element_hash() for symbol in ca.symvar(expression)}


def stacked(rows: Iterable[Row]) -> ca.SX:
    return column([row.expression for row in rows])


def statements_of(declared: Declarations) -> list[Statement]:
    return [*declared.constraints, *filter(None, [declared.objective])]


def with_statements(declared: Declarations, statements: Sequence[Statement]) -> Declarations:
    """The inverse of `statements_of`."""
    if declared.objective is None:
        return replace(declared, constraints=tuple(statements))
    return replace(declared, constraints=tuple(statements[:-1]), objective=statements[-1])


def in_order(declared: Declarations, indices: Iterable[Index]) -> tuple[Index, ...]:
    wanted = set(indices)
    return tuple(i for i in (*declared.indices, *declared.directions) if i in wanted)


def indices_in(declared: Declarations, expression: ca.SX) -> tuple[Index, ...]:
    keys = keys_in(expression)
    return tuple(i for i in (*declared.indices, *declared.directions) if keys & set(i.hashes))


def ranging_over(
    declared: Declarations, statement: Statement, indices: Iterable[Index]
) -> Statement:
    """The statement for all values of these indices, as well as of its own."""
    indices = in_order(declared, [*statement.indices, *indices])
    if len(indices) > max(len(statement.indices), 1):
        try:
            check_product_size([index.cells for index in indices])
        except InputError as error:
            where = f"Constraint {statement.handle.name!r} at {statement.line}"
            raise ModelError(f"{where}: with those of its states and recourse, {error}.") from None
    return replace(statement, indices=indices)


def substituted(declared: Declarations, symbols: ca.SX, expression: ca.SX) -> Declarations:
    """Each statement gains the indices that come with the expression."""
    statements, keys = statements_of(declared), keys_in(symbols)
    touched = [k for k, s in enumerate(statements) if keys & keys_in(stacked(s.rows))]
    before = stacked(row for k in touched for row in statements[k].rows)
    after = iter(entries(dense(ca.substitute(before, symbols, expression))) if touched else [])
    for k in touched:
        pairs = zip(statements[k].rows, islice(after, len(statements[k].rows)), strict=True)
        rows = tuple(replace(row, expression=new) for row, new in pairs)
        indices = indices_in(declared, stacked(rows))
        statements[k] = ranging_over(declared, replace(statements[k], rows=rows), indices)
    return with_statements(declared, statements)


def new_statement(
    name: str, line: str, rows: Sequence[Row], shape: tuple[int, int] = (1, 1)
) -> Statement:
    return Statement(Constraint(name, os.urandom(8).hex()), line, shape, tuple(rows), ())


def bounds_of(symbol: Dependent, positions: Sequence[int]) -> list[Statement]:
    """The finite bounds of these entries, as the constraints "name.lb" and "name.ub"."""
    own = entries(symbol.symbol)
    lower = [Row(symbol.lower[k] - own[k], k) for k in positions if symbol.lower[k] > -np.inf]
    upper = [Row(own[k] - symbol.upper[k], k) for k in positions if symbol.upper[k] < np.inf]
    return [
        new_statement(f"{symbol.name}.{side}", symbol.line, rows, symbol.shape)
        for side, rows in (("lb", lower), ("ub", upper))
        if rows
    ]
