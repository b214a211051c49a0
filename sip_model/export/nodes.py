"""Expression nodes in the few operations that Pyomo has."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

RELATIONS = ("<=", "<", "==")


class Node:
    """An operation on nodes and numbers.

    `operation` is "variable" (with its position as the argument), one of + − * / **, "neg", the
    name of a function, or a relation. A relation chooses: its arguments are (left, right, value if
    it holds, value if not). `source` is the CasADi operation that the node came from.
    """

    __slots__ = ("arguments", "operation", "source")

    def __init__(self, operation: str, *arguments: Term) -> None:
        self.operation = operation
        self.arguments = arguments
        self.source = ""

    def __add__(self, other: Term) -> Node:
        return Node("+", self, other)

    def __radd__(self, other: Term) -> Node:
        return Node("+", other, self)

    def __sub__(self, other: Term) -> Node:
        return Node("-", self, other)

    def __rsub__(self, other: Term) -> Node:
        return Node("-", other, self)

    def __mul__(self, other: Term) -> Node:
        return Node("*", self, other)

    def __rmul__(self, other: Term) -> Node:
        return Node("*", other, self)

    def __truediv__(self, other: Term) -> Node:
        return Node("/", self, other)

    def __rtruediv__(self, other: Term) -> Node:
        return Node("/", other, self)

    def __pow__(self, other: Term) -> Node:
        return Node("**", self, other)

    def __neg__(self) -> Node:
        return Node("neg", self)

    @property
    def is_choice(self) -> bool:
        return self.operation in RELATIONS

    @property
    def test(self) -> tuple[str, Term, Term]:
        """What a choice asks."""
        return self.operation, self.arguments[0], self.arguments[1]


Term: TypeAlias = Node | float


def in_order(outputs: Iterable[Term]) -> list[Node]:
    """Every node under `outputs` once, each after its arguments."""
    order: list[Node] = []
    entered: set[Node] = set()
    stack = [(term, False) for term in outputs][::-1]
    while stack:
        term, is_ready = stack.pop()
        if not isinstance(term, Node):
            continue
        if is_ready:
            order.append(term)
        elif term not in entered:
            entered.add(term)
            stack.append((term, True))
            stack.extend((argument, False) for argument in reversed(term.arguments))
    return order
