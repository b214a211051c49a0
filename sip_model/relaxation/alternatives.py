"""What a node requires of x when x decides whether the node is in the set.

For any function u(x), a feasible x has g(x, u(x)) ≤ 0, or else u(x) is not inside the set (Mitsos
and Tsoukalas, 2015). A constant u must lie well inside to cut anything off. A u that moves with the
flat faces it lies on needs no such depth, and often makes the relaxation exact.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from sip_model.relaxation.spans import extended
from sip_model.solvers.masters.highs import solve_linear
from sip_model.solvers.masters.master import Master
from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import is_affine
from transcriptions.methods.disjunctive import Escapes
from transcriptions.nlp.builder import NLP
from transcriptions.problem import Domain, ForAll, Problem

# A row of a set that never exceeds this is met but for rounding.
_ROUNDING = 1e-11
# A peak this close to a face, relative to its size, lies on it.
_ON_FACE = 1e-6
# The deepest violated node may hardly be violated, so a second lies only this share as deep.
_DEPTH = 0.2
# With a larger constant, a binary that is whole only within a tolerance would switch a row off.
_LARGEST_SWITCH = 1e6


@dataclass(frozen=True, eq=False)
class Alternatives:
    """At least one of the `ways`, which are expressions of x, is ≤ 0. None exceeds its `high`."""

    position: int | None
    ways: tuple[ca.SX, ...]
    highs: tuple[float, ...]

    def impose(self, nlp: NLP, margin: float) -> None:
        """A binary for each way, unless there is only one."""
        families, position = nlp.problem.families, self.position
        label = "other_integers" if position is None else families[position].origin.label
        if len(self.ways) == 1:
            nlp.constrain(label, self.ways[0] + margin)
            return
        chosen = nlp.binaries("way", len(self.ways))
        rows = [
            way + margin - (high + margin) * (1 - chosen[k])
            if high <= _LARGEST_SWITCH
            else chosen[k] * (way + margin)
            for k, (way, high) in enumerate(zip(self.ways, self.highs, strict=True))
        ]
        nlp.constrain(label, ca.vertcat(*rows, 1 - ca.sum1(chosen)))


class Reach:
    """How far expressions of x can go within the bounds and the finite linear constraints."""

    def __init__(self, problem: Problem, more_rows: Sequence[ca.SX] = ()) -> None:
        self._problem, self.x = problem, problem.x
        rows = ca.vertsplit(self.numeric(ca.vertcat(problem.finite.rows, *more_rows)))
        is_equality = np.pad(problem.finite.is_equality, (0, len(rows)))
        linear = [k for k, row in enumerate(rows) if is_affine(row, problem.x)]
        self._rows = [rows[k] for k in linear]
        self._highs: dict[bytes, float] = {}
        self._floors = np.where(is_equality[linear], 0.0, -np.inf)

    def numeric(self, expression: ca.SX) -> ca.SX:
        """With the parameters' values in their place."""
        return ca.substitute(expression, self._problem.p, ca.SX(self._problem.parameter_values))

    def highest(self, expression: ca.SX) -> float:
        problem = self._problem
        if not is_affine(expression, problem.x):
            return extended(expression, problem.x, problem.lower, problem.upper)[1].high
        parts = [expression, ca.densify(ca.gradient(expression, problem.x))]
        offset, slope = ca.Function("affine", [problem.x], parts)(np.zeros(len(problem.start)))
        if (key := slope.full().tobytes()) not in self._highs:
            self._highs[key] = self._maximum(ca.dot(slope, problem.x))
        return float(offset) + self._highs[key]

    def _maximum(self, linear: ca.SX) -> float:
        problem = self._problem
        function = ca.Function("reach", [problem.x], [ca.vertcat(-linear, *self._rows)])
        limits = problem.lower, problem.upper, self._floors, np.zeros(len(self._rows))
        master = Master(function, problem.start, *limits, np.zeros(len(problem.start), bool))
        bound = solve_linear(master, 0.0, math.inf).bound
        return -bound if bound < math.inf else math.inf

    def can_empty(self, family: ForAll) -> bool:
        """Whether some x breaks a condition of the set, such as that a radius isn't negative."""
        conditions = ca.vertsplit(self.numeric(family.domain.conditions))
        return any(self.highest(condition) > _ROUNDING for condition in conditions)

    def alternatives(
        self, position: int | None, goal: ca.SX | None, rows: list[ca.SX]
    ) -> Alternatives:
        """`goal` ≤ 0, or one of the `rows` ≥ 0. One that is never above 0 is no way out."""
        problem = self._problem
        ways = [-row for row in map(self.numeric, rows) if self.highest(row) > _ROUNDING]
        goal = None if goal is None else self.numeric(goal)
        is_hopeless = goal is None or bool(ways and goal.is_constant() and float(goal) > 0)
        ways[:0] = [] if is_hopeless else [goal]
        if len(ways) == 1:
            return Alternatives(position, tuple(ways), (math.inf,))
        # A way that isn't chosen must not rule x out by being undefined.
        ways = [extended(way, problem.x, problem.lower, problem.upper)[0] for way in ways]
        return Alternatives(position, tuple(ways), tuple(map(self.highest, ways)))


