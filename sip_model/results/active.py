"""Active points and their multipliers, gathered from a constraint's families."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sip_model.worst_case.search import Point
from sip_model.worst_case.search.ascent import local_scales
from transcriptions.expressions.batch import Array
from transcriptions.lower_level.reduction import nearest
from transcriptions.problem import Measure, Step

# Shares of a set's extent.
_SAME_POINT = 1e-4
_SAME_HILL = 0.02


@dataclass(frozen=True, eq=False)
class Active:
    """Where a for-all constraint is tight.

    Attributes:
        points: one a row; several indices stand side by side, in the order of their declaration.
        multipliers: one a point; ≥ 0 for an inequality.
        entries: which entry of the constraint is tight at each point, counted column by column.
    """

    points: Array
    multipliers: Array
    entries: NDArray[np.intp]


def active_points(
    point: Point, step: Step | None, positions: list[int], dim: int, tol: float
) -> Active:
    """Of the families at `positions`, whose indices have `dim` entries."""
    problem = point.problem
    found, weights, entries, extent = [np.zeros((0, dim))], [np.zeros(0)], [], [np.zeros((0, dim))]
    for position in positions:
        family = problem.families[position]
        masses = step.masses[position] if step else Measure(point.seeds[position][:0], np.zeros(0))
        places, weight = _of_family(point, position, masses, tol)
        chart, p = family.domain.chart, problem.parameter_values
        found.append(chart(point.x, p, places)[0])
        extent += [found[-1], chart(point.x, p, masses.points)[0]]
        weights.append(weight * family.origin.dual_sign)
        entries += [family.origin.entry] * len(places)
    points, multipliers, entry = (
        np.vstack(found),
        np.concatenate(weights),
        np.array(entries, np.intp),
    )
    if not len(points):
        return Active(points, multipliers, entry)

    scales = local_scales(np.vstack(extent), points)
    waiting, kept, totals = np.argsort(-np.abs(multipliers), kind="stable"), [], []
    while len(waiting):
        first = waiting[0]
        same = (np.abs(points[waiting] - points[first]) <= _SAME_POINT * scales[first]).all(axis=1)
        same &= entry[waiting] == entry[first]
        same[0] = True
        kept.append(first)
        totals.append(multipliers[waiting[same]].sum())
        waiting = waiting[~same]
    order = np.lexsort((*points[kept].round(9).T[::-1], entry[kept]))
    return Active(points[kept][order], np.array(totals)[order], entry[kept][order])


def _of_family(point: Point, position: int, masses: Measure, tol: float) -> tuple[Array, Array]:
    """The tight peaks take the weight of the nodes around them. A flat stretch keeps its nodes."""
    family, peaks = point.problem.families[position], point.peaks[position]
    is_tight = peaks.values >= -10 * tol
    places, heights = peaks.points[is_tight], peaks.values[is_tight]
    if not len(places) or not len(masses.points):
        return places, np.zeros(len(places))
    owners = nearest(masses.points, places)
    values = family.evaluate(point.x, point.problem.parameter_values, masses.points)
    scales = local_scales(np.vstack([masses.points, places]), masses.points)
    stays = (np.abs(masses.points - places[owners]) > _SAME_HILL * scales).any(axis=1)
    is_heavy = masses.weights > 0.02 * masses.weights.sum()
    stays &= np.abs(values - heights[owners]) <= np.where(is_heavy, 10, 0.2) * tol
    stays &= masses.weights > 1e-4 * masses.weights.sum()
    gathered = np.bincount(owners[~stays], masses.weights[~stays], len(places))
    return np.vstack([places, masses.points[stays]]), np.concatenate(
        [gathered, masses.weights[stays]]
    )
