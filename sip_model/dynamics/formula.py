"""An expression of x, p and of what probes read from trajectories, with its derivatives in x."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from sip_model.dynamics.collocation import collocated, entries_of, probed
from sip_model.dynamics.sensitivity import sensitivity
from sip_model.dynamics.simulator import Simulators
from sip_model.dynamics.system import Positions, Probe, occurring, positions
from sip_model.dynamics.trajectory import Trajectory
from sip_model.inputs.values import column
from transcriptions.expressions.batch import Array, Batch, dense
from transcriptions.problem import Scope

# Stands another trajectory in for the collocated one.
View = Callable[[Trajectory], Trajectory]


class Places(NamedTuple):
    """One row a place: the formula's coordinates, the scenario, and the share of the interval."""

    coordinates: Array
    scenarios: Array
    shares: Array


class _Visit(NamedTuple):
    """What one probe reads for some `rows` of the places. It fills these `entries` of them."""

    rows: Positions
    entries: slice
    trajectory: Trajectory
    shares: Array
    drift: Array | None


class Formula:
    def __init__(
        self,
        simulators: Simulators,
        expression: ca.SX,
        coordinates: ca.SX,
        probes: tuple[Probe, ...],
    ) -> None:
        self.simulators, self.probes, self._expression = simulators, probes, dense(expression)
        self._design = occurring(simulators.x, expression)
        self.design = positions(self._design, simulators.x)
        self._read = column([probe.symbols for probe in probes])
        self._arguments = [self._design, simulators.p], [coordinates, self._read]
        self.values = Batch(*self._arguments, [self._expression])
        ends = np.cumsum([0, *(probe.symbols.numel() for probe in probes)]).tolist()
        self.entries = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
        self.systems = tuple(dict.fromkeys(s for probe in probes for s in probe.system.lineage))
        used = [positions(system.indices, simulators.indices) for system in self.systems]
        self.uncertain = np.unique(np.concatenate(used))

    @cached_property
    def _slopes(self) -> Batch:
        slopes = ca.gradient(self._expression, ca.vertcat(self._design, self._read))
        return Batch(*self._arguments, [self._expression, dense(slopes)])

    @cached_property
    def _hessians(self) -> Batch | None:
        hessian = ca.hessian(self._expression, ca.vertcat(self._design, self._read))[0]
        return Batch(*self._arguments, [dense(hessian)]) if hessian.nnz() else None

    def scenarios(self, places: Places) -> list[Positions]:
        """The rows that share each scenario."""
        keys = places.scenarios[:, self.uncertain]
        if (keys == keys[:1]).all():
            return [np.arange(len(keys))][: len(keys)]
        order = np.lexsort(keys.T)
        return np.split(order, 1 + np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)))

    def _visits(self, x: Array, p: Array, places: Places, view: View | None) -> Iterator[_Visit]:
        for rows in self.scenarios(places):
            scenario = places.scenarios[rows[0]]
            for probe, entries in zip(self.probes, self.entries, strict=True):
                if probe.share is None:
                    trajectory = self.simulators.of(probe.system).run(x, p, scenario)
                    shares, drift = places.shares[rows], None
                else:
                    reading = self.simulators.read(probe, x, p, scenario)
                    trajectory, drift = reading.trajectory, reading.drift
                    share = reading.share if 0 <= reading.share <= 1 else np.nan
                    shares = np.full(len(rows), share)
                yield _Visit(rows, entries, view(trajectory) if view else trajectory, shares, drift)

    def _inputs(self, x: Array, p: Array, places: Places, visits: list[_Visit]) -> list[Array]:
        read = np.empty((len(places.shares), self.entries[-1].stop))
        for visit in visits:
            read[visit.rows, visit.entries] = visit.trajectory.at(visit.shares)
        return [x[self.design], p, places.coordinates, read]

    def inputs(self, x: Array, p: Array, places: Places, view: View | None = None) -> list[Array]:
        """The arguments of `values`."""
        return self._inputs(x, p, places, list(self._visits(x, p, places, view)))

    def evaluate(self, x: Array, p: Array, places: Places, view: View | None = None) -> Array:
        """One row a place. It is NaN wherever a state is, also one that the formula ignores."""
        inputs = self.inputs(x, p, places, view)
        values = self.values.strict(*inputs)[0]
        values[np.isnan(inputs[-1]).any(axis=1)] = np.nan
        return values

    def by_readings(self, x: Array, p: Array, places: Places) -> tuple[Array, Array]:
        """A scalar formula's values, and their gradients in what the probes read."""
        values, slopes = self._slopes(*self.inputs(x, p, places))
        return values[:, 0], slopes[:, len(self.design) :]

    def linearize(self, x: Array, p: Array, places: Places) -> tuple[Array, Array]:
        """A scalar formula's values, and their gradients in all of x."""
        visits = list(self._visits(x, p, places, None))
        inputs = self._inputs(x, p, places, visits)
        values, slopes = self._slopes(*inputs)
        values[np.isnan(inputs[-1]).any(axis=1)] = np.nan
        return values[:, 0], self._chained(len(x), visits, slopes)

    def _chained(self, size: int, visits: list[_Visit], slopes: Array) -> Array:
        """Gradients in x from gradients in (design, readings)."""
        gradients = np.zeros((len(slopes), size))
        gradients[:, self.design] = slopes[:, : len(self.design)]
        for visit in visits:
            weights = slopes[visit.rows, len(self.design) :][:, visit.entries]
            if not weights.any():
                continue
            own = sensitivity(visit.trajectory).gradients(visit.shares, weights)
            if visit.drift is not None:
                speeds = (weights * visit.trajectory.velocity(visit.shares)).sum(axis=1)
                own += np.outer(speeds, visit.drift)
            gradients[visit.rows] += own
        return gradients

    def hessian(self, x: Array, p: Array, places: Places, weights: Array) -> Array:
        """Of the weighted sum over the places, but for the curvature of an instant that moves."""
        visits = list(self._visits(x, p, places, None))
        inputs = self._inputs(x, p, places, visits)
        slopes = weights[:, None] * self._slopes(*inputs)[1][:, len(self.design) :]
        hessian = np.zeros((len(x), len(x)))
        for trajectory in dict.fromkeys(visit.trajectory for visit in visits):
            own = [visit for visit in visits if visit.trajectory is trajectory]
            shares = np.concatenate([visit.shares for visit in own])
            pulls = np.vstack([slopes[visit.rows, visit.entries] for visit in own])
            hessian += sensitivity(trajectory).hessian(shares, pulls)
        if self._hessians is not None:
            width = len(self.design) + slopes.shape[1]
            each = self._hessians(*inputs)[0].reshape(-1, width, width) * weights[:, None, None]
            for k in np.flatnonzero(each.any(axis=(0, 2))):
                unit = np.tile(np.eye(width)[k], (len(weights), 1))
                left, right = (self._chained(len(x), visits, rows) for rows in (unit, each[:, k]))
                hessian += left.T @ right
        return hessian

    def impose(self, scope: Scope, places: Places) -> ca.SX:
        """The column of a scalar formula's values, in the NLP's collocation variables."""
        groups, parts = self.scenarios(places), []
        for rows in groups:
            scenario = places.scenarios[rows[0]]
            read = [
                collocated(scope, self.simulators, probe.system, scenario).at(places.shares[rows])
                if probe.share is None
                else ca.repmat(probed(scope, self.simulators, probe, scenario), 1, len(rows))
                for probe in self.probes
            ]
            design, coordinates = entries_of(scope.x, self.design), places.coordinates[rows]
            parts.append(self.values.function(design, scope.p, coordinates.T, ca.vcat(read)))
        return ca.hcat(parts)[0, np.argsort(np.concatenate(groups)).tolist()].T
