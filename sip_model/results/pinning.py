"""Notice a for-all equality on plain variables, where a state was probably meant."""

from __future__ import annotations

import numpy as np

from sip_model.modelling.declarations import Declarations
from sip_model.reformulations.stages.decision_rules import Polynomial
from sip_model.worst_case.search import Point
from sip_model.worst_case.search.cloud import scatter
from transcriptions.expressions.batch import Array
from transcriptions.problem import ForAll

_SAMPLES = 16
_MOST_NAMES = 4


def pinning_advice(declared: Declarations, point: Point, tol: float) -> str:
    """A sentence or two to follow a solve's message, or nothing.

    Matching the coefficients of two polynomials is a fair use of such an equality. So it takes a
    sign of a slip: one side is a bare variable, a variable is forced to zero, or nothing fits.
    """
    problem = point.problem
    names = [name for block in problem.variables for name in block.entry_names()]
    coefficients = {
        key
        for definition in declared.definitions
        if isinstance(definition, Polynomial)
        for variable in definition.coefficients
        for key in variable.hashes
    }
    for family, peaks in zip(problem.families, point.peaks, strict=True):
        origin = family.origin
        if not origin.is_equality or family.closed_form is None or not len(family.support):
            continue
        keys = [problem.x[k].element_hash() for k in family.support.tolist()]
        if coefficients.intersection(keys) or (slopes := _slopes(family, point)) is None:
            continue
        rows = declared.constraints[origin.constraint].rows
        sides = [
            r.expression.dep(k)
            for r in rows
            if r.entry == origin.entry
            for k in range(r.expression.n_dep())
        ]
        is_bare = np.isin(keys, [side.element_hash() for side in sides if side.is_symbolic()])
        is_steady = np.ptp(slopes, axis=0) <= 1e-12 * abs(slopes).max(axis=0)
        is_zero = ~is_steady & (abs(point.x[family.support]) <= 100 * tol)
        if peaks.top > tol or (not is_steady.all() and (is_bare.any() or is_zero.any())):
            meant = is_bare if is_bare.any() else is_steady
            held = ", ".join(repr(names[k]) for k in family.support[:_MOST_NAMES])
            example = names[family.support[meant.argmax()]]
            return (
                f" The equality {origin.label!r} must hold for every index value at the same "
                f"values of the variables, which pins {held}. If one of them, such as "
                f"{example!r}, is meant to follow the index, declare it with m.state."
            )
    return ""


def _slopes(family: ForAll, point: Point) -> Array | None:
    """In x at some points of the set; None if it has but one."""
    domain, p = family.domain, point.problem.parameter_values
    points = scatter(domain, point.x, p, _SAMPLES, 0) if domain.points is None else domain.points
    return family.linearize(point.x, p, points[:_SAMPLES])[1] if len(points) > 1 else None
