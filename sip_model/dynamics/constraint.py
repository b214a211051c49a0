"""The kind of for-all constraint that holds along trajectories."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from sip_model.dynamics.accuracy import Accuracy
from sip_model.dynamics.instants import Timeline
from sip_model.dynamics.refinement import Trouble
from sip_model.dynamics.sampled import Sampled
from sip_model.dynamics.scenarios import (
    first_scenarios,
    scenario_samples,
    window_heights,
    worst_scenarios,
)
from sip_model.dynamics.simulator import subdivided
from transcriptions.expressions.batch import Array
from transcriptions.problem import Allowance, Enclosure, Peaks
from transcriptions.problem.for_all import Inquiry

# The first nodes divide the interval into about this many parts, or else are the knots.
_FIRST_PARTS = 200
# Of the worst scenarios, this many are integrated again in a thorough search.
_CONFIRMED_SCENARIOS = 3


class AlongTrajectories(Sampled):
    """Each search first refines the mesh for its x, and a thorough one then has it confirmed."""

    @cached_property
    def evidence(self) -> str:
        return "simulation"

    def first_nodes(self, x: Array, p: Array) -> Array | None:
        if self.running is None:
            is_costly = len(self.formula.uncertain) and self.domain.points is None
            return first_scenarios(self, x, p) if is_costly else None
        knots, scenarios = self.running.knots, first_scenarios(self, x, p)
        parts = max(min(_FIRST_PARTS // len(scenarios), 4 * len(knots) + 40) // (len(knots) - 1), 1)
        shares = subdivided(knots, np.full(len(knots) - 1, parts))
        shares = np.union1d(shares, self.jump_knots - self.just_before)
        return np.vstack(
            [np.zeros((0, self.domain.dim))] + [self.points(o, shares) for o in scenarios]
        )

    def find_peaks(self, x: Array, p: Array, inquiry: Inquiry) -> Peaks | None:
        accuracy, is_first = Accuracy(self, x, p, inquiry), self not in inquiry.memory
        inquiry.memory[self] = True
        if not len(samples := self._samples(x, p, inquiry)):
            return None
        accuracy.shed_bloat(samples[0])
        scenarios = self._worst_of(samples, accuracy, x, p, inquiry.thorough)
        doubt = ""
        for rank, others in enumerate(scenarios):
            if inquiry.thorough and rank < _CONFIRMED_SCENARIOS:
                trouble = accuracy.confirmed(others)
            else:
                trouble = accuracy.fully(others, seeks_pulses=is_first and not rank)
            if trouble is not None and trouble.is_fatal:
                point = self.points(others, np.array([trouble.share]))
                return self._as_peaks(point, np.array([np.nan]))
            doubt = doubt or (trouble.clause if trouble else "")
        if self.running is None and not len(self.formula.uncertain) and not doubt:
            return None  # The readings are the same at every point, as for an explicit g.
        return replace(self._peaks_in(scenarios, x, p, inquiry), doubt=doubt)

    def _samples(self, x: Array, p: Array, inquiry: Inquiry) -> Array:
        key = "scenarios", self.domain, self.time_axis, len(self.support), inquiry.thorough
        if key not in inquiry.memory or self.domain.moves:
            inquiry.memory[key] = scenario_samples(self, x, p, inquiry.thorough, inquiry.seed)
        samples = inquiry.memory[key]
        if len(samples) <= 1 or self.domain.points is not None or self.domain.moves:
            return samples
        return np.unique(np.vstack([samples, self.others(inquiry.seeds)]), axis=0)

    def _worst_of(
        self, samples: Array, accuracy: Accuracy, x: Array, p: Array, thorough: bool
    ) -> Array:
        """The scenarios to look at closely; just one, if it has no trajectory."""
        if len(samples) == 1:
            return samples
        is_uncertain = len(self.formula.uncertain) > 0
        for others in samples if thorough and is_uncertain else samples[:1]:
            if _is_fatal(accuracy.roughly(others)):
                return others[None]
        heights = window_heights(self, x, p, samples)
        for k in np.flatnonzero(~(heights < np.inf).all(axis=1)):
            # The mesh may only have been too coarse for Newton's method.
            is_lost = _is_fatal(accuracy.roughly(samples[k]))
            heights[k] = window_heights(self, x, p, samples[[k]])
            if is_lost or not (heights[k] < np.inf).all():
                return samples[[k]]
        if self.domain.points is not None or (self.running is None and not is_uncertain):
            most = 2 * len(self.support) + 1 if is_uncertain else 1
            return samples[np.argsort(-heights[:, 0], kind="stable")[:most]]
        return worst_scenarios(self, x, p, samples, heights, thorough)

    def _peaks_in(self, scenarios: Array, x: Array, p: Array, inquiry: Inquiry) -> Peaks:
        points, values = [], []
        for others in scenarios:
            line = Timeline(self, x, p, others)
            shares, heights = line.peaks(line.samples(inquiry.thorough), inquiry.thorough)
            points.append(line.points(shares))
            values.append(heights)
        order = np.argsort(-np.nan_to_num(np.concatenate(values), nan=np.inf), kind="stable")
        return self._as_peaks(np.vstack(points)[order], np.concatenate(values)[order])

    def _as_peaks(self, points: Array, values: Array) -> Peaks:
        return Peaks(points, values, np.zeros((len(points), self.domain.row_count)))

    def describe_undefined(self, x: Array, p: Array, point: Array) -> str:
        accuracy = Accuracy(self, x, p, Inquiry(point[None], True, np.inf, 0, {}))
        trouble = accuracy.roughly(self.others(point[None])[0], seeks_pulses=True)
        if trouble is not None and trouble.is_fatal:
            return f"{trouble.clause},"
        scenario = self.places(p, point[None]).scenarios[0]
        for probe in self.probes:
            if (
                probe.share is not None
                and not 0 <= self.simulators.read(probe, x, p, scenario).share <= 1
            ):
                return f"asks with at for an instant outside the interval of {probe.system.name!r}"
        return super().describe_undefined(x, p, point)

    def enclose(self, x: Array, p: Array, tol: float, work: Allowance, hints: Array) -> Enclosure:
        from sip_model.dynamics.proof.enclosure import enclosure

        return enclosure(self, x, p, tol, work)


def _is_fatal(trouble: Trouble | None) -> bool:
    return trouble is not None and trouble.is_fatal
