"""Simulate systems for the x and p of one problem, on meshes that last from call to call."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from threading import get_ident

import casadi as ca
import numpy as np

from sip_model.dynamics.events import NO_EVENTS, Events, events_on
from sip_model.dynamics.radau import Radau, radau
from sip_model.dynamics.stepper import Stepper
from sip_model.dynamics.system import Probe, System, positions
from sip_model.dynamics.trajectory import Grid, Reading, Trajectory
from transcriptions.expressions.batch import Array, Compiled, Single, dense

_FEWEST_ELEMENTS = 8
# Pieces this many are short enough for cubics, which make a much smaller NLP than quintics.
_MANY_PIECES = 300
# An event moves those after it, so they are located again until they stay put.
_MOST_EVENT_PASSES = 8
# Trajectories are kept up to about this many elements in all.
_KEPT_ELEMENTS = 20_000
# A share that is outside [0, 1] by no more than this is taken for the end.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Simulators(Compiled):
    """One simulator for each system and thread. A scenario gives values to all the `indices`."""

    x: ca.SX
    p: ca.SX
    indices: ca.SX

    @cached_property
    def _made(self) -> dict[tuple[System, int], Simulator]:
        return {}

    @cached_property
    def _shares(self) -> dict[Probe, Single | float]:
        return {}

    def of(self, system: System) -> Simulator:
        if (key := (system, get_ident())) not in self._made:
            self._made[key] = Simulator(system, self)
        return self._made[key]

    def read(self, probe: Probe, x: Array, p: Array, scenario: Array) -> Reading:
        """For a probe at one instant."""
        trajectory = self.of(probe.system).run(x, p, scenario)
        if isinstance(share := self.share(probe), float):
            return Reading(trajectory, share)
        result = share(x, p)
        value, nearest = float(result[0]), float(np.clip(result[0], 0, 1))
        value = nearest if abs(value - nearest) <= _ROUNDING else value
        return Reading(trajectory, value, result[1:] if result[1:].any() else None)

    def share(self, probe: Probe) -> Single | float:
        """A number, or (x, p) → the probe's share above its gradient."""
        if probe not in self._shares:
            share = ca.SX(probe.share)
            self._shares[probe] = (
                float(share)
                if share.is_constant()
                else Single([self.x, self.p], dense(ca.vertcat(share, ca.gradient(share, self.x))))
            )
        return self._shares[probe]


class Simulator:
    """`edges` is the mesh in use, and `sizes` are the states' magnitudes as last seen.

    Both change only when `refinement` adapts them, so all else sees smooth functions of x.
    """

    def __init__(self, system: System, owner: Simulators) -> None:
        self.system, self._owner = system, owner
        self.design = positions(system.design, owner.x)
        self.parameters = positions(system.parameters, owner.p)
        self.indices = positions(system.indices, owner.indices)
        self.scheme = radau(3 if len(system.knots) > _MANY_PIECES else 5)
        self.controls = [
            positions(u.values, owner.x).reshape(u.values.shape, order="F") for u in system.controls
        ]
        self._steppers: dict[Radau, Stepper] = {}
        self._runs: dict[tuple[object, ...], Trajectory] = {}
        self._stamp = b""
        self.derived: dict[object, ca.Function] = {}
        self.reset()

    def reset(self) -> None:
        """Forget what earlier solves taught, so that each gives the same answer."""
        knots = self.system.knots
        parts = -(-_FEWEST_ELEMENTS // (len(knots) - 1))
        self.sizes = np.ones(self.system.unknown_count)
        self.use(subdivided(knots, np.full(len(knots) - 1, parts)))

    def use(self, edges: Array) -> None:
        self.edges, self._grid = edges, self.grid(edges, self.scheme)
        self._runs.clear()

    def grid(self, edges: Array, scheme: Radau) -> Grid:
        count = len(edges) - 1
        nodes = edges[:-1, None] * (1 - scheme.nodes) + edges[1:, None] * scheme.nodes
        columns = [np.zeros((count, 2, 0), dtype=np.intp)]
        blends = [np.zeros((*nodes.shape, 0))]
        for signal, places in zip(self.system.controls, self.controls, strict=True):
            piece, blend = signal.locate((edges[:-1] + edges[1:]) / 2, nodes)
            columns.append(np.stack([places[piece], places[piece + signal.order]], axis=1))
            blends.append(np.repeat(blend[:, :, None], places.shape[1], axis=2))
        return Grid(edges, scheme, np.concatenate(columns, axis=2), np.concatenate(blends, axis=2))

    def run(self, x: Array, p: Array, scenario: Array) -> Trajectory:
        stamp = x.tobytes() + p.tobytes()
        if stamp != self._stamp or len(self._runs) * len(self.edges) > _KEPT_ELEMENTS:
            self._stamp = stamp
            self._runs.clear()
        readings = tuple(self._owner.read(probe, x, p, scenario) for probe in self.system.probes)
        key = scenario[self.indices].tobytes(), *(reading.trajectory for reading in readings)
        if key not in self._runs:
            inputs = [x[self.design], *(reading.values for reading in readings)]
            constants = np.concatenate([*inputs, p[self.parameters], scenario[self.indices]])
            self._runs[key] = self.simulate(self._grid, x.copy(), constants, readings)
        return self._runs[key]

    def simulate(
        self, grid: Grid, x: Array, constants: Array, readings: tuple[Reading, ...]
    ) -> Trajectory:
        """On this grid, with tiny elements added at the events."""
        switch_count = self.system.softened.widths.numel()

        def solved(events: Events) -> Trajectory:
            own, widths = grid, np.zeros((len(grid.lengths), switch_count))
            if len(events.shares):
                edges, widths = events.mesh(grid.edges, switch_count)
                own = self.grid(edges, grid.scheme)
            table = self._table(own, x, constants, widths)
            return Trajectory(self.system, own, table, widths, constants, readings, self.design, x)

        events, trajectory = NO_EVENTS, solved(NO_EVENTS)
        for _ in range(_MOST_EVENT_PASSES if switch_count else 0):
            if (found := events_on(trajectory)).agree_with(events):
                break
            better = solved(found)
            if trajectory.is_complete and not better.is_complete:
                break  # A branch is undefined just beyond its switch.
            events, trajectory = found, better
        return trajectory

    def _table(self, grid: Grid, x: Array, constants: Array, widths: Array) -> Array:
        controls = grid.controls(x)
        if not self.system.unknown_count:
            return controls
        if grid.scheme not in self._steppers:
            self._steppers[grid.scheme] = Stepper(self.system, grid.scheme)
        states = self._steppers[grid.scheme].stages(grid, controls, widths, constants, self.sizes)
        return np.concatenate([states, controls], axis=2)


def subdivided(edges: Array, parts: Array) -> Array:
    """The mesh with each element cut into that many equal parts."""
    owners = np.repeat(np.arange(len(parts)), parts)
    places = (np.arange(len(owners)) - (np.cumsum(parts) - parts)[owners]) / parts[owners]
    return np.append(edges[owners] + places * np.diff(edges)[owners], edges[-1])
