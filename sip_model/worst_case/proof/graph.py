"""Expressions in the index alone: weighted sums and the nonlinear operations between them.

Whatever doesn't depend on the index is folded into interval constants as the graph is built.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sip_model.worst_case.proof import scalars
from sip_model.worst_case.proof.ranges import enclose
from sip_model.worst_case.proof.scalars import MINUS_ONE, ONE, ZERO, Scalar
from sip_model.worst_case.proof.surfaces import Surface
from sip_model.worst_case.proof.work import Work

# The node whose value is 1. Nodes 1 to dim are the coordinates.
UNIT = 0

# A weighted sum of nodes, never changed once made, or a constant.
Form = dict[int, Scalar]
Value = Form | Scalar

_LONGEST_SUM = 64
_TERM_COST = 1500
_NODE_COST = 4000
_FOLD_COST = 6e4


class Node(NamedTuple):
    """`twin` is a node of simpler operations that equals this one wherever it is itself defined."""

    operation: str
    arguments: tuple[int, ...] = ()
    weights: tuple[Scalar, ...] = ()
    twin: int | None = None
    name: str = ""
    surface: Surface | None = None

    @property
    def sources(self) -> tuple[int, ...]:
        return self.arguments if self.twin is None else (*self.arguments, self.twin)


class Signed(NamedTuple):
    node: int
    sign: int


class Graph:
    """Nodes in an order that has arguments first, with equal nodes shared."""

    def __init__(self, dim: int, work: Work) -> None:
        self.dim = dim
        self.nodes = [Node("unit")] + [Node("coordinate")] * dim
        self.work = work
        self._known: dict[Node, int] = {}
        # Keyed by identity, and holding the objects so that no id is used again.
        self._sums: dict[int, tuple[Value, int]] = {}
        self._signs: dict[tuple[int, int], tuple[Value, Value, Value, int]] = {}

    def branch(self) -> Graph:
        """A copy that can grow on its own."""
        self.work.spend(50 * len(self.nodes))
        other = copy.copy(self)
        other.nodes, other._known = list(self.nodes), dict(self._known)
        other._sums, other._signs = dict(self._sums), dict(self._signs)
        return other

    def coordinates(self) -> list[Value]:
        return [{1 + k: ONE} for k in range(self.dim)]

    def below(self, outputs: Iterable[int]) -> list[int]:
        """The nodes that `outputs` need, in order."""
        found = set(outputs)
        waiting = list(found)
        while waiting:
            fresh = set(self.nodes[waiting.pop()].sources) - found
            found |= fresh
            waiting += fresh
        return sorted(found)

    def unknown_below(self, outputs: Iterable[int]) -> str:
        """The name of an operation with no enclosure that `outputs` need, if there is one."""
        return next((name for k in self.below(outputs) if (name := self.nodes[k].name)), "")

    def is_affine(self, node: int) -> bool:
        """Whether it is a coordinate, or a sum of coordinates and a constant."""
        found = self.nodes[node]
        return node <= self.dim or (found.operation == "sum" and max(found.arguments) <= self.dim)

    def constant_of(self, node: int) -> Scalar | None:
        if node == UNIT:
            return ONE
        found = self.nodes[node]
        return found.weights[0] if found.weights and found.arguments == (UNIT,) else None

    def node_of(self, value: Value) -> int:
        form = _as_form(value)
        if len(form) == 1 and ONE in form.values():
            return next(iter(form))
        if id(value) not in self._sums:
            arguments = tuple(sorted(form))
            node = Node("sum", arguments, tuple(form[k] for k in arguments))
            # Two constants with the same enclosure may still differ.
            is_shared = all(map(scalars.is_exact, node.weights))
            self._sums[id(value)] = value, self._insert(node, is_shared)
        return self._sums[id(value)][1]

    def oriented(self, value: Value) -> Signed:
        """The same node for e and −e, so that what is known of one's sign serves the other."""
        if isinstance(value, dict) and value[max(value)][1] < 0:
            return Signed(self.node_of(self.negate(value)), -1)
        return Signed(self.node_of(value), 1)

    def unknown(self, name: str) -> Value:
        return {self._insert(Node("unknown", name=name), is_shared=False): ONE}

    def look_up(self, surface: Surface, arguments: Sequence[Value]) -> Value:
        if all(isinstance(argument, tuple) for argument in arguments):
            self.work.spend(10 * _FOLD_COST)
            ends = surface.range(np.array(arguments).T[..., None])
            return float(ends[0, 0]), float(ends[1, 0])
        node = Node("table", tuple(map(self.node_of, arguments)), surface=surface)
        return {self._insert(node): ONE}

    def given(self) -> Value:
        """A function of the coordinates whose model the caller of `Tape.enclosures` supplies."""
        return {self._insert(Node("given"), is_shared=False): ONE}

    def negate(self, a: Value) -> Value:
        if isinstance(a, tuple):
            return scalars.negate(a)
        self.work.left -= 0.2 * _TERM_COST * len(a)
        return {node: (-high, -low) for node, (low, high) in a.items()}

    def add(self, a: Value, b: Value) -> Value:
        if isinstance(a, tuple) and isinstance(b, tuple):
            return scalars.add(a, b)
        if a == ZERO or b == ZERO:
            return b if a == ZERO else a
        short, long = _as_form(a), _as_form(b)
        if len(short) > len(long):
            short, long = long, short
        self.work.left -= _TERM_COST * len(short)
        form = dict(long)
        # A term that cancels keeps its place, since it may be undefined.
        for node, weight in short.items():
            form[node] = scalars.add(form[node], weight) if node in form else weight
        if form.get(UNIT) == ZERO:
            del form[UNIT]
        return form if len(form) < _LONGEST_SUM else {self.node_of(form): ONE}

    def subtract(self, a: Value, b: Value) -> Value:
        return self.add(a, self.negate(b))

    def multiply(self, a: Value, b: Value) -> Value:
        if isinstance(a, tuple):
            return scalars.multiply(a, b) if isinstance(b, tuple) else self._scale(a, b)
        if isinstance(b, tuple):
            return self._scale(b, a)
        (left, left_weight), (right, right_weight) = self._factor(a), self._factor(b)
        weight = scalars.multiply(left_weight, right_weight)
        if not scalars.is_exact(weight) and ONE not in (left_weight, right_weight):
            left, right, weight = self.node_of(a), self.node_of(b), ONE
        node = Node("sq", (left,)) if left == right else Node("mul", tuple(sorted((left, right))))
        return {self._insert(node): weight}

    def square(self, a: Value) -> Value:
        return scalars.square(a) if isinstance(a, tuple) else self.multiply(a, a)

    def divide(self, a: Value, b: Value) -> Value:
        if isinstance(b, tuple) and scalars.is_exact(b) and abs(math.frexp(b[0])[0]) == 0.5:
            return self.multiply(a, scalars.of(1 / b[0]))
        # A weight of 1/3 would lose that y/3 is exactly 1 at y = 3.
        return self.apply("div", a, b)

    def sign_of_difference(self, a: Value, b: Value) -> tuple[Value, int]:
        """The sign of a − b as a value and a factor ±1. All comparisons of a and b share it."""
        if (id(b), id(a)) in self._signs:
            *_, sign, factor = self._signs[id(b), id(a)]
            return sign, -factor
        if (id(a), id(b)) not in self._signs:
            difference, factor = self.subtract(a, b), 1
            if isinstance(difference, dict):
                node, factor = self.oriented(difference)
                difference = {node: ONE}
            self._signs[id(a), id(b)] = a, b, self.apply("sign", difference), factor
        return self._signs[id(a), id(b)][2:]

    def apply(self, operation: str, *arguments: Value, twin: Value | None = None) -> Value:
        if all(isinstance(argument, tuple) for argument in arguments):
            self.work.spend(_FOLD_COST * (30 if operation == "erfinv" else 1))
            ends = enclose(operation, *(np.array(argument)[:, None] for argument in arguments))
            return float(ends[0, 0]), float(ends[1, 0])
        nodes = tuple(map(self.node_of, arguments))
        node = Node(operation, nodes, twin=None if twin is None else self.node_of(twin))
        return {self._insert(node): ONE}

    def _scale(self, factor: Scalar, form: Form) -> Form:
        if factor == ONE:
            return form
        if len(form) <= 4:
            scaled = {node: scalars.multiply(factor, weight) for node, weight in form.items()}
            # Rounded weights would blur the zeros of a sum, where a root's domain may end.
            if len(form) == 1 or all(map(scalars.is_exact, scaled.values())):
                return scaled
        return {self.node_of(form): factor}

    def _factor(self, form: Form) -> tuple[int, Scalar]:
        if len(form) == 1:
            return next(iter(form.items()))
        if form[max(form)] == MINUS_ONE:
            return self.node_of(self.negate(form)), MINUS_ONE
        return self.node_of(form), ONE

    def _insert(self, node: Node, is_shared: bool = True) -> int:
        self.work.left -= _NODE_COST + 0.5 * _TERM_COST * len(node.arguments)
        position = self._known.setdefault(node, len(self.nodes)) if is_shared else len(self.nodes)
        if position == len(self.nodes):
            self.nodes.append(node)
        return position


def _as_form(value: Value) -> Form:
    return {UNIT: value} if isinstance(value, tuple) else value
