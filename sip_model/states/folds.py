"""How far the states are from ceasing to exist, as a signed margin that is smooth across a fold.

Perturb the equations to F(a, z) = τ·S, where S holds the sizes of their terms. The margin is |τ| at
the nearest fold, where two solutions merge and vanish: negative while the solution for τ = 0
exists, and positive once it doesn't. Along d = J⁻¹S, the curve of solutions has τ ≈ τ₀ + s + γs²/2,
so its fold lies at s = −1/γ.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sip_model.states.equations import Equations, solved
from sip_model.states.newton import Mask
from transcriptions.expressions.batch import Array

# The margin of a state with no fold in sight. Within a tenth of it, the quadratic model is good.
_FAR = 1.0
_NEAR = 0.1
# Each step goes this share of the way to the fold, on which J itself would be singular.
_APPROACH = 0.9
_APPROACH_STEPS = 6
_OFF_SINGULAR = 1e-9


class Curve(NamedTuple):
    """The curve of perturbed solutions near z, one row a point.

    `level` is τ₀, `tangent` is d and `bend` is γ. `onto` is the step from z onto the curve, and
    `normal` the weights of the equations whose sum has the derivatives of τ.
    """

    level: Array
    tangent: Array
    bend: Array
    onto: Array
    normal: Array

    @property
    def has_no_root(self) -> Mask:
        return 2 * self.bend * self.level > 1


@dataclass(frozen=True, eq=False)
class Folds:
    """`pull` is S, and `sizes` are those of the states."""

    equations: Equations
    pull: Array
    sizes: Array

    def curve(self, a: Array, z: Array) -> Curve:
        residuals, jacobian = self.equations.linearize(a, z)
        solver = self.equations.pattern.solver(jacobian)
        tangent = solved(solver, np.broadcast_to(self.pull, z.shape))
        gauge = tangent / self.sizes**2
        gauge /= (gauge * tangent).sum(axis=1, keepdims=True)
        normal = solved(solver, gauge, transposed=True)
        level = (normal * residuals).sum(axis=1)
        bend = (normal * self.equations.bend(a, z, tangent)[0]).sum(axis=1)
        onto = solved(solver, level[:, None] * self.pull - residuals)
        return Curve(level, tangent, bend, onto, normal)

    def nearest(self, a: Array, z: Array) -> Array:
        """For points with no solution: from z towards the states that leave the least residual."""
        z, going = z.copy(), np.arange(len(z))
        for _ in range(_APPROACH_STEPS):
            curve = self.curve(a[going], z[going])
            trial = z[going] + curve.onto - _APPROACH * curve.tangent / curve.bend[:, None]
            level = self.curve(a[going], trial).level
            is_better = (
                curve.has_no_root & (level * curve.level > 0) & (abs(level) < 2 * abs(curve.level))
            )
            z[going[is_better]] = trial[is_better]
            if not len(going := going[is_better]):
                break
        return z

    def margins(self, a: Array, z: Array, exists: Mask) -> tuple[Array, Array]:
        """The margins, and weights of the equations whose sum has the margin's derivatives.

        The weights are zero where the fold is not near.
        """
        if (is_singular := ~(self.equations.signs(a, z) != 0).all(axis=1)).any():
            z = z + _OFF_SINGULAR * self.sizes * is_singular[:, None]
        curve = self.curve(a, z)
        side = self._side_of_wall(a, z, curve)
        inside = np.where(side != 0, -1 / (2 * abs(curve.bend) + 1 / _FAR), -_FAR)
        outside = abs(curve.level - np.where(curve.has_no_root, 0.5 / curve.bend, 0.0))
        margins = np.where(exists, np.nan_to_num(inside, nan=-_FAR), outside)
        factors = np.where(exists, -side * (margins > -_NEAR), np.sign(curve.level))
        return margins, np.nan_to_num(factors[:, None] * curve.normal, posinf=0.0, neginf=0.0)

    def _side_of_wall(self, a: Array, z: Array, curve: Curve) -> Array:
        """The sign of τ at which the branch ends, or 0 if a sharp bend is all there is.

        It ends where J turns singular, or on the other side where the equations become undefined,
        as for a square root.
        """
        beyond = -2 * curve.tangent / curve.bend[:, None]
        is_curved = np.isfinite(beyond).all(axis=1)
        beyond[~is_curved] = 0.0
        signs = self.equations.signs(a, z)
        folds = (self.equations.signs(a, z + beyond) * signs < 0).any(axis=1)
        ends = np.isnan(self.equations.linearize(a, z - beyond)[0]).any(axis=1)
        return np.where(is_curved, np.sign(curve.bend) * np.where(folds, -1.0, ends), 0.0)
