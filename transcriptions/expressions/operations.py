"""The kinks, jumps and plateaus in an expression, which its derivatives don't show."""

from __future__ import annotations

import casadi as ca

from transcriptions.expressions.instructions import codes, interpret

KINKS = frozenset({ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN})
# A 2-norm has a kink at zero.
ROOTS = frozenset({ca.OP_SQRT, ca.OP_HYPOT})
# A call counts, since an interpolant reports the derivative zero in its coefficients.
JUMPS = frozenset(
    {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR, ca.OP_IF_ELSE_ZERO}
    | {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_FMOD, ca.OP_REMAINDER}
    | {ca.OP_ATAN2, ca.OP_CALL}
)


def holds(function: ca.Function, operations: frozenset[int]) -> bool:
    return not operations.isdisjoint(codes(function))


def switching(expression: ca.SX, symbols: ca.SX, operations: frozenset[int]) -> list[int]:
    """The entries of `symbols` that decide on which side of such a kink or jump it is."""
    function = ca.Function("switches", [symbols], [expression], {"allow_free": True})
    if not holds(function, operations | {ca.OP_CALL}):
        return []
    deciding = 0

    # A term is the set of the entries that it depends on, as the bits of an int.
    def apply(code: int, first: int, second: int = 0) -> int:
        nonlocal deciding
        if code in operations:
            deciding |= first if code == ca.OP_IF_ELSE_ZERO else first | second
        return first | second

    def call(called: ca.Function, arguments: list[list[int]]) -> list[int]:
        used = 0
        for argument in arguments:
            for term in argument:
                used = apply(ca.OP_CALL, used, term)
        return [used] * called.nnz_out()

    interpret(function, [[1 << k for k in range(symbols.numel())]], lambda _: 0, apply, call)
    return [k for k in range(deciding.bit_length()) if deciding >> k & 1]


def may_switch(expression: ca.SX, symbols: ca.SX, operations: frozenset[int]) -> bool:
    return bool(switching(expression, symbols, operations))


def is_affine(expression: ca.SX, symbols: ca.SX, jacobian: ca.SX | None = None) -> bool:
    """The project's one test of linearity; pass the `jacobian` if it is at hand.

    `casadi.is_linear` only asks for zero second derivatives, which a jump has too.
    """
    if not expression.numel() or not symbols.numel():
        return True
    if jacobian is None:
        jacobian = ca.jtimes(ca.vec(expression), symbols, ca.SX.sym("d", symbols.numel()))
    return not ca.depends_on(jacobian, symbols) and not may_switch(expression, symbols, JUMPS)


def bump_exponents(expression: ca.SX, symbols: ca.SX) -> list[ca.SX]:
    """Each a that occurs as exp(a) and is nonlinear in `symbols`, as in a bell curve."""
    if not may_switch(expression, symbols, frozenset({ca.OP_EXP})):
        return []
    found, seen, waiting = [], set(), expression.nonzeros()
    while waiting:
        if (node := waiting.pop()).element_hash() not in seen:
            seen.add(node.element_hash())
            waiting += [node.dep(k) for k in range(node.n_dep())]
            if node.op() == ca.OP_EXP and not is_affine(ca.SX(node.dep(0)), symbols):
                found.append(node.dep(0))
    return found
