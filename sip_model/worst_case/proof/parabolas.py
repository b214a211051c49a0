"""Upper bounds of quadratic functions on boxes, by way of sums of parabolas.

The last axis of a vector, and the last two of a matrix, run over the coordinates.
"""

from __future__ import annotations

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.intervals import Interval
from transcriptions.expressions.batch import Array


def parabola_tops(slopes: Interval, curvatures: Array, box: Interval) -> Array:
    """At least the maximum of slope·t + curvature·t² on each side of the box, finite or not."""
    # The upper slope is the worst for t ≥ 0, and the lower one for t ≤ 0, which is mirrored.
    slope = np.array([slopes[1], -slopes[0]])
    far = np.array([box[1], -box[0]])
    ends = np.array([np.maximum([box[0], -box[1]], 0.0), far])
    bend = np.broadcast_to(curvatures, slope.shape)

    places = np.array([np.minimum(ends, iv.LARGEST), ends])
    bent = iv.scale(bend, places)
    rates = iv.add(iv.point(slope[None]), bent)
    tops = iv.multiply(rates, places)[1].max(axis=0)

    vertex = 0.5 * (slope / -bend)
    has_crest = (bend < 0) & (slope > 0)
    has_crest &= (vertex * (1 + 1e-9) + 1e-300 >= ends[0]) & (vertex * (1 - 1e-9) <= far + 1e-300)
    crest = 0.5 * slope * (vertex + 1e-300) * (1 + 4 * iv.EPSILON) + 1e-300
    tops = np.where(far < 0, -np.inf, np.where(has_crest, crest, tops)).max(axis=0)
    is_known = np.isfinite(slopes).all(axis=0) & np.isfinite(curvatures) & ~np.isnan(tops)
    return np.where(is_known, tops, np.inf)


def upper_sum(values: Array) -> Array:
    """At least the sum along the last axis."""
    return iv.total(iv.point(np.maximum(values, -iv.LARGEST)), axis=values.ndim)[1]


def dominant_diagonal(matrix: Interval) -> Array:
    """d with tᵀ·matrix·t ≤ Σ dᵢ·tᵢ², since 2·|s·t| ≤ s² + t²."""
    sizes = iv.magnitude(matrix)
    diagonal = np.eye(sizes.shape[-1], dtype=bool)
    sizes = np.where(diagonal, 0.0, np.maximum(sizes, sizes.swapaxes(-1, -2)))
    others = sizes.sum(axis=-1) * (1 + (sizes.shape[-1] + 2) * iv.EPSILON)
    return iv.add(iv.point(np.diagonal(matrix[1], axis1=-2, axis2=-1)), iv.point(others))[1]


def spectral_diagonal(matrix: Interval) -> Array:
    """Like `dominant_diagonal`, but near the top eigenvalue, so that concavity shows.

    Adding any W·Wᵀ only raises the form, so the eigenvectors need not be accurate.
    """
    values, vectors = np.linalg.eigh(np.nan_to_num(iv.midpoint(matrix), posinf=0.0, neginf=0.0))
    root = iv.point(vectors * np.sqrt(values[..., -1:] - values)[..., None, :])
    return dominant_diagonal(iv.add(matrix, iv.matmul(root, root.swapaxes(-1, -2))))


def recentered(slopes: Interval, matrix: Interval, at: Array) -> tuple[Interval, Interval]:
    """The value and the gradient of slopes·t + tᵀ·matrix·t, for a symmetric matrix."""
    pull = iv.matmul(matrix, iv.point(at[..., None]))[..., 0]
    halfway = iv.add(slopes, pull)
    return iv.total(iv.scale(at, halfway), axis=at.ndim), iv.add(halfway, pull)


def coupled_maximum(slopes: Interval, matrix: Interval, box: Interval, near: Array) -> Array:
    """At least the maximum of slopes·t + tᵀ·matrix·t; tight if it is concave and peaks `near`."""
    value, gradient = recentered(slopes, matrix, near)
    steps = iv.subtract(box, iv.point(near))
    by_rows, by_spectrum = (
        upper_sum(parabola_tops(gradient, diagonal(matrix), steps))
        for diagonal in (dominant_diagonal, spectral_diagonal)
    )
    bound = iv.add(value, iv.point(np.fmin(by_rows, by_spectrum)))[1]
    return np.where(np.isnan(bound), np.inf, bound)
