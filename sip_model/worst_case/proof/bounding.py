"""Upper bounds of g on the part of each box that lies in the set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof import tails
from sip_model.worst_case.proof.boxes import Boxes
from sip_model.worst_case.proof.graph import Graph
from sip_model.worst_case.proof.intervals import Interval, Mask
from sip_model.worst_case.proof.kinks import kinks_of
from sip_model.worst_case.proof.multipliers import solve_linear
from sip_model.worst_case.proof.polynomials import (
    concave_maximum,
    linear_maximum,
    maximum,
    nonlinearity,
)
from sip_model.worst_case.proof.region import Region
from sip_model.worst_case.proof.tape import Enclosures, Tape
from sip_model.worst_case.proof.taylor import Basis, Model, basis_for, choose
from transcriptions.expressions.batch import Array

# Floats held at once by the models of one batch.
_MOST_FLOATS = 2e7
_MOST_DIMENSIONS = 200
# Parts of an interval that are longer than this share of it get the quicker, rough enclosures.
_COARSE = 1e-4


class Bounded(NamedTuple):
    """The boxes with new bounds and scores, and with sides cut to where g may exceed `cut_bound`.

    `undecided` names a comparison that may have several signs on each box, or is −1. `peaks` are
    where g's linearization is largest.
    """

    boxes: Boxes
    cut_bound: float
    undecided: NDArray[np.intp]
    is_undefined: Mask
    peaks: Array


class Bounder:
    def __init__(self, graph: Graph, node: int, region: Region, others: Sequence[int] = ()) -> None:
        """`others` are more nodes to enclose, for a subclass."""
        self._region, self._work = region, graph.work
        self.tape = tape = Tape(graph, [node, *others, *(row.node for row in region.rows)])
        self.kinks = kinks_of(graph, tape.slot_of)
        self._slot = tape.slot_of[node]
        equalities = region.rows[region.domain.inequality_count :]
        rows = [*region.rows, *((node, -sign) for node, sign in equalities)]
        self._row_slots = np.array([tape.slot_of[node] for node, _ in rows], dtype=np.intp)
        self._row_signs = np.array([sign for _, sign in rows], dtype=float)
        is_interval = graph.dim == 1 and not rows
        self._coarse_radius = _COARSE * np.ptp(region.box) / 2 if is_interval else np.inf

    def natural(self, sides: Interval) -> Array:
        """Bounds from plain interval arithmetic; NaN where g may be undefined."""
        self._work.spend(self.tape.cost().of(sides.shape[2]))
        ranges = self.tape.ranges(self._region.limits(self.tape, sides))
        bounds = self._with_tails(ranges[1, self._slot], sides)
        return np.where((ranges[0] > ranges[1]).any(axis=0), -np.inf, bounds)

    def _with_tails(self, bounds: Array, sides: Interval) -> Array:
        if not (count := int(np.isinf(sides).sum())):
            return bounds
        self._work.spend(tails.PASSES * self.tape.cost().of(count))
        return np.fmin(bounds, tails.tail_bounds(self.tape, self._slot, sides))

    def batch_sizes(self) -> tuple[int, int]:
        """How many boxes cost as much as a pass's overhead, and the most that a pass should take.

        Both are 0 if a single box is too large.
        """
        dim = self.tape.dim
        if dim > _MOST_DIMENSIONS:
            return 0, 0
        basis = basis_for(dim)
        cost = self.tape.cost(basis)
        floats = (self.tape.size + 4 * self.tape.widest) * (basis.size + dim + 2)
        most = min(int(_MOST_FLOATS / floats), max(int(8 * cost.fixed / cost.per_box), 16))
        return min(max(int(cost.fixed / cost.per_box), 8), most), most

    def __call__(self, boxes: Boxes, tol: float) -> Bounded:
        tape, basis = self.tape, basis_for(self.tape.dim)
        self._work.spend(tape.cost(basis).of(boxes.size) + 3 * boxes.size * basis.product_cost)
        center = iv.midpoint(boxes.sides)
        radius = iv.reach(boxes.sides, center)
        is_rough = bool(radius.min(initial=np.inf) > self._coarse_radius)
        known = tape.enclosures(self._limits(boxes), basis, center, radius, is_rough=is_rough)
        return self.bound(known, self._slot, boxes, tol)

    def bound(self, known: Enclosures, slot: int, boxes: Boxes, tol: float) -> Bounded:
        """Of the node at `slot`, from the tape's enclosures on these boxes."""
        tape, basis = self.tape, basis_for(self.tape.dim)
        center = iv.midpoint(boxes.sides)
        radius = iv.reach(boxes.sides, center)
        natural = self._with_tails(known.ranges[1, slot], boxes.sides)
        model = known.model_of(np.array([slot]))
        tops = maximum(basis, model)
        bounds = np.where(known.is_empty, -np.inf, np.fmin(np.minimum(boxes.bounds, tops), natural))
        scores = nonlinearity(basis, model)[0]
        peaks = np.where(model.terms[0, 1 : 1 + basis.dim] > 0, 1.0, -1.0)
        if len(self._row_slots) and (which := np.flatnonzero(bounds > tol)).size:
            relaxed, errors, peaks[:, which] = self._lagrangian(known, slot, which)
            relaxed_tops = maximum(basis, relaxed)
            bounds[which] = np.minimum(bounds[which], relaxed_tops)
            scores[:, which] += errors
            better = choose((relaxed_tops < tops[which])[None], relaxed, _columns(model, which))
            model.terms[..., which], model.slack[..., which] = better
        peaks = np.clip(center + radius * peaks, *boxes.sides)

        sides, cut_bound = boxes.sides, -np.inf
        if basis.dim > 1 and (which := np.flatnonzero(bounds > tol)).size:
            tops = concave_maximum(basis, _columns(model, which), tol, self._work)
            bounds[which] = np.minimum(bounds[which], tops)
            level = min(tol, tol / 2)
            cut = iv.intersect(sides, _above(level, basis, model, center, radius))
            sides = np.where(bounds > tol, cut, sides)
            cut_bound = level if (sides != boxes.sides).any() else -np.inf
            bounds[(sides[0] > sides[1]).any(axis=0)] = -np.inf
            scores *= np.fmin((sides[1] - sides[0]) / (2 * radius), 1.0) ** 2

        is_open = np.vstack([np.zeros(boxes.size, dtype=bool), tape.open_signs(known.ranges)])
        result = Boxes(sides, boxes.cases, bounds, scores)
        return Bounded(result, cut_bound, is_open.argmax(axis=0) - 1, np.isnan(natural), peaks)

    def _limits(self, boxes: Boxes) -> Interval:
        tape, cases = self.tape, boxes.cases
        limits = self._region.limits(tape, boxes.sides)
        if not np.isnan(cases).all():
            halves = np.where([cases >= 0, cases <= 0], 0.0, np.nan)
            for slots, (low, high) in ((tape.compared, halves), (tape.signs, (cases, cases))):
                limits[0, slots] = np.fmax(limits[0, slots], low)
                limits[1, slots] = np.fmin(limits[1, slots], high)
        return limits

    def _lagrangian(
        self, known: Enclosures, slot: int, which: NDArray[np.intp]
    ) -> tuple[Model, Array, Array]:
        """A model of g − γ·rows with γ ≥ 0 chosen box by box, the rows' share of its error, and
        the maximizers e of the linear programs that chose γ."""
        basis, dim = basis_for(self.tape.dim), self.tape.dim
        slots, signs = np.append(slot, self._row_slots), np.append(1.0, self._row_signs)
        self._work.spend(2e5 + len(which) * len(slots) * basis.product_cost)
        terms, slack = _columns(known.model_of(slots), which)
        terms *= signs[:, None, None]
        # A row about which nothing is known becomes 0 ≤ 0.
        is_unknown = ~np.isfinite(slack[1:].sum(axis=1, keepdims=True))
        terms[1:], slack[1:] = (np.where(is_unknown, 0.0, part[1:]) for part in (terms, slack))
        errors = nonlinearity(basis, Model(terms[1:], slack[1:]))
        guess = solve_linear(
            terms[0, 1 : 1 + dim].T,
            terms[1:, 1 : 1 + dim].transpose(2, 0, 1),
            (terms[1:, 0] - errors.sum(axis=1)).T,
            self._work,
        )
        multipliers = guess.multipliers.T
        weights = np.vstack([np.ones(len(which)), -multipliers])
        relaxed = basis.combine(iv.point(weights[None]), Model(terms[None], slack[None]))

        # A row that cuts the box needs resolving even where its multiplier is 0.
        variation = np.abs(terms[:, 1:]).sum(axis=1) + slack.sum(axis=1)
        rates = 0.1 * variation[0] / (variation[1:] + 1e-200) * (terms[1:, 0] + variation[1:] > 0)
        return relaxed, ((multipliers + rates)[:, None] * errors).sum(axis=0), guess.vertices.T


def _above(level: float, basis: Basis, model: Model, center: Array, radius: Array) -> Interval:
    """Sides outside which one of the model's slopes alone brings it down to `level`."""
    slopes = model.terms[0, 1 : 1 + basis.dim]
    excess = np.maximum(linear_maximum(basis, model) - level, 0.0)
    depth = excess / np.abs(slopes) * (1 + 1e-9) + 1e-9
    edge = center + np.sign(slopes) * (1 - depth) * radius
    margin = 4 * iv.EPSILON * (np.abs(center) + radius) + 1e-300
    is_worthwhile = (depth < 1.8) & (margin < np.inf)
    return np.array(
        [
            np.where(is_worthwhile & (slopes > 0), edge - margin, -np.inf),
            np.where(is_worthwhile & (slopes < 0), edge + margin, np.inf),
        ]
    )


def _columns(model: Model, which: NDArray[np.intp]) -> Model:
    return Model(model.terms[..., which], model.slack[..., which])
