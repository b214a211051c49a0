"""The adaptive nodes: a first spread over each set, and then the peaks of every round."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sip_model.driver.far_peaks import drawn_in
from sip_model.worst_case.search import Point, Search
from transcriptions.expressions.batch import Array
from transcriptions.lower_level.reduction import nearest
from transcriptions.problem import ForAll, Step

# First nodes on an interval. Where they are cheap for the solver, more of them save rounds, and
# where each brings variables of its own, fewer are quicker.
USUAL_NODES, CHEAP_NODES, COSTLY_NODES = 41, 241, 21
_USUAL_ROWS = 4_000
_MOST_ENTRIES = 20_000
# With more variables than this in a constraint, further first nodes are no longer cheap.
_FEW_VARIABLES = 30
# However many families or dimensions share the budget, each keeps about this many.
_LEAST_NODES = 7
# Peaks this far below zero count as active, even where nothing is violated.
_ACTIVE = 1e-6
# A round adds at most two peaks a variable, and this many more.
_SPARE_PEAKS = 20
# Nodes that differ by less than this share would give the solver the same row twice.
_SAME = 1e-13
# Pruning keeps this many of the latest nodes, and those with more than this share of the weight.
_LATEST, _CARRYING = 150, 1e-7


class Nodes:
    def __init__(self, search: Search, x: Array, tol: float, wanted: int) -> None:
        self._tol = tol
        self._families = families = search.problem.families
        spreads: dict[object, Array] = {}
        self._nodes = []
        for family in families:
            key = family.domain, _first_count(family, len(families), wanted)
            if (own := family.first_nodes(x, search.problem.parameter_values)) is not None:
                self._nodes.append(own)
                continue
            if key not in spreads:
                spreads[key] = search.spread(family.domain, x, key[1])
            # Where g is −∞, as log 0 makes it, the constraint holds but a solver would stumble.
            values = family.evaluate(x, search.problem.parameter_values, spreads[key])
            self._nodes.append(spreads[key][values != -np.inf])
        self._first_counts = [len(nodes) for nodes in self._nodes]

    @property
    def all(self) -> list[Array]:
        return self._nodes

    def usable(self, point: Point) -> tuple[Array, ...]:
        """None for a set that is empty at `point`."""
        pairs = zip(self._nodes, point.peaks, strict=True)
        return tuple(nodes if len(peaks.values) else nodes[:0] for nodes, peaks in pairs)

    def add_peaks(self, point: Point, step: Step | None) -> None:
        """Add the violated peaks, and those that are as near to being active."""
        for position, peaks in enumerate(point.peaks):
            if len(peaks.values):
                wanted = ~(peaks.values < -max(2 * peaks.top, _ACTIVE))
                family, p = self._families[position], point.problem.parameter_values
                highest = peaks.points[wanted][: _SPARE_PEAKS + 2 * len(family.support)]
                self._prune(position, step)
                nodes = self._nodes[position]
                self._add(position, drawn_in(family, point.x, p, highest, nodes, self._tol))

    def add(self, points: Sequence[Array]) -> None:
        for position, new in enumerate(points):
            self._add(position, new)

    def _add(self, position: int, new: Array) -> None:
        nodes = self._nodes[position]
        if len(new) and len(nodes):
            closest = nodes[nearest(new, nodes)]
            new = new[(np.abs(new - closest) > _SAME * np.abs(new)).any(axis=1)]
        if len(new):
            self._nodes[position] = np.concatenate([nodes, new])

    def _prune(self, position: int, step: Step | None) -> None:
        """Once the added nodes are many, drop the older ones that carry no weight."""
        nodes, first = self._nodes[position], self._first_counts[position]
        kept_count = max(_LATEST, first)
        if step is None or len(nodes) <= first + 2 * kept_count:
            return
        masses = step.masses[position]
        kept = np.ones(len(nodes), dtype=bool)
        kept[first:-kept_count] = False
        carrying = masses.weights > _CARRYING * masses.weights.sum()
        if carrying.any():
            kept[nearest(masses.points[carrying], nodes)] = True
        self._nodes[position] = nodes[kept]


def _first_count(family: ForAll, family_count: int, wanted: int) -> int:
    """Enough nodes to pin down the variables that the constraint holds."""
    dim = family.domain.dim
    usual = min(wanted, USUAL_NODES) if dim == 1 else 2 * USUAL_NODES
    if len(family.support) <= _FEW_VARIABLES:
        usual = max(usual, wanted)
    usual = min(usual, max(_LEAST_NODES, _USUAL_ROWS // family_count))
    size = len(family.support)
    count = max(usual, min(3 * size, 2 * size + 300) + 1)
    return count if dim == 1 else max(_LEAST_NODES + 1, min(count, _MOST_ENTRIES // dim))
