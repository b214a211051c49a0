"""The one walk over CasADi's instructions, which every algebraic format starts from."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from sip_model.errors import ModelError
from sip_model.export.branches import guard_branches
from sip_model.export.nodes import Node, Term, in_order
from sip_model.export.rules import RULES
from transcriptions.flat import FlatNLP

Rules = Mapping[int, Callable[..., Term]]

_OPERATION_NAMES = {
    getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")
} | {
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
    variables = [Node("variable", position) for position in range(flat.variables.numel())]
    outputs = _walk(ca.Function("nlp", [flat.variables], [stacked]), variables, rules)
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


def _walk(function: ca.Function, inputs: Sequence[Term], rules: Rules) -> list[Term]:
    """The nonzeros of all the outputs, given those of all the inputs."""
    input_starts = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist()
    output_starts = np.cumsum([0, *map(function.nnz_out, range(function.n_out()))]).tolist()
    outputs: list[Term] = [0.0] * output_starts[-1]
    work: dict[int, Term] = {}
    elements = None
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        read, written = function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_CONST:
            work[written[0]] = function.instruction_constant(k)
        elif code == ca.OP_INPUT:
            work[written[0]] = inputs[input_starts[read[0]] + read[1]]
        elif code == ca.OP_OUTPUT:
            outputs[output_starts[written[0]] + written[1]] = work[read[0]]
        elif code == ca.OP_CALL:
            elements = function.instructions_sx() if elements is None else elements
            results = _call(elements[k].which_function(), [work[slot] for slot in read], rules)
            work.update(zip(written, results, strict=True))
        else:
            work[written[0]] = _apply(code, [work[slot] for slot in read], rules)
    return outputs


def _apply(code: int, arguments: list[Term], rules: Rules) -> Term:
    if not any(isinstance(argument, Node) for argument in arguments):
        fold = ca.SX.unary if len(arguments) == 1 else ca.SX.binary
        return float(fold(code, *map(ca.SX, arguments)))
    result = rules[code](*arguments) if code in rules else Node(_UNKNOWN)
    if isinstance(result, Node) and not result.source:
        result.source = _OPERATION_NAMES[code]
    return result


def _call(function: ca.Function, arguments: list[Term], rules: Rules) -> list[Term]:
    if function.is_a("SXFunction"):
        return _walk(function, arguments, rules)
    if any(isinstance(argument, Node) for argument in arguments):
        call = Node(_UNKNOWN)
        call.source = f"call to a function such as the interpolant or callback {function.name()!r}"
        return [call] * function.nnz_out()
    # A table that is looked up at a fixed node is just a number.
    numbers = iter(arguments)
    inputs = [
        ca.DM(function.sparsity_in(k), [next(numbers) for _ in range(function.nnz_in(k))])
        for k in range(function.n_in())
    ]
    return [number for result in function.call(inputs) for number in result.nonzeros()]
