"""Send each family to the search that suits its domain, and keep the samples between rounds."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from sip_model.worst_case.search.affine import affine_maximum
from sip_model.worst_case.search.axes import axis_nodes, axis_samples, geometric, spans_decades
from sip_model.worst_case.search.breakpoints import Breakpoints
from sip_model.worst_case.search.cloud import scatter
from sip_model.worst_case.search.findings import Findings
from sip_model.worst_case.search.line import line_maxima
from sip_model.worst_case.search.point import CUT_SHORT, Point
from sip_model.worst_case.search.space import Samples, sample_space, space_maxima
from transcriptions.expressions.batch import Array
from transcriptions.expressions.clock import OutOfTime, until
from transcriptions.problem import Domain, ForAll, Peaks, Problem
from transcriptions.problem.for_all import Inquiry

# A set that misses its conditions by less than this may be empty only through rounding.
_ALMOST_MET = 2e-9
_MOST_LISTED_PEAKS = 500
# Searches go on this long after the deadline, so that a small model's last point is still checked.
_GRACE_SECONDS = 0.4


class Search:
    """Deterministic for a seed. A quick search steers the rounds, and a thorough one judges."""

    def __init__(
        self, problem: Problem, seed: int, deadline: float | None = None, tol: float = 1e-6
    ) -> None:
        """`deadline` is a `time.monotonic` value. `tol` is for kinds that find their own peaks."""
        self.problem = problem
        self._deadline = np.inf if deadline is None else deadline + _GRACE_SECONDS
        self._seed, self._tol = seed, tol
        self._memory: dict[object, object] = {}
        self._findings = {family: Findings(problem, family) for family in problem.families}
        self._samples: dict[tuple[object, ...], tuple[bytes, Samples]] = {}

    def at(self, x: Array, seeds: Sequence[Array] = (), *, thorough: bool = False) -> Point:
        """Search every family at x. `seeds` holds, for each, points to try as well as the samples.

        A family that is undefined somewhere has that one point as its peak, with the value NaN.
        """
        problem = self.problem
        seeds = seeds or [np.zeros((0, family.domain.dim)) for family in problem.families]
        peaks: list[Peaks] = []
        with suppress(OutOfTime), until(self._deadline):
            for family, known in zip(problem.families, seeds, strict=True):
                peaks.append(self._examined(family, x, known, thorough))
        unsearched = list(zip(problem.families, seeds, strict=True))[len(peaks) :]
        peaks += [self._at_best_seed(family, x, known) for family, known in unsearched]
        objective, rows = problem.finite.values(x, problem.parameter_values)
        return Point(problem, x, objective, rows, tuple(peaks), thorough)

    def top(self, family: ForAll, x: Array) -> float:
        """One family's highest value, by a quick search that looks for no poles."""
        return self._peaks(family, x, np.zeros((0, family.domain.dim)), thorough=False).top

    def _at_best_seed(self, family: ForAll, x: Array, seeds: Array) -> Peaks:
        """What can be said of a family when there is no time to search it."""
        domain = family.domain
        points = seeds[: 0 if domain.moves or self.breaks_conditions(domain, x) else 1]
        p = self.problem.parameter_values
        values = family.evaluate(x, p, points) if len(points) else np.zeros(0)
        multipliers = np.zeros((len(points), domain.row_count))
        return Peaks(points, values, multipliers, is_settled=False, doubt=CUT_SHORT)

    def _examined(self, family: ForAll, x: Array, seeds: Array, thorough: bool) -> Peaks:
        problem = self.problem
        if (key := ("breakpoints", family)) not in problem.cache:
            problem.cache[key] = Breakpoints(family)
        seeds = problem.cache[key].added_to(seeds, x, problem.parameter_values)
        search = partial(self._peaks, family, x, seeds, thorough)
        if self.breaks_conditions(family.domain, x):
            return search()
        samples = partial(self._all_samples, family, x, thorough)
        return self._findings[family].around(search, samples, x, thorough)

    def _all_samples(self, family: ForAll, x: Array, thorough: bool) -> Array:
        if _is_line(family.domain):
            return self._line(family, x, thorough)[:, None]
        return self._space(family.domain, x, thorough).points

    def _peaks(self, family: ForAll, x: Array, seeds: Array, thorough: bool) -> Peaks:
        domain, p = family.domain, self.problem.parameter_values
        if self.breaks_conditions(domain, x):
            return Peaks(np.zeros((0, domain.dim)), np.zeros(0), np.zeros((0, domain.row_count)))
        deadline = self._deadline if self._deadline < np.inf else None
        inquiry = Inquiry(seeds, thorough, self._tol, self._seed, self._memory, deadline)
        if (own := family.find_peaks(x, p, inquiry)) is not None:
            return own
        if domain.points is not None:
            points, values = domain.points, family.evaluate(x, p, domain.points)
            values[values == np.inf] = np.nan
            most = _MOST_LISTED_PEAKS
        elif _is_line(domain):
            line, values = line_maxima(family, x, p, self._line(family, x, thorough), seeds[:, 0])
            points, most = line[:, None], len(line)
        elif (exact := affine_maximum(self.problem, family, x)) is not None:
            return exact
        else:
            samples = self._space(domain, x, thorough)
            return space_maxima(self.problem, family, x, samples, seeds, thorough)
        order = values.argsort()[::-1][:most]  # This puts NaN first.
        return Peaks(points[order], values[order], np.zeros((len(order), domain.row_count)))

    def breaks_conditions(self, domain: Domain, x: Array) -> bool:
        if not domain.has_conditions:
            return False
        return bool((domain.condition_values(x, self.problem.parameter_values) > _ALMOST_MET).any())

    def _line(self, family: ForAll, x: Array, thorough: bool) -> Array:
        domain = family.domain
        # A constraint in n variables can have about n peaks at a solution.
        count = max(400, 8 * len(family.support))
        if thorough:
            count = max(4000, 3 * count)
        key = domain, count
        stamp = b"" if domain.index is domain.u else x.tobytes()
        if key not in self._samples or self._samples[key][0] != stamp:
            low, high = domain.lower[0], domain.upper[0]
            grid = axis_samples(low, high, count, self._seed, crowd_ends=True)
            self._samples[key] = stamp, Samples(self._with_decades(domain, x, grid, count))
        return self._samples[key][1].points

    def _with_decades(self, domain: Domain, x: Array, grid: Array, count: int) -> Array:
        """An interval with symbolic ends has u in [0, 1], however many decades its y spans."""
        if domain.index is domain.u or (grid[0], grid[-1]) != (0.0, 1.0):
            return grid
        first, last = domain.chart(x, self.problem.parameter_values, grid[[0, -1]])[0]
        for low, high in zip(first, last, strict=True):
            if low < high < np.inf and spans_decades(low, high):
                shares = (geometric(low, high, count) - low) / (high - low)
                grid = np.unique(np.concatenate([grid, shares.clip(0, 1)]))
        return grid

    def _space(self, domain: Domain, x: Array, thorough: bool) -> Samples:
        key, stamp = (domain, "space", thorough), x.tobytes() if domain.moves else b""
        if key not in self._samples or self._samples[key][0] != stamp:
            p = self.problem.parameter_values
            self._samples[key] = stamp, sample_space(domain, x, p, thorough, self._seed)
        return self._samples[key][1]

    def spread(self, domain: Domain, x: Array, count: int) -> Array:
        """About `count` points that cover the domain, as first nodes; none if time runs out."""
        if domain.points is not None:
            every = max(1, len(domain.points) // max(count, _MOST_LISTED_PEAKS))
            return domain.points[::every]
        if _is_line(domain):
            nodes = axis_nodes(domain.lower[0], domain.upper[0], count)
            return self._with_decades(domain, x, nodes, count)[:, None]
        points = np.zeros((0, domain.dim))
        with suppress(OutOfTime), until(self._deadline):
            points = scatter(domain, x, self.problem.parameter_values, max(count, 256), self._seed)
        if len(points) and (is_open := np.isinf(domain.upper - domain.lower)).any():
            # The samples far out would give the first NLP rows that dwarf the others.
            distances = abs(points - np.median(points, axis=0))[:, is_open].max(axis=1)
            points = points[distances <= 30 * np.quantile(distances, 0.75)]
        return np.unique(points[:count], axis=0)


def _is_line(domain: Domain) -> bool:
    return domain.dim == 1 and not domain.row_count
