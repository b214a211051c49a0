"""Taylor models of the recourse and the states over boxes of the index, with proof of existence.

On each box the recourse is a polynomial fitted to the best choices, and the states lie in a tube of
radius r around a polynomial P. Let C be about J⁻¹ at the box's centre, ρ ≥ |C·F(P)| on the box, and
M ≥ |I − C·J| in the tube. If ρ + M·r < r, then z ↦ z − C·F(z) contracts the tube into itself, so
each index value has exactly one solution in it. This is Krawczyk's test (1969), centred on P.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from sip_model.states.jacobians import inverted
from sip_model.states.sensitivity import States
from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof import scalars
from sip_model.worst_case.proof.graph import Value
from sip_model.worst_case.proof.intervals import EPSILON, Interval, Mask
from sip_model.worst_case.proof.reading import operate, read
from sip_model.worst_case.proof.region import Region
from sip_model.worst_case.proof.slopes import read_slopes
from sip_model.worst_case.proof.tape import Enclosures, Tape
from sip_model.worst_case.proof.taylor import FLOOR, INFLATION, Model, basis_for
from transcriptions.expressions.batch import Array, dense

# The share of the tube's radius that is left for J to vary across it.
_ROOM = 0.5
# In more dimensions, fitting a curved recourse takes more solves than it saves.
_MOST_CURVED = 3


class Chooser(NamedTuple):
    """`recourse` gives v at each point, for `cost` units of work a point."""

    recourse: Callable[[Array], Array]
    cost: float


class Tubes:
    """`rows` and `others` are the nodes of `graph` that a tape must hold for `enclose`."""

    def __init__(
        self,
        states: States,
        rows: ca.SX,
        region: Region,
        x: Array,
        p: Array,
        chooser: Chooser | None,
    ) -> None:
        self._states, self._region, self._data, self._chooser = states, region, (x, p), chooser
        self.graph = graph = region.graph.branch()
        self._basis, self._work, controls = basis_for(graph.dim), graph.work, states.system.controls
        given = [graph.given() for _ in range(controls.size + states.size)]
        v = list(map(self._clipped, given, controls.lower, controls.upper))
        fixed, z = [*region.inputs[:2], [*region.inputs[2], *v]], given[controls.size :]
        symbols = [states.x, states.p, states.t, states.system.states]
        values = read(graph, ca.Function("rows", symbols, [dense(rows)]), [*fixed, z])
        equations = ca.Function("equations", symbols, [dense(states.residuals)])
        residuals = read_slopes(graph, equations, fixed, z)
        self.rows = [graph.node_of(value) for value in values]
        self._residuals = [graph.node_of(residual.value) for residual in residuals]
        self._entries = [(i, j) for i, residual in enumerate(residuals) for j in residual.slopes]
        self._slopes = [graph.node_of(residuals[i].slopes[j]) for i, j in self._entries]
        leaves = [graph.node_of(value) for value in given]
        self.others = [*leaves, *self._residuals, *self._slopes]
        self._light = Tape(graph, [*leaves, *self._residuals, *(row.node for row in region.rows)])

    def enclose(self, tape: Tape, sides: Interval) -> tuple[Enclosures, Mask]:
        """The tape's enclosures, and on which boxes the states are proven to exist."""
        states, size = self._states, self._states.size
        terms = self._recourse(sides)
        if not size:
            return self._run(tape, sides, terms), np.asarray(np.isfinite(terms).all(axis=(0, 1)))
        self._work.spend(2e6 + sides.shape[2] * (states.cost + 2 * size**3 + 100 * size**2))
        controls = states.system.controls
        t = np.hstack([iv.midpoint(sides).T, terms[:, 0].T.clip(controls.lower, controls.upper)])
        center = states.values(*self._data, t)
        terms, inverse = self._predicted(sides, t, center, terms)

        known = self._run(tape, sides, terms)
        defect, shares = self._defect(known, tape, inverse)
        gain = inverted(np.eye(size) - self._contraction(known, tape, inverse))
        least = _times(gain, defect + 4 * EPSILON * abs(center))
        radius = least + _ROOM * _times(gain, least)
        is_valid = states.exist(*self._data, t) & ((radius > 0) & (radius < np.inf)).all(axis=1)
        # The root in the tube must be the one that the search sees.
        is_valid &= (abs(terms[-size:, 0].T - center) <= radius + 1e-9 * abs(center)).all(axis=1)
        slack = np.where(is_valid, radius.T[:, None] * shares * INFLATION, np.inf)
        known = self._run(tape, sides, terms, slack)
        reach = defect + _times(self._contraction(known, tape, inverse), radius)
        return known, is_valid & (reach * INFLATION < radius).all(axis=1)

    def _clipped(self, value: Value, lower: float, upper: float) -> Value:
        for name, bound in (("fmax", lower), ("fmin", upper)):
            if np.isfinite(bound):
                value = operate(self.graph, name, value, scalars.of(float(bound)))
        return value

    def _run(
        self, tape: Tape, sides: Interval, terms: Array, slack: Array | None = None
    ) -> Enclosures:
        """`slack` is that of the states, which come last among the `terms`."""
        self._work.spend(tape.cost(self._basis).of(sides.shape[2]))
        given = Model(
            np.nan_to_num(terms, posinf=0.0, neginf=0.0), np.zeros((len(terms), *sides.shape[1:]))
        )
        if slack is not None:
            given.slack[-len(slack) :] = slack
        center = iv.midpoint(sides)
        limits = self._region.limits(tape, sides)
        return tape.enclosures(limits, self._basis, center, iv.reach(sides, center), given)

    def _recourse(self, sides: Interval) -> Array:
        """The polynomial through the choices at the centre, the faces and perhaps some edges."""
        basis, (_, dim, count) = self._basis, sides.shape
        terms = np.zeros((self._states.system.controls.size, basis.size, count))
        if self._chooser is None:
            return terms
        pairs = list(itertools.combinations(range(dim), 2)) if dim <= _MOST_CURVED else []
        axes = np.eye(dim)
        offsets = np.vstack([np.zeros(dim), axes, -axes, *(axes[i] + axes[j] for i, j in pairs)])
        self._work.spend(1e7 + count * len(offsets) * self._chooser.cost)
        center = iv.midpoint(sides).T
        points = center + offsets[:, None] * (sides[1] - sides[0]).T / 2
        points = points.clip(sides[0].T, sides[1].T).reshape(-1, dim)
        choices = self._chooser.recourse(points).reshape(len(offsets), count, -1).transpose(2, 0, 1)
        ahead, behind, across = np.split(choices[:, 1:] - choices[:, :1], [dim, 2 * dim], axis=1)
        terms[:, 0], terms[:, 1 : 1 + dim] = choices[:, 0], (ahead - behind) / 2
        if dim <= _MOST_CURVED:
            terms[:, np.diagonal(basis.quadratic)] = (ahead + behind) / 2
        for k, (i, j) in enumerate(pairs):
            terms[:, basis.quadratic[i, j]] = across[:, k] - ahead[:, i] - ahead[:, j]
        return terms

    def _predicted(
        self, sides: Interval, t: Array, center: Array, recourse: Array
    ) -> tuple[Array, Array]:
        """The terms of the recourse and of P, and C. Each Newton step gains P one order."""
        states, size = self._states, self._states.size
        equations = states.branch.equations
        jacobians = np.zeros((len(t), size, size))
        entries = equations.linearize(states.arguments(*self._data, t), center)[1]
        jacobians[:, equations.pattern.rows, equations.pattern.columns] = entries
        inverse = inverted(jacobians)
        terms = np.concatenate([recourse, np.zeros((size, *recourse.shape[1:]))])
        terms[-size:, 0] = center.T
        for _ in range(self._basis.order):
            residuals = _models(self._run(self._light, sides, terms), self._light, self._residuals)
            terms[-size:] -= _applied(inverse, residuals.terms)
        return terms, inverse

    def _defect(self, known: Enclosures, tape: Tape, inverse: Array) -> tuple[Array, Array]:
        """ρ with one row a box, and the share that each coordinate has in it."""
        terms, slack = _models(known, tape, self._residuals)
        rounding = (len(terms) + 2) * EPSILON * abs(terms).sum(axis=1, keepdims=True) + FLOOR
        errors = _applied(abs(inverse), slack + rounding / slack.shape[1])
        total = errors.sum(axis=1, keepdims=True)
        defect = (abs(_applied(inverse, terms)).sum(axis=1) + total[:, 0]) * INFLATION + FLOOR
        is_defined = ~np.isnan(known.ranges[0, [tape.slot_of[k] for k in self._residuals]]).any(
            axis=0
        )
        return np.where(is_defined, defect, np.nan).T, errors / total

    def _contraction(self, known: Enclosures, tape: Tape, inverse: Array) -> Array:
        """M for each box; NaN where the equations or their slopes may be undefined."""
        size = inverse.shape[1]
        jacobians = np.zeros((2, *inverse.shape))
        rows, columns = np.array(self._entries).T
        ranges = known.ranges[:, [tape.slot_of[k] for k in (*self._slopes, *self._residuals)]]
        jacobians[:, :, rows, columns] = ranges[:, :-size].swapaxes(1, 2)
        identity = iv.point(np.broadcast_to(np.eye(size), inverse.shape))
        bound = iv.magnitude(iv.subtract(identity, iv.matmul(iv.point(inverse), jacobians)))
        return np.where(np.isnan(ranges[0]).any(axis=0).reshape(-1, 1, 1), np.nan, bound)


def _models(known: Enclosures, tape: Tape, nodes: list[int]) -> Model:
    return known.model_of(np.array([tape.slot_of[node] for node in nodes]))


def _applied(matrices: Array, parts: Array) -> Array:
    """Each box's matrix times `parts`, whose axes are (row, anything, box)."""
    return (matrices @ parts.transpose(2, 0, 1)).transpose(1, 2, 0)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]
