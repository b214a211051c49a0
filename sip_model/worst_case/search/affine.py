"""The exact maximum of a g that is affine in u, on boxes, balls, spheres and simplices."""

from __future__ import annotations

import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.problem import ForAll, Peaks, Shape


def affine_maximum(family: ForAll, x: Array, p: Array) -> Peaks | None:
    """None if the family is not of that kind, or has no finite slope."""
    domain = family.domain
    is_bounded = np.isfinite(domain.upper - domain.lower).all()
    if not is_bounded or domain.is_region:
        return None
    if family.index_slope is None or not np.isfinite(slope := family.index_slope(x, p)).all():
        return None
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
    value = family.evaluate(x, p, point[None])
    multipliers = np.array([of_inequalities + of_equalities])
    return Peaks(point[None], np.where(value < np.inf, value, np.nan), multipliers)
