"""Turn `MX` expressions, which `casadi.Opti` is written in, into `SX` ones."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import casadi as ca

from sip_model.inputs.values import InputError

# By the start of the name that CasADi has for an operation.
_ADVICE = {
    "GetNonzerosParam": "it indexes by a symbol: use if_else, or casadi.interpolant for a table",
    "SetNonzerosParam": "it assigns at a symbolic position: use if_else",
    "Low": "it looks up a symbol in a grid: use casadi.interpolant",
    "BSpline": "use casadi.interpolant for a spline",
    "Linsol": "it solves a linear system inside a Function: write that Function in SX",
}


def name_of(key: Any) -> Any:
    """The model's name for an `MX` symbol or a stack of them. Anything else is left as it is."""
    if isinstance(key, ca.MX) and key.is_valid_input():
        return ",".join(symbol.name() for symbol in key.primitives())
    return key


def keyed_by_name(values: Any) -> Any:
    """A mapping with names in place of its `MX` keys."""
    return {name_of(k): v for k, v in values.items()} if isinstance(values, Mapping) else values


def translated(value: Any, aliases: Mapping[str, ca.SX]) -> Any:
    """`value` with each `MX` in it, or in its lists, expanded. With no aliases nothing changes."""
    if aliases and isinstance(value, list | tuple):
        return [translated(item, aliases) for item in value]
    return expanded([value], aliases)[0] if aliases and isinstance(value, ca.MX) else value


def expanded(expressions: list[ca.MX], aliases: Mapping[str, ca.SX]) -> list[ca.SX]:
    """The expressions in terms of `aliases`, which hold the nonzeros of each symbol by its name."""
    symbols = ca.symvar(ca.veccat(ca.MX(), *expressions))
    for symbol in symbols:
        if symbol.name() not in aliases or aliases[symbol.name()].numel() != symbol.nnz():
            raise InputError(
                f"it holds the symbol {symbol.name()!r}, which is no variable or parameter "
                "that the Opti had when it was converted"
            )
    arguments = [ca.SX(symbol.sparsity(), ca.vec(aliases[symbol.name()])) for symbol in symbols]
    # With no SX among its arguments, CasADi would take the call for a numerical one.
    inputs, arguments = [*symbols, ca.MX.sym("unused")], [*arguments, ca.SX(0)]
    try:
        results = _expandable(inputs, expressions).call(arguments, True, False)
    except RuntimeError as error:
        raise InputError(_describe(error)) from None
    return [ca.densify(result) for result in results]


def _expandable(inputs: list[ca.MX], outputs: list[ca.MX]) -> ca.Function:
    """Their function, with scalar forms of the matrix operations that CasADi can't expand."""
    # Each pass removes the outermost, so nested ones take several.
    while True:
        function = ca.Function("opti", inputs, outputs)
        nodes = [
            function.instruction_MX(k)
            for k in range(function.n_instructions())
            if function.instruction_id(k) in (ca.OP_SOLVE, ca.OP_INVERSE, ca.OP_LOGSUMEXP)
        ]
        if not nodes:
            return function
        outputs = ca.graph_substitute(outputs, nodes, list(map(_by_scalars, nodes)))


def _by_scalars(node: ca.MX) -> ca.MX:
    operands = [node.dep(k) for k in range(node.n_dep())]
    symbols = [ca.SX.sym("operand", operand.sparsity()) for operand in operands]
    if node.op() == ca.OP_SOLVE:
        right, matrix = symbols
        result = ca.solve(matrix.T if node.info()["tr"] else matrix, right)
    elif node.op() == ca.OP_INVERSE:
        result = ca.inv(symbols[0])
    else:
        top = ca.mmax(symbols[0])
        result = top + ca.log(ca.sum1(ca.exp(ca.vec(symbols[0]) - top)))
    return ca.Function("scalars", symbols, [ca.project(result, node.sparsity())])(*operands)


def _describe(error: RuntimeError) -> str:
    last = str(error).strip().splitlines()[-1]
    found = re.search(r"not defined for (?:class )?(?:N6casadi\d+(\w+)E|(?:\w+ )?([\w:]+))", last)
    if found is None:
        return f"CasADi can't expand it into scalar operations: {last.rstrip('.')}"
    operation = (found[1] or found[2]).removeprefix("casadi::")
    advice = "".join(f"; {text}" for start, text in _ADVICE.items() if operation.startswith(start))
    return f"CasADi can't expand its operation {operation!r} into scalar ones{advice}"
