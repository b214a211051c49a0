"""The graph of an NLP's operations, which every algebraic format starts from."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from sip_model.errors import ModelError
from sip_model.export.branches import guard_branches
from sip_model.export.nodes import Node, Term, in_order
from sip_model.export.rules import RULES
from transcriptions.expressions.instructions import NAMES, interpret
from transcriptions.expressions.splines import MOST_ENTRIES, spline_sum
from transcriptions.expressions.tables import table_of
from transcriptions.nlp.flat import FlatNLP

Rules = Mapping[int, Callable[..., Term]]

_OPERATION_NAMES = NAMES | {
    ca.OP_IF_ELSE_ZERO: "if_else",
    ca.OP_CONSTPOW: "pow",
    ca.OP_SQ: "pow",
    ca.OP_MUL: "multiplication",
    **dict.fromkeys([ca.OP_DIV, ca.OP_INV], "division"),
    **dict.fromkeys([ca.OP_LE, ca.OP_LT, ca.OP_EQ, ca.OP_NE], "if_else (or a comparison)"),
}
_UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False)
class Graph:
    """The objective and the rows, in this order, and the nodes under them, arguments first."""

    outputs: list[Term]
    nodes: list[Node]
    labels: list[str]

    def place_of(self, node: Node) -> str:
        """The first output that holds `node`, for messages."""
        holders = {node}
        for other in self.nodes:
            if not holders.isdisjoint(other.arguments):
                holders.add(other)
        return next(
            label for label, term in zip(self.labels, self.outputs, strict=True) if term in holders
        )


def with_values(flat: FlatNLP) -> FlatNLP:
    """The same NLP, with numbers in place of its parameters."""
    expressions = [ca.densify(ca.SX(flat.objective)), ca.densify(ca.vec(ca.SX(flat.rows)))]
    if flat.parameters.numel():
        expressions = ca.substitute(expressions, [flat.parameters], [ca.SX(flat.parameter_values)])
    objective, rows = expressions
    return replace(
        flat, objective=objective, rows=rows, parameters=ca.SX(0, 1), parameter_values=np.zeros(0)
    )


def graph_of(flat: FlatNLP, rules: Rules = RULES) -> Graph:
    """The graph of an NLP without parameters."""
    stacked = ca.densify(ca.vertcat(flat.objective, flat.rows))
    variables: list[Term] = [
        Node("variable", position) for position in range(flat.variables.numel())
    ]
    function = ca.Function("nlp", [flat.variables], [stacked])
    outputs = interpret(function, [variables], float, partial(_apply, rules), partial(_call, rules))
    guard_branches(outputs)
    labels = ["the objective", *(f"row {name!r}" for name in flat.row_names)]
    graph = Graph(outputs, in_order(outputs), labels)
    _check(graph)
    return graph


def _check(graph: Graph) -> None:
    for label, term in zip(graph.labels, graph.outputs, strict=True):
        if _is_not_finite(term):
            raise ModelError(f"Can't export {label}: it is {term} whatever the variables are.")
    for node in graph.nodes:
        if node.operation == _UNKNOWN:
            raise ModelError(
                f"Can't export {graph.place_of(node)}: Pyomo and its formats have no "
                f"{node.source}. Use to_casadi(), or write a .casadi or .c file."
            )
        if any(map(_is_not_finite, node.arguments)):
            raise ModelError(
                f"Can't export {graph.place_of(node)}: it holds NaN or infinity as a constant. "
                "Check that it is defined on the whole index set, or use to_casadi()."
            )


def _is_not_finite(term: Term) -> bool:
    return not isinstance(term, Node) and not math.isfinite(term)


def _apply(rules: Rules, code: int, *arguments: Term) -> Term:
    if not any(isinstance(argument, Node) for argument in arguments):
        fold = ca.SX.unary if len(arguments) == 1 else ca.SX.binary
        return float(fold(code, *map(ca.SX, arguments)))
    result = rules[code](*arguments) if code in rules else Node(_UNKNOWN)
    if isinstance(result, Node) and not result.source:
        result.source = _OPERATION_NAMES[code]
    return result


def _call(rules: Rules, function: ca.Function, arguments: list[list[Term]]) -> list[Term]:
    if any(isinstance(term, Node) for argument in arguments for term in argument):
        if (table := table_of(function)) is not None and table.size <= MOST_ENTRIES:
            terms = [term for argument in arguments for term in argument]
            inputs = ca.SX.sym("inputs", len(terms))
            written = ca.Function("table", [inputs], [ca.densify(spline_sum(table, inputs))])
            return interpret(written, [terms], float, partial(_apply, rules), partial(_call, rules))
        call = Node(_UNKNOWN)
        call.source = f"call to a function such as the interpolant or callback {function.name()!r}"
        return [call] * function.nnz_out()
    # A table that is looked up at a fixed node is just a number.
    inputs = [ca.DM(function.sparsity_in(k), numbers) for k, numbers in enumerate(arguments)]
    return [number for result in function.call(inputs) for number in result.nonzeros()]
