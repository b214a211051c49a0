"""Read a comparison as scalar rows that must be ≤ 0 or = 0."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from sip_model.inputs.cells import Cell
from sip_model.inputs.splitting import smooth_pieces
from sip_model.inputs.values import NAN_ADVICE, InputError, as_expression, entries, operations
from transcriptions.expressions.operations import KINKS, holds

COMPARISONS = (ca.OP_LE, ca.OP_LT, ca.OP_EQ)


@dataclass(frozen=True, eq=False)
class Row:
    """An entry or a smooth piece of it, as left side minus right. Only equalities keep `left`.

    One that holds on only a part of its indices' set has the `cells` of that part.
    """

    expression: ca.SX
    entry: int
    left: ca.SX | None = None
    cells: tuple[Cell, ...] | None = None

    @property
    def is_equality(self) -> bool:
        return self.left is not None


def as_comparison(value: Any) -> ca.SX:
    if isinstance(value, bool | np.bool_) or (
        isinstance(value, np.ndarray) and value.dtype == bool
    ):
        raise InputError(
            f"it is the plain value {value}, not a comparison of symbols. {NAN_ADVICE}"
        )
    comparison = as_expression(value, "it")
    if not isinstance(value, ca.SX) and comparison.is_constant():
        raise InputError("it is a number, not a comparison: write a <= b, a >= b or a == b")
    return comparison


def comparison_rows(comparison: ca.SX) -> list[Row]:
    operations(comparison)
    rows = []
    for position, entry in enumerate(entries(comparison)):
        operation = entry.op()
        if operation in COMPARISONS and (
            entry.dep(0).op() in COMPARISONS or entry.dep(1).op() in COMPARISONS
        ):
            raise InputError("it compares a comparison: write a <= e <= b as [a <= e, e <= b]")
        if operation == ca.OP_EQ:
            rows.append(Row(_difference(entry), position, entry.dep(0)))
        elif operation == ca.OP_LE:
            if _is(entry.dep(0), -math.inf) or _is(entry.dep(1), math.inf):
                continue
            rows.append(Row(_difference(entry), position))
        # CasADi folds x**2 >= 0 and the like to 1.
        elif not _is(entry, 1.0):
            raise InputError(_not_a_comparison(entry))
    return rows


def smooth_rows(rows: Sequence[Row]) -> list[Row]:
    """The same constraints, with each inequality split at its kinks."""
    stacked = ca.Function("rows", [], [row.expression for row in rows], {"allow_free": True})
    if not holds(stacked, KINKS):
        return list(rows)
    return [
        replace(row, expression=piece)
        for row in rows
        for piece in ([row.expression] if row.is_equality else smooth_pieces(row.expression))
    ]


def _is(node: ca.SX, number: float) -> bool:
    return node.is_constant() and float(node) == number


def _difference(comparison: ca.SX) -> ca.SX:
    return ca.SX.binary(ca.OP_SUB, comparison.dep(0), comparison.dep(1))


def _not_a_comparison(entry: ca.SX) -> str:
    if _is(entry, 0.0):
        return f"it is false whatever the variables are. If that is a surprise: {NAN_ADVICE}"
    if entry.op() == ca.OP_LT:
        return "a strict inequality has no best point: write <= or >=, with a margin if need be"
    if entry.op() == ca.OP_AND:
        return "it joins comparisons with logic_and: pass them as a list"
    return "it is not a comparison: write a <= b, a >= b or a == b"
