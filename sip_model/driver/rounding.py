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
        if not (count := int(np.count_nonzero(peaks.values >= -tol))):
            continue
        # The highest, and a sample of the others.
        chosen = np.union1d(
            np.arange(count)[:_MOST_PEAKS], np.arange(count)[:: -(-count // _MOST_PEAKS)]
        )
        if not ((noise := family.rounding(x, p, peaks.points[chosen])) > tol).any():
            continue
        slopes = family.linearize(x, p, peaks.points[chosen])[1]
        sizes = np.maximum(np.abs(x[family.support]), 1.0)
        reach = np.maximum(_MOST_SHIFT * np.abs(slopes) @ sizes, tol)
        # A clean peak with the same row would hold x just as well.
        is_clean = (noise <= reach) & (peaks.values[chosen] >= peaks.top - 2 * tol)
        for k in np.flatnonzero(noise > reach).tolist():
            if not (np.abs(slopes[is_clean] - slopes[k]) @ sizes <= reach[k]).any():
                return position, int(chosen[k])
    return None
