"""The objective and the constraints that hold no index."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array, Compiled, Single, dense
from transcriptions.expressions.definedness import keeping_nan
from transcriptions.expressions.instructions import codes
from transcriptions.expressions.operations import JUMPS, KINKS, switching
from transcriptions.problem.for_all import Origin


@dataclass(frozen=True, eq=False)
class FinitePart(Compiled):
    """The objective f, always minimized, and the rows c that hold no index."""

    x: ca.SX
    p: ca.SX
    objective: ca.SX
    rows: ca.SX
    origins: tuple[Origin, ...]

    @cached_property
    def is_equality(self) -> NDArray[np.bool_]:
        return np.array([origin.is_equality for origin in self.origins], dtype=bool)

    @cached_property
    def stacked(self) -> ca.SX:
        """f above c."""
        return ca.vertcat(self.objective, self.rows) if self.origins else self.objective

    @cached_property
    def _values(self) -> Single:
        """No NaN is swallowed by `fmax` or a comparison."""
        strict = keeping_nan(self.stacked, self._codes)
        return self._plain if strict is self.stacked else Single([self.x, self.p], strict)

    @cached_property
    def _plain(self) -> Single:
        return Single([self.x, self.p], self.stacked)

    @cached_property
    def _codes(self) -> set[int]:
        return codes(self._plain.function)

    @cached_property
    def jumping(self) -> list[int]:
        """The entries of x that act through a jump, whose effect no derivative shows."""
        return switching(self.stacked, self.x, JUMPS) if self._codes & JUMPS else []

    @cached_property
    def may_kink_in_x(self) -> bool:
        return not self.is_linear and bool(self._codes & KINKS)

    def values(self, x: Array, p: Array) -> tuple[float, Array]:
        """f and c."""
        result = self._values(x, p)
        return float(result[0]), result[1:]

    @cached_property
    def _jacobian(self) -> ca.SX:
        return ca.jacobian(self.stacked, self.x)

    @cached_property
    def _gradients(self) -> tuple[Single, tuple[Any, Any]]:
        rows, columns = self._jacobian.sparsity().get_triplet()
        positions = np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)
        return Single([self.x, self.p], self._jacobian), positions

    def gradients(self, x: Array, p: Array) -> Array:
        """The dense Jacobian of f above c."""
        entries, positions = self._gradients
        jacobian = np.zeros((1 + len(self.origins), len(x)))
        jacobian[positions] = entries(x, p)
        return jacobian

    @cached_property
    def is_linear(self) -> bool:
        """Whether f and c are affine in x."""
        return not self.jumping and not ca.depends_on(self._jacobian, self.x)

    @cached_property
    def _hessian(self) -> Single:
        weights = ca.SX.sym("weights", len(self.origins))
        lagrangian = self.objective + ca.dot(weights, self.rows) if self.origins else self.objective
        return Single([self.x, self.p, weights], dense(ca.hessian(lagrangian, self.x)[0]))

    def hessian(self, x: Array, p: Array, multipliers: Array) -> Array:
        """∇²(f + multipliers·c), dense."""
        return self._hessian(x, p, multipliers).reshape(len(x), len(x))

    def excess(self, rows: Array) -> Array:
        """By how much each row's value breaks it; negative where an inequality has room."""
        return np.where(self.is_equality, np.abs(rows), rows) if self.origins else rows
