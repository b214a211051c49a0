"""The exact maximum of a g that is affine in u, on boxes, balls, simplices and polyhedra."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.nlp.polyhedra import polyhedron_of
from transcriptions.problem import Domain, ForAll, Peaks, Problem, Shape

# Up to this many dimensions a climb from the best sample is quicker than a linear program.
_FEW_DIMENSIONS = 10
# As far out, in multiples of a polyhedron's size, as a linear program stays accurate.
_FAR = 1e6


def affine_maximum(problem: Problem, family: ForAll, x: Array) -> Peaks | None:
    """None if the family is not of that kind, or has no finite slope."""
    domain, p = family.domain, problem.parameter_values
    if domain.is_region and domain.dim <= _FEW_DIMENSIONS:
        return None
    if not domain.is_region and np.isinf(domain.upper - domain.lower).any():
        return None
    if family.index_slope is None or not np.isfinite(slope := family.index_slope(x, p)).all():
        return None
    if not domain.is_region:
        return _as_peaks(family, x, p, *_on_shapes(domain, slope))
    if (polyhedron := polyhedron_of(problem, domain, x)) is None:
        return None
    slope = np.pad(slope, (0, len(polyhedron.lower) - domain.dim))
    # Where g grows without end, a far point shows it, but is no peak.
    vertex = (best := polyhedron.maximize(slope)) or polyhedron.within(_FAR).maximize(slope)
    if vertex is None:
        return None
    point, multipliers = vertex.point[: domain.dim], vertex.multipliers[: domain.row_count]
    return replace(_as_peaks(family, x, p, point, multipliers), is_settled=best is not None)


def _as_peaks(family: ForAll, x: Array, p: Array, point: Array, multipliers: Array) -> Peaks:
    value = family.evaluate(x, p, point[None])
    return Peaks(point[None], np.where(value < np.inf, value, np.nan), multipliers[None])


def _on_shapes(domain: Domain, slope: Array) -> tuple[Array, Array]:
    point = np.where(slope > 0, domain.upper, domain.lower)
    of_inequalities: list[float] = []
    of_equalities: list[float] = []
    for factor in domain.factors:
        part = slice(factor.start, factor.stop)
        steepest = np.arange(factor.stop - factor.start) == slope[part].argmax()
        if factor.shape is Shape.SIMPLEX:
            point[part] = steepest
            of_equalities.append(slope[part].max())
        elif factor.shape is not Shape.BOX:
            length = float(np.linalg.norm(slope[part]))
            point[part] = slope[part] / length if length > 0 else steepest
            (of_inequalities if factor.shape is Shape.BALL else of_equalities).append(length / 2)
    return point, np.array(of_inequalities + of_equalities)
