"""The kinks, jumps and plateaus in an expression, which its derivatives don't show."""

from __future__ import annotations

import casadi as ca

KINKS = frozenset({ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN})
# A 2-norm has a kink at zero.
ROOTS = frozenset({ca.OP_SQRT, ca.OP_HYPOT})
# A jump has the derivative zero, so derivatives alone can't show that something is affine.
JUMPS = frozenset(
    {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR, ca.OP_IF_ELSE_ZERO}
    | {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_CALL}
)


def holds(function: ca.Function, operations: frozenset[int]) -> bool:
    return any(function.instruction_id(k) in operations for k in range(function.n_instructions()))


def may_switch(expression: ca.SX, symbols: ca.SX, operations: frozenset[int]) -> bool:
    """Whether `symbols` decide on which side of one of these kinks or jumps the expression is."""
    function = ca.Function("switches", [symbols], [expression], {"allow_free": True})
    if not holds(function, operations):
        return False
    depends: dict[int, bool] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        if operation == ca.OP_OUTPUT:
            continue
        is_leaf = operation in (ca.OP_INPUT, ca.OP_CONST, ca.OP_PARAMETER)
        operands = [] if is_leaf else [depends[slot] for slot in function.instruction_input(k)]
        deciding = operands[:1] if operation == ca.OP_IF_ELSE_ZERO else operands
        if operation in operations and any(deciding):
            return True
        for slot in function.instruction_output(k):
            depends[slot] = operation == ca.OP_INPUT or any(operands)
    return False


def bump_exponents(expression: ca.SX, symbols: ca.SX) -> list[ca.SX]:
    """Each a that occurs as exp(a) and is nonlinear in `symbols`, as in a bell curve."""
    if not may_switch(expression, symbols, frozenset({ca.OP_EXP})):
        return []
    found, seen, waiting = [], set(), expression.nonzeros()
    while waiting:
        if (node := waiting.pop()).element_hash() not in seen:
            seen.add(node.element_hash())
            waiting += [node.dep(k) for k in range(node.n_dep())]
            if node.op() == ca.OP_EXP and not ca.is_linear(node.dep(0), symbols):
                found.append(node.dep(0))
    return found
