"""Enclose a graph's nodes over a batch of boxes, with one step for all like nodes of one depth."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.graph import UNIT, Graph
from sip_model.worst_case.proof.intervals import Interval, Mask
from sip_model.worst_case.proof.ranges import enclose
from sip_model.worst_case.proof.scalars import ZERO
from sip_model.worst_case.proof.series import SERIES, power
from sip_model.worst_case.proof.surfaces import Surface
from sip_model.worst_case.proof.taylor import Basis, Model, choose
from transcriptions.expressions.batch import Array

Slots = NDArray[np.intp]

# Only sums up to this length are rounded exactly, which the edge of a root's domain may need.
_SHORT_SUM = 8
_RANGE_COSTS = {"sum": 60, "erf": 500, "erfinv": 3e4, "fmod": 600, "remainder": 600, "pow": 300}
# Defined everywhere, so that a model alone encloses them.
_ENTIRE = frozenset({"sum", "mul", "sq", "sin", "cos", "exp"})
# These need no exact range of their argument, as a root at its edge or a comparison does.
_FORGIVING = _ENTIRE | {"inv", "div"}
# A model whose slack is below this share of its range leaves little for the natural range to add.
_TIGHT = 0.05


class Step(NamedTuple):
    """`sources` has one row a node: its arguments, and then its twin if it has one."""

    operation: str
    slots: slice
    sources: Slots
    has_twin: bool
    weights: Interval
    is_of_lines: bool
    surface: Surface | None


class Cost(NamedTuple):
    fixed: float
    per_box: float

    def of(self, boxes: int) -> float:
        return self.fixed + boxes * self.per_box


class Enclosures(NamedTuple):
    """One entry a slot. They hold at the points of each box where all nodes are within limits."""

    ranges: Interval
    models: Model

    @property
    def is_empty(self) -> Mask:
        return np.asarray((self.ranges[0] > self.ranges[1]).any(axis=0))

    def model_of(self, slots: Slots) -> Model:
        return Model(self.models.terms[slots], self.models.slack[slots])


class Tape:
    def __init__(self, graph: Graph, outputs: Sequence[int]) -> None:
        self.dim = graph.dim
        self.slot_of = {node: node for node in range(1 + self.dim)}
        depths = dict.fromkeys(self.slot_of, 0)
        groups: dict[tuple[int, str, bool, int], list[int]] = defaultdict(list)
        for position in graph.below(outputs):
            if position > self.dim:
                node = graph.nodes[position]
                depths[position] = depth = 1 + max(map(depths.__getitem__, node.sources), default=0)
                # Sums are padded to one length, so long ones are kept apart from short ones.
                # Each table has a step of its own.
                length = max(len(node.arguments) - 1, 3).bit_length()
                length = position if node.surface else length
                groups[depth, node.operation, node.twin is not None, length].append(position)
        self.steps = [self._step(graph, groups[key]) for key in sorted(groups)]
        self.size = len(self.slot_of)
        self.widest = max((step.sources.size for step in self.steps), default=1)
        # Each sign that a comparison takes, and the node that it is the sign of.
        signs = [step for step in self.steps if step.operation == "sign"]
        self.signs = np.array([k for s in signs for k in range(self.size)[s.slots]], dtype=np.intp)
        self.compared = np.array([k for s in signs for k in s.sources[:, 0]], dtype=np.intp)

    def open_signs(self, ranges: Interval) -> Mask:
        """Which of `signs` are undecided in a way that matters. On t ≥ 0, t < 0 is false whether
        the sign of t is 0 or 1."""
        if not len(self.signs):
            return np.zeros((0, ranges.shape[2]), dtype=bool)
        signs, users = self._uses_of_signs
        matters = np.zeros((len(self.signs), ranges.shape[2]), dtype=bool)
        np.logical_or.at(matters, signs, ~(ranges[0, users] == ranges[1, users]))
        matters[np.setdiff1d(np.arange(len(self.signs)), signs)] = True
        return np.asarray((ranges[0, self.signs] < ranges[1, self.signs]) & matters)

    @cached_property
    def _uses_of_signs(self) -> tuple[Slots, Slots]:
        """Pairs of a position in `signs` and a slot that reads that sign."""
        positions = np.full(self.size, -1)
        positions[self.signs] = np.arange(len(self.signs))
        pairs = [np.zeros((2, 0), dtype=np.intp)]
        for step in self.steps:
            rows, columns = np.nonzero(positions[step.sources] >= 0)
            pairs.append(
                np.array([positions[step.sources[rows, columns]], step.slots.start + rows])
            )
        signs, users = np.hstack(pairs)
        return signs, users

    @cached_property
    def _may_skip_range(self) -> list[bool]:
        """For each step, whether its model may stand in for its natural range."""
        is_needed, answers = np.zeros(self.size, dtype=bool), []
        for step in reversed(self.steps):
            is_plain = not step.has_twin and not is_needed[step.slots].any()
            answers.append(is_plain and step.operation in _ENTIRE)
            if not (is_plain and step.operation in _FORGIVING):
                is_needed[step.sources] = True
        return answers[::-1]

    def _step(self, graph: Graph, positions: list[int]) -> Step:
        nodes, start = [graph.nodes[k] for k in positions], len(self.slot_of)
        self.slot_of.update(zip(positions, range(start, start + len(nodes)), strict=True))
        length = max(len(node.sources) for node in nodes)
        sources = [
            [self.slot_of[k] for k in node.sources] + [UNIT] * (length - len(node.sources))
            for node in nodes
        ]
        weights = [node.weights + (ZERO,) * (length - len(node.weights)) for node in nodes]
        return Step(
            nodes[0].operation,
            slice(start, start + len(nodes)),
            np.array(sources, dtype=np.intp),
            nodes[0].twin is not None,
            np.array(weights).reshape(len(nodes), length, 2).transpose(2, 0, 1)[..., None].copy(),
            self.dim == 1 and all(graph.is_affine(k) for node in nodes for k in node.arguments[:1]),
            nodes[0].surface,
        )

    def cost(self, basis: Basis | None = None) -> Cost:
        fixed, per_box = 5e4, 10.0 * self.size
        for step in self.steps:
            count = step.sources.size if step.operation == "sum" else len(step.sources)
            fixed += 3e6 if step.operation == "erfinv" else 9e4
            is_long_sum = step.sources.shape[1] > _SHORT_SUM
            per_box += count * (20 if is_long_sum else _RANGE_COSTS.get(step.operation, 100))
            if step.surface is not None:
                fixed, per_box = fixed + 1e6, per_box + step.surface.cost
            if basis is not None:
                is_series = step.operation in SERIES or step.operation == "constpow"
                products = 0.5 if step.operation == "sum" else 1.0
                if is_series:
                    products = 1.5 if step.is_of_lines else basis.order
                if step.surface is not None:
                    products = step.surface.monomials
                fixed += 6e4 * (1 + products)
                per_box += count * basis.product_cost * (0.3 + products)
        return Cost(fixed, per_box + (0 if basis is None else 4 * self.dim * basis.size))

    def unlimited(self, boxes: Interval) -> Interval:
        """Limits on each slot that only confine the coordinates, for the caller to tighten."""
        limits = np.empty((2, self.size, boxes.shape[2]))
        limits[0], limits[1] = -np.inf, np.inf
        limits[:, UNIT], limits[:, 1 : 1 + self.dim] = 1.0, boxes
        return limits

    def ranges(self, limits: Interval) -> Interval:
        """Natural interval bounds, written over `limits`."""
        for step in self.steps:
            limits[:, step.slots] = iv.intersect(step_range(step, limits), limits[:, step.slots])
        return limits

    def enclosures(
        self,
        limits: Interval,
        basis: Basis,
        center: Array,
        radius: Array,
        given: Model | None = None,
        is_rough: bool = False,
    ) -> Enclosures:
        """Ranges, written over `limits`, and models in e = (u − center)/radius.

        `given` holds the models of the graph's given nodes, in the order in which they were made.
        If `is_rough`, ranges may be a little wider, and take less work.
        """
        count = limits.shape[2]
        terms = np.empty((self.size, basis.size, count))
        slack = np.empty((self.size, self.dim, count))
        terms[UNIT], slack[UNIT], terms[UNIT, 0] = 0.0, 0.0, 1.0
        terms[1 : 1 + self.dim], slack[1 : 1 + self.dim] = basis.coordinates(center, radius)
        known = Enclosures(limits, Model(terms, slack))
        for position, step in enumerate(self.steps):
            if given is not None and step.operation == "given":
                terms[step.slots], slack[step.slots] = given
                limits[:, step.slots] = basis.range(given)
                continue
            model = _model(step, basis, known)
            may_skip = is_rough and self._may_skip_range[position]
            if model is None or not may_skip or (values := _tight_range(basis, model)) is None:
                values, model = _with_natural_range(step, basis, known, model)
            limits[:, step.slots] = iv.intersect(values, limits[:, step.slots])
            terms[step.slots], slack[step.slots] = model
        return known


def _tight_range(basis: Basis, model: Model) -> Interval | None:
    """None unless it is finite on every box, which also shows that the arguments are defined."""
    values = basis.range(model)
    widths = values[1] - values[0]
    is_tight = widths.max() < np.inf and (model.slack.sum(axis=1) <= _TIGHT * widths).all()
    return values if is_tight else None


def _with_natural_range(
    step: Step, basis: Basis, known: Enclosures, model: Model | None
) -> tuple[Interval, Model]:
    """The range and the model, each mended by the other."""
    values = step_range(step, known.ranges)
    if model is None:
        limited = iv.intersect(values, known.ranges[:, step.slots])
        return limited, basis.constant(limited, _blame(step, basis, known))
    distance = model.slack.sum(axis=1)
    is_useful = (distance <= 0.5 * (values[1] - values[0])) & (distance < np.inf)
    is_useful &= np.isfinite(model.terms.sum(axis=1))
    if not is_useful.all():
        model = choose(is_useful, model, basis.constant(values, _blame(step, basis, known)))
    return iv.intersect(values, basis.range(model)), model


def step_range(step: Step, ranges: Interval) -> Interval:
    if step.operation == "unknown":
        return np.full_like(ranges[:, step.slots], np.nan)
    if step.surface is not None:
        return step.surface.range(ranges[:, step.sources[0]])[:, None]
    if step.operation == "sum":
        parts = ranges[:, step.sources]
        if step.sources.shape[1] > _SHORT_SUM and parts.shape[3] > 1:
            sums = iv.rough_sums(step.weights, parts)
            if np.isfinite(sums).all():
                return sums
        if (step.weights[0] == step.weights[1]).all():
            return iv.total(iv.scale(step.weights[0], parts), axis=2)
        return iv.total(iv.multiply(step.weights, parts), axis=2)
    arguments = step.sources.T[:-1] if step.has_twin else step.sources.T
    return enclose(step.operation, *(ranges[:, slots] for slots in arguments))


def _blame(step: Step, basis: Basis, known: Enclosures) -> Array | None:
    if basis.dim == 1 or step.operation == "unknown":
        return None
    if step.operation == "sum":
        sizes = np.abs(step.weights[1])[..., None]
        terms, slack = known.model_of(step.sources)
        return basis.blame(Model((sizes * np.abs(terms)).sum(axis=1), (sizes * slack).sum(axis=1)))
    # A power loses its model where the base nears zero, whatever the exponent does.
    count = 1 if step.operation == "pow" else step.sources.shape[1] - step.has_twin
    return basis.blame(*map(known.model_of, step.sources.T[:count]))


def _model(step: Step, basis: Basis, known: Enclosures) -> Model | None:
    """None for an operation that has only a range."""
    operation = step.operation
    if operation == "unknown":
        return None
    if step.surface is not None:
        sources = step.sources[0]
        return step.surface.model(basis, known.ranges[:, sources], known.model_of(sources))
    if operation == "sum":
        return basis.combine(step.weights, known.model_of(step.sources))
    first, last = step.sources[:, 0], step.sources[:, -1]
    if operation in ("fmin", "fmax"):
        second = step.sources[:, 1]
        low, high = known.ranges[:, first], known.ranges[:, second]
        if operation == "fmax":
            low, high = iv.negate(low), iv.negate(high)
        other = choose(high[1] <= low[0], known.model_of(second), known.model_of(last))
        return choose(low[1] <= high[0], known.model_of(first), other)
    if step.has_twin:
        return known.model_of(last)
    a, values = known.model_of(first), known.ranges[:, first]
    if operation in ("mul", "sq"):
        b = known.model_of(last)
        return basis.multiply(a, b, basis.blame(a, b))
    if operation == "div":
        weights = iv.reciprocal(known.ranges[:, last])[:, :, None]
        return basis.combine(weights, known.model_of(step.sources[:, :1]))
    if operation == "fabs":
        return basis.absolute(a, values)
    if operation == "constpow":
        return basis.compose(partial(power, known.ranges[0, last]), a, values)
    if operation == "if_else_zero":
        terms, slack = known.model_of(last)
        return Model(terms, np.where(iv.holds_zero(values)[:, None], np.inf, slack))
    return basis.compose(SERIES[operation], a, values) if operation in SERIES else None
