"""Read a comparison as scalar rows that must be ≤ 0 or = 0."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from sip_model.modelling.inputs import NAN_ADVICE, InputError, as_expression, entries, operations
from sip_model.modelling.splitting import smooth_pieces
from transcriptions.operations import KINKS

COMPARISONS = (ca.OP_LE, ca.OP_LT, ca.OP_EQ)


@dataclass(frozen=True, eq=False)
class Row:
    """A smooth piece of one entry: left side minus right side. Only equalities keep `left`."""

    expression: ca.SX
    entry: int
    left: ca.SX | None = None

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
    has_kinks = bool(operations(comparison) & KINKS)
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
            difference = _difference(entry)
            pieces = smooth_pieces(difference) if has_kinks else [difference]
            rows += [Row(piece, position) for piece in pieces]
        # CasADi folds x**2 >= 0 and the like to 1.
        elif not _is(entry, 1.0):
            raise InputError(_not_a_comparison(entry))
    return rows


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
