"""Newton's method on many points at once, without leaving a branch of solutions.

Two solutions of F(a, z) = 0 are parted by a surface on which the Jacobian J is singular. So a step
counts as staying on its branch if no diagonal block of J changes the sign of its determinant along
it. Lengths are relative to the states' sizes, so the units of the equations don't matter.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from sip_model.states.equations import Equations, solved
from transcriptions.expressions.batch import Array

Mask = NDArray[np.bool_]

# After a Newton step of this relative length, the error is down to rounding.
_CONVERGED = 1e-9
# A step this short that gains nothing has met rounding noise, as at a double root.
_NOISE = 1e-7
_MOST_ITERATIONS = 80
_MOST_CUTS = 14
# Steps that keep shrinking below this share of Newton's are running into a fold.
_STALLED = 0.01
_MOST_CORRECTIONS = 7
# A path that needs shorter strides than this share of its length is at a singular point.
_SHORTEST_STRIDE = 1 / 50
_MOST_STRIDES = 60
# Where along a step the signs are checked, besides its end.
_CHECKS = (0.15, 0.4, 0.7)


def damped(
    equations: Equations, a: Array, z: Array, sizes: Array, signs: Array | None
) -> tuple[Array, Mask]:
    """Where the iteration from z ends, and whether at a solution.

    A step must shorten the next one (Deuflhard's natural monotonicity), and keep the `signs` if
    there are any, which have one row a point.
    """
    z, shares = z.copy(), np.ones(len(z))
    is_solved, going = np.zeros(len(z), dtype=bool), np.arange(len(z))
    for _ in range(_MOST_ITERATIONS):
        at, here = a[going], z[going]
        residuals, jacobian = equations.linearize(at, here)
        solver, scale = equations.pattern.solver(jacobian), np.maximum(abs(here), sizes)
        step = np.where(residuals.any(axis=1, keepdims=True), -solved(solver, residuals), 0.0)
        length = _length(step, scale)
        share = np.where(length <= _CONVERGED, 1.0, np.minimum(4 * shares[going], 1.0))
        pending = (length > _CONVERGED) & (length < np.inf)
        for _ in range(_MOST_CUTS):
            if not pending.any():
                break
            trial = here + share[:, None] * step
            rest = _length(solved(solver, equations.linearize(at, trial)[0]), scale)
            good = np.flatnonzero(pending & (rest <= (1 - share / 4) * length))
            if signs is not None and len(good):
                ends = at[good], here[good], at[good], trial[good]
                good = good[keeps_signs(equations, *ends, signs[going[good]])]
            pending[good] = False
            share[pending] /= 4
        moves = ~pending & (length < np.inf)
        is_stalled = (share < shares[going]) & (shares[going] < _STALLED)
        z[going[moves]], shares[going] = (here + share[:, None] * step)[moves], share
        is_solved[going] = length <= np.where(pending, _NOISE, _CONVERGED)
        if not len(going := going[moves & ~is_stalled & ~is_solved[going]]):
            break
    return z, is_solved


def followed(
    equations: Equations, origin: Array, root: Array, targets: Array, sizes: Array
) -> tuple[Array, Mask]:
    """Continue the solution `root` at `origin` along the straight line to each of the `targets`.

    Returns the states, and whether they solve the equations there. If not, they are near the place
    where the branch ends.
    """
    count = len(targets)
    signs = np.repeat(equations.signs(origin[None], root[None]), count, axis=0)
    z, reached, strides = np.tile(root, (count, 1)), np.zeros(count), np.ones(count)
    going = np.arange(count)
    for _ in range(_MOST_STRIDES):
        ahead = np.minimum(reached[going] + strides[going], 1.0)
        before, after = (_between(origin, targets[going], s) for s in (reached[going], ahead))
        drift, jacobian = equations.drift(before, z[going], after - before)
        guess = z[going] - solved(equations.pattern.solver(jacobian), drift)
        found, is_good = _corrected(equations, after, guess, sizes)
        is_good &= keeps_signs(equations, before, z[going], after, found, signs[going])
        z[going[is_good]], reached[going[is_good]] = found[is_good], ahead[is_good]
        strides[going] *= np.where(is_good, 2.0, 0.25)
        going = going[(reached[going] < 1) & (strides[going] >= _SHORTEST_STRIDE)]
        if not len(going):
            break
    # The damped method gets through a singular point such as z·|z| = 0, and right up to a fold.
    is_solved = reached == 1
    if len(stuck := np.flatnonzero(~is_solved)):
        z[stuck], is_solved[stuck] = damped(
            equations, targets[stuck], z[stuck], sizes, signs[stuck]
        )
    return z, is_solved


def keeps_signs(
    equations: Equations, a: Array, z: Array, next_a: Array, next_z: Array, signs: Array
) -> Mask:
    """Whether the straight way from (a, z) to the next point stays on the side that `signs` say."""
    shares = np.array([*_CHECKS, 1.0])[:, None, None]
    count = len(shares) * len(z)
    found = equations.signs(
        ((1 - shares) * a + shares * next_a).reshape(count, -1),
        ((1 - shares) * z + shares * next_z).reshape(count, -1),
    )
    return np.logical_not((found.reshape(len(shares), *signs.shape) * signs < 0).any(axis=(0, 2)))


def _corrected(equations: Equations, a: Array, z: Array, sizes: Array) -> tuple[Array, Mask]:
    """Full Newton steps, for as long as each is at most half as long as the one before."""
    is_solved, going = np.zeros(len(z), dtype=bool), np.arange(len(z))
    last = np.full(len(z), np.inf)
    for _ in range(_MOST_CORRECTIONS):
        residuals, jacobian = equations.linearize(a[going], here := z[going])
        step = -solved(equations.pattern.solver(jacobian), residuals)
        length = _length(step, np.maximum(abs(here), sizes))
        z[going], is_solved[going] = here + step, length <= _CONVERGED
        goes_on = (length > _CONVERGED) & (length < last / 2)
        going, last = going[goes_on], length[goes_on]
        if not len(going):
            break
    return z, is_solved


def _between(origin: Array, targets: Array, shares: Array) -> Array:
    return targets - (1 - shares[:, None]) * (targets - origin)


def _length(steps: Array, scale: Array) -> Array:
    return np.sqrt(np.square(steps / scale).sum(axis=1))
