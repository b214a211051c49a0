"""Prove the rows of a system together, by branch and bound on tubes around its states."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import casadi as ca
import numpy as np

from sip_model.states.setting import Setting
from sip_model.states.tubes import Chooser, Tubes
from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof import scalars
from sip_model.worst_case.proof.boxes import Boxes
from sip_model.worst_case.proof.branching import Branching
from sip_model.worst_case.proof.joint import JointBounder
from sip_model.worst_case.proof.region import Region
from sip_model.worst_case.proof.witnesses import Witnesses
from sip_model.worst_case.proof.work import OutOfWork, Work
from transcriptions.expressions.batch import Array
from transcriptions.problem import Allowance, Enclosure, ForAll

_MOST_SUSPECTS = 8


class _Lookout:
    """Watches the families that the rows stand for, for points at which one is violated."""

    def __init__(
        self, families: Sequence[ForAll], x: Array, p: Array, tol: float, work: Work
    ) -> None:
        self._families, self._data, self._tol, self._work = families, (x, p), tol, work
        self._witnesses = [Witnesses(family, x, p, tol, work) for family in families]

    @property
    def found(self) -> Array:
        return np.vstack([witnesses.points for witnesses in self._witnesses])

    def examine(self, points: Array) -> Array:
        heights = np.full(len(points), -np.inf)
        for family, witnesses in zip(self._families, self._witnesses, strict=True):
            self._work.spend(1e6 + len(points) * family.cost)
            values = np.nan_to_num(family.evaluate(*self._data, points), nan=np.inf)
            heights = np.maximum(heights, values)
            if len(suspects := np.flatnonzero(values > self._tol)):
                witnesses.examine(points[suspects[:: -(-len(suspects) // _MOST_SUSPECTS)]])
        return heights


def enclose_rows(
    setting: Setting,
    rows: ca.SX,
    families: Sequence[ForAll],
    data: tuple[Array, Array],
    tol: float,
    work: Allowance,
    chooser: Chooser | None = None,
) -> Enclosure:
    """Bound the largest of the `rows`, and show that the states exist.

    `families` evaluate to what is being proven, and serve to find counterexamples.
    """
    assert isinstance(work, Work)
    x, p = data
    region = Region(setting.domain, [list(map(scalars.of, part.tolist())) for part in data], work)
    if region.is_empty:
        return Enclosure(-np.inf)
    if np.isinf(region.box).any():
        return Enclosure(obstacle="states and free recourse can be enclosed only on bounded sets")
    tubes = Tubes(setting.states, rows, region, x, p, chooser)
    if unknown := tubes.graph.unknown_below([*tubes.rows, *tubes.others]):
        return Enclosure(obstacle=f"{unknown} has no interval enclosure")
    bounder = JointBounder(tubes.graph, tubes.rows, region, tubes.others, tubes.enclose)
    lookout = _Lookout(families, x, p, tol, work)
    if setting.domain.points is not None:
        return _at_points(bounder, setting.domain.points, tol)
    branching, limit = Branching(bounder, region.box, tol, lookout, work), ""
    try:
        while not branching.is_done and not len(lookout.found):
            branching.step()
    except OutOfWork as reason:
        limit = str(reason)
    doubts = [limit] if limit else []
    if (place := branching.stuck if branching.trouble is None else branching.trouble) is not None:
        index = setting.domain.chart(x, p, place[None])[0][0]
        cause = "a violation" if branching.trouble is None else "a fold or a domain error"
        shown = ", ".join(f"{value:.6g}" for value in index[:6])
        doubts.insert(0, f"{cause} can't be ruled out near the index value ({shown})")
    obstacle = ", and ".join(doubts) or "a constraint on the same states is violated"
    return Enclosure(branching.bound, obstacle, lookout.found)


def _at_points(bounder: JointBounder, points: Array, tol: float) -> Enclosure:
    length, bound = max(bounder.batch_sizes()[1], 1), -np.inf
    with suppress(OutOfWork):
        for start in range(0, len(points), length):
            sides = iv.point(points[start : start + length].T)
            cases = np.full((len(bounder.tape.signs), sides.shape[2]), np.nan)
            boxes = Boxes(sides, cases, np.full(sides.shape[2], np.inf), np.ones_like(sides[0]))
            bounded = bounder(boxes, tol)
            bound = max(bound, bounded.cut_bound, float(bounded.boxes.bounds.max()))
        return Enclosure(bound, "a violation, a fold or a domain error can't be ruled out")
    return Enclosure(obstacle="the work or the time ran out")
