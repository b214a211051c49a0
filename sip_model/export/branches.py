"""Keep the branch that is not taken from failing.

CasADi discards NaN from the unused branch of if_else. Pyomo and many solvers evaluate both branches
and stop at the error. So log(a) under a condition becomes log(a if the condition holds, else 1).
"""

from __future__ import annotations

from dataclasses import dataclass, field

from sip_model.export.nodes import Node, Term, in_order

# For each operation that can fail: which argument decides that, and a value at which it doesn't.
_SAFE_ARGUMENT = {
    **dict.fromkeys(["log", "sqrt", "**"], (0, 1.0)),
    **dict.fromkeys(["asin", "acos", "atanh", "exp", "sinh", "cosh"], (0, 0.0)),
    "acosh": (0, 2.0),
    "/": (1, 1.0),
}

_Branch = tuple[tuple[str, Term, Term], bool]


@dataclass(eq=False)
class _Scope:
    """A path of branches. `is_taken` is 1 where all of them are taken, and 0 elsewhere."""

    outer: _Scope | None = None
    depth: int = 0
    is_taken: Term = 1.0
    inner: dict[_Branch, _Scope] = field(default_factory=dict)

    def entering(self, choice: Node, holds: bool) -> _Scope:
        branch = (choice.test, holds)
        if branch not in self.inner:
            values = (self.is_taken, 0.0) if holds else (0.0, self.is_taken)
            self.inner[branch] = _Scope(self, self.depth + 1, Node(*choice.test, *values))
        return self.inner[branch]

    def select(self, inside: Term, outside: Term) -> Node:
        assert isinstance(self.is_taken, Node)
        if self.depth > 1:
            return Node("==", self.is_taken, 0.0, outside, inside)
        values = (inside, outside) if self.is_taken.arguments[2] else (outside, inside)
        return Node(*self.is_taken.test, *values)


def guard_branches(outputs: list[Term]) -> None:
    """Rewrite, in place, the nodes that can fail and whose value only some branches use."""
    nodes = in_order(outputs)
    if not any(node.is_choice for node in nodes):
        return
    everywhere = _Scope()
    scopes: dict[Term, _Scope] = dict.fromkeys(outputs, everywhere)
    for node in reversed(nodes):
        scope = scopes[node]
        for position, argument in enumerate(node.arguments):
            if isinstance(argument, Node):
                is_branch = node.is_choice and position >= 2
                used_in = scope.entering(node, position == 2) if is_branch else scope
                scopes[argument] = _common(scopes.get(argument, used_in), used_in)
        if scope is not everywhere and _can_fail(node):
            position, safe = _SAFE_ARGUMENT[node.operation]
            arguments = list(node.arguments)
            arguments[position] = scope.select(arguments[position], safe)
            node.arguments = tuple(arguments)


def _common(a: _Scope, b: _Scope) -> _Scope:
    while a is not b:
        a, b = (a, b) if a.depth >= b.depth else (b, a)
        assert a.outer is not None
        a = a.outer
    return a


def _can_fail(node: Node) -> bool:
    if node.operation not in _SAFE_ARGUMENT:
        return False
    last = node.arguments[-1]
    if isinstance(last, Node):
        return True
    return node.operation == "**" and (last < 0 or last != int(last))
