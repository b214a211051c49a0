"""Bound a concave g on a convex set by one linear program and its dual.

Every node of the graph becomes a variable. Sums are equations, a kink lies above each of its sides,
and a convex function above its tangent at the peak. These cuts hold whatever g is; if it is concave
and the set convex, they lose nothing. The program is solved in floating point only for its
multipliers, and the bound follows from those in interval arithmetic, by weak duality.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof import scalars
from sip_model.worst_case.proof.graph import UNIT, Graph, Node
from sip_model.worst_case.proof.intervals import Interval, Mask
from sip_model.worst_case.proof.parabolas import upper_sum
from sip_model.worst_case.proof.quadratics import flattened
from sip_model.worst_case.proof.ranges import enclose
from sip_model.worst_case.proof.region import Region
from sip_model.worst_case.proof.scalars import MINUS_ONE, ONE, Scalar
from sip_model.worst_case.proof.tape import Tape
from transcriptions.expressions.batch import Array
from transcriptions.expressions.clock import OutOfTime, until
from transcriptions.numerics.lp import Polyhedron

# Σ weight·node ≤ 0, for some weights within their intervals.
Cut = list[tuple[int, Scalar]]

_ENTRY_COST = 8000
_TANGENT_COST = 2e5
# A face counts as near if the peak is closer to it than this share of its own size.
_NEAR = 1e-6
# Tangents this far from the peak, relative to its size, lose about the square of it.
_BESIDE = 1e-5


def relaxed_bound(graph: Graph, node: int, region: Region, peak: Array) -> float:
    """An upper bound of the node on the region; infinite if none is found."""
    outputs = [node, *(row.node for row in region.rows)]
    tape = Tape(graph, outputs)
    graph.work.spend(2 * tape.cost().of(1))
    slots = list(map(tape.slot_of.__getitem__, nodes := sorted(tape.slot_of)))
    ranges = tape.ranges(region.limits(tape, region.box[:, :, None]))[:, slots, 0]
    if not np.isfinite(ranges[:, : 1 + graph.dim]).all() or not (ranges[0] <= ranges[1]).all():
        return np.inf
    at_peak = iv.midpoint(tape.ranges(tape.unlimited(iv.point(peak[:, None]))))[slots, 0]
    program = _Program(graph, nodes, ranges, np.clip(np.nan_to_num(at_peak), *ranges))
    for position in nodes[1 + graph.dim :]:
        program.define(position)
    if faces := region.domain.faces:
        is_near = faces.values(peak[None])[0] >= -_NEAR * faces.lengths * np.abs(peak).max()
        for entries in np.column_stack([-faces.limits, faces.matrix])[is_near].tolist():
            program.add([(k, (entry, entry)) for k, entry in enumerate(entries) if entry])
    return program.bound(node, {row.node for row in region.rows})


class _Program:
    """The set's rows enter as limits on the `ranges` of their nodes."""

    def __init__(self, graph: Graph, nodes: list[int], ranges: Interval, peak: Array) -> None:
        self._graph, self._ranges, self._peak = graph, ranges, peak
        self._column = {node: column for column, node in enumerate(nodes)}
        self._cuts: list[Cut] = []
        self._is_equality: list[bool] = []

    def add(self, cut: Cut, is_equality: bool = False) -> None:
        self._graph.work.spend(_ENTRY_COST * len(cut))
        if all(np.isfinite(low + high) for _, (low, high) in cut):
            self._cuts.append(cut)
            self._is_equality.append(is_equality)

    def define(self, position: int) -> None:
        """Add what ties a node to its arguments. Of other operations only the range is known."""
        node, own = self._graph.nodes[position], (position, MINUS_ONE)
        operation, arguments = node.operation, node.arguments
        if operation == "sum":
            self.add([own, *zip(arguments, node.weights, strict=True)], is_equality=True)
        elif operation == "div" and (divisor := self._graph.constant_of(arguments[1])):
            self.add([own, (arguments[0], scalars.reciprocal(divisor))], is_equality=True)
        elif operation == "fabs":
            self.add([own, (arguments[0], ONE)])
            self.add([own, (arguments[0], MINUS_ONE)])
        elif operation in ("fmax", "fmin"):
            side = ONE if operation == "fmax" else MINUS_ONE
            for argument in arguments:
                self.add([(position, scalars.negate(side)), (argument, side)])
        elif node.twin is not None and not np.isnan(self._range(node.twin)).any():
            self.add([own, (node.twin, ONE)], is_equality=True)
        elif operation == "mul":
            self._define_multiple(own, arguments)
        else:
            self._graph.work.spend(_TANGENT_COST)
            for cut in (*self._tangents(position, node), *self._under_norm(position, node)):
                self.add(cut)

    def _define_multiple(self, own: tuple[int, Scalar], arguments: tuple[int, ...]) -> None:
        for factor, other in (arguments, arguments[::-1]):
            if constant := self._graph.constant_of(factor):
                self.add([own, (other, constant)], is_equality=True)

    def _range(self, node: int) -> Interval:
        return self._ranges[:, self._column[node], None]

    def _tangents(self, position: int, node: Node) -> Iterator[Cut]:
        """One on each side of the peak, which is known only to about half a float's digits."""
        argument, ranges = node.arguments[0], [self._range(k) for k in node.arguments]
        if not (bend := _bend(node.operation, ranges)):
            return
        peak = self._peak[self._column[argument]]
        offset = _BESIDE * (abs(peak) + 1e-3 * min(np.ptp(ranges[0]), 1.0))
        at = iv.point(np.clip([peak - offset, peak + offset], *ranges[0]))
        others = [np.broadcast_to(other, at.shape) for other in ranges[1:]]
        slopes = _slope(node.operation, at, *others)
        levels = iv.subtract(enclose(node.operation, at, *others), iv.multiply(slopes, at))
        for slope, level in zip(slopes.T.tolist(), levels.T.tolist(), strict=True):
            cut = [(position, MINUS_ONE), (argument, tuple(slope)), (UNIT, tuple(level))]
            yield cut if bend > 0 else [(k, scalars.negate(weight)) for k, weight in cut]

    def _under_norm(self, position: int, node: Node) -> Iterator[Cut]:
        """√(Σ wᵢ·aᵢ²) ≥ Σ wᵢ·âᵢ·aᵢ / √(Σ wᵢ·âᵢ²) for any â, by Cauchy and Schwarz."""
        if node.operation != "sqrt":
            return
        terms = flattened(self._graph, node.arguments[0], ONE)
        squares = [self._graph.nodes[k] for k in terms]
        if any(square.operation not in ("sq", "unit") for square in squares):
            return
        bases = [square.arguments[0] if square.arguments else UNIT for square in squares]
        weights = np.array(list(terms.values())).T
        if (weights[0] >= 0).all():
            at = self._peak[[self._column[base] for base in bases]]
            pulls = iv.scale(at, weights)
            length = iv.sqrt(iv.total(iv.scale(at, pulls), axis=1)[:, None])
            slopes = iv.divide(pulls, np.broadcast_to(length, pulls.shape)).T.tolist()
            yield [(position, MINUS_ONE), *zip(bases, map(tuple, slopes), strict=True)]

    def bound(self, node: int, limited: set[int]) -> float:
        """node ≤ node − multipliers·cuts, which is linear in variables with known ranges.

        The `limited` nodes are the set's rows.
        """
        if not self._cuts:
            return np.inf
        rows = np.array([row for row, cut in enumerate(self._cuts) for _ in cut])
        columns = np.array([self._column[k] for cut in self._cuts for k, _ in cut])
        weights = np.array([weight for cut in self._cuts for _, weight in cut]).T
        goal = (np.arange(len(self._column)) == self._column[node]) * 1.0
        # The range of a sum follows from its terms, and a solver that drops tiny ones misses it.
        is_implied = [
            self._graph.nodes[k].operation == "sum" and k not in limited for k in self._column
        ]
        box = np.where(is_implied, [[-np.inf], [np.inf]], self._ranges)
        multipliers = self._multipliers((iv.midpoint(weights), (rows, columns)), box, goal)
        terms = iv.scale(-multipliers[rows], weights)
        slopes = iv.add(iv.point(goal), _column_sums(columns, terms, len(goal)))
        top = float(upper_sum(iv.multiply(slopes, self._ranges)[1]))
        return top if top < np.inf else np.inf

    def _multipliers(
        self, entries: tuple[Array, tuple[Array, Array]], box: Interval, goal: Array
    ) -> Array:
        from scipy.sparse import csr_matrix

        none = np.zeros(len(self._cuts))
        matrix = csr_matrix(entries, (len(none), len(goal)))
        is_equality: Mask = np.array(self._is_equality)
        self._graph.work.spend(3e6 + _ENTRY_COST * matrix.nnz)
        with suppress(OutOfTime), until(self._graph.work.deadline):
            if vertex := Polyhedron(matrix, none, is_equality, *box).guess(goal):
                return np.nan_to_num(vertex.multipliers, posinf=0.0, neginf=0.0)
        self._graph.work.require(0)
        return none


