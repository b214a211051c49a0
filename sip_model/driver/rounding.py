"""Tell when a worst case is rounding noise, as that of (1 − cos t)/t² is at t = 1e-9.

The search takes g as floats give it. A point that meets such a peak is held back by nothing real,
so it shows neither an optimum, nor a bound, nor that the model is infeasible.
"""

from __future__ import annotations

import numpy as np

from sip_model.worst_case.search import Point

# Noise matters once x must move by this share of its size to make up for it.
_MOST_SHIFT = 1e-5
_MOST_PEAKS = 32


def noisy_peak(point: Point, tol: float) -> tuple[int, int] | None:
    """The positions of a family and of a binding peak that noise decides; `point` is scaled."""
    x, p = point.x, point.problem.parameter_values
    for position, family in enumerate(point.problem.families):
        peaks = point.peaks[position]
        if not len(binding := peaks.points[peaks.values >= -tol][:_MOST_PEAKS]):
            continue
        if ((noise := family.rounding(x, p, binding)) > tol).any():
            slopes = np.abs(family.linearize(x, p, binding)[1])
            reach = _MOST_SHIFT * slopes @ np.maximum(np.abs(x[family.support]), 1.0)
            if (is_noisy := noise > np.maximum(reach, tol)).any():
                return position, int(is_noisy.argmax())
    return None
