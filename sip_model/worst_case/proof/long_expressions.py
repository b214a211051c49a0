"""Branch and bound on an interval, for expressions too long to enclose as they are written."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Protocol

import casadi as ca
import numpy as np

from sip_model.worst_case.proof.bounding import Bounder
from sip_model.worst_case.proof.branching import Branching
from sip_model.worst_case.proof.chebyshev import HALF_TURN, CosineReader, degree_of
from sip_model.worst_case.proof.graph import UNIT, Graph, Node
from sip_model.worst_case.proof.region import Region
from sip_model.worst_case.proof.tape import Tape
from sip_model.worst_case.proof.witnesses import Witnesses
from transcriptions.expressions.batch import Array

# Up to this degree, even a recurrence leaves enclosures that a few more boxes make up for.
_HIGH_DEGREE = 16
# Sums of cosines are used only if their rounding stays under this share of the tolerance.
_ROUNDING_SHARE = 0.01
_LEAST_TOL = 1e-9
# In a smaller graph, NumPy's overhead outweighs what leaving out the constant nodes saves.
_MANY_NODES = 600
_NODE_COST = 3000


class Subdivision(Protocol):
    """What a `Branching` shows of itself."""

    @property
    def is_done(self) -> bool: ...
    @property
    def bound(self) -> float: ...
    @property
    def is_unbounded(self) -> bool: ...
    @property
    def trouble(self) -> Array | None: ...
    @property
    def stuck(self) -> Array | None: ...
    def step(self) -> None: ...


def shortcuts(
    function: ca.Function, graph: Graph, node: int, region: Region, tol: float, witnesses: Witnesses
) -> Iterator[Subdivision]:
    """Those that suit `function`, which the graph holds as `node`."""
    if graph.dim > 1 or region.rows or not 0 < 4 * np.ptp(region.box) < np.inf:
        return
    if len(graph.nodes) > _HIGH_DEGREE and (degree := degree_of(graph, node)) > _HIGH_DEGREE:
        angular = Graph(1, graph.work)
        reader = CosineReader(angular, region.box[0, 0], region.box[1, 0], degree)
        top = angular.node_of(reader.read(function, region.inputs[:2]))
        if reader.rounding <= _ROUNDING_SHARE * max(tol, _LEAST_TOL):
            yield _ByAngle(Bounder(angular, top, region), region, tol, witnesses)
    if len(graph.nodes) > _MANY_NODES:
        pieces = _ByPiece(graph, node, region, tol, witnesses)
        if pieces.is_worthwhile:
            yield pieces


class _ByAngle:
    """Divides θ, where the index is middle + radius·cos θ, and speaks of the index."""

    is_unbounded = False

    def __init__(self, bounder: Bounder, region: Region, tol: float, witnesses: Witnesses) -> None:
        self._ends, self._witnesses = region.box[:, 0], witnesses
        angles = np.array([[0.0], [HALF_TURN]])
        self._branching = Branching(bounder, angles, tol, self, region.graph.work)
        self.trouble: Array | None = None
        self.stuck: Array | None = None
        self.is_done, self.bound = False, np.inf

    def step(self) -> None:
        branching = self._branching
        branching.step()
        self.is_done, self.bound = branching.is_done, branching.bound
        self.trouble, self.stuck = (
            None if place is None else self._index(place)
            for place in (branching.trouble, branching.stuck)
        )

    def examine(self, points: Array) -> Array:
        return self._witnesses.examine(self._index(points))

    def _index(self, angles: Array) -> Array:
        low, high = self._ends
        return np.asarray(np.clip(low + (high - low) * np.cos(angles / 2) ** 2, low, high))


class _ByPiece:
    """Takes the interval piece by piece, each without the nodes that are constant on it.

    All but a few basis functions of a spline, or branches of a table, are zero on a short piece.
    """

    is_unbounded = False

    def __init__(
        self, graph: Graph, node: int, region: Region, tol: float, witnesses: Witnesses
    ) -> None:
        self._graph, self._node, self._region = graph, node, region
        self._tol, self._witnesses = tol, witnesses
        tape = Tape(graph, [node])
        # The pieces' own cost grows with their count, and the boxes' cost with their length.
        count = math.isqrt(tape.size) // 3 + 1
        graph.work.spend(tape.cost().of(count) + _NODE_COST * tape.size)
        cuts = np.linspace(region.box[0, 0], region.box[1, 0], count + 1)
        self._sides = np.array([cuts[:-1], cuts[1:]])[:, None]
        self._ranges = tape.ranges(tape.unlimited(self._sides))
        self._node_at = {slot: node for node, slot in tape.slot_of.items()}
        self.is_worthwhile = 3 * len(self._folded(count // 2).below([node])) < tape.size
        self._waiting, self._settled = list(range(count)), -np.inf
        self._branching: Branching | None = None
        self.trouble: Array | None = None
        self.stuck: Array | None = None

    @property
    def is_done(self) -> bool:
        return not self._waiting and self._branching is None

    @property
    def bound(self) -> float:
        return self._settled if self.is_done else np.inf

    def step(self) -> None:
        if (branching := self._branching) is None:
            piece = self._waiting.pop()
            bounder = Bounder(self._folded(piece), self._node, self._region)
            box = self._sides[:, :, piece]
            branching = Branching(bounder, box, self._tol, self._witnesses, self._graph.work)
        branching.step()
        if self.stuck is None:
            self.trouble, self.stuck = branching.trouble, branching.stuck
        self._branching = None if branching.is_done else branching
        if branching.is_done:
            self._settled = max(self._settled, branching.bound)

    def _folded(self, piece: int) -> Graph:
        low, high = self._ranges[:, :, piece]
        graph = self._graph.branch()
        graph.work.spend(_NODE_COST * len(low) / 3)
        slots = np.flatnonzero((low == high) & np.isfinite(low))
        for slot, value in zip(slots.tolist(), low[slots].tolist(), strict=True):
            if slot > graph.dim:
                graph.nodes[self._node_at[slot]] = Node("sum", (UNIT,), ((value, value),))
        return graph
