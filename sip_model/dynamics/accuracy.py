"""Make the collocation accurate enough for one constraint, and confirm it independently."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sip_model.dynamics.formula import Places
from sip_model.dynamics.instants import Timeline
from sip_model.dynamics.pulses import pulse_edges
from sip_model.dynamics.reference import Reference
from sip_model.dynamics.refinement import ACCURACY, Trouble, is_bloated, settle
from sip_model.dynamics.sampled import Sampled
from sip_model.dynamics.simulator import Simulator
from sip_model.dynamics.system import System
from transcriptions.expressions.batch import Array
from transcriptions.problem.for_all import Inquiry

# The share of tol, and of g's distance from its limit, by which g may be off.
_SHARE = 0.05
# An objective may also be off by this share of its terms.
_OBJECTIVE_ACCURACY = 2e-8
# The reference's tolerances: the first with which it gets through counts.
_TOLERANCES = 1e-12, 1e-10, 1e-8
# Its errors add up to about this many times its tolerance, but beyond 1e-7 it confirms nothing.
_BUILD_UP, _LOOSEST = 1e3, 1e-7
# Each disagreement makes the mesh this much more accurate, and the reference a tenth of that.
_TIGHTENING = 1e-2
_MOST_TIGHTENINGS = 2
# A polynomial through a corner overshoots by less than this share of its range.
_RINGING = 0.05


@dataclass
class _Record:
    """What one solve has learnt about a simulator."""

    tightening: float = 1.0
    checked_for_bloat: bytes = b""


class Accuracy:
    """For one family at one x."""

    def __init__(self, family: Sampled, x: Array, p: Array, inquiry: Inquiry) -> None:
        self._family, self._formula, self._x, self._p = family, family.formula, x, p
        self._tol, self._memory = inquiry.tol, inquiry.memory
        self._simulators = [family.simulators.of(system) for system in self._formula.systems]
        for simulator in self._simulators:
            if simulator not in self._memory:
                self._memory[simulator] = _Record()
                simulator.reset()

    def _places(self, others: Array) -> Places:
        line = Timeline(self._family, self._x, self._p, others)
        return self._family.places(self._p, line.points(line.samples()))

    def _run(self, others: Array) -> tuple[Array, Array, Array]:
        point = self._family.points(others, np.zeros(1))
        return self._x, self._p, self._family.places(self._p, point).scenarios[0]

    def shed_bloat(self, others: Array) -> None:
        """Once for each x, or the families would undo each other's refinements."""
        for simulator in self._simulators:
            record = self._memory[simulator]
            if record.checked_for_bloat != self._x.tobytes():
                record.checked_for_bloat = self._x.tobytes()
                if is_bloated(simulator, self._run(others)):
                    simulator.reset()

    def roughly(self, others: Array, seeks_pulses: bool = False) -> Trouble | None:
        """Refine until the states are accurate for their own sizes."""
        return self._settle(others, {}, seeks_pulses)

    def fully(self, others: Array, seeks_pulses: bool) -> Trouble | None:
        """Refine until g is accurate for its tolerance too."""
        if (trouble := self.roughly(others, seeks_pulses)) is not None:
            return trouble
        if seeks_pulses and self._family.running is not None:
            self._cut_at_pulses(others, self._family.simulators.of(self._family.running))
        allowed, slopes = self._allowed(self._places(others), 0.0)
        limits = np.nan_to_num(allowed[:, None] / slopes, nan=np.inf, posinf=np.inf).min(axis=0)
        demands: dict[System, Array] = {}
        for probe, entries in zip(self._formula.probes, self._formula.entries, strict=True):
            own = limits[entries][: probe.system.unknown_count]
            demands[probe.system] = np.minimum(own, demands.get(probe.system, own))
        return self._settle(others, demands, False)

    def confirmed(self, others: Array) -> Trouble | None:
        """Refine until g is what another integrator makes it."""
        for tightenings in range(_MOST_TIGHTENINGS + 1):
            if tightenings:
                for simulator in self._simulators:
                    self._memory[simulator].tightening *= _TIGHTENING
            if (trouble := self.fully(others, seeks_pulses=True)) is not None:
                return trouble
            if not (gap := self._disagreement(others, 0.1**tightenings)):
                return None
        if np.isnan(gap):
            return Trouble("rests on a trajectory that an independent integrator can't follow")
        return Trouble(
            f"differs by {gap:.2g} between the collocation and an independent integration, as it "
            "does when the equations are very sensitive to small errors"
        )

    def _settle(
        self, others: Array, demands: dict[System, Array], seeks_pulses: bool
    ) -> Trouble | None:
        """A mesh that has chased a blow-up is of no use at any other x, so it is dropped."""
        before, run = [(s.edges, s.sizes) for s in self._simulators], self._run(others)
        for system in dict.fromkeys(probe.system for probe in self._formula.probes):
            tightening = self._memory[self._family.simulators.of(system)].tightening
            trouble = settle(
                self._family.simulators,
                system,
                run,
                demand=tightening * demands.get(system, np.inf),
                accuracy=tightening * ACCURACY,
                seeks_pulses=seeks_pulses,
            )
            if trouble is not None:
                for simulator, (edges, sizes) in zip(self._simulators, before, strict=True):
                    simulator.sizes = sizes
                    simulator.use(edges)
                return trouble
        return None

    def _cut_at_pulses(self, others: Array, simulator: Simulator) -> None:
        """Those of g itself, since its samples follow the mesh."""

        def arguments(shares: Array) -> list[Array]:
            places = self._family.places(self._p, self._family.points(others, shares))
            return [np.atleast_2d(a) for a in self._formula.inputs(self._x, self._p, places)]

        if len(cuts := pulse_edges(self._formula.values.function, arguments, simulator.edges)):
            simulator.use(np.union1d(simulator.edges, cuts))

    def _allowed(self, places: Places, accuracy: float) -> tuple[Array, Array]:
        """How far g may be off at each place, and the sizes of its slopes in the readings."""
        values, slopes = self._formula.by_readings(self._x, self._p, places)
        run, slopes = (self._x, self._p, places.scenarios[0]), np.abs(slopes)
        simulators = [self._family.simulators.of(probe.system) for probe in self._formula.probes]
        sizes = np.concatenate([simulator.run(*run).sizes for simulator in simulators])
        if self._family.origin.bounds_objective:
            accuracy = max(accuracy, _OBJECTIVE_ACCURACY)
        terms = np.nan_to_num(slopes, posinf=0.0) @ sizes
        return _SHARE * (self._tol + np.abs(values)) + accuracy * terms, slopes

    def _disagreement(self, others: Array, tightening: float) -> float:
        """The largest difference in g that is too large, or 0; NaN if there is no reference."""
        places = self._places(others)
        own = self._formula.evaluate(self._x, self._p, places)[:, 0]
        if not (is_defined := np.isfinite(own)).any():
            return 0.0
        for tolerance in _TOLERANCES:
            reference = Reference(self._family.simulators, tightening * tolerance)
            other = self._formula.evaluate(self._x, self._p, places, reference)[:, 0]
            gaps = self._gaps(others, places.shares, own, other)[is_defined]
            if np.isfinite(gaps).all():
                allowed = self._allowed(places, min(_BUILD_UP * tolerance, _LOOSEST))[0]
                return float(gaps[gaps > allowed[is_defined]].max(initial=0.0))
        return np.nan

    def _gaps(self, others: Array, shares: Array, own: Array, other: Array) -> Array:
        """An event's corner is rounded off, which matters only if it is the highest point."""
        gaps, system = np.abs(own - other), self._family.running
        if system is None:
            return gaps
        trajectory = self._family.simulators.of(system).run(*self._run(others))
        elements = trajectory.grid.locate(shares)[0]
        for element in np.intersect1d(elements, np.flatnonzero(trajectory.widths.any(axis=1))):
            inside = other[elements == element]
            gaps[elements == element] = inside - np.nanmax(own) - _RINGING * np.ptp(inside)
        return gaps
