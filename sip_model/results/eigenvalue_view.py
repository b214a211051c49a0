"""Draw a matrix inequality as its largest eigenvalue, over the indices other than its direction."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import casadi as ca
import numpy as np

from sip_model.kinds.matrix_inequality import MatrixInequality
from sip_model.results.views import ConstraintView


def by_eigenvalue(view: ConstraintView) -> ConstraintView:
    """`view` itself for any other constraint, and for a matrix that holds no index."""
    problem = view.point.problem
    own = {k: f for k in view.families if isinstance(f := problem.families[k], MatrixInequality)}
    masks = {
        tuple(not ca.depends_on(y, family.form.v) for y in ca.vertsplit(family.domain.index))
        for family in own.values()
    }
    is_kept = np.array(list(masks), dtype=bool).ravel()
    if len(own) < len(view.families) or len(masks) != 1 or not is_kept.any():
        return view
    families, peaks = list(problem.families), list(view.point.peaks)
    for k, family in own.items():
        families[k] = family.largest
        peaks[k] = replace(peaks[k], points=family.form.places_of(peaks[k].points))
    point = replace(
        view.point, problem=replace(problem, families=tuple(families)), peaks=tuple(peaks)
    )
    return replace(
        view,
        point=point,
        axis_names=list(compress(view.axis_names, is_kept)),
        worst=view.worst[is_kept] if len(view.worst) else view.worst,
        active=view.active[:, is_kept],
    )
