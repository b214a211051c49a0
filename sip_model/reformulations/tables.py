"""A table whose data hold variables becomes a sum of those data times B-splines.

CasADi's own call has the derivative zero in its data. In the sum, the B-splines fold to numbers at
a fixed index value, and only the few entries that matter there are left. A linear table that is
looked up at a variable is written out too, since its optimum often lies on a kink.
"""

from __future__ import annotations

from functools import partial

import casadi as ca

from sip_model.errors import ModelError
from sip_model.inputs.values import column
from sip_model.modelling.declarations import Declarations
from sip_model.reformulations.rewriting import rewritten
from transcriptions.expressions.operations import holds
from transcriptions.expressions.splines import MOST_ENTRIES, hinge_sum, spline_sum
from transcriptions.expressions.tables import table_of
from transcriptions.expressions.terms import RESULT, Term, Terms


def expand_tables(declared: Declarations) -> Declarations:
    if not declared.may_hold(frozenset({ca.OP_CALL})):
        return declared
    fixed = {key for parameter in declared.parameters for key in parameter.hashes}
    design = fixed | {key for variable in declared.variables for key in variable.hashes}
    return rewritten(declared, partial(_expanded, fixed, design))


def _expanded(fixed: set[int], design: set[int], rows: ca.SX) -> ca.SX:
    if not holds(ca.Function("scan", [], [rows], {"allow_free": True}), frozenset({ca.OP_CALL})):
        return rows
    terms = Terms(column([s for s in ca.symvar(rows) if s.element_hash() not in fixed]))
    sums: dict[Term, list[Term] | None] = {}

    def expand(term: Term) -> Term:
        if term.code == ca.OP_CALL:
            sums[term] = _sums(terms, term, design)
        elif term.code == RESULT and (found := sums[term.arguments[0]]) is not None:
            return found[term.data]
        return term

    before = terms.read(rows)
    after = terms.rewrite(before, expand)
    return rows if after == before else terms.write(after)


def _sums(terms: Terms, call: Term, design: set[int]) -> list[Term] | None:
    """None for a call that the search and the proof can take as it is."""
    if (table := table_of(call.data)) is None:
        return None
    point, grid, data = table.split(call.arguments)
    varies = any(term.varies for term in (*grid, *data))
    if not (varies or grid or table.fits):
        argument = terms.write(point)
        if point[0].varies and all(s.element_hash() in design for s in ca.symvar(argument)):
            hinges = hinge_sum(table, argument)
            return None if hinges is None else terms.read(hinges)
        return None
    if table.size > MOST_ENTRIES:
        if not varies:
            return None
        raise ModelError(
            f"The table {table.name!r} has {table.size:,} entries, but one whose data hold "
            f"variables or indices may have at most {MOST_ENTRIES:,}: use a coarser grid."
        )
    return terms.read(spline_sum(table, terms.write(call.arguments)))
