"""Recognize a node as a polynomial of degree 2 or less, and enclose its coefficients."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof import scalars
from sip_model.worst_case.proof.graph import UNIT, Form, Graph, Signed
from sip_model.worst_case.proof.intervals import Interval
from sip_model.worst_case.proof.scalars import ONE, ZERO, Scalar
from transcriptions.expressions.batch import Array

_TERM_COST = 3000
_MOST_COUPLED_ENTRIES = 2e6


class Quadratic(NamedTuple):
    """constant + slopes·u + Σ squaresᵢ·uᵢ² + uᵀ·coupling·u, with a symmetric coupling or none."""

    constant: Interval
    slopes: Interval
    squares: Interval
    coupling: Interval | None = None

    @property
    def is_affine(self) -> bool:
        return self.coupling is None and not self.squares.any()

    def matrix(self) -> Interval:
        diagonal = self.squares[:, :, None] * np.eye(self.squares.shape[1])
        return diagonal if self.coupling is None else iv.add(diagonal, self.coupling)

    def negated(self) -> Quadratic:
        coupling = None if self.coupling is None else iv.negate(self.coupling)
        constant, slopes, squares = map(iv.negate, (self.constant, self.slopes, self.squares))
        return Quadratic(constant, slopes, squares, coupling)

    def estimate(self, at: Array) -> tuple[float, Array]:
        """The value and the gradient, in floating point."""
        pull = self.squares[1] * at
        if self.coupling is not None:
            pull = pull + self.coupling[1] @ at
        return float(self.constant[1, 0] + (self.slopes[1] + pull) @ at), self.slopes[1] + 2 * pull


class Outer(NamedTuple):
    """weight·operation(argument) + constant."""

    weight: Scalar
    operation: str
    argument: int
    constant: Scalar


def lagrangian(g: Quadratic, rows: Sequence[Quadratic], multipliers: Array) -> Quadratic:
    """g − multipliers·rows."""
    used = np.flatnonzero(multipliers).tolist()
    if not used:
        return g
    parts, weights = [g, *(rows[k] for k in used)], np.concatenate([[1.0], -multipliers[used]])
    stacked = np.stack([np.hstack([q.constant, q.slopes, q.squares]) for q in parts], axis=1)
    flat = iv.total(iv.scale(weights[:, None], stacked), axis=1)
    coupling = None
    for weight, part in zip(weights, parts, strict=True):
        if part.coupling is not None:
            scaled = iv.scale(weight, part.coupling)
            coupling = scaled if coupling is None else iv.add(coupling, scaled)
    dim = g.slopes.shape[1]
    return Quadratic(flat[:, :1], flat[:, 1 : 1 + dim], flat[:, 1 + dim :], coupling)


def row_as_quadratic(graph: Graph, row: Signed) -> Quadratic | None:
    """A quadratic that is ≤ 0 wherever the row is. This also covers ‖·‖ ≤ radius."""
    outer = as_function(graph, row)
    if outer is None or outer.operation != "sqrt" or not outer.weight[0] > 0:
        return as_quadratic(graph, row)
    radius = iv.divide(np.array(outer.constant)[:, None], np.array(outer.weight)[:, None])
    inner = as_quadratic(graph, Signed(outer.argument, 1))
    if inner is None or not np.isfinite(radius).all():
        return None
    return inner._replace(constant=iv.subtract(inner.constant, iv.square(radius)))


def as_function(graph: Graph, value: Signed) -> Outer | None:
    form = flattened(graph, value.node, scalars.of(float(value.sign)))
    constant = form.pop(UNIT, ZERO)
    if len(form) == 1:
        ((position, weight),) = form.items()
        node = graph.nodes[position]
        if len(node.arguments) == 1 and node.surface is None:
            return Outer(weight, node.operation, node.arguments[0], constant)
    return None


def as_quadratic(graph: Graph, value: Signed) -> Quadratic | None:
    dim = graph.dim
    form = flattened(graph, value.node, scalars.of(float(value.sign)))
    products = [(graph.nodes[k], form.pop(k)) for k in list(form) if k > dim]
    if any(node.operation not in ("mul", "sq") for node, _ in products):
        return None
    factors = {k: flattened(graph, k, ONE) for node, _ in products for k in node.arguments}
    if any(max(factor) > dim for factor in factors.values()):
        return None

    graph.work.spend(5e4 + 4 * _TERM_COST * len(products) + 20 * dim)
    squares: Form = {}
    coupled = []
    for node, weight in products:
        left, right = factors[node.arguments[0]], factors[node.arguments[-1]]
        if len((left.keys() | right.keys()) - {UNIT}) > 1:
            coupled.append((left, right, weight))
            continue
        for i, a in left.items():
            for j, b in right.items():
                term = scalars.multiply(weight, scalars.multiply(a, b))
                _accumulate(squares if i and j else form, max(i, j), term)

    affine, coupling = _dense([form], dim)[:, 0], None
    if coupled:
        if dim * max(dim, len(coupled)) > _MOST_COUPLED_ENTRIES:
            return None
        graph.work.spend(3e5 + dim * (200 * (dim + len(coupled)) + 0.3 * dim * len(coupled)))
        lefts, rights, weights = zip(*coupled, strict=True)
        weighted = iv.multiply(np.array(weights).T[:, :, None], _dense(lefts, dim))
        full = iv.matmul(weighted.swapaxes(1, 2), _dense(rights, dim))
        doubled = iv.add(full, full.swapaxes(1, 2))
        affine = iv.add(affine, np.hstack([full[:, 0, :1], doubled[:, 0, 1:]]))
        coupling = iv.scale(np.array(0.5), doubled[:, 1:, 1:])
    result = Quadratic(affine[:, :1], affine[:, 1:], _dense([squares], dim)[:, 0, 1:], coupling)
    return result if all(part is None or np.isfinite(part).all() for part in result) else None


def flattened(graph: Graph, top: int, weight: Scalar) -> Form:
    """weight·top as a weighted sum of nodes that are not sums or multiples themselves."""
    form, waiting = {top: weight}, [-top]
    while waiting:
        position = -heapq.heappop(waiting)
        node = graph.nodes[position]
        if node.operation == "sum":
            weights = node.weights
        elif node.operation == "div" and (divisor := graph.constant_of(node.arguments[1])):
            weights = (scalars.reciprocal(divisor),)
        else:
            continue
        graph.work.spend(_TERM_COST * len(weights))
        outer = form.pop(position)
        for argument, inner in zip(node.arguments, weights, strict=False):
            if argument not in form:
                heapq.heappush(waiting, -argument)
            _accumulate(form, argument, scalars.multiply(outer, inner))
    return form


def _accumulate(form: Form, node: int, weight: Scalar) -> None:
    form[node] = scalars.add(form[node], weight) if node in form else weight


def _dense(forms: Sequence[Form], dim: int) -> Interval:
    result = np.zeros((2, len(forms), 1 + dim))
    for row, form in enumerate(forms):
        if form:
            result[:, row, list(form)] = np.array(list(form.values())).T
    return result
