"""Bound a constraint along the tubes that hold the true trajectories."""

from __future__ import annotations

import casadi as ca
import numpy as np

from sip_model.dynamics.proof import models as tm
from sip_model.dynamics.proof.tube import OutOfReach, Tube, tube_around
from sip_model.dynamics.radau import radau
from sip_model.dynamics.sampled import Sampled
from sip_model.dynamics.simulator import subdivided
from sip_model.dynamics.system import Probe, System
from sip_model.worst_case.proof.taylor import Model
from sip_model.worst_case.proof.work import OutOfWork
from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import JUMPS, may_switch
from transcriptions.problem import Allowance, Enclosure

# The curve's defect must be near rounding, which takes a much higher degree than the solve does.
_DEGREE = 9
# Each try divides the solve's elements more finely, and makes at least this many for each part.
_PARTS = 1, 4, 16
_FEWEST_ELEMENTS = 64
_MOST_DIVISIONS = 14
_MOST_STRETCHES = 20_000
_QUARTERS = np.array([-0.75, -0.25, 0.25, 0.75])


def enclosure(family: Sampled, x: Array, p: Array, tol: float, work: Allowance) -> Enclosure:
    bound = np.inf
    try:
        scenarios = _scenarios(family)
        for parts in _PARTS:
            try:
                bound = max(_Bounder(family, x, p, o, parts, work).bound(tol) for o in scenarios)
            except OutOfReach as obstacle:
                reason = str(obstacle)
                continue
            if bound <= tol:
                return Enclosure(bound)
            reason = "the enclosure of its trajectory is too wide"
    except (OutOfReach, OutOfWork) as obstacle:
        reason = str(obstacle)
    return Enclosure(bound, reason)


def _scenarios(family: Sampled) -> Array:
    for system in family.formula.systems:
        if system.algebraic.numel():
            raise OutOfReach("there is no enclosure of algebraic states")
        if may_switch(system.rates, system.states, JUMPS):
            raise OutOfReach("a jump or a table in its equations depends on the states")
    domain = family.other_domain
    if domain.dim and domain.points is None:
        raise OutOfReach("trajectories are enclosed only for finitely many values of other indices")
    return np.zeros((1, 0)) if domain.points is None else domain.points


class _Bounder:
    """For one value of the coordinates other than time."""

    def __init__(
        self, family: Sampled, x: Array, p: Array, others: Array, parts: int, work: Allowance
    ) -> None:
        self._family, self._x, self._p, self._parts, self._work = family, x, p, parts, work
        self._point = family.points(others, np.zeros(1))
        self._scenario = family.places(p, self._point).scenarios[0]

    def bound(self, tol: float) -> float:
        family = self._family
        fixed = {own: self._reading(own) for own in family.probes if own.share is not None}
        if family.running is None:
            return float(self._heights(_numbers(self._point[0]), fixed, 1)[1, 0])
        tube = self._tube(family.running)
        elements = np.arange(len(tube.curve.table))
        centers, radius, bound = np.zeros(len(elements)), 1.0, -np.inf
        for divisions in range(_MOST_DIVISIONS + 1):
            self._spend(2 * _DEGREE * family.running.state_count, len(elements))
            place = tm.polynomial(np.array([centers, np.full(len(centers), radius)]))
            coordinates, axis = _numbers(self._point[0]), family.time_axis or 0
            ends = _numbers([family.domain.lower[axis], family.domain.upper[axis]])
            coordinates[axis] = tm.between(ends[0], ends[1], tube.share(elements, place))
            read = fixed | {family.probes[0]: tube.point(elements, place)}
            highs = self._heights(coordinates, read, len(elements))[1]
            is_open = highs > tol
            bound = max(bound, highs[~is_open].max(initial=-np.inf))
            if not 0 < 4 * is_open.sum() <= _MOST_STRETCHES or divisions == _MOST_DIVISIONS:
                break
            elements = np.repeat(elements[is_open], 4)
            centers, radius = (centers[is_open, None] + radius * _QUARTERS).ravel(), radius / 4
        return float(max(bound, highs.max()))

    def _heights(
        self, coordinates: list[Model], read: dict[Probe, list[Model]], count: int
    ) -> Array:
        formula = self._family.formula
        self._spend(formula.values.cost, count)
        readings = [model for probe in formula.probes for model in read[probe]]
        inputs = [_numbers(self._x[formula.design]), _numbers(self._p), coordinates, readings]
        heights = np.broadcast_to(tm.bounds(tm.run(formula.values.function, inputs)[0]), (2, count))
        return np.where(np.isnan(heights), np.inf, heights)

    def _reading(self, probe: Probe) -> list[Model]:
        domain = self._family.domain
        function = ca.Function("share", [domain.x, domain.p], [ca.densify(probe.share)])
        data = [[], []] if ca.SX(probe.share).is_constant() else map(_numbers, (self._x, self._p))
        share = tm.bounds(tm.run(function, list(data))[0])[:, 0]
        self._spend(2 * _DEGREE * probe.system.state_count, 2)
        return self._tube(probe.system).at(share)

    def _tube(self, system: System) -> Tube:
        """Kept with the solve's trajectory, for the other constraints along it."""
        simulator = self._family.simulators.of(system)
        coarse = simulator.run(self._x, self._p, self._scenario)
        if (key := (Tube, self._parts)) not in coarse.derived:
            constants = _numbers(coarse.constants)
            read = [model for probe in system.probes for model in self._reading(probe)]
            constants[len(coarse.design) : len(coarse.design) + len(read)] = read
            count = len(simulator.edges) - 1
            parts = self._parts * -(-_FEWEST_ELEMENTS // count)
            self._spend(3 * system.field.cost, count * parts)
            self._work.spend(_tube_work(system.state_count, count * parts))
            grid = simulator.grid(
                subdivided(simulator.edges, np.full(count, parts)), radau(_DEGREE)
            )
            curve = simulator.simulate(grid, self._x, coarse.constants, coarse.readings)
            coarse.derived[key] = tube_around(curve, constants)
        return coarse.derived[key]

    def _spend(self, instructions: int, stretches: int) -> None:
        once, each = tm.INSTRUCTION_WORK
        self._work.spend(instructions * (once + each * stretches))


def _tube_work(states: int, elements: int) -> float:
    """The collocation, the matrix exponentials, and the zonotope, which gains with each element."""
    collocation = (_DEGREE * states) ** 3
    return collocation * 100 + elements * (
        5e4 + collocation + 3e3 * states**2 + 3 * elements * states**2
    )


def _numbers(values: Array | list[float]) -> list[Model]:
    return [tm.number(value) for value in values]
