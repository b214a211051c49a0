"""Build a Pyomo model from an NLP."""

from __future__ import annotations

import itertools
import math
import operator
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import UnaryFunctionExpression

from sip_model.export.graph import Graph
from sip_model.export.names import distinct
from sip_model.export.nodes import Node, Term
from transcriptions.nlp.flat import FlatNLP
from transcriptions.problem import Block

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
    "abs": abs,
    "<=": lambda a, b, then, otherwise: pyo.Expr_if(a <= b, then, otherwise),
    "<": lambda a, b, then, otherwise: pyo.Expr_if(a < b, then, otherwise),
    "==": lambda a, b, then, otherwise: pyo.Expr_if(a == b, then, otherwise),
}
# Pyomo's direct interface to SCIP takes |a| only in this form, which the writers reject.
_SCIP_OPERATORS = _OPERATORS | {"abs": lambda a: UnaryFunctionExpression((a,), "abs", abs)}
# Solvers take any component with one of these names for a suffix.
_SUFFIX_NAMES = ("dual", "rc", "slack", "scaling_factor", "ipopt_zL_out", "ipopt_zU_out")
# Readers of files recurse, so a nest this deep is cut as if it were shared.
_DEEPEST = 100
# A shared subexpression of more nodes than this is not written out at each use.
_LARGEST_COPY = 500


class PyomoNLP:
    """`model`, with its `variables` and `rows` in the NLP's order.

    A row that can't be broken is None. Shared subexpressions are named expressions. Some consumers
    expand those at each use, so with `lift` the large ones are variables with equations instead.
    `for_scip` does the same for sums under a power, which SCIP would otherwise multiply out.
    """

    def __init__(
        self, flat: FlatNLP, graph: Graph, lift: bool = False, for_scip: bool = False
    ) -> None:
        self.model = pyo.ConcreteModel(name="nlp")
        self._lift, self._for_scip = lift, for_scip
        self.variables = [
            variable
            for block in (*flat.user_blocks, *flat.method_blocks)
            for variable in self._add_block(block)
        ]
        for variable, lower, upper, start in zip(
            self.variables, flat.lower, flat.upper, flat.start, strict=True
        ):
            variable.bounds = (_bound(lower), _bound(upper))
            variable.set_value(_bound(start), skip_validation=True)
        for position in flat.integers:
            is_binary = (flat.lower[position], flat.upper[position]) == (0, 1)
            self.variables[position].domain = pyo.Binary if is_binary else pyo.Integers
        objective, *bodies = self._expressions(graph)
        self.objective = self._add(
            "objective",
            pyo.Objective(
                expr=self._with_variable(-objective if flat.maximize else objective),
                sense=pyo.maximize if flat.maximize else pyo.minimize,
            ),
        )
        rows = self._add("rows", pyo.Constraint(pyo.Any))
        self.rows = [
            self._add_row(rows, *row)
            for row in zip(
                distinct(flat.row_names), flat.row_lower, bodies, flat.row_upper, strict=True
            )
        ]

    def _add(self, name: str, component: Any) -> Any:
        while hasattr(self.model, name) or name in _SUFFIX_NAMES:
            name += "_"
        self.model.add_component(name, component)
        return component

    def _add_block(self, block: Block) -> list[Any]:
        rows, columns = block.shape
        if columns > 1:
            matrix = self._add(block.name, pyo.Var(range(rows), range(columns)))
            return [matrix[i, j] for j, i in itertools.product(range(columns), range(rows))]
        return list(self._add(block.name, pyo.Var(*[range(rows)] * (rows != 1))).values())

    def _add_row(self, rows: Any, name: str, lower: float, body: Any, upper: float) -> Any:
        if isinstance(body, int | float) and lower <= body <= upper:
            return None
        if lower == -math.inf and upper == math.inf:
            return None
        body = self._with_variable(body)
        rows[name] = (
            body == float(lower) if lower == upper else (_bound(lower), body, _bound(upper))
        )
        return rows[name]

    def _with_variable(self, expression: Any) -> Any:
        """Writers and solvers drop or reject what is constant, even a row that can't hold."""
        return expression + self._zero if isinstance(expression, int | float) else expression

    @cached_property
    def _zero(self) -> Any:
        return self._add("zero", pyo.Var(bounds=(0, 0), initialize=0))

    @cached_property
    def _shared(self) -> Any:
        return self._add("shared", pyo.VarList() if self._lift else pyo.Expression(pyo.Any))

    @cached_property
    def _definitions(self) -> Any:
        return self._add("definitions", pyo.ConstraintList())

    def _share(self, expression: Any) -> Any:
        if not self._lift:
            position = len(self._shared)
            self._shared[position] = expression
            return self._shared[position]
        variable = self._shared.add()
        with suppress(ArithmeticError, TypeError, ValueError):  # undefined at the start
            variable.set_value(float(expression()))
        self._definitions.add(variable == expression)
        return variable

    def _expressions(self, graph: Graph) -> list[Any]:
        uses = Counter(itertools.chain(graph.outputs, *(node.arguments for node in graph.nodes)))
        powers = (node for node in graph.nodes if self._for_scip and node.operation == "**")
        bases = {node.arguments[0] for node in powers}
        operators = _SCIP_OPERATORS if self._for_scip else _OPERATORS
        built: dict[Term, Any] = {}
        sizes: Counter[Term] = Counter()
        depths: Counter[Term] = Counter()
        for node in graph.nodes:
            if node.operation == "variable":
                built[node] = self.variables[int(node.arguments[0])]  # type: ignore[arg-type]
                continue
            build = operators.get(node.operation) or getattr(pyo, node.operation)
            built[node] = build(*(built.get(term, term) for term in node.arguments))
            size = 1 + sum(sizes[term] for term in node.arguments)
            depth = max(depths[term] + _nests(node, term) for term in node.arguments)
            is_shared = uses[node] > 1 and (not self._lift or size > _LARGEST_COPY)
            if is_shared or depth > _DEEPEST or (node in bases and size > 2):
                built[node] = self._share(built[node])
            else:
                sizes[node], depths[node] = size, depth
        return [built.get(term, term) for term in graph.outputs]


def _nests(node: Node, argument: Term) -> bool:
    """Whether `argument` lies a level below `node`. Pyomo keeps a running sum flat."""
    is_running_sum = (
        node.operation in ("+", "-")
        and argument is node.arguments[0]
        and isinstance(argument, Node)
        and argument.operation in ("+", "-")
    )
    return not is_running_sum


def _bound(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
