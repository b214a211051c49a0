"""A dense active-set SQP method for the problem on its nodes.

Steps are measured relative to the variables' sizes, and rows relative to their gradients, so the
model's scaling doesn't matter. It gives up early: whoever calls it has IPOPT to fall back on.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sip_model.solvers.discretized import Discretized
from sip_model.solvers.plugins import HORIZON
from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit
from transcriptions.numerics.qp import ROW_TOLERANCE, solve_qp

_MOST_ITERATIONS = 100
# Steps that can't meet the rows count only if they leave this share of the violation or more.
_MOST_RELAXED_STEPS, _PROGRESS = 12, 0.9
_MOST_ESCAPES = 3
# A row this steep is broken by more than tol through rounding alone.
_HUGE = 1e7
# An objective that is zero and flat at its minimum is judged on this scale.
_LEAST_SCALE = 1e-4
# The damping of the first step on curved rows, of one that is probably good, and of the last ones.
_COLD_DAMPING, _WARM_DAMPING, _LEAST_DAMPING = 0.1, 1e-7, 1e-11
# A full step divides the damping by this. After a halved one it is at least the second number.
_UNDAMPING, _SETBACK_DAMPING = 20, 1e-3
# A QP that fails is tried so often, each time with this many times the damping.
_QP_ATTEMPTS, _STIFFENING = 5, 100
# Shares of the Hessian: negative curvature that is more than rounding, and a real way down.
_NOT_CONVEX, _FALLING = 1e-12, 1e-6
# Singular values below this share of the largest belong to normals that repeat others.
_DEPENDENT = 1e-9
# The line search accepts this share of the predicted fall (Armijo), and halves at most so often.
_SUFFICIENT, _MOST_HALVINGS = 1e-4, 25
# A penalty that may always fall allows cycles. So after these first iterations it is lowered only
# once in as many again, and only if it is this many times what is needed.
_FREE_ITERATIONS, _EXCESSIVE = 10, 100
# The share of a row or of the objective that rounding may change.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class _Direction:
    """`remaining` is the violation that the linearized rows keep after the step, and `promise`
    how much better the objective might still get."""

    step: Array
    multipliers: Array
    at_bounds: NDArray[np.bool_]
    remaining: float
    promise: float


class _GiveUpError(Exception):
    pass


def solve_by_sqp(nlp: NLP, seconds: float | None) -> Answer:
    solver = _SQP(nlp)
    try:
        ending, message = (
            solver.run(time.monotonic() + (np.inf if seconds is None else seconds)),
            "",
        )
    except _GiveUpError as reason:
        ending, message = Exit.FAILED, str(reason)
    return Answer(ending, solver.x, solver.multipliers, message, solver.iterations)


class _SQP:
    def __init__(self, nlp: NLP) -> None:
        self.nlp, self.model = nlp, Discretized(nlp)
        self.accuracy = min(1e-3 * nlp.iterate.tol, 1e-9)
        self.multipliers = self.model.last_multipliers()
        self.at_bounds = np.zeros(len(nlp.start), dtype=bool)
        self.damping = (
            _WARM_DAMPING if self.model.has_linear_nodes or nlp.is_warm else _COLD_DAMPING
        )
        self.radius = np.inf if self.model.has_linear_rows else 1.0
        self.penalty, self.iterations = 0.0, 0
        self.identity = np.eye(len(nlp.start))
        self._restart(nlp.start)

    def _clipped(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.nlp.lower), self.nlp.upper)

    def _restart(self, x: Array) -> None:
        self.x = self._clipped(x)
        self.objective, self.rows = self.model.values(self.x)
        self.recent: list[tuple[float, Array]] = []

    def run(self, deadline: float) -> Exit:
        relaxed_steps, escapes, least_remaining = 0, 0, np.inf
        while self.iterations < _MOST_ITERATIONS:
            self.iterations += 1
            self._linearize()
            hessian, downhill = self._convex_hessian()
            direction = self._direction(hessian)
            was_binding = self.multipliers != 0
            self.multipliers, self.at_bounds = direction.multipliers, direction.at_bounds
            relaxed_steps += direction.remaining > _PROGRESS * least_remaining
            least_remaining = min(least_remaining, direction.remaining or np.inf)
            if relaxed_steps > _MOST_RELAXED_STEPS:
                raise _GiveUpError("the linearized rows stay infeasible")
            scale = max(abs(self.objective), min(1.0, self.steepness), _LEAST_SCALE)
            is_stationary = direction.promise <= self.accuracy * scale and not direction.remaining
            self._move(direction, scale, is_stationary)
            if abs(self.x).max() > HORIZON or self.objective < -1e30:
                return Exit.UNBOUNDED
            if is_stationary and self._is_feasible():
                if not self.model.is_linear and (was_binding != (self.multipliers != 0)).any():
                    downhill = self._convex_hessian()[1]
                if downhill is None or escapes == _MOST_ESCAPES:
                    return Exit.SOLVED
                # A saddle, as a symmetric start often leads to.
                self._restart(self.x + 0.1 * (-1) ** escapes * downhill * self.size)
                escapes += 1
            if time.monotonic() > deadline:
                return Exit.LIMIT
        raise _GiveUpError("too many iterations")

    def _is_feasible(self) -> bool:
        # The QP overlooks a row that is broken by a hair, so waiting for long doesn't mend it.
        hair = 1e-15 if self.iterations < _MOST_ITERATIONS / 4 else 2 * ROW_TOLERANCE
        allowed = self.accuracy * np.minimum(self.lengths, 10) + hair * self.lengths
        return bool((self.model.excess(self.rows) <= allowed).all())

    def _linearize(self) -> None:
        gradient, jacobian = self.model.gradients(self.x)
        self.size = np.maximum(abs(self.x), 1.0)
        self.gradient, jacobian = gradient * self.size, jacobian * self.size
        self.steepness = (self.gradient @ self.gradient) ** 0.5
        self.lengths = np.sqrt(np.einsum("ij,ij->i", jacobian, jacobian))
        if not math.isfinite(self.objective + self.steepness + self.rows @ self.lengths):
            raise _GiveUpError("undefined derivatives")
        self.lengths[self.lengths == 0] = 1.0
        self.normals, self.scales = (
            jacobian / self.lengths[:, None],
            self.model.row_scales(self.lengths),
        )

    def _convex_hessian(self) -> tuple[Array, Array | None]:
        """A convex stand-in that is exact along the binding rows, and a way down along them."""
        hessian = self.model.hessian(self.x, self.multipliers) * self.size * self.size[:, None]
        if self.model.is_linear:
            return hessian, None
        if not math.isfinite(norm := abs(hessian).max()):
            raise _GiveUpError("undefined second derivatives")
        if norm == 0 or np.linalg.eigvalsh(hessian)[0] >= -_NOT_CONVEX * norm:
            return hessian, None
        rank, axes = 0, self.identity
        binding = np.concatenate([self.normals[self.multipliers != 0], axes[self.at_bounds]])
        if len(binding):
            _, singular, axes = np.linalg.svd(binding)
            rank = int((singular > _DEPENDENT * singular[0]).sum())
        # Without the terms that couple the two subspaces, each can be made convex on its own.
        turned = axes @ hessian @ axes.T
        turned[:rank, rank:] = turned[rank:, :rank] = 0.0
        curvatures, vectors = np.linalg.eigh(turned)
        is_along = abs(vectors[rank:]).sum(axis=0) > 0.5
        vectors = axes.T @ vectors
        falling = (is_along & (curvatures < -_FALLING * max(norm, self.steepness))).nonzero()[0]
        downhill = vectors[:, falling[0]] if len(falling) else None
        return (vectors * abs(curvatures)) @ vectors.T, downhill

    def _direction(self, hessian: Array) -> _Direction:
        model, normals, metric = self.model, self.normals, self.identity
        if model.has_linear_nodes and len(normals) > len(metric):
            # Measuring a step by what it does to the rows undoes a poor basis, such as monomials.
            metric = normals.T @ normals * (len(metric) / len(normals)) + 1e-8 * metric
        weight = self.damping * max(self.steepness, 1e-6 * hessian.max()) or 1.0
        lower = np.maximum((self.nlp.lower - self.x) / self.size, -self.radius)
        upper = np.minimum((self.nlp.upper - self.x) / self.size, self.radius)
        limits, remaining = -self.rows / self.lengths, 0.0
        if self.lengths.max(initial=0.0) > _HUGE:
            # Rounding alone would break such a row by more than tol, so stay a hair inside it.
            limits -= _ROUNDING * ((self.lengths > _HUGE) & ~model.is_equality)
        for attempt in range(_QP_ATTEMPTS):
            quadratic = hessian + weight * metric
            is_near = self.nlp.is_warm or self.iterations > 1
            found = solve_qp(
                quadratic, self.gradient, normals, model.is_equality, limits, lower, upper, is_near
            )
            if found is not None:
                break
            if attempt == 0 and not model.has_linear_rows:
                limits, remaining = self._relaxed(limits, lower, upper)
            if attempt or not remaining:
                weight *= _STIFFENING
        else:
            raise _GiveUpError("the QP has no solution")
        step, at_bounds = found.step, found.at_bounds
        # The QP of a linear model is exact but for the damping, so look one step ahead.
        ahead = found.response(weight * metric @ step) if model.is_linear else None
        ahead = step if ahead is None else ahead
        promise = max(ahead @ quadratic @ ahead, weight * abs(ahead @ metric @ ahead) ** 0.5)
        if at_bounds.any() and (on_radius := at_bounds & (abs(step) >= 0.999 * self.radius)).any():
            promise, at_bounds, self.radius = np.inf, at_bounds & ~on_radius, 2 * self.radius
        return _Direction(
            step, found.multipliers / self.lengths, at_bounds, remaining, float(promise)
        )

    def _relaxed(self, limits: Array, lower: Array, upper: Array) -> tuple[Array, float]:
        """Limits that some step can meet: those of a damped step against the largest violation."""
        is_equality, scales = self.model.is_equality, self.scales
        slopes, values = self.normals * (self.lengths / scales)[:, None], self.rows / scales
        slopes = np.concatenate([slopes, -slopes[is_equality]])
        values = np.concatenate([values, -values[is_equality]])
        size, worst = len(self.x), values.max(initial=0.0)
        found = solve_qp(
            np.diag(np.append(np.full(size, 1e-3 * min(worst, 1.0) + 1e-12), 1.0)),
            np.zeros(size + 1),
            np.column_stack([slopes, -np.ones(len(values))]),
            np.zeros(len(values), dtype=bool),
            -values,
            np.append(lower, 0.0),
            np.append(upper, np.inf),
        )
        if found is None or found.step[-1] <= 1e-10:
            return limits, 0.0
        # Giving up a tenth of the progress leaves the objective some room.
        remaining = float(0.9 * found.step[-1] + 0.1 * worst)
        eased = limits + remaining * scales / self.lengths
        return np.where(is_equality, self.normals @ found.step[:-1], eased), remaining

    def _move(self, direction: _Direction, scale: float, is_stationary: bool) -> None:
        model, step = self.model, direction.step * self.size
        if model.is_linear:
            halvings = 0
            self._restart(self.x + step)
        else:
            halvings = self._search_line(direction, scale, is_stationary)
        if halvings:
            self.damping = max(self.damping, _SETBACK_DAMPING) * 2**halvings
            self.radius = 1.0 if 1 < self.radius < np.inf else self.radius
        else:
            least = _WARM_DAMPING if self.iterations < 4 else _LEAST_DAMPING
            self.damping = max(self.damping / _UNDAMPING, least)

    def _search_line(self, direction: _Direction, scale: float, is_stationary: bool) -> int:
        """Halve the step until f + penalty·violation beats the worst of the last three points."""
        model, scales = self.model, self.scales
        self.recent = [*self.recent[-2:], (self.objective, model.excess(self.rows))]
        violations = [(excess / scales).max(initial=0.0) for _, excess in self.recent]
        progress, ascent = violations[-1] - direction.remaining, self.gradient @ direction.step
        needed = 2 * ascent / progress if direction.remaining and progress > 0 else 0.0
        kept = self.penalty / 2 if self.iterations <= _FREE_ITERATIONS else self.penalty
        needed = max(2 * float(abs(self.multipliers) @ scales), needed, 1e-8 * scale)
        is_stale = self.iterations % _FREE_ITERATIONS == 0 and kept > _EXCESSIVE * needed
        self.penalty = penalty = needed if is_stale else max(kept, needed)
        ceiling = max(f + penalty * v for (f, _), v in zip(self.recent, violations, strict=True))
        ceiling += (self.accuracy if is_stationary else _ROUNDING) * scale
        slope = min(ascent - penalty * progress, 0.0)
        for halvings in range(_MOST_HALVINGS):
            share = 0.5**halvings
            x = self._clipped(self.x + share * direction.step * self.size)
            x, objective, rows = model.tight_values(x)
            merit = objective + penalty * (model.excess(rows) / scales).max(initial=0.0)
            if merit <= ceiling + _SUFFICIENT * share * slope:
                self.x, self.objective, self.rows = x, objective, rows
                return halvings
        raise _GiveUpError("the line search failed")
