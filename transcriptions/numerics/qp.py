"""Dense convex QPs, by the active-set solver DAQP in CasADi's wheel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from threading import get_ident

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array, Call

# DAQP takes anything beyond 1e30 as no bound.
_INFINITY = 1e31
ROW_TOLERANCE = 1e-11
_MOST_KEPT_ENTRIES = 20_000
# Passing a small QP costs more than solving it, so they go in runs of this length.
_RUN = 16


def _new_call(size: int, rows: int, length: int) -> Call:
    shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(rows, size)}
    accuracy = {"primal_tol": ROW_TOLERANCE, "dual_tol": 1e-14, "iter_limit": 1000 + 50 * size}
    solver = ca.conic("qp", "daqp", shapes, {"error_on_fail": False, "daqp": accuracy})
    vectors = [(n,) for n in (rows, rows, size, size, size, size, rows)]
    inputs = [(size, size), (size,), (size, rows), *vectors]
    outputs = [(size,), (1,), (rows,), (size,)]
    return Call(
        solver.map(length) if length > 1 else solver,
        [(length, *shape) for shape in inputs],
        [(length, *shape) for shape in outputs],
    )


@lru_cache(maxsize=64)
def _kept_call(size: int, rows: int, length: int, thread: int) -> Call:
    return _new_call(size, rows, length)


def solve_qps(
    hessians: Array,
    gradients: Array,
    matrices: Array,
    row_lower: Array,
    row_upper: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array, Array]:
    """Minimize ½·dᵀHd + gradient·d with lower ≤ d ≤ upper and row_lower ≤ matrix·d ≤ row_upper.

    The first axis of every argument counts the QPs. Returns d and the multipliers of the rows and
    of the bounds. A QP that fails leaves numbers that mean nothing, so callers judge the result.
    """
    count, rows, size = matrices.shape
    length = _RUN if count >= _RUN and _RUN * size * (size + rows) <= _MOST_KEPT_ENTRIES else 1
    shape, is_small = (size, rows, length), size * rows <= _MOST_KEPT_ENTRIES
    call = _kept_call(*shape, get_ident()) if is_small else _new_call(*shape)
    arguments = (
        hessians,
        gradients,
        matrices.transpose(0, 2, 1),
        *(
            np.minimum(np.maximum(bound, -_INFINITY), _INFINITY)
            for bound in (row_lower, row_upper, lower, upper)
        ),
    )
    steps, of_rows, of_bounds = (np.empty((count, width)) for width in (size, rows, size))
    for first in range(0, count, length):
        # The last run overlaps the one before it.
        k = slice(min(first, count - length), first + length)
        for target, array in zip(call.inputs, arguments, strict=False):
            target[...] = array[k]
        for output in call.outputs:
            output.fill(0.0)
        call.run()
        steps[k], _, of_rows[k], of_bounds[k] = call.outputs
    return steps, of_rows, of_bounds


def _on_tight_rows(
    hessian: Array,
    gradient: Array,
    normals: Array,
    floors: Array,
    limits: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array]:
    """The multipliers of one large QP, from its tightest rows and those that their solution breaks.

    Each of DAQP's iterations reads all rows, and most of them never matter.
    """
    size, chosen = len(gradient), floors > -np.inf
    chosen[limits.argsort()[: 2 * size + 10]] = True
    while True:
        arguments = hessian, gradient, normals[chosen], floors[chosen], limits[chosen], lower, upper
        (step,), (weights,), (of_bounds,) = solve_qps(*[array[None] for array in arguments])
        excess = np.where(chosen, 0.0, normals @ step - limits)
        if not excess.max() > ROW_TOLERANCE:
            of_rows = np.zeros(len(limits))
            of_rows[chosen] = weights
            return of_rows, of_bounds
        chosen |= excess > ROW_TOLERANCE


@dataclass(frozen=True, eq=False)
class QPSolution:
    step: Array
    multipliers: Array
    at_bounds: NDArray[np.bool_]
    _system: Array
    _signed_multipliers: Array
    _signs: Array

    def response(self, force: Array) -> Array | None:
        """How the step changes if the gradient drops by `force`; None if a row would let go."""
        change = np.linalg.solve(self._system, np.concatenate([force, np.zeros(len(self._signs))]))
        signed = self._signed_multipliers + self._signs * change[len(force) :]
        return change[: len(force)] if signed.min(initial=0.0) >= 0 else None


def solve_qp(
    hessian: Array,
    gradient: Array,
    normals: Array,
    is_equality: NDArray[np.bool_],
    limits: Array,
    lower: Array,
    upper: Array,
    is_near: bool = False,
) -> QPSolution | None:
    """One QP with the rows normals·d ≤ or = limits, whose normals are about 1 long.

    Returns None if no solution can be verified. DAQP squares the condition number, so only its
    active set is kept, and the rest is solved again. `is_near` says that d = 0 is a good guess.
    """
    size, diagonal = len(gradient), hessian.diagonal()
    unit = (diagonal.max() * diagonal.min()) ** 0.5
    floors = np.where(is_equality, limits, -np.inf)
    arguments = hessian / unit, gradient / unit, normals, floors, limits, lower, upper
    if is_near and normals.size > _MOST_KEPT_ENTRIES:
        of_rows, of_bounds = _on_tight_rows(*arguments)
    else:
        _, (of_rows,), (of_bounds,) = solve_qps(*[array[None] for array in arguments])

    (rows,), (axes,) = of_rows.nonzero(), of_bounds.nonzero()
    binding, targets, signs = normals[rows], limits[rows], 1.0 - is_equality[rows]
    if len(axes):
        binding = np.concatenate([binding, np.eye(size)[axes]])
        targets = np.concatenate([targets, np.where(of_bounds > 0, upper, lower)[axes]])
        signs = np.concatenate([signs, (np.sign(of_bounds) * (lower < upper))[axes]])
    system = np.zeros((size + len(targets), size + len(targets)))
    system[:size, :size], system[size:, :size], system[:size, size:] = hessian, binding, binding.T
    try:
        solution = np.linalg.solve(system, np.concatenate([-gradient, targets]))
    except np.linalg.LinAlgError:
        return None
    step, weights, multipliers = solution[:size], solution[size:], np.zeros(len(limits))
    multipliers[rows] = weights[: len(rows)]

    reached, signed = normals @ step, signs * weights
    broken = np.concatenate([reached - limits, floors - reached, lower - step, step - upper]).max()
    if not broken <= 1e-10 + 1e-7 * abs(step).max():
        return None
    if len(signed) and not signed.min() >= -1e-7 * abs(weights).max():
        return None
    return QPSolution(step, multipliers, of_bounds != 0, system, signed, signs)
