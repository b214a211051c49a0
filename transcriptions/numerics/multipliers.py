"""Multipliers for a point that came without any."""

from __future__ import annotations

import numpy as np

from transcriptions.expressions.batch import Array


def fit_multipliers(gradient: Array, normals: Array, slacks: Array) -> Array:
    """The weights ≥ 0 that make gradient + weights·normals and weights·slacks least.

    `normals` has one row a constraint. One with room to spare gets little, and one that isn't
    finite gets nothing.
    """
    from scipy.optimize import nnls

    columns = np.column_stack([normals, np.maximum(slacks, 0.0)])
    lengths, weights = np.linalg.norm(columns, axis=1), np.zeros(len(columns))
    usable = np.isfinite(lengths) & (lengths > 0)
    if usable.any() and np.isfinite(gradient).all():
        units, target = columns[usable] / lengths[usable, None], np.append(-gradient, 0.0)
        weights[usable] = nnls(units.T, target, maxiter=100 * len(units))[0] / lengths[usable]
    return weights
