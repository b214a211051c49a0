"""Give matrix inequalities and limits in decibels the kinds of constraint that suit them."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca

from sip_model.kinds.decibels import as_decibels, holds_logarithm
from sip_model.kinds.matrix_inequality import as_matrix_inequality
from sip_model.modelling.declarations import Declarations, Statement, explicit
from transcriptions.problem import Domain, ForAll, Origin, Shape


def special_forms(declared: Declarations) -> Declarations:
    """The values stay as they were written, so there is nothing to map back."""
    constraints = tuple(
        replace(statement, kind=_by_form) if _may_be_special(statement) else statement
        for statement in declared.constraints
    )
    return replace(declared, constraints=constraints)


def _may_be_special(statement: Statement) -> bool:
    if statement.kind is not explicit or not statement.indices:
        return False
    cells = [cell for index in statement.indices for cell in index.cells]
    has_sphere = any(factor.shape is Shape.SPHERE for cell in cells for factor in cell.factors)
    return has_sphere or any(holds_logarithm(row.expression) for row in statement.rows)


def _by_form(g: ca.SX, indices: ca.SX, domain: Domain, origin: Origin) -> ForAll:
    return as_decibels(as_matrix_inequality(explicit(g, indices, domain, origin)))
