"""How far the true solution can stray from a curve that nearly solves its equation.

On an element, with time from 0 to 1, the difference obeys e′ = J·e + δ, where J is some matrix in
an interval one and |δ| ≤ defect. Let M be the comparison matrix of J, which keeps the diagonal and
takes the magnitudes of the rest, and Ψ = ∫₀¹ exp(t·M) dt. Then throughout the element

    |e| ≤ w = |e(0)| + Ψ·max(M·|e(0)| + defect, 0),

and e(1) lies within Ψ·(radius(J)·w + defect) of exp(middle(J))·e(0). A fast decay makes Ψ small,
so stiffness does no harm. Between elements the error is carried as a zonotope, since a box that is
turned and boxed again would grow without end.
"""

from __future__ import annotations

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.intervals import EPSILON, Interval
from transcriptions.expressions.batch import Array

# Covers the rounding of sums of up to a million terms that are not negative.
_UP = 1 + 1e-9
_ORDER = 12
# At this norm the series' remainder is below 1e-21.
_SMALL_NORM = 1 / 8


def error_bounds(jacobians: Interval, defects: Array, jumps: Array) -> Array:
    """w for each element. The curve misses its own end, or the initial value, by `jumps`."""
    count, size = defects.shape
    middle, identity = iv.midpoint(jacobians), np.eye(size)
    radius, rounding = iv.reach(jacobians, middle), 2 * (size + 2) * EPSILON
    comparison = np.where(identity > 0, jacobians[1], iv.magnitude(jacobians))
    augmented = np.zeros((count, 2 * size, 2 * size))
    augmented[:, :size, :size], augmented[:, :size, size:] = comparison, identity
    integrals = exponential(augmented)[1, :, :size, size:]
    exact = exponential(middle)
    transitions = iv.midpoint(exact)
    leaks = iv.reach(exact, transitions) + rounding * np.abs(transitions)
    comparison = comparison + rounding * np.abs(comparison)

    generators, bounds = np.zeros((count * size, size)), np.empty((count, size))
    added = np.zeros(size)
    for k in range(count):
        generators[k * size : (k + 1) * size] = np.diag((added + jumps[k]) * _UP + 1e-200)
        known = generators[: (k + 1) * size]
        start = np.abs(known).sum(axis=0) * _UP
        rise = np.maximum(comparison[k] @ start + defects[k] * _UP, 0.0)
        bounds[k] = (start + integrals[k] @ rise) * _UP
        added = integrals[k] @ (radius[k] @ bounds[k] + defects[k]) + leaks[k] @ start
        known[:] = known @ transitions[k].T
    return bounds


def exponential(matrices: Array) -> Interval:
    """Encloses exp of each matrix of a stack, by scaling and squaring."""
    size = matrices.shape[-1]
    norms = np.abs(matrices).sum(axis=2).max(axis=1) * _UP
    squarings = np.ceil(np.log2(np.maximum(norms / _SMALL_NORM, 1.0)))
    scaled, series = matrices / 2.0 ** squarings[:, None, None], np.eye(size)
    for order in range(_ORDER, 0, -1):
        series = np.eye(size) + scaled @ series / order
    # Each step rounds by less than (size + 3)·ε, and shrinks the earlier errors eightfold.
    error = 4 * (size + 3) * EPSILON
    result = np.array([series - error, series + error])
    for done in range(int(squarings.max())):
        due = squarings > done
        result[:, due] = iv.matmul(result[:, due], result[:, due])
    return result
