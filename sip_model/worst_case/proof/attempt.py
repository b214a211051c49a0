"""The proof of one family, in steps, so that a hard family can't starve the others."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.bounding import Bounder
from sip_model.worst_case.proof.branching import Branching
from sip_model.worst_case.proof.duality import dual_bounds
from sip_model.worst_case.proof.long_expressions import Subdivision, shortcuts
from sip_model.worst_case.proof.reading import read
from sip_model.worst_case.proof.region import Region
from sip_model.worst_case.proof.relaxation import relaxed_bound
from sip_model.worst_case.proof.witnesses import Witnesses
from sip_model.worst_case.proof.work import OutOfWork, Work
from sip_model.worst_case.search.findings import GROWTH, POLE
from sip_model.worst_case.search.growth import find_growth
from sip_model.worst_case.search.poles import find_singularity, hazards_of
from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain, Explicit, ForAll, Problem
from transcriptions.problem.projection import project

# Passes after the first counterexample, which climb its peak and find others.
_EXTRA_PASSES = 2
_MOST_FLOATS = 1e6
# In so few, branching is quicker than a linear program.
_FEW_DIMENSIONS = 4


class Attempt:
    """`bound` is an upper bound of g on the set at all times."""

    def __init__(self, family: ForAll, x: Array, p: Array, tol: float, work: Work) -> None:
        self.family, self.tol = family, tol
        self.bound = np.inf
        self.witnesses = Witnesses(family, x, p, tol, work)
        self._data, self._work = (x, p), work
        self._obstacle, self._finding = "", ""
        self._suspects: list[Array] = []

    @property
    def is_proven(self) -> bool:
        return self.bound <= self.tol and not len(self.witnesses.points)

    @property
    def is_adverse(self) -> bool:
        return bool(self._finding) or np.inf in self.witnesses.values

    @property
    def reason(self) -> str:
        label = repr(self.family.origin.label)
        if self._finding:
            return f"{label} {self._finding}"
        if not len(self.witnesses.points):
            return f"for {label}, {self._obstacle}"
        value, place = self.witnesses.values[0], self._place(self.witnesses.points[0])
        verdict = f"is violated by {value:.3g}" if value < np.inf else "is undefined or infinite"
        return f"{label} {verdict} at the index value {place}"

    def steps(self, region_of: Callable[[Domain], Region], hints: Array) -> Iterator[None]:
        domain, peak = self.family.domain, None
        try:
            if hints.size and domain.points is None:
                hints = np.clip(np.nan_to_num(hints), domain.lower, domain.upper)
                peak = hints[self.witnesses.examine(hints).argmax()]
                self._suspects.append(peak)
            if len(self.witnesses.points):
                return
            if isinstance(self.family, Explicit):
                yield from self._prove(self.family, region_of(domain), peak)
            else:
                self._ask(hints)
        except OutOfWork as limit:
            self._obstacle = f"{self._obstacle}, and {limit}" if self._obstacle else str(limit)

    def explain(self, problem: Problem) -> None:
        """Tell a real pole, domain error or growth from an enclosure that is merely too wide."""
        family, data = self.family, self._data
        if self.is_proven or len(self.witnesses.points) or family.domain.points is not None:
            return
        if family.domain.has_conditions and (family.domain.condition_values(*data) > 0).any():
            return
        suspects = np.array([*self._suspects[::-1], np.zeros(family.domain.dim)])
        starts, is_inside = project(family.domain, *data, suspects)
        if not len(starts := starts[is_inside]):
            return
        hazards = hazards_of(problem, family)
        if hazards is not None and (found := find_singularity(family, hazards, *data, starts)):
            harm = POLE if found.is_pole else "is undefined"
            self._finding = f"{harm} at the index value {self._place(found.point)}"
            with suppress(OutOfWork):
                self.witnesses.examine(found.point[None])
        elif find_growth(family, *data, starts) is not None:
            self._finding = GROWTH

    def _ask(self, hints: Array) -> None:
        """Another kind of constraint bounds itself."""
        hints = hints.reshape(-1, self.family.domain.dim)
        found = self.family.enclose(*self._data, self.tol, self._work, hints)
        self.bound, self._obstacle = found.bound, found.obstacle
        if found.counterexamples is not None and len(found.counterexamples):
            self.witnesses.examine(found.counterexamples)

    def _prove(self, family: Explicit, region: Region, peak: Array | None) -> Iterator[None]:
        if region.is_empty:
            self.bound = -np.inf
            return
        graph = region.graph.branch()
        node = graph.node_of(read(graph, family.values.function, region.inputs)[0])
        if unknown := graph.unknown_below([node]):
            self._obstacle = f"{unknown} has no interval enclosure"
            return
        if region.domain.points is not None:
            self._enumerate(Bounder(graph, node, region), region.domain.points)
            return
        for bound in dual_bounds(graph, node, region, peak):
            self.bound = min(self.bound, bound)
            if self.is_proven:
                return
        function = family.values.function
        for shortcut in shortcuts(function, graph, node, region, self.tol, self.witnesses):
            yield from self._branch(shortcut, "")
            if self.is_proven or len(self.witnesses.points):
                return
        bounder = Bounder(graph, node, region)
        if not 0 < graph.dim <= 3 or np.isinf(region.box).any():
            self.bound = float(np.fmin(self.bound, bounder.natural(region.box[:, :, None])[0]))
            if self.is_proven:
                return
        if graph.dim > _FEW_DIMENSIONS and peak is not None:
            self.bound = min(self.bound, relaxed_bound(graph, node, region, peak))
            if self.is_proven:
                return
        unknown = graph.unknown_below(row.node for row in region.rows)
        yield from self._branch(
            Branching(bounder, region.box, self.tol, self.witnesses, self._work), unknown
        )

    def _enumerate(self, bounder: Bounder, points: Array) -> None:
        batch = max(int(_MOST_FLOATS / (bounder.tape.size + bounder.tape.widest)), 1)
        bounds = np.concatenate(
            [
                bounder.natural(iv.point(points[start : start + batch].T))
                for start in range(0, len(points), batch)
            ]
        )
        worst = int(bounds.argmax())
        self.bound = float(np.fmin(bounds[worst], np.inf))
        if not self.is_proven:
            self._obstacle = self._doubt(points[worst], bool(np.isnan(bounds[worst])))
            self.witnesses.examine(points[~(bounds <= self.tol)])

    def _branch(self, branching: Subdivision, unknown: str) -> Iterator[None]:
        passes_left = _EXTRA_PASSES
        while not branching.is_done and passes_left >= 0:
            branching.step()
            self.bound = min(self.bound, branching.bound)
            passes_left -= bool(len(self.witnesses.points))
            place = branching.stuck if branching.trouble is None else branching.trouble
            self._suspects += [] if place is None else [place]
            if unknown:
                self._obstacle = f"{unknown} in its set has no interval enclosure"
            elif branching.is_unbounded or (place is not None and np.abs(place).max() > 1e30):
                self._obstacle = "no bound was found on the far part of its unbounded set"
            else:
                is_undefined = branching.trouble is not None
                self._obstacle = "" if place is None else self._doubt(place, is_undefined)
            yield

    def _doubt(self, point: Array, is_undefined: bool) -> str:
        cause = "a pole or a domain error" if is_undefined else "a violation"
        return f"{cause} can't be ruled out near the index value {self._place(point)}"

    def _place(self, point: Array) -> str:
        index = self.family.domain.chart(*self._data, point[None])[0][0]
        text = ", ".join([f"{value:.6g}" for value in index[:6]] + ["…"] * (len(index) > 6))
        return text if len(index) == 1 else f"({text})"
