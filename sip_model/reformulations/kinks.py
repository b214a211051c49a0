"""|e| ≤ d, max(a, b) ≤ d and their kin become several smooth rows."""

from __future__ import annotations

from dataclasses import replace

from sip_model.inputs.comparisons import smooth_rows
from sip_model.modelling.declarations import Declarations, Statement
from transcriptions.expressions.operations import KINKS


def split_kinks(declared: Declarations) -> Declarations:
    """Each piece keeps its row's `entry`, which is the way back for its multipliers."""
    if not declared.may_hold(KINKS):
        return declared
    goal = declared.objective and _split(declared.objective)
    return replace(declared, constraints=tuple(map(_split, declared.constraints)), objective=goal)


def _split(statement: Statement) -> Statement:
    return replace(statement, rows=tuple(smooth_rows(statement.rows)))
