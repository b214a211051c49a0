"""The states as functions of x and of points t, and their derivatives.

A point t holds the coordinates u of an index value, and then any free recourse v. By the implicit
function theorem dz/dθ = −J⁻¹·∂F/∂θ. Second derivatives of g(θ, z) are those of g − μ·F along these
slopes, where Jᵀμ = ∂g/∂z.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache, cached_property, partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from sip_model.inputs.values import column, entries
from sip_model.states.branch import Branch
from sip_model.states.equations import solved
from sip_model.states.jacobians import Solver
from sip_model.states.memo import PointMemo
from sip_model.states.partials import Partials
from sip_model.states.system import System
from transcriptions.expressions.batch import Array, Batch, Compiled, Single, dense

# A margin counts this many times, so that the default tol allows residuals of 1e-10 of the terms.
MARGIN_WEIGHT = 1e4
# Equations that can be met to this share of their terms have a solution, as far as values go.
_NEGLIGIBLE_RESIDUAL = 1e-9
# Operations for one instruction of the equations: Newton's iterations, with their linear algebra.
_SOLVING_EFFORT = 100


class By(Enum):
    """What θ stands for."""

    DESIGN = auto()
    INDEX = auto()
    BOTH = auto()
    RECOURSE = auto()


def held(symbols: ca.SX, expression: ca.SX) -> NDArray[np.intp]:
    """The positions of the symbols that occur in the expression."""
    if not symbols.numel():
        return np.zeros(0, dtype=np.intp)
    return np.flatnonzero(ca.which_depends(dense(expression), symbols, 1, False))


@dataclass(frozen=True, eq=False)
class States(Compiled):
    """A system on the chart `index`, an expression of (x, p, u) for its indices."""

    system: System
    x: ca.SX
    p: ca.SX
    u: ca.SX
    index: ca.SX

    @cached_property
    def t(self) -> ca.SX:
        return ca.vertcat(self.u, self.system.controls.symbols)

    @cached_property
    def symbols(self) -> list[ca.SX]:
        return entries(self.system.states) if self.size else []

    @cached_property
    def size(self) -> int:
        return int(self.system.states.numel())

    @property
    def branch(self) -> Branch:
        assert self.system.branch is not None
        return self.system.branch

    @cached_property
    def residuals(self) -> ca.SX:
        return self.charted(self.system.residuals)

    @cached_property
    def influences(self) -> NDArray[np.intp]:
        """The entries of x that the states or any of the system's rows depend on."""
        rows = ca.vertcat(self.system.constraints, self.system.objectives)
        parts = self.residuals, self.charted(rows), self.index
        return held(self.x, ca.vertcat(*parts))

    @cached_property
    def support(self) -> NDArray[np.intp]:
        """Those, and the last entry if it bounds the system's objectives."""
        last = [self.x.numel() - 1] * bool(self.system.objectives.numel())
        return np.array([*self.influences, *last], dtype=np.intp)

    @cached_property
    def cost(self) -> float:
        return _SOLVING_EFFORT * self.branch.equations.linearize.cost if self.size else 0.0

    def charted(self, expression: ca.SX) -> ca.SX:
        if self.index is self.system.indices or not self.system.indices.numel():
            return expression
        return ca.substitute(expression, self.system.indices, self.index)

    def partials(self, rows: ca.SX, z: ca.SX, by: By) -> Partials:
        return Partials(rows, [self.x, self.p], self.t, z, self._theta(by))

    def _theta(self, by: By) -> ca.SX:
        design = column([self.x[k] for k in self.support.tolist()])
        if by is By.BOTH:
            return ca.vertcat(self.u, design)
        return {By.DESIGN: design, By.INDEX: self.u}.get(by, self.system.controls.symbols)

    def values(self, x: Array, p: Array, t: Array, which: Any = None) -> Array:
        """The states at the positions `which`, or all. Missing ones leave the least residual."""
        which = np.arange(self.size) if which is None else which
        return self._roots(x, p, t, which) if len(which) else np.zeros((len(t), 0))

    def exist(self, x: Array, p: Array, t: Array) -> NDArray[np.bool_]:
        return self._roots(x, p, t, [self.size])[:, 0] > 0

    def are_missing(self, x: Array, p: Array, t: Array) -> NDArray[np.bool_]:
        """Where no state exists, not even to within rounding."""
        if (is_missing := ~self.exist(x, p, t)).any():
            margins = self.margins(x, p, t[is_missing]) / MARGIN_WEIGHT
            is_missing[is_missing] = ~(margins <= _NEGLIGIBLE_RESIDUAL)
        return is_missing

    def margins(self, x: Array, p: Array, t: Array) -> Array:
        """Positive where no state exists: see `folds`."""
        return MARGIN_WEIGHT * self._margins(x, p, t, [self.size])[:, 0]

    def margin_weights(self, x: Array, p: Array, t: Array) -> Array:
        return MARGIN_WEIGHT * self._margins(x, p, t, np.arange(self.size))

    def margin_slopes(self, x: Array, p: Array, t: Array, by: By) -> Array:
        """Exact at a fold, and zero far from one."""
        weights, equations = self.margin_weights(x, p, t), self._equations(by)
        slopes = np.zeros((len(t), equations.width))
        if (near := weights.any(axis=1)).any():
            partial_slopes = equations.by_theta(x, p, t[near], self.values(x, p, t[near]))
            slopes[near] = np.einsum("ki,kij->kj", weights[near], partial_slopes)
        return slopes

    def slopes(self, x: Array, p: Array, t: Array, by: By, which: Any) -> Array:
        """dz/dθ for the states at the positions `which`; zero where they are missing."""
        width = self._equations(by).width
        columns = (which[:, None] * width + np.arange(width)).ravel()
        found = self._slopes(by)(x, p, t, columns) if len(columns) else np.zeros(0)
        return found.reshape(len(t), len(which), width)

    def curvature(self, x: Array, p: Array, t: Array, by: By, pull: Array) -> Array:
        """The Hessian in θ of pull·z, with one row of `pull` a point."""
        z, slopes = self.values(x, p, t), self.slopes(x, p, t, by, np.arange(self.size))
        adjoint = solved(self._solver(x, p, t, z), pull, transposed=True)
        adjoint = _regular(adjoint, self.exist(x, p, t))
        return -self._equations(by).hessian(x, p, t, z, adjoint, slopes)

    def design(self, x: Array, p: Array) -> Array:
        return self._design(x, p)

    def arguments(self, x: Array, p: Array, t: Array) -> Array:
        return self._arguments(x, p, t)[0]

    def _solver(self, x: Array, p: Array, t: Array, z: Array) -> Solver:
        equations = self.branch.equations
        return equations.pattern.solver(equations.linearize(self.arguments(x, p, t), z)[1])

    def _find_roots(self, x: Array, p: Array, t: Array) -> Array:
        return np.column_stack(self.branch.roots(self.design(x, p), self.arguments(x, p, t)))

    def _find_margins(self, x: Array, p: Array, t: Array) -> Array:
        known = self.arguments(x, p, t), self.values(x, p, t), self.exist(x, p, t)
        with np.errstate(all="ignore"):
            margins, weights = self.branch.folds(self.design(x, p)).margins(*known)
        return np.column_stack([weights, margins])

    def _find_slopes(self, by: By, x: Array, p: Array, t: Array) -> Array:
        z = self.values(x, p, t)
        slopes = -self._solver(x, p, t, z)(self._equations(by).by_theta(x, p, t, z), False)
        return _regular(slopes.reshape(len(t), -1), self.exist(x, p, t))

    def _memo(self, compute: Callable[[Array, Array, Array], Array], width: int) -> PointMemo:
        return PointMemo(compute, width, held(self.x, ca.vertcat(self.branch.design, self.index)))

    @cached_property
    def _roots(self) -> PointMemo:
        return self._memo(self._find_roots, self.size + 1)

    @cached_property
    def _margins(self) -> PointMemo:
        return self._memo(self._find_margins, self.size + 1)

    @cached_property
    def _slopes(self) -> Callable[[By], PointMemo]:
        def memo(by: By) -> PointMemo:
            return self._memo(partial(self._find_slopes, by), self.size * self._equations(by).width)

        return cache(memo)

    @cached_property
    def _equations(self) -> Callable[[By], Partials]:
        return cache(lambda by: self.partials(self.residuals, self.system.states, by))

    @cached_property
    def _design(self) -> Single:
        return Single([self.x, self.p], self.branch.design)

    @cached_property
    def _arguments(self) -> Batch:
        arguments = dense(self.charted(self.branch.equations.arguments))
        return Batch([self.x, self.p], [self.t], [arguments])


def _regular(table: Array, exist: NDArray[np.bool_]) -> Array:
    """Zeros for the points at which the states are missing, or have no derivative."""
    return np.where((exist & np.isfinite(table).all(axis=1))[:, None], table, 0.0)
