"""The kinds of for-all constraint on states that only Newton's method can find."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property, reduce

import casadi as ca
import numpy as np

from sip_model.inputs.values import column
from sip_model.states.composed import Composed
from sip_model.states.peaks import frugal_peaks
from sip_model.states.sensitivity import MARGIN_WEIGHT, By
from sip_model.states.setting import Setting, SystemFamily
from transcriptions.expressions.batch import Array
from transcriptions.problem import Allowance, Enclosure, ForAll, Origin, Peaks, Scope
from transcriptions.problem.for_all import Inquiry

NO_STATE = "has no state (the equations have no solution on the branch that init picks)"

# Below this cost, the usual search of an interval is quick enough.
_COSTLY = 20_000
# With more rows than this, climbing each of them would take seconds.
_CROWD = 30
# The step of a second difference, as a share of the set.
_STENCIL = 1e-4


def _threshold_class(origin: Origin) -> tuple[bool, bool]:
    """A strict solve allows objectives and equalities a tolerance, and inequalities none."""
    return origin.bounds_objective, origin.is_equality


class _OnStates(SystemFamily):
    def enclose(self, x: Array, p: Array, tol: float, work: Allowance, hints: Array) -> Enclosure:
        """One proof serves all the families whose rows are judged alike."""
        key = _threshold_class(self.origin)
        stamp = work, x.tobytes(), p.tobytes()
        earlier, tried, found = self.setting.proofs.get(key, (None, tol, Enclosure()))
        if earlier != stamp or (found.bound > tol and tol != tried):
            found = self._enclose_alike(x, p, tol, work)
            self.setting.proofs[key] = stamp, tol, found
        return found

    def _enclose_alike(self, x: Array, p: Array, tol: float, work: Allowance) -> Enclosure:
        from sip_model.states.proofs import enclose_rows

        setting, own = self.setting, _threshold_class(self.origin)
        alike = [k for k, (_, origin) in enumerate(setting.rows) if _threshold_class(origin) == own]
        # With no rows, there is still the existence of the states to prove.
        rows = column([setting.rows[k][0] for k in alike] or [ca.SX(-MARGIN_WEIGHT)])
        families: list[ForAll] = [Existence(setting, self.origin)]
        if alike:
            families.append(_Largest(alike, setting, self.origin))
        return enclose_rows(setting, rows, families, (x, p), tol, work)

    def describe_violation(self, x: Array, p: Array, point: Array) -> str | None:
        return NO_STATE if self.setting.states.are_missing(x, p, point[None])[0] else None


@dataclass(eq=False)
class Implicit(_OnStates):
    """g(x, p, u, z) ≤ 0, where the equations define z, for the row at `position` in the setting.

    Where no state exists, g is taken at the least residual, and `Existence` is what is violated.
    """

    position: int
    setting: Setting
    origin: Origin

    def evaluate(self, x: Array, p: Array, points: Array) -> Array:
        return self.setting.table.values(x, p, points, self.position)

    def find_peaks(self, x: Array, p: Array, inquiry: Inquiry) -> Peaks | None:
        cost = self.setting.states.cost
        # An equality that holds is all rounding noise, whose crests are best climbed together.
        if self.domain.dim == 1 and cost < _COSTLY and not self.origin.is_equality:
            return None
        is_crowded = self.setting.row_count > _CROWD and not self.origin.bounds_objective
        return frugal_peaks(self, x, p, inquiry, cost, is_crowded)

    def impose(self, scope: Scope, nodes: Array) -> ca.SX:
        z = self.setting.copies.shared(scope, nodes)
        return self._composed.expression(scope.x, scope.p, ca.DM(nodes.T), z).T

    def linearize(self, x: Array, p: Array, points: Array) -> tuple[Array, Array]:
        slopes = self.setting.table.slopes(x, p, points, By.DESIGN, self.position)
        return self.evaluate(x, p, points), slopes

    def design_hessians(self, x: Array, p: Array, points: Array) -> Array:
        return self._hessians(x, p, points, By.DESIGN).reshape(len(points), -1)

    def mixed_slopes(self, x: Array, p: Array, points: Array) -> Array:
        dim = self.domain.dim
        return self._hessians(x, p, points, By.BOTH)[:, :dim, dim:].reshape(len(points), -1)

    def index_model(
        self, x: Array, p: Array, points: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        slopes = self.setting.table.slopes(x, p, points, By.INDEX, self.position)
        hessians = self.less_rows(self._hessians(x, p, points, By.INDEX), x, p, points, multipliers)
        return self.evaluate(x, p, points), slopes, hessians

    @cached_property
    def cost(self) -> float:
        """The families share their solves."""
        return self.setting.table.cost / len(self.setting.rows)

    def _hessians(self, x: Array, p: Array, points: Array, by: By) -> Array:
        return self._composed.hessians(x, p, points, by, np.ones((len(points), 1)))

    @cached_property
    def _composed(self) -> Composed:
        return Composed(self.setting.states, self.setting.rows[self.position][0])


@dataclass(eq=False)
class Existence(_OnStates):
    """The states exist: their margin to the nearest fold is ≤ 0.

    So a solver can find its way back from where they don't, and stop where they only just do.
    """

    setting: Setting
    origin: Origin

    def find_peaks(self, x: Array, p: Array, inquiry: Inquiry) -> Peaks | None:
        """Only where the margin is small does its exact peak matter."""
        return frugal_peaks(self, x, p, inquiry, self.setting.states.cost, is_crowded=True)

    def evaluate(self, x: Array, p: Array, points: Array) -> Array:
        return self.setting.states.margins(x, p, points)

    def impose(self, scope: Scope, nodes: Array) -> ca.SX:
        """A convex quadratic model around the start, which the next round renews.

        Equations that have no solution would only stall a solver. Far from a fold, it is constant.
        A relaxation has the equations themselves, since the model is true only nearby.
        """
        if scope.is_relaxation:
            self.setting.copies.shared(scope, nodes)
            return -ca.SX.ones(len(nodes))
        x, p = scope.start, scope.parameter_values
        margins, slopes = self.linearize(x, p, nodes)
        rows = ca.SX(np.nan_to_num(margins, nan=-MARGIN_WEIGHT))
        if not (near := np.flatnonzero(slopes.any(axis=1)).tolist()):
            return rows
        step = scope.x[self.support.tolist()] - x[self.support]
        hessians = np.nan_to_num(self.design_hessians(x, p, nodes[near]))
        curvatures, axes = np.linalg.eigh(hessians.reshape(len(near), len(self.support), -1))
        for k, factor in zip(near, axes * np.sqrt(curvatures.clip(0) / 2)[:, None], strict=True):
            rows[k] += ca.dot(slopes[k], step) + ca.sumsqr(
                ca.mtimes(ca.sparsify(ca.DM(factor.T)), step)
            )
        return rows

    def linearize(self, x: Array, p: Array, points: Array) -> tuple[Array, Array]:
        slopes = self.setting.states.margin_slopes(x, p, points, By.DESIGN)
        return self.evaluate(x, p, points), slopes

    def index_model(
        self, x: Array, p: Array, points: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        """By differences, all from one batch of solves around a point just inside the bounds."""
        lower, upper, dim = self.domain.lower, self.domain.upper, self.domain.dim
        width = upper - lower
        steps = _STENCIL * np.where(width < np.inf, width, np.maximum(abs(points), 1.0))
        centers = np.clip(points, lower + steps, upper - steps)
        axes = np.eye(dim)
        first, second = np.array([*itertools.combinations(range(dim), 2)], np.intp).reshape(-1, 2).T
        offsets = np.vstack([np.zeros(dim), axes, -axes, axes[first] + axes[second]])
        stencil = centers[:, None] + offsets * steps[:, None]
        heights = self.evaluate(x, p, stencil.reshape(-1, dim)).reshape(len(points), -1)
        ahead, behind, across = np.split(heights[:, 1:] - heights[:, :1], [dim, 2 * dim], axis=1)
        hessians = (ahead + behind)[:, :, None] * axes
        hessians[:, first, second] = across - ahead[:, first] - ahead[:, second]
        hessians[:, second, first] = hessians[:, first, second]
        steps = np.where(steps > 0, steps, 1.0)
        hessians /= steps[:, :, None] * steps[:, None, :]
        slopes = (ahead - behind) / (2 * steps) + (hessians @ (points - centers)[:, :, None])[
            :, :, 0
        ]
        return (
            self.evaluate(x, p, points),
            slopes,
            self.less_rows(hessians, x, p, points, multipliers),
        )

    def describe_violation(self, x: Array, p: Array, point: Array) -> str | None:
        return NO_STATE

    @cached_property
    def cost(self) -> float:
        return self.setting.states.cost


@dataclass(eq=False)
class _Largest(SystemFamily):
    """The largest of the rows at `positions`, for a proof of them all to watch."""

    positions: list[int]
    setting: Setting
    origin: Origin

    def evaluate(self, x: Array, p: Array, points: Array) -> Array:
        return self.setting.table.values(x, p, points, self.positions).max(axis=1)

    def impose(self, scope: Scope, nodes: Array) -> ca.SX:
        columns = [
            Implicit(k, self.setting, self.origin).impose(scope, nodes) for k in self.positions
        ]
        return reduce(ca.fmax, columns)
