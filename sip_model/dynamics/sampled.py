"""A constraint along trajectories at given points: its values, derivatives and NLP rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from sip_model.dynamics.formula import Formula, Places
from sip_model.dynamics.simulator import Simulators
from sip_model.dynamics.system import Probe, System, occurring, on_knots, positions, rounding
from sip_model.inputs.values import column
from transcriptions.expressions.batch import Array, Batch, Compiled, dense
from transcriptions.expressions.operations import JUMPS, may_switch
from transcriptions.problem import Domain, Factor, ForAll, Origin, Scope

# Differences span this share of an element in time, and this share of an uncertain index's range.
_TIME_STEP, _INDEX_STEP = 1e-3, 1e-4
# The last instant before a control jumps lies this many roundings of t before the knot.
_ROUNDINGS_BEFORE = 1024
# In operations: for any simulation, and for each state and piece.
_SIMULATION_COST = 3e5, 2e3


@dataclass(eq=False)
class Sampled(Compiled, ForAll):
    """g(x, p, u, what the `probes` read) ≤ 0, with its values, derivatives and NLP rows.

    `scenario` gives all of the model's indices in terms of u. If a probe reads every instant, the
    coordinate `time_axis` of u is the time.
    """

    g: ca.SX
    domain: Domain
    origin: Origin
    simulators: Simulators
    probes: tuple[Probe, ...]
    scenario: ca.SX
    time_axis: int | None

    @cached_property
    def formula(self) -> Formula:
        return Formula(self.simulators, self.g, self.domain.u, self.probes)

    @cached_property
    def running(self) -> System | None:
        """The system that is read at every instant."""
        return next((probe.system for probe in self.probes if probe.share is None), None)

    def evaluate(self, x: Array, p: Array, points: Array) -> Array:
        return self.formula.evaluate(x, p, self.places(p, points))[:, 0]

    def linearize(self, x: Array, p: Array, points: Array) -> tuple[Array, Array]:
        values, gradients = self.formula.linearize(x, p, self.places(p, points))
        return values, gradients if len(self.support) == len(x) else gradients[:, self.support]

    def weighted_hessian(self, x: Array, p: Array, points: Array, weights: Array) -> Array:
        hessian = self.formula.hessian(x, p, self.places(p, points), weights)
        return hessian[self.support[:, None], self.support]

    def design_hessians(self, x: Array, p: Array, points: Array) -> Array:
        each = [self.weighted_hessian(x, p, point[None], np.ones(1)) for point in points]
        return np.reshape(each, (len(points), len(self.support) ** 2))

    def index_model(
        self, x: Array, p: Array, points: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        """From the fewest differences, since each new scenario costs a simulation."""
        (count, dim), (steps, lower, upper) = points.shape, self._stencil(points)
        first, second = np.triu_indices(dim, 1)
        axes, centers = np.eye(dim), np.clip(points, lower + steps, upper - steps)
        offsets = np.vstack([np.zeros(dim), axes, -axes, axes[first] + axes[second]])
        around = centers[:, None] + steps[:, None] * offsets
        heights = self.evaluate(x, p, np.vstack([points, *around]))
        values, heights = heights[:count], heights[count:].reshape(count, -1)
        ahead, behind, both = np.split(heights[:, 1:] - heights[:, :1], [dim, 2 * dim], axis=1)
        hessians = (ahead + behind)[:, None] * axes
        hessians[:, first, second] = both - ahead[:, first] - ahead[:, second]
        hessians[:, second, first] = hessians[:, first, second]
        steps = np.where(steps > 0, steps, 1.0)
        hessians /= steps[:, None] * steps[:, :, None]
        slopes = (ahead - behind) / (2 * steps) + (hessians @ (points - centers)[..., None])[..., 0]
        hessians = hessians.reshape(count, -1)
        if self.domain.row_count:
            hessians -= self.domain.row_hessians(x, p, points, multipliers)[0]
        return values, slopes, hessians

    def impose(self, scope: Scope, nodes: Array) -> ca.SX:
        return self.formula.impose(scope, self.places(scope.parameter_values, nodes))

    def is_constant_at(self, points: Array) -> NDArray[np.bool_]:
        if self.time_axis is None or not self._starts_fixed:
            return super().is_constant_at(points)
        return points[:, self.time_axis] <= self.domain.lower[self.time_axis]

    def has(self, operations: frozenset[int], of_index: bool) -> bool:
        if (key := (operations, of_index)) not in self._answers:
            read = column([probe.symbols for probe in self.probes])
            own = ca.vertcat(self.domain.u if of_index else self.domain.x, read)
            self._answers[key] = may_switch(self.g, own, operations) or any(
                may_switch(
                    ca.vertcat(system.rates, system.equations, system.initial),
                    ca.vertcat(system.point, system.indices if of_index else system.inputs),
                    operations,
                )
                for system in self.formula.systems
            )
        return self._answers[key]

    @cached_property
    def _answers(self) -> dict[tuple[frozenset[int], bool], bool]:
        return {}

    @cached_property
    def support(self) -> NDArray[np.intp]:
        systems = self.formula.systems
        probes = [*self.probes, *(probe for system in systems for probe in system.probes)]
        held = [self.g, *(system.design for system in systems)]
        held += [ca.vec(signal.values) for system in systems for signal in system.controls]
        held += [probe.share for probe in probes if probe.share is not None]
        return positions(occurring(self.domain.x, column(held)), self.domain.x)

    @cached_property
    def jumping(self) -> list[int]:
        """Derivatives see a jump's instant move, but not how its height changes the speed there."""
        return self.support.tolist() if self.has(JUMPS, of_index=False) else []

    @cached_property
    def overhead(self) -> float:
        sizes = (len(system.knots) * system.unknown_count for system in self.formula.systems)
        return _SIMULATION_COST[0] + _SIMULATION_COST[1] * sum(sizes)

    @cached_property
    def is_lifted(self) -> bool:
        return True

    @cached_property
    def _starts_fixed(self) -> bool:
        assert self.running is not None
        system, domain = self.running, self.domain
        first = ca.substitute(self.g, system.states, system.initial)
        first = ca.substitute(first, domain.u[self.time_axis], domain.lower[self.time_axis])
        fixed = ca.vertcat(domain.u, domain.p, self.simulators.indices)
        return len(ca.symvar(first)) == len(ca.symvar(occurring(fixed, first)))

    @cached_property
    def _scenarios(self) -> Batch:
        return Batch([self.domain.p], [self.domain.u], [dense(self.scenario)])

    def places(self, p: Array, points: Array) -> Places:
        if len(self.formula.uncertain) and len(points):
            scenarios = self._scenarios(p, points)[0]
        else:
            scenarios = np.zeros((len(points), self.scenario.numel()))
        return Places(points, scenarios, self.shares(points))

    def shares(self, points: Array) -> Array:
        if self.running is None:
            return np.zeros(len(points))
        low, high = self._time_range
        shares = (points[:, self.time_axis] - low) / (high - low)
        return on_knots(self.running.knots, shares, rounding(low, high))

    def points(self, others: Array, shares: Array) -> Array:
        """The points at these shares of the interval, for one value of the other coordinates."""
        if self.time_axis is None:
            return others[None]
        (low, high), axis = self._time_range, self.time_axis
        points = np.empty((len(shares), self.domain.dim))
        points[:, :axis], points[:, axis + 1 :] = others[:axis], others[axis:]
        points[:, axis] = np.minimum(low * (1 - shares) + high * shares, high)
        return points

    def others(self, points: Array) -> Array:
        """The coordinates but for the time."""
        return points if self.time_axis is None else np.delete(points, self.time_axis, axis=1)

    @cached_property
    def _time_range(self) -> tuple[float, float]:
        return float(self.domain.lower[self.time_axis]), float(self.domain.upper[self.time_axis])

    @cached_property
    def jump_knots(self) -> Array:
        """The shares inside the interval at which a control may make g jump."""
        if (system := self.running) is None:
            return np.zeros(0)
        through_equations = ca.depends_on(self.g, system.algebraic)
        knots = [
            np.arange(1, signal.pieces) / signal.pieces
            for signal in system.controls
            if not signal.order and (through_equations or ca.depends_on(self.g, signal.symbol))
        ]
        return np.unique(np.concatenate([[], *knots]))

    @cached_property
    def just_before(self) -> float:
        """How far before a knot the piece that ends there is read, as a share."""
        return _ROUNDINGS_BEFORE * rounding(*self._time_range)

    @cached_property
    def other_domain(self) -> Domain:
        """The domain without its time."""
        domain, axis = self.domain, self.time_axis
        if axis is None:
            return domain
        kept = [k for k in range(domain.dim) if k != axis]
        return replace(
            domain,
            u=column([domain.u[k] for k in kept]),
            index=ca.substitute(domain.index, domain.u[axis], domain.lower[axis]),
            lower=domain.lower[kept],
            upper=domain.upper[kept],
            factors=tuple(
                Factor(f.shape, f.start - (f.start > axis), f.stop - (f.start > axis))
                for f in domain.factors
                if f.start != axis
            ),
        )

    def _stencil(self, points: Array) -> tuple[Array, Array, Array]:
        """In time it stays within an element, since g may bend or jump at its edges."""
        lower, upper = (
            np.tile(b, (len(points), 1)) for b in (self.domain.lower, self.domain.upper)
        )
        steps = _INDEX_STEP * np.where(upper - lower < np.inf, upper - lower, np.abs(points) + 1)
        if self.running is not None:
            edges, (low, high) = self.simulators.of(self.running).edges, self._time_range
            elements = edges[1:-1].searchsorted(self.shares(points), side="right")
            first, last = edges[elements], edges[elements + 1] - self.just_before
            lower[:, self.time_axis] = low + (high - low) * first
            upper[:, self.time_axis] = low + (high - low) * last
            steps[:, self.time_axis] = _TIME_STEP * (high - low) * (last - first)
        return steps, lower, upper
