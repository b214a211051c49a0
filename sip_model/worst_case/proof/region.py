"""An index set at a given x: its rows, and a box that is proven to hold it."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.contraction import contracted, polytope_box
from sip_model.worst_case.proof.graph import Graph, Signed, Value
from sip_model.worst_case.proof.intervals import Interval
from sip_model.worst_case.proof.quadratics import Quadratic, as_quadratic, row_as_quadratic
from sip_model.worst_case.proof.reading import read
from sip_model.worst_case.proof.tape import Tape
from sip_model.worst_case.proof.work import Work
from transcriptions.expressions.batch import Batch
from transcriptions.problem import Domain
from transcriptions.problem.faces import Faces

# Where unbounded sides are cut on trial.
_DISTANCES = 10.0 ** np.array([-2, 0, 0.5, 1, 2, 3, 5, 9])
_MOST_CONTRACTED_ENTRIES = 40_000


class Region:
    """`quadratics` are ≤ 0 on the set, or = 0 where `is_equality`, but may not describe it all."""

    def __init__(self, domain: Domain, data: Sequence[Sequence[Value]], work: Work) -> None:
        self.domain, self._work = domain, work
        self.graph = graph = Graph(domain.dim, work)
        self.inputs = [*data, graph.coordinates()]
        self.box: Interval = np.array([domain.lower, domain.upper], dtype=float)
        self.is_empty = domain.has_conditions and self._is_ruled_out()
        self.quadratics: list[Quadratic] = []
        self.is_equality = np.zeros(0, dtype=bool)
        has_rows = domain.row_count and domain.points is None and not self.is_empty
        self.rows: list[Signed] = []
        if not has_rows:
            return
        if isinstance(rows := domain.row_values, Batch):
            self.rows = [graph.oriented(v) for v in read(graph, rows.function, self.inputs)]
            self._find_quadratics()
        else:
            self._take_faces(rows.faces)
        if domain.is_region:
            self._contract()

    def limits(self, tape: Tape, boxes: Interval) -> Interval:
        """The limits on the tape's nodes that say that a point is in a box and in the set."""
        limits = tape.unlimited(boxes)
        for position, (node, sign) in enumerate(self.rows):
            lower, upper = limits[:, tape.slot_of[node]]
            is_equality = position >= self.domain.inequality_count
            if sign > 0 or is_equality:
                np.minimum(upper, 0.0, out=upper)
            if sign < 0 or is_equality:
                np.maximum(lower, 0.0, out=lower)
        return limits

    def _is_ruled_out(self) -> bool:
        domain = self.domain
        function = ca.Function("conditions", [domain.x, domain.p], [ca.densify(domain.conditions)])
        values = read(self.graph, function, self.inputs[:2])
        return any(isinstance(value, tuple) and value[0] > 0 for value in values)

    def _take_faces(self, faces: Faces) -> None:
        """They stay out of `rows`, so only bounds by duality know of them."""
        self._work.spend(20 * faces.matrix.size)
        flat = np.zeros((2, self.domain.dim))
        self.quadratics = [
            Quadratic(np.full((2, 1), -limit), iv.point(normal), flat)
            for normal, limit in zip(faces.matrix, faces.limits, strict=True)
        ]
        self.is_equality = np.zeros(len(faces.limits), dtype=bool)

    def _find_quadratics(self) -> None:
        kinds = []
        for position, row in enumerate(self.rows):
            is_equality = position >= self.domain.inequality_count
            if quadratic := (as_quadratic if is_equality else row_as_quadratic)(self.graph, row):
                self.quadratics.append(quadratic)
                kinds.append(is_equality)
        self.is_equality = np.array(kinds, dtype=bool)

    def _contract(self) -> None:
        pairs = zip(self.quadratics, self.is_equality, strict=True)
        rows = self.quadratics + [row.negated() for row, is_equality in pairs if is_equality]
        # Single faces of a large polytope seldom bound a coordinate, and are costly to try.
        is_large = len(rows) * self.domain.dim > _MOST_CONTRACTED_ENTRIES
        tried = [row for row in rows if not (is_large and row.is_affine)]
        box = contracted(self.box, tried, self._work) if tried else self.box
        if _is_unbounded(box) and len(self.quadratics) < len(self.rows):
            box = self._shaved(box)
        if _is_unbounded(box):
            box = polytope_box(box, [row for row in rows if row.is_affine], self._work)
        self.box, self.is_empty = box, bool((box[0] > box[1]).any())

    def _shaved(self, box: Interval) -> Interval:
        """Cut off the unbounded slabs on which some row is violated throughout."""
        tape = Tape(self.graph, [row.node for row in self.rows])
        self._work.require(tape.cost().of(np.isinf(box).sum() * len(_DISTANCES)))
        box = box.copy()
        for end, axis in np.argwhere(np.isinf(box)):
            outward, other = 2 * end - 1, box[1 - end, axis]
            cuts = (other if np.isfinite(other) else 0.0) + outward * _DISTANCES
            slabs = np.repeat(box[:, :, None], len(cuts), axis=2)
            slabs[1 - end, axis] = cuts
            self._work.spend(tape.cost().of(len(cuts)))
            ranges = tape.ranges(self.limits(tape, slabs))
            is_outside = (ranges[0] > ranges[1]).any(axis=0)
            if is_outside.any():
                box[end, axis] = cuts[is_outside.argmax()]
        return box


def _is_unbounded(box: Interval) -> bool:
    return bool((box[0] <= box[1]).all() and np.isinf(iv.magnitude(box)).any())
