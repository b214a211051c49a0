"""Translate Pyomo expressions into CasADi's."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import pyomo.core.expr as nodes
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import NotEqualExpression
from pyomo.core.expr.template_expr import GetItemExpression
from pyomo.dae import Integral

from sip_model.errors import ModelError


def _compare(left: ca.SX, right: ca.SX, is_strict: bool) -> ca.SX:
    return left < right if is_strict else left <= right


def _function(node: Any, argument: ca.SX) -> ca.SX:
    return ca.fabs(argument) if node.getname() == "abs" else getattr(ca, node.getname())(argument)


_OPERATIONS: dict[type, Callable[..., ca.SX]] = {
    nodes.SumExpression: lambda _, *terms: functools.reduce(operator.add, terms or [ca.SX(0)]),
    nodes.ProductExpression: lambda _, a, b: a * b,
    nodes.DivisionExpression: lambda _, a, b: a / b,
    nodes.PowExpression: lambda _, a, b: a**b,
    nodes.NegationExpression: lambda _, a: -a,
    nodes.UnaryFunctionExpression: _function,
    MaxExpression: lambda _, *terms: functools.reduce(ca.fmax, terms),
    MinExpression: lambda _, *terms: functools.reduce(ca.fmin, terms),
    nodes.Expr_ifExpression: lambda _, *parts: ca.if_else(*parts),
    nodes.EqualityExpression: lambda _, a, b: a == b,
    NotEqualExpression: lambda _, a, b: a != b,
    nodes.InequalityExpression: lambda node, a, b: _compare(a, b, node.strict),
    nodes.RangedExpression: lambda node, a, b, c: ca.logic_and(
        _compare(a, b, node.strict[0]), _compare(b, c, node.strict[1])
    ),
}


class Translator:
    """Translates each node once, so what is shared stays shared.

    `leaf` gives the value of a variable or parameter that has not been bound, or None for the
    number that it holds.
    """

    def __init__(self, leaf: Callable[[Any], ca.SX | None]) -> None:
        self._leaf = leaf
        # An entry holds its node, so that no other object can take over the node's id.
        self._known: dict[int, tuple[Any, ca.SX]] = {}

    def bind(self, leaf: Any, value: ca.SX) -> None:
        self._known[id(leaf)] = (leaf, value)

    def __call__(self, expression: Any, place: str) -> ca.SX:
        stack: list[tuple[Any, tuple[Any, ...] | None]] = [(expression, None)]
        while stack:
            node, arguments = stack.pop()
            if id(node) in self._known:
                continue
            if arguments is not None:
                values = [self._known[id(argument)][1] for argument in arguments]
                self.bind(node, _apply(node, values, place))
            elif isinstance(node, ca.SX):
                self.bind(node, node)
            elif not hasattr(node, "is_expression_type"):
                if node is None:
                    raise ModelError(f"{place} holds an Expression that was never given a value.")
                self.bind(node, ca.SX(float(node)))
            elif node.is_expression_type() and not _varies_with_time(node):
                _refuse_external(node, place)
                arguments = tuple(node.args)
                stack += [(node, arguments), *((item, None) for item in reversed(arguments))]
            else:
                symbol = self._leaf(node)
                self.bind(node, ca.SX(number_in(node, place)) if symbol is None else symbol)
        return self._known[id(expression)][1]


def _varies_with_time(node: Any) -> bool:
    """These count as leaves: an entry at a symbolic time, and an integral not yet discretized."""
    is_integral = node.is_named_expression_type() and getattr(node, "ctype", None) is Integral
    return is_integral or isinstance(node, GetItemExpression)


def number_in(leaf: Any, place: str) -> float:
    number = leaf(exception=False) if leaf.is_parameter_type() else pyo.value(leaf, False)
    try:
        return float(number)
    except (TypeError, ValueError):
        raise ModelError(f"{place} needs the value of {leaf.name!r}, which has none.") from None


def _refuse_external(node: Any, place: str) -> None:
    if isinstance(node, nodes.ExternalFunctionExpression):
        raise ModelError(
            f"{place} calls the external function {node.getname()!r}, which is not supported: "
            "write it as a Pyomo expression."
        )


def _apply(node: Any, values: list[ca.SX], place: str) -> ca.SX:
    if node.is_named_expression_type():
        return values[0]
    for kind in type(node).__mro__:
        if kind in _OPERATIONS:
            return _OPERATIONS[kind](node, *values)
    raise ModelError(f"{place} holds a {type(node).__name__}, which is not supported.")
