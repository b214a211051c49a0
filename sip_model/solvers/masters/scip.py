"""Solve a nonconvex master globally with SCIP, from the `global` extra."""

from __future__ import annotations

import math
import operator
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from sip_model.solvers.masters.master import Master, Verdict
from transcriptions.expressions.instructions import interpret
from transcriptions.nlp.flat import Exit

HOW_TO_INSTALL = (
    'In a clone of sip-model, run: pip install ".[global]"  (or anywhere: pip install pyscipopt)'
)
_EXITS = {
    "optimal": Exit.SOLVED,
    "gaplimit": Exit.SOLVED,
    "infeasible": Exit.INFEASIBLE,
    "unbounded": Exit.UNBOUNDED,
    "inforunbd": Exit.UNBOUNDED,
    "timelimit": Exit.LIMIT,
}
_OPTIONS = {
    # With its usual 1e-6 the final check would fail, and with 1e-9 its LP solver would.
    "numerics/feastol": 1e-7,
    # Multiplied out, the square of a sum loses its range and its digits.
    "expr/pow/expandmaxexponent": 1,
    "presolving/donotmultaggr": True,
    # These take half the time of a small master, and the local solves find points anyway.
    "heuristics/multistart/freq": -1,
    "heuristics/mpec/freq": -1,
}
_MOST_POINTS = 10
_FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos")
_ARITHMETIC: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_FABS: abs,
    ca.OP_TWICE: lambda a: 2.0 * a,
    ca.OP_INV: lambda a: 1.0 / a,
    ca.OP_SQ: lambda a: a**2,
}
# A tree copies a term at each use, so a larger term gets a variable of its own.
_LARGEST_TREE = 300
# So does a sum of this size within a nonlinear term, such as a decision rule at one node. SCIP can
# then branch on its value, and not on all of its variables.
_LONG_SUM = 5


@dataclass(frozen=True, eq=False)
class _Tree:
    """A constant has the size 0."""

    tree: Any
    size: int
    is_linear: bool = True


def is_installed() -> bool:
    try:
        import pyscipopt  # noqa: F401
    except ImportError:
        return False
    return True


def solve_globally(master: Master, accuracy: float, is_wary: bool, seconds: float) -> Verdict:
    """The master must be `elementary`. If `is_wary`, SCIP does without its bolder reductions."""
    import pyscipopt as scip

    ends_at, model = time.monotonic() + seconds, scip.Model()
    model.hideOutput()
    variables = _state(model, master)
    if is_wary:
        model.setEmphasis(scip.SCIP_PARAMEMPHASIS.NUMERICS)
        model.setPresolve(scip.SCIP_PARAMSETTING.OFF)
    left = min(max(ends_at - time.monotonic(), 0.0), model.infinity())
    model.setParams(_OPTIONS | {"limits/absgap": accuracy, "limits/time": left})
    try:
        model.optimizeNogil()
    except Exception as error:  # PySCIPOpt raises nothing more specific
        return Verdict(Exit.FAILED, message=f"SCIP raised: {error}")
    ending, bound = _EXITS.get(model.getStatus(), Exit.FAILED), model.getDualbound()
    if ending is Exit.INFEASIBLE:
        bound = math.inf
    elif ending not in (Exit.SOLVED, Exit.LIMIT) or model.isInfinity(10 * abs(bound)):
        bound = -math.inf
    found = [] if ending is Exit.UNBOUNDED else model.getSols()[:_MOST_POINTS]
    points = [master.rounded(np.array([own[v] for v in variables])) for own in found]
    best = points[0] if points else None
    message = f"SCIP ended with {model.getStatus()!r}"
    return Verdict(ending, best, bound, message, model.getNTotalNodes(), tuple(points[1:]))


def _state(model: Any, master: Master) -> list[Any]:
    """Write the master into a SCIP model, and return its variables."""
    variables = [
        model.addVar(vtype="I" if whole else "C", lb=_limit(lower), ub=_limit(upper))
        for lower, upper, whole in zip(master.lower, master.upper, master.is_integer, strict=True)
    ]
    zero, level = model.addVar(lb=0, ub=0), model.addVar(lb=None)
    objective, *rows = _trees(model, master.function, variables)
    model.addCons(objective - level <= 0)
    model.setObjective(level)
    for row, lower, upper in zip(rows, master.row_lower, master.row_upper, strict=True):
        row = row + zero if isinstance(row, float) else row
        if lower == upper:
            model.addCons(row == float(upper))
            continue
        if upper < math.inf:
            model.addCons(row <= float(upper))
        if lower > -math.inf:
            model.addCons(row >= float(lower))
    return variables


def _limit(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None


def _trees(model: Any, function: ca.Function, variables: list[Any]) -> list[Any]:
    """The function's outputs as PySCIPOpt's trees. Its polynomials would be multiplied out."""
    from pyscipopt import scip

    operations: dict[int, Callable[..., Any]] = {
        **{getattr(ca, f"OP_{name.upper()}"): getattr(scip, name) for name in _FUNCTIONS},
        **_ARITHMETIC,
    }

    names: dict[_Tree, _Tree] = {}

    def named(term: _Tree) -> _Tree:
        if term not in names:
            variable = model.addVar(lb=None)
            model.addCons(term.tree - variable == 0)
            names[term] = _Tree(scip.buildGenExprObj(variable), 1)
        return names[term]

    def apply(code: int, *operands: _Tree) -> _Tree:
        if not (keeps_linear := _keeps_linear(code, operands)):
            operands = tuple(
                named(o) if o.is_linear and o.size >= _LONG_SUM else o for o in operands
            )
        term = _Tree(
            operations[code](*(operand.tree for operand in operands)),
            1 + sum(operand.size for operand in operands),
            keeps_linear and all(operand.is_linear for operand in operands),
        )
        return term if term.size <= _LARGEST_TREE else named(term)

    def call(called: ca.Function, _: Any) -> Any:
        raise AssertionError(f"An elementary master has no call of {called.name()}.")

    x = function.sx_in(0)
    shared = ca.Function("shared", [x], [ca.cse(ca.vcat(function.call([x])))])
    leaves = [_Tree(scip.buildGenExprObj(variable), 1) for variable in variables]
    return [term.tree for term in interpret(shared, [leaves], lambda c: _Tree(c, 0), apply, call)]


def _keeps_linear(code: int, operands: Sequence[_Tree]) -> bool:
    if code in (ca.OP_MUL, ca.OP_DIV):
        return not operands[1].size or (code == ca.OP_MUL and not operands[0].size)
    return code in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE)
