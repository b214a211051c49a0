"""Bound the largest of several rows, some of whose inputs are supplied box by box."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from sip_model.worst_case.proof.bounding import Bounded, Bounder
from sip_model.worst_case.proof.boxes import Boxes
from sip_model.worst_case.proof.graph import Graph
from sip_model.worst_case.proof.intervals import Interval, Mask
from sip_model.worst_case.proof.polynomials import maximum
from sip_model.worst_case.proof.region import Region
from sip_model.worst_case.proof.tape import Enclosures, Tape
from sip_model.worst_case.proof.taylor import Model, basis_for
from transcriptions.expressions.batch import Array

# Takes the tape and some boxes. Returns its enclosures, and on which boxes they are valid.
Supplier = Callable[[Tape, Interval], tuple[Enclosures, Mask]]

# The supplier works on each box, so far fewer of them come free with a pass.
_MOST_CHEAP = 16


class JointBounder(Bounder):
    """`others` are the nodes besides the `rows` that the supplier needs on the tape.

    It never splits by the sign of a comparison, which the supplier's inputs might depend on.
    """

    def __init__(
        self,
        graph: Graph,
        rows: Sequence[int],
        region: Region,
        others: Sequence[int],
        supply: Supplier,
    ) -> None:
        super().__init__(graph, rows[0], region, [*rows[1:], *others])
        self._slots = np.array([self.tape.slot_of[row] for row in rows], dtype=np.intp)
        self._supply = supply

    def batch_sizes(self) -> tuple[int, int]:
        cheap, most = super().batch_sizes()
        return min(cheap, _MOST_CHEAP), most

    def __call__(self, boxes: Boxes, tol: float) -> Bounded:
        known, is_valid = self._supply(self.tape, boxes.sides)
        bounds = self._quick_bounds(known)
        is_undefined = np.isnan(bounds).any(axis=0) | ~is_valid
        is_usable = ~is_undefined & ~known.is_empty
        # What remains of a box is the hull of where each row may still be too large.
        sides = np.where(is_usable, boxes.sides[::-1], boxes.sides)
        scores = np.where(is_usable, np.zeros_like(boxes.scores), np.inf)
        peaks, cut_bound = boxes.middles(), -np.inf
        for row in np.flatnonzero((bounds[:, is_usable] > tol).any(axis=1)):
            which = np.flatnonzero(is_usable & (bounds[row] > tol))
            own = boxes.take(which)._replace(bounds=bounds[row, which])
            part = self.bound(_on_boxes(known, which), self._slots[row], own, tol)
            bounds[row, which], cut_bound = part.boxes.bounds, max(cut_bound, part.cut_bound)
            left = part.boxes.take(is_open := ~(part.boxes.bounds <= tol))
            which = which[is_open]
            sides[0][:, which] = np.minimum(sides[0][:, which], left.sides[0])
            sides[1][:, which] = np.maximum(sides[1][:, which], left.sides[1])
            scores[:, which] += left.scores
            peaks[:, which] = part.peaks[:, is_open]
        # The rows that are settled still count on the parts that were cut off.
        settled = np.where((bounds <= tol) & is_usable, bounds, -np.inf).max()
        joint = np.where(is_usable, np.fmin(bounds.max(axis=0), np.inf), np.inf)
        joint = np.where(known.is_empty, -np.inf, np.minimum(joint, boxes.bounds))
        result = Boxes(sides, boxes.cases, joint, scores)
        undecided = np.full(boxes.size, -1, dtype=np.intp)
        return Bounded(result, max(cut_bound, float(settled)), undecided, is_undefined, peaks)

    def _quick_bounds(self, known: Enclosures) -> Interval:
        """One for each row and box; NaN where the row may be undefined."""
        basis, natural = basis_for(self.tape.dim), known.ranges[1, self._slots]
        self._work.spend(1e5 + natural.size * 10 * basis.size)
        terms, slack = (
            part.swapaxes(0, 1).reshape(1, part.shape[1], -1)
            for part in known.model_of(self._slots)
        )
        return np.minimum(natural, maximum(basis, Model(terms, slack)).reshape(natural.shape))


def _on_boxes(known: Enclosures, which: Array) -> Enclosures:
    return Enclosures(known.ranges[..., which], Model(*(part[..., which] for part in known.models)))