def _bend(operation: str, ranges: list[Interval]) -> int:
    """1 if the operation is convex on the range of its argument, −1 if concave, and else 0."""
    if operation in ("sq", "exp", "cosh"):
        return 1
    if operation in ("sqrt", "log"):
        return -1
    if operation not in ("inv", "constpow") or ranges[0][0] < 0 and operation == "inv":
        return 0
    low, high = (-1.0, -1.0) if operation == "inv" else ranges[1][:, 0]
    if low != high or (ranges[0][0] < 0 and not (low > 0 and low % 2 == 0)):
        return 0
    return -1 if 0 < low < 1 else 1


def _slope(operation: str, at: Interval, exponent: Interval | None = None) -> Interval:
    if operation in ("exp", "cosh", "log"):
        return enclose({"exp": "exp", "cosh": "sinh", "log": "inv"}[operation], at)
    if exponent is None:
        exponent = np.full_like(at, {"sq": 2.0, "sqrt": 0.5, "inv": -1.0}[operation])
    return iv.multiply(exponent, enclose("pow", at, iv.subtract(exponent, np.ones_like(at))))


def _column_sums(columns: Array, terms: Interval, count: int) -> Interval:
    """The sum of the terms in each column, padded for the worst rounding."""
    low, high, sizes = (np.bincount(columns, t, count) for t in (*terms, iv.magnitude(terms)))
    rounding = (np.bincount(columns, minlength=count) + 2) * iv.EPSILON * sizes
    return np.array([low - rounding, high + rounding])