def at_peak(
    reach: Reach, problem: Problem, position: int, x: Array, peak: Array, height: float
) -> list[Alternatives]:
    """What a family with a closed form requires near its peak at x."""
    family, p = problem.families[position], problem.parameter_values
    found = []
    if (following := _following(family, x, p, peak)) is not None:
        found.append(_at_node(reach, position, family, *following))
    is_exact = found and (len(found[0].ways) == 1 or not family.domain.moves)
    if height > 0 and not is_exact and not ca.depends_on(family.domain.equalities, problem.x):
        deep = Escapes.of(problem, family).node_near(x, p, peak, height)
        nodes, high = [deep], peak + _DEPTH * (deep - peak)
        if (deep != peak).any() and _is_inside(family.domain, x, p, high):
            nodes.append(high)
        found += [_at_node(reach, position, family, ca.SX(node), []) for node in nodes]
    return found


def other_integers(reach: Reach, entries: list[int], x: Array) -> Alternatives:
    """That at least one of these integers differs from its value in x."""
    steps = [sign * (reach.x[k] - x[k]) for k in entries for sign in (1, -1)]
    # A whole step that is at least a half is at least one.
    found = reach.alternatives(None, None, [step - 0.5 for step in steps])
    return found if found.ways else replace(found, ways=(ca.SX(1),), highs=(1.0,))


def _is_inside(domain: Domain, x: Array, p: Array, node: Array) -> bool:
    rows, count = domain.row_values(x, p, node[None])[0][0], domain.inequality_count
    return bool((rows[:count] <= 0).all() and (np.abs(rows[count:]) <= _ROUNDING).all())


def _set_rows(family: ForAll) -> list[ca.SX]:
    """The equalities, then the inequalities and the bounds as rows ≤ 0."""
    domain = family.domain
    bounds = ca.vertsplit(ca.vertcat(domain.u - domain.upper, domain.lower - domain.u))
    is_finite = np.isfinite(np.concatenate([domain.upper, domain.lower]))
    rows = ca.vertsplit(ca.vertcat(domain.equalities, domain.inequalities))
    return rows + [row for row, finite in zip(bounds, is_finite, strict=True) if finite]


def _following(family: ForAll, x: Array, p: Array, peak: Array) -> tuple[ca.SX, list[int]] | None:
    """A u(x) through the peak that keeps some of `_set_rows` at zero, and which those are."""
    domain = family.domain
    if not domain.moves:
        return ca.SX(peak), []
    rows, equalities = _set_rows(family), domain.equalities.numel()
    stacked = ca.vcat(rows)
    jacobian = ca.jacobian(stacked, domain.u)
    at = ca.Function("at", [domain.x, domain.p, domain.u], [stacked, jacobian])
    values, normals = (part.full() for part in at(x, p, peak))
    values, near = values.ravel(), _ON_FACE * (np.abs(normals) @ np.maximum(np.abs(peak), 1.0))
    if domain.is_polyhedral and family.index_slope is not None:
        step = _towards_vertex(values, normals, near)
        peak, values = peak + step, values + normals @ step
    moves = [ca.depends_on(row, domain.x) for row in rows]
    active, kept = np.flatnonzero(values >= -near).tolist(), list[int]()
    for k in sorted(active, key=lambda k: (k >= equalities, not moves[k])):
        is_flat = is_affine(rows[k], domain.u) and not ca.depends_on(jacobian[k, :], domain.x)
        if is_flat and np.linalg.matrix_rank(normals[[*kept, k]]) > len(kept):
            kept.append(k)
        elif k < equalities or (moves[k] and not is_flat):
            return None
    if not kept:
        return ca.SX(peak), []
    residuals = ca.substitute(stacked[kept], domain.u, ca.SX(peak))
    inverse = np.linalg.pinv(normals[kept])
    inverse[np.abs(inverse) < 1e-15 * np.abs(inverse).max()] = 0.0
    return peak - ca.mtimes(ca.sparsify(ca.DM(inverse)), residuals), kept


def _towards_vertex(values: Array, normals: Array, near: Array) -> Array:
    """A step along a polytope's face to a corner. An affine g that peaks on it is level there."""
    step = np.zeros(normals.shape[1])
    for _ in step:
        slacks = -(values + normals @ step)
        along = null_space(np.vstack([normals[slacks <= near], 0 * step]))
        if not along.size:
            break
        rates = np.where(slacks > near, normals @ along[:, 0], 0.0)
        if not (is_ahead := np.abs(rates) > _ROUNDING).any():
            break
        step = step + min(slacks[is_ahead] / rates[is_ahead], key=abs) * along[:, 0]
    return step


def _at_node(
    reach: Reach, position: int, family: ForAll, node: ca.SX, kept: list[int]
) -> Alternatives:
    domain = family.domain
    rows = [row for k, row in enumerate(_set_rows(family)) if k not in kept]
    goal, *rows = ca.substitute([family.closed_form, *rows], [domain.u], [node])
    # The search has seen to it that the node meets the rows that hold no x.
    rows = [row for row in rows if ca.depends_on(row, domain.x)]
    return reach.alternatives(position, goal, rows + ca.vertsplit(domain.conditions))
