"""A dense active-set SQP method for the problem on its nodes.

Steps are measured relative to max(1, |xᵢ|), and rows relative to their gradients, so the scaling of
the model doesn't matter. It gives up early: whoever calls it has IPOPT to fall back on.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sip_model.solvers.discretized import Discretized
from sip_model.solvers.plugins import HORIZON
from transcriptions.batch import Array
from transcriptions.flat import Answer, Exit
from transcriptions.nlp import NLP
from transcriptions.qp import solve_qp

_MOST_ITERATIONS = 100
_MOST_RELAXED_STEPS = 12
_MOST_ESCAPES = 3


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
        self.damping = 1e-7 if self.model.has_linear_nodes or nlp.is_warm else 0.1
        self.radius = np.inf if self.model.has_linear_rows else 1.0
        self.penalty, self.iterations = 0.0, 0
        self._restart(nlp.start)

    def _restart(self, x: Array) -> None:
        self.x = np.minimum(np.maximum(x, self.nlp.lower), self.nlp.upper)
        self.objective, self.rows = self.model.values(self.x)
        self.recent: list[tuple[float, Array]] = []

    def run(self, deadline: float) -> Exit:
        relaxed_steps = escapes = 0
        while self.iterations < _MOST_ITERATIONS:
            self.iterations += 1
            self._linearize()
            direction = self._direction()
            self.multipliers, self.at_bounds = direction.multipliers, direction.at_bounds
            if (relaxed_steps := relaxed_steps + (direction.remaining > 0)) > _MOST_RELAXED_STEPS:
                raise _GiveUpError("the linearized rows stay infeasible")
            scale = max(abs(self.objective), min(1.0, np.abs(self.gradient).max()), 1e-4)
            is_stationary = direction.promise <= self.accuracy * scale and not direction.remaining
            self._move(direction, scale, is_stationary)
            if np.abs(self.x).max() > HORIZON or self.objective < -1e30:
                return Exit.UNBOUNDED
            allowed = self.accuracy * np.minimum(self.lengths, 10) + 1e-15 * self.lengths
            if is_stationary and (self.model.excess(self.rows) <= allowed).all():
                downhill = None if self.model.is_linear else self._convex_hessian()[1]
                if downhill is None or escapes == _MOST_ESCAPES:
                    return Exit.SOLVED
                # A saddle, as a symmetric start often leads to.
                self._restart(self.x + 0.1 * (-1) ** escapes * downhill * self.size)
                escapes += 1
            if time.monotonic() > deadline:
                return Exit.LIMIT
        raise _GiveUpError("too many iterations")

    def _linearize(self) -> None:
        self.size = np.maximum(np.abs(self.x), 1.0)
        gradient, jacobian = self.model.gradients(self.x)
        self.gradient, jacobian = gradient * self.size, jacobian * self.size
        self.lengths = np.sqrt(np.einsum("ij,ij->i", jacobian, jacobian))
        if not np.isfinite(self.objective + self.rows.sum() + gradient.sum() + self.lengths.sum()):
            raise _GiveUpError("undefined derivatives")
        self.lengths[self.lengths == 0] = 1.0
        self.normals = jacobian / self.lengths[:, None]

    def _convex_hessian(self) -> tuple[Array, Array | None]:
        """A convex stand-in that is exact along the binding rows, and a way down along them."""
        hessian = self.model.hessian(self.x, self.multipliers) * self.size * self.size[:, None]
        if not np.isfinite(norm := np.abs(hessian).max()):
            raise _GiveUpError("undefined second derivatives")
        if self.model.is_linear or norm == 0 or np.linalg.eigvalsh(hessian)[0] >= -1e-12 * norm:
            return hessian, None
        rank, axes = 0, np.eye(len(hessian))
        binding = np.vstack([self.normals[self.multipliers != 0], axes[self.at_bounds]])
        if len(binding):
            _, singular, axes = np.linalg.svd(binding)
            rank = int(np.count_nonzero(singular > 1e-9 * singular[0]))
        steep = max(norm, np.abs(self.gradient).max())
        convex, downhill = np.zeros_like(hessian), None
        for basis in (axes[:rank], axes[rank:]):
            curvatures, vectors = np.linalg.eigh(basis @ hessian @ basis.T)
            vectors = basis.T @ vectors
            convex += (vectors * np.abs(curvatures)) @ vectors.T
            downhill = vectors[:, 0] if len(basis) and curvatures[0] < -1e-6 * steep else None
        return convex, downhill

    def _direction(self) -> _Direction:
        model, normals, size = self.model, self.normals, len(self.x)
        hessian, metric = self._convex_hessian()[0], np.eye(size)
        if model.has_linear_nodes and len(normals) > size:
            # Measuring a step by what it does to the rows undoes a poor basis, such as monomials.
            metric = normals.T @ normals * (size / len(normals)) + 1e-8 * metric
        steepness = max(np.sqrt(self.gradient @ self.gradient), 1e-6 * np.abs(hessian).max())
        weight = self.damping * steepness or 1.0
        lower, upper = (self.nlp.lower - self.x) / self.size, (self.nlp.upper - self.x) / self.size
        reach = np.maximum(lower, -self.radius), np.minimum(upper, self.radius)
        limits, remaining = -self.rows / self.lengths, 0.0
        for attempt in range(5):
            quadratic = hessian + weight * metric
            solution = solve_qp(
                quadratic, self.gradient, normals, model.is_equality, limits, *reach
            )
            if solution is not None:
                break
            if attempt == 0 and not model.has_linear_rows:
                limits, remaining = self._relaxed(limits, *reach)
            if attempt or not remaining:
                weight *= 100  # This makes the QP better conditioned.
        else:
            raise _GiveUpError("the QP has no solution")
        step, multipliers, at_bounds = solution
        on_radius = at_bounds & (np.abs(step) >= 0.999 * self.radius)
        promise = max(step @ quadratic @ step, weight * np.sqrt(max(step @ metric @ step, 0.0)))
        if on_radius.any():
            promise, self.radius = np.inf, 2 * self.radius
        return _Direction(
            step, multipliers / self.lengths, at_bounds & ~on_radius, remaining, promise
        )

    def _relaxed(self, limits: Array, lower: Array, upper: Array) -> tuple[Array, float]:
        """Limits that some step can meet: those of a damped step against the largest violation."""
        is_equality, scales = self.model.is_equality, self._scales()
        slopes, values = self.normals * (self.lengths / scales)[:, None], self.rows / scales
        slopes, values = (
            np.vstack([slopes, -slopes[is_equality]]),
            np.append(values, -values[is_equality]),
        )
        size, worst = len(self.x), values.max(initial=0.0)
        solution = solve_qp(
            np.diag(np.append(np.full(size, 1e-3 * min(worst, 1.0) + 1e-12), 1.0)),
            np.zeros(size + 1),
            np.column_stack([slopes, -np.ones(len(values))]),
            np.zeros(len(values), dtype=bool),
            -values,
            np.append(lower, 0.0),
            np.append(upper, np.inf),
        )
        if solution is None or solution[0][-1] <= 1e-10:
            return limits, 0.0
        reached = self.normals @ solution[0][:-1]
        # Giving up a tenth of the progress leaves the objective some room.
        remaining = 0.9 * solution[0][-1] + 0.1 * worst
        eased = np.where(is_equality, reached, limits + remaining * scales / self.lengths)
        return eased, float(remaining)

    def _scales(self) -> Array:
        return self.lengths if self.model.has_linear_rows else self.model.row_scales(self.lengths)

    def _move(self, direction: _Direction, scale: float, is_stationary: bool) -> None:
        """A line search on f + penalty·violation, against the worst of the last three points."""
        model, scales = self.model, self._scales()
        excess = model.excess(self.rows)
        progress = (excess / scales).max(initial=0.0) - direction.remaining
        ascent = self.gradient @ direction.step
        needed = 2 * ascent / progress if direction.remaining and progress > 0 else 0.0
        # A penalty that may fall for ever allows cycles.
        kept = self.penalty / 2 if self.iterations <= 10 else self.penalty
        self.penalty = max(kept, 2 * np.abs(self.multipliers) @ scales, needed, 1e-8 * scale)
        self.recent = [*self.recent[-2:], (self.objective, excess)]
        ceiling = max(f + self.penalty * (e / scales).max(initial=0.0) for f, e in self.recent)
        slope = min(ascent - self.penalty * progress, 0.0)
        for halvings in range(25):
            share = 0.5**halvings
            x = np.minimum(
                np.maximum(self.x + share * direction.step * self.size, self.nlp.lower),
                self.nlp.upper,
            )
            objective, rows = model.values(x)
            merit = objective + self.penalty * (model.excess(rows) / scales).max(initial=0.0)
            if merit <= ceiling + 1e-4 * share * slope + 1e-13 * scale:
                break
            if is_stationary and merit <= ceiling + self.accuracy * scale:
                break
        else:
            raise _GiveUpError("the line search failed")
        self.x, self.objective, self.rows = x, objective, rows
        if halvings:
            self.damping = max(self.damping, 1e-3) / share
            self.radius = min(self.radius, 1.0) if self.radius < np.inf else np.inf
        else:
            self.damping = max(self.damping / 20, 1e-7 if self.iterations < 4 else 1e-11)
