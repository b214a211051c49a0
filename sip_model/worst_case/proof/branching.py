"""Branch and bound for one family, a batch of boxes at a time."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from sip_model.worst_case.proof.bounding import Bounder
from sip_model.worst_case.proof.boxes import Boxes, joined
from sip_model.worst_case.proof.intervals import Interval
from sip_model.worst_case.proof.work import OutOfWork, Work
from transcriptions.expressions.batch import Array

# Floats in the boxes that wait.
_MOST_WAITING = 4e6
# A comparison's signs are taken one at a time only on boxes this small against the set.
_CASE_WIDTH = 0.1
_MOST_HALVINGS = 8


class Examiner(Protocol):
    """Looks for violations at points, as `Witnesses` does."""

    def examine(self, points: Array) -> Array: ...


class Branching:
    """Every point of the set is in a waiting box, or has g ≤ `_settled`.

    `trouble` is a point near which g may be undefined, and `stuck` one that no split could settle.
    """

    def __init__(
        self, bounder: Bounder, box: Interval, tol: float, witnesses: Examiner, work: Work
    ) -> None:
        self._bounder, self._tol, self._witnesses, self._work = bounder, tol, witnesses, work
        widths = (box[1] - box[0])[:, None]
        self._widths = np.where(np.isfinite(widths) & (widths > 0), widths, 1.0)
        cases = np.full((len(bounder.tape.signs), 1), np.nan)
        self._waiting = Boxes(box[:, :, None], cases, np.full(1, np.inf), np.ones_like(widths))
        self._settled = -np.inf
        self._cheap, self._most = bounder.batch_sizes()
        self.trouble: Array | None = None
        self.stuck: Array | None = None

    @property
    def is_done(self) -> bool:
        return not self._waiting.size

    @property
    def bound(self) -> float:
        return float(self._waiting.bounds.max(initial=self._settled))

    @property
    def is_unbounded(self) -> bool:
        return bool(np.isinf(self._waiting.sides).any())

    def step(self) -> None:
        """Split the boxes with the highest bounds, and bound the parts."""
        waiting = self._waiting
        floats = sum(array.size for array in waiting)
        if not self._most:
            raise OutOfWork("the set or the expression is too large for branch and bound")
        if floats > _MOST_WAITING:
            raise OutOfWork("the memory cap was reached")
        self._work.spend(8e5 + 10 * floats)
        order = np.argsort(-waiting.bounds, kind="stable")
        taken = max(self._most // 2, 1)
        boxes, rest = waiting.take(order[:taken]), waiting.take(order[taken:])
        self._waiting = joined(rest, self._unsettled(self._split(boxes)))

    def _split(self, boxes: Boxes) -> Boxes:
        """In two, and on for as long as more boxes cost less than another pass."""
        if 2 * boxes.size > self._most:
            return boxes
        halvings = min(max((self._cheap // boxes.size).bit_length() - 1, 1), _MOST_HALVINGS)
        kinks = self._bounder.kinks
        if halvings > 1 and boxes.is_divisible(2**halvings, self._widths):
            self._work.spend(6e4 + 60 * 2**halvings * boxes.size)
            return boxes.divided(2**halvings, kinks.get(0))
        for splits in range(_MOST_HALVINGS):
            if splits and 2 * boxes.size > self._cheap:
                break
            self._work.spend(6e4 + 60 * boxes.sides.size)
            boxes = boxes.bisected(self._widths, kinks)
        return boxes

    def _unsettled(self, boxes: Boxes) -> Boxes:
        boxes, cut_bound, undecided, is_undefined, peaks = self._bounder(boxes, self._tol)
        is_open = ~(boxes.bounds <= self._tol)
        self._settled = max(self._settled, float(boxes.bounds[~is_open].max(initial=cut_bound)))
        boxes, undecided, is_undefined = (
            boxes.take(is_open),
            undecided[is_open],
            is_undefined[is_open],
        )
        if not boxes.size:
            return boxes
        middles, peaks = boxes.middles(), peaks[:, is_open]
        self._witnesses.examine(
            np.hstack([middles, np.where(np.isfinite(peaks), peaks, middles)]).T
        )

        shares = (boxes.sides[1] - boxes.sides[0]) / self._widths
        is_informed = np.isfinite(boxes.scores).all(axis=0) & np.isfinite(shares).all(axis=0)
        # The widths break ties, and an unbounded side takes its turn with the others.
        plain = np.where(np.isinf(shares), 4 * (1 + np.abs(middles)), shares)
        guided = boxes.scores + (1e-6 * boxes.scores.max(axis=0) + 1e-200) * shares
        boxes = boxes._replace(scores=np.where(is_informed, guided, plain))

        can_split = boxes.can_split(self._widths).any(axis=0)
        is_small = (shares <= _CASE_WIDTH).any(axis=0) | ~can_split
        by_case = (undecided >= 0) & is_small
        is_stuck = ~can_split & ~by_case
        if self.stuck is None:
            suspects = is_undefined & (is_stuck if is_stuck.any() else True)
            self.trouble = middles[:, suspects.argmax()] if suspects.any() else None
            self.stuck = middles[:, is_stuck.argmax()] if is_stuck.any() else None
        self._settled = float(boxes.bounds[is_stuck].max(initial=self._settled))
        if not by_case.any():
            return boxes.take(can_split)
        return joined(
            boxes.take(can_split & ~by_case), boxes.take(by_case).by_case(undecided[by_case])
        )
