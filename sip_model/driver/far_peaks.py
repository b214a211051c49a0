"""Nearer nodes in place of the peaks that lie far out on an unbounded set.

Where g grows without bound, its peak is just the last place that the search looked at. The row of
that place can be 10³⁶ times the others, which no solver survives, while a node soon after the
violation begins tells the solver almost as much.
"""

from __future__ import annotations

import numpy as np

from sip_model.worst_case.search.axes import HORIZON
from transcriptions.expressions.batch import Array
from transcriptions.problem import ForAll
from transcriptions.problem.projection import row_excess

# A new row's gradient may be this many times that of the row where the violation begins.
_MOST_GROWTH = 1e3
# The square of a row must not overflow.
_MOST_LENGTH = 1e100
_NEAR = 100.0
# A violation that is pushed out this far would soon be out of sight, so its own peak must end it.
_MOST_DISTANCE = HORIZON / 10


def drawn_in(family: ForAll, x: Array, p: Array, peaks: Array, nodes: Array, tol: float) -> Array:
    """`peaks`, with each far one moved inwards along the infinite axes as far as its row needs.

    One that lies well beyond the `nodes` and isn't violated is left out.
    """
    domain = family.domain
    is_open = np.isinf(domain.upper - domain.lower)
    if domain.points is not None or not is_open.any():
        return peaks
    origin = np.clip(0.0, domain.lower, domain.upper)
    distances = abs(peaks - origin)[:, is_open].max(axis=1)
    reach = max(2 * abs(nodes - origin)[:, is_open].max(initial=0.0), _NEAR)
    is_violated = ~(family.evaluate(x, p, peaks) <= tol)
    moved = peaks.copy()
    for k in np.flatnonzero(is_violated & (distances > _NEAR) & (distances < np.inf)):
        home = np.where(is_open, origin, peaks[k])
        shares = np.geomspace(1, 1 / distances[k], 4 * int(np.log2(distances[k])))
        ray = np.vstack([peaks[k], home + shares[1:, None] * (peaks[k] - home)])
        lengths = _violated_rows(family, x, p, ray, tol)
        stop = (lengths <= _MOST_GROWTH * lengths[-1]).argmax()
        if distances[k] * shares[stop] >= _MOST_DISTANCE:
            stop = min(stop, (lengths <= _MOST_LENGTH).argmax())
        moved[k] = ray[stop]
    return moved[is_violated | (distances <= reach)]


def _violated_rows(family: ForAll, x: Array, p: Array, ray: Array, tol: float) -> Array:
    """The size of ∇ₓg along an inward ray, for as long as g is violated and depends on x."""
    values, gradients = family.linearize(x, p, ray)
    is_violated = values > tol
    if family.domain.row_count:
        is_violated &= row_excess(family.domain, family.domain.row_values(x, p, ray)[0]) <= 0
    lengths = abs(gradients).max(axis=1, initial=0.0)
    is_violated &= lengths > 0
    is_violated[0] = True
    return lengths[np.logical_and.accumulate(is_violated)]
