"""The final check, which alone decides whether a point is feasible."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sip_model.driver.settings import Settings
from sip_model.reformulations.scaling import Scaling
from sip_model.reformulations.sizes import index_sizes
from sip_model.worst_case.search import Point, Search
from transcriptions.expressions.batch import Array
from transcriptions.problem import Peaks, Problem

if TYPE_CHECKING:
    from sip_model.worst_case.proof import Proof


def search_for(problem: Problem, settings: Settings, deadline: float | None) -> Search:
    return Search(problem, settings.seed, deadline, settings.tol)


def final_check(
    search: Search,
    x: Array,
    seeds: Sequence[Array],
    settings: Settings,
    deadline: float | None,
    quick: Point | None = None,
) -> tuple[Point, Proof | None]:
    """A thorough search, and then a proof; a peak that only the proof finds joins the others.

    Given what a `quick` search found at x, a proof may make the thorough one needless.
    """
    proof = None
    if quick is not None and settings.certify and _is_pinned(quick, settings.tol):
        proof = _prove(quick, settings, deadline)
        if proof.proven:
            return replace(quick, is_thorough=True), proof
    point = search.at(x, seeds, thorough=True)
    if not settings.certify or not point.is_defined or point.violation > settings.tol:
        return point, None
    proof = proof or _prove(point, settings, deadline)
    if proof.counterexamples:
        seeds = [
            np.vstack([proof.counterexamples.get(position, known[:0]), known])
            for position, known in enumerate(point.seeds)
        ]
        point = search.at(x, seeds, thorough=True)
        if point.violation <= settings.tol:
            point = _with_witnesses(point, proof.counterexamples)
    return point, proof


def check_point(
    problem: Problem, x: Array, seeds: Sequence[Array], settings: Settings, deadline: float | None
) -> tuple[Point, Proof | None]:
    """The final check of any point in the user's units, with the sets in natural coordinates."""
    scaling = Scaling(problem, index_sizes(problem, x))
    search = search_for(scaling.problem, settings, deadline)
    first = search.at(x, scaling.scaled_seeds(tuple(seeds)), thorough=problem.has_epigraph).tight
    point, proof = final_check(search, first.x, first.seeds, settings, deadline)
    return scaling.original_point(point), proof


def _is_pinned(point: Point, tol: float) -> bool:
    """Whether every constraint is active on an interval, where a proof is quick.

    Its true worst value then lies between the one found and the proof's bound, within tol of zero.
    """
    if not point.is_defined or point.doubt or point.violation > tol:
        return False
    return all(
        family.closed_form is not None
        and family.domain.dim == 1
        and family.domain.upper[0] - family.domain.lower[0] < np.inf
        and abs(peaks.top) <= tol
        for family, peaks in zip(point.problem.families, point.peaks, strict=True)
    )


def _prove(point: Point, settings: Settings, deadline: float | None) -> Proof:
    from sip_model.worst_case.proof import prove

    exhaustive = settings.certify != "auto"
    return prove(
        point.problem,
        point.x,
        settings.tol,
        exhaustive=exhaustive,
        deadline=deadline,
        hints=point.seeds,
    )


def _with_witnesses(point: Point, witnesses: Mapping[int, Array]) -> Point:
    """A violation that the prover has seen stands, even if the search can't climb from it."""
    peaks, problem = list(point.peaks), point.problem
    for position, points in witnesses.items():
        family = problem.families[position]
        values = family.evaluate(point.x, problem.parameter_values, points)
        if not values[worst := [values.argmax()]] <= peaks[position].top:
            multipliers = np.zeros((1, family.domain.row_count))
            peaks[position] = Peaks(points[worst], values[worst], multipliers)
    return replace(point, peaks=tuple(peaks))
