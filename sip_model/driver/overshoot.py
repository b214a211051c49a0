"""Take back a step by which a moving set has swallowed a whole peak.

A band that has grown past a resonance is violated by the same amount wherever its edge lies, so no
derivative leads back. But on the way from a feasible point the set first touched the peak's flank,
and there the derivatives do tell.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from sip_model.worst_case.search import Point, Search
from transcriptions.expressions.batch import Array
from transcriptions.problem import ForAll

# Slopes are blind if they explain less than this share of a violation.
_EXPLAINED = 0.01
_MOST_HALVINGS = 40
# In the coordinates of the fixed set, whose size is about 1.
_BESIDE = 1e-7


def first_contact(search: Search, safe: Point, far: Point, tol: float) -> Point | None:
    """A violated point on the way whose slopes lead back to `safe`, if those of `far` do not."""
    if safe.violation > tol or not _is_blind(far, safe.x, tol):
        return None
    inner = safe.x
    for _ in range(_MOST_HALVINGS):
        middle = search.at((inner + far.x) / 2, far.seeds, thorough=far.is_thorough)
        if not middle.is_defined or middle.is_cut_short:
            break
        if _is_blind(middle, safe.x, tol):
            far = middle
        elif middle.violation > tol:
            return middle
        else:
            inner = middle.x
    return None


def _is_blind(point: Point, safe: Array, tol: float) -> bool:
    """Whether the set of a violated family moves with x, and its peak doesn't show the way back."""
    if not point.is_defined:
        return False
    for family, peaks in zip(point.problem.families, point.peaks, strict=True):
        if peaks.top > tol and _is_moving_image(family):
            domain, p = family.domain, point.problem.parameter_values
            # The top may be a kink, as in a table, whose two sides cancel.
            steps = _BESIDE * np.vstack([np.eye(domain.dim), -np.eye(domain.dim)])
            beside = np.clip(peaks.points[0] + steps, domain.lower, domain.upper)
            slopes = family.linearize(point.x, p, beside)[1]
            least = np.clip(0.0, slopes.min(axis=0), slopes.max(axis=0))
            if np.abs(least) @ np.abs(point.x - safe)[family.support] < _EXPLAINED * peaks.top:
                return True
    return False


def _is_moving_image(family: ForAll) -> bool:
    domain = family.domain
    is_plain = family.closed_form is not None and domain.points is None
    return is_plain and domain.index is not domain.u and ca.depends_on(domain.index, domain.x)
