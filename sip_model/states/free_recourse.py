"""The kind of for-all constraint that says: for every index value there is a recourse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from sip_model.states.implicit import NO_STATE
from sip_model.states.minimax import Choice
from sip_model.states.peaks import frugal_peaks
from sip_model.states.sensitivity import MARGIN_WEIGHT, By
from sip_model.states.setting import Setting, SystemFamily
from sip_model.worst_case.natural_sizes import power_of_two
from transcriptions.expressions.batch import Array
from transcriptions.problem import Allowance, Enclosure, Origin, Peaks, Scope
from transcriptions.problem.for_all import Inquiry

# Evaluations of the rows, and operations for the QPs, that one index value takes.
_EVALUATIONS = 20
_QP_COST = 5e4
# The step of a difference, as a share of the set.
_STEP = 1e-5


@dataclass(eq=False)
class FreeRecourse(SystemFamily):
    """min over v of the largest constraint ≤ 0, which is the flexibility test of Halemane and
    Grossmann (1983).

    If it `bounds_objective`, it is the least objective among the feasible v, less the last entry
    of x. Either value has the derivatives of its Lagrangian at the best v.
    """

    setting: Setting
    origin: Origin

    def evaluate(self, x: Array, p: Array, points: Array) -> Array:
        values = self._choice(x, p, points).values[:, self._pieces].max(axis=1)
        return values - x[-1] if self.origin.bounds_objective else values

    def impose(self, scope: Scope, nodes: Array) -> ca.SX:
        """Each node gets its own recourse and states, and a variable above all its pieces."""
        system, count = self.setting.system, len(nodes)
        name, x, p = system.name, scope.start, scope.parameter_values
        choice = self._choice(x, p, nodes)
        start, sizes = np.hstack([nodes, choice.recourse]), power_of_two(choice.sizes.max(axis=0))
        t = ca.vertcat(ca.DM(nodes.T), self._copies(scope, choice.recourse, sizes))
        pieces, objectives = self._function(
            scope.x, scope.p, t, self.setting.copies.at(scope, start, t)
        )
        slopes = self.setting.policy.composed.slopes(x, p, start, By.RECOURSE)
        units, objective_units = np.split(
            power_of_two((abs(slopes) @ sizes).max(axis=0)), [pieces.size1()]
        )
        if self.origin.bounds_objective:
            _constrain(scope, f"{name}_constraints", pieces, units)
            pieces, units = objectives - scope.x[-1], objective_units
        if pieces.size1() <= 1:
            return pieces.T if pieces.size1() else -ca.SX.ones(count)
        heights, unit = np.nan_to_num(self.evaluate(x, p, nodes)), units.min()
        tops = unit * scope.nlp.variable(f"{name}_largest", count, start=heights / unit)
        _constrain(scope, f"{name}_pieces", pieces - ca.repmat(tops.T, pieces.size1(), 1), units)
        return tops

    def _copies(self, scope: Scope, start: Array, sizes: Array) -> ca.SX:
        """The recourse with one column a node, from variables in units of the `sizes`."""
        system, sizes = self.setting.system, np.tile(sizes, len(start))
        lower, upper = (
            np.tile(b, len(start)) for b in (system.controls.lower, system.controls.upper)
        )
        v = scope.nlp.variable(
            system.name,
            start.size,
            start=start.ravel() / sizes,
            lower=lower / sizes,
            upper=upper / sizes,
        )
        return ca.reshape(v * sizes, *start.T.shape)

    def linearize(self, x: Array, p: Array, points: Array) -> tuple[Array, Array]:
        slopes = self._slopes(x, p, points, By.DESIGN)
        if self.origin.bounds_objective:
            slopes[:, -1] = -1.0
        return self.evaluate(x, p, points), slopes

    def index_model(
        self, x: Array, p: Array, points: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        """Second derivatives are differences towards the middle, all from one batch of solves."""
        domain, (count, dim) = self.domain, points.shape
        width = domain.upper - domain.lower
        steps = _STEP * np.where(width < np.inf, width, np.maximum(abs(points), 1.0))
        steps = np.where(points + steps > domain.upper, -steps, steps)
        stencil = points[:, None] + np.eye(dim + 1, dim, -1) * steps[:, None]
        slopes = self._slopes(x, p, stencil.reshape(-1, dim), By.INDEX).reshape(count, -1, dim)
        hessians = (slopes[:, 1:] - slopes[:, :1]) / np.where(steps, steps, 1.0)[:, :, None]
        hessians = (hessians + hessians.swapaxes(1, 2)).reshape(count, -1) / 2
        return (
            self.evaluate(x, p, points),
            slopes[:, 0],
            self.less_rows(hessians, x, p, points, multipliers),
        )

    def find_peaks(self, x: Array, p: Array, inquiry: Inquiry) -> Peaks | None:
        return frugal_peaks(self, x, p, inquiry, self.cost, is_crowded=False)

    def enclose(self, x: Array, p: Array, tol: float, work: Allowance, hints: Array) -> Enclosure:
        """Any recourse will do as a witness, so take the one that leaves the most room."""
        from sip_model.states.proofs import enclose_rows
        from sip_model.states.tubes import Chooser

        setting, policy, rows = self.setting, self.setting.policy, self.setting.system.constraints
        if self.origin.bounds_objective:
            rows = ca.vertcat(rows, setting.system.objectives - self.domain.x[-1])
            chooser = Chooser(lambda at: policy.roomiest(x, p, at, x[-1]).recourse, 2 * self.cost)
        else:
            chooser = Chooser(lambda at: policy.safest(x, p, at).recourse, self.cost)
        rows = setting.states.charted(rows) if rows.numel() else ca.SX(-MARGIN_WEIGHT)
        return enclose_rows(setting, rows, [self], (x, p), tol, work, chooser)

    def describe_violation(self, x: Array, p: Array, point: Array) -> str | None:
        states, choice = self.setting.states, self._choice(x, p, point[None])
        if states.size and states.are_missing(x, p, np.hstack([point[None], choice.recourse]))[0]:
            return f"{NO_STATE}, whatever the recourse,"
        return None

    @cached_property
    def cost(self) -> float:
        return _QP_COST + _EVALUATIONS * self.setting.policy.composed.cost

    @cached_property
    def is_lifted(self) -> bool:
        return True

    @cached_property
    def must_be_imposed(self) -> bool:
        return True

    @cached_property
    def _pieces(self) -> NDArray[np.bool_]:
        return self.setting.policy.is_objective == self.origin.bounds_objective

    def _choice(self, x: Array, p: Array, points: Array) -> Choice:
        policy = self.setting.policy
        return (policy.best if self.origin.bounds_objective else policy.safest)(x, p, points)

    def _slopes(self, x: Array, p: Array, points: Array, by: By) -> Array:
        choice = self._choice(x, p, points)
        slopes = self.setting.policy.slopes(x, p, np.hstack([points, choice.recourse]), by)
        weights = choice.weights[:, :, None]
        return np.where(weights > 0, weights * slopes, 0.0).sum(axis=1)

    @cached_property
    def _function(self) -> ca.Function:
        states, system = self.setting.states, self.setting.system
        outputs = [ca.densify(states.charted(r)) for r in (system.constraints, system.objectives)]
        return ca.Function("recourse", [states.x, states.p, states.t, system.states], outputs)


def _constrain(scope: Scope, name: str, rows: ca.SX, units: Array) -> None:
    """Tiny rows are scaled up. None is scaled down, since tol is absolute."""
    factors = np.tile(1 / np.minimum(units, 1.0), rows.size2())
    scope.nlp.constrain(name, ca.vec(rows) * factors)
