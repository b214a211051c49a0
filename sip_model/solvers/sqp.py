"""A dense active-set SQP method for the problem on its nodes.

It evaluates the derivatives of one node at all of them, so it has no set-up cost when the nodes
change. It gives up early and often: whoever calls it has IPOPT to fall back on.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sip_model.solvers.plugins import HORIZON
from transcriptions.batch import Array
from transcriptions.flat import Answer, Exit
from transcriptions.nlp import NLP
from transcriptions.qp import solve_qps

_MOST_ITERATIONS = 100
_LEAST_DAMPING = 1e-6


class _Discretized:
    """Values and derivatives of the NLP: the objective, and rows that must be ≤ 0 or = 0."""

    def __init__(self, nlp: NLP) -> None:
        self.nlp, self.finite, self.p = nlp, nlp.problem.finite, nlp.problem.parameter_values
        self.count = first = len(self.finite.origins)
        self.blocks = []
        for sample in nlp.samples:
            rows = slice(self.count, self.count + len(sample.nodes))
            self.blocks.append((nlp.problem.families[sample.position], sample, rows))
            self.count = rows.stop
        self.is_equality = np.zeros(self.count, dtype=bool)
        self.is_equality[:first] = self.finite.is_equality
        self.has_linear_nodes = all(family.is_linear for family, _, _ in self.blocks)
        self.is_linear = self.has_linear_nodes and self.finite.is_linear
        self._jacobian: Array | None = None

    def values(self, x: Array) -> tuple[float, Array]:
        objective, finite = self.finite.values(x, self.p)
        rows = [f.values(x, self.p, s.nodes)[0][:, 0] - s.allowance for f, s, _ in self.blocks]
        if (curvature := self.nlp.curvature) is not None:
            pull = curvature.factor @ (x - curvature.center)
            objective += pull @ pull / 2
        return objective, np.concatenate([finite, *rows])

    def gradients(self, x: Array) -> tuple[Array, Array]:
        finite = self.finite.gradients(x, self.p)
        if self._jacobian is None or not self.has_linear_nodes:
            self._jacobian = np.zeros((self.count, len(x)))
            for family, sample, rows in self.blocks:
                self._jacobian[rows, family.support] = family.gradients(x, self.p, sample.nodes)[1]
        self._jacobian[: len(finite) - 1] = finite[1:]
        gradient = finite[0]
        if (curvature := self.nlp.curvature) is not None:
            gradient = gradient + curvature.factor @ (x - curvature.center) @ curvature.factor
        return gradient, self._jacobian

    def hessian(self, x: Array, multipliers: Array) -> Array:
        if self.finite.is_linear:
            hessian = np.zeros((len(x), len(x)))
        else:
            hessian = self.finite.hessian(x, self.p, multipliers[: len(self.finite.origins)])
        for family, sample, rows in self.blocks:
            if not family.is_linear and len(active := np.flatnonzero(multipliers[rows])):
                total = (
                    multipliers[rows][active] @ family.hessians(x, self.p, sample.nodes[active])[0]
                )
                support = family.support
                hessian[support[:, None], support] += total.reshape(len(support), -1)
        if (curvature := self.nlp.curvature) is not None:
            hessian += curvature.factor.T @ curvature.factor
        return hessian

    def excess(self, rows: Array) -> Array:
        return np.where(self.is_equality, np.abs(rows), rows)


@dataclass(frozen=True, eq=False)
class _Direction:
    step: Array
    multipliers: Array
    at_bounds: NDArray[np.bool_]
    # The objective that the step's quadratic terms account for, and that its damping may hide.
    decrease: float
    hidden: float


def solve_by_sqp(nlp: NLP, seconds: float | None) -> Answer:
    model, lower, upper = _Discretized(nlp), nlp.lower, nlp.upper
    deadline = time.monotonic() + (np.inf if seconds is None else seconds)
    x = np.clip(nlp.start, lower, upper)
    objective, rows = model.values(x)
    multipliers, at_bounds = _first_multipliers(nlp, model), np.zeros(len(x), dtype=bool)
    accuracy = min(1e-3 * nlp.iterate.tol, 1e-9)
    damping = _LEAST_DAMPING if model.has_linear_nodes or nlp.is_warm else 0.1
    penalty, recent, escapes = 0.0, [], 0

    def answer(exit: Exit, message: str = "") -> Answer:
        return Answer(exit, x, multipliers, message, iteration)

    for iteration in range(1, _MOST_ITERATIONS + 1):  # noqa: B007
        gradient, jacobian = model.gradients(x)
        hessian = model.hessian(x, multipliers)
        if not np.isfinite(
            objective + rows.sum() + gradient.sum() + jacobian.sum() + hessian.sum()
        ):
            return answer(Exit.FAILED, "undefined derivatives")
        size = np.maximum(np.abs(x), 1.0)
        lengths = np.sqrt((jacobian * jacobian) @ (size * size))
        lengths[lengths == 0] = 1.0
        binding = np.vstack([jacobian[multipliers != 0], np.eye(len(x))[at_bounds]]) * size
        convex, downhill = _convexified(hessian * size * size[:, None], binding)
        direction = _direction(
            model, gradient * size, convex, jacobian * size, rows, lengths, damping,
            (lower - x) / size, (upper - x) / size,
        )  # fmt: skip
        if direction is None:
            return answer(Exit.FAILED, "the QP has no solution")
        step, was_binding = direction.step * size, multipliers != 0
        multipliers, at_bounds = direction.multipliers, direction.at_bounds
        violation = (model.excess(rows) / lengths).max(initial=0.0)
        scale = max(abs(objective), min(1.0, np.abs(gradient).max()), 1e-4)
        is_stationary = max(direction.decrease, direction.hidden) <= accuracy * scale
        penalty = max(penalty / 2, 2 * np.abs(multipliers) @ lengths, 1e-8 * scale)

        recent = [*recent[-2:], (objective, violation)]
        ceiling = max(f + penalty * v for f, v in recent) + 1e-13 * scale
        slope = min(gradient @ step - penalty * violation, 0.0)
        for halvings in range(30):
            trial = np.clip(x + step / 2**halvings, lower, upper)
            new_objective, new_rows = model.values(trial)
            excess = model.excess(new_rows)
            merit = new_objective + penalty * (excess / lengths).max(initial=0.0)
            if merit <= ceiling + 1e-4 * slope / 2**halvings or (is_stationary and merit < np.inf):
                break
        else:
            return answer(Exit.FAILED, "the line search failed")
        x, objective, rows = trial, new_objective, new_rows
        if np.abs(x).max() > HORIZON or objective < -1e30:
            return answer(Exit.UNBOUNDED)
        if is_stationary and (excess <= accuracy * np.minimum(lengths, 10) + 1e-15 * lengths).all():
            if not model.is_linear and (was_binding != (multipliers != 0)).any() and escapes < 3:
                hessian = model.hessian(x, multipliers) * size * size[:, None]
                binding = np.vstack([jacobian[multipliers != 0], np.eye(len(x))[at_bounds]]) * size
                _, downhill = _convexified(np.nan_to_num(hessian), binding)
            if downhill is None or escapes == 3:
                return answer(Exit.SOLVED)
            # A saddle, as a symmetric start often leads to.
            x, escapes = (
                np.clip(x + 0.1 * (-1) ** escapes * downhill * size, lower, upper),
                escapes + 1,
            )
            (objective, rows), recent = model.values(x), []
        if time.monotonic() > deadline:
            return answer(Exit.LIMIT, "out of time")
        floor = _LEAST_DAMPING if iteration < 4 else 1e-10
        damping = max(damping / 10, floor) if not halvings else max(damping, 1e-3) * 2**halvings
    return answer(Exit.FAILED, "too many iterations")


def _first_multipliers(nlp: NLP, model: _Discretized) -> Array:
    """The last round's, where its nodes are still the first of this round's."""
    multipliers = np.zeros(model.count)
    if (step := nlp.iterate.step) is not None:
        multipliers[: len(step.duals)] = step.duals
        for _, sample, rows in model.blocks:
            masses = step.masses[sample.position]
            if np.array_equal(masses.points, sample.nodes[: len(masses.points)]):
                multipliers[rows][: len(masses.weights)] = masses.weights
    return multipliers


def _convexified(hessian: Array, binding: Array) -> tuple[Array, Array | None]:
    """A convex stand-in that is exact along the binding rows, and a way down along them, if any."""
    norm = np.abs(hessian).max()
    if norm == 0 or np.linalg.eigvalsh(hessian)[0] >= -1e-12 * norm:
        return hessian, None
    rank, axes = 0, np.eye(len(hessian))
    if len(binding):
        _, singular, axes = np.linalg.svd(binding / (np.abs(binding).max(axis=1)[:, None] + 1e-300))
        rank = int(np.count_nonzero(singular > 1e-9 * singular[0]))
    convex, downhill = np.zeros_like(hessian), None
    for basis in (axes[:rank], axes[rank:]):
        curvatures, vectors = np.linalg.eigh(basis @ hessian @ basis.T)
        vectors = basis.T @ vectors
        convex += (vectors * np.abs(curvatures)) @ vectors.T
        downhill = vectors[:, 0] if len(basis) and curvatures[0] < -1e-6 * norm else None
    return convex, downhill


def _direction(
    model: _Discretized,
    gradient: Array,
    hessian: Array,
    jacobian: Array,
    rows: Array,
    lengths: Array,
    damping: float,
    lower: Array,
    upper: Array,
) -> _Direction | None:
    """Solve the damped QP; None if it has no solution."""
    size, normals = len(gradient), jacobian / lengths[:, None]
    metric = np.eye(size)
    if model.has_linear_nodes and len(rows) > size:
        # Measuring a step by what it does to the rows undoes a poor basis, such as monomials.
        metric = normals.T @ normals * (size / len(rows)) + 1e-8 * metric
    weight = damping * max(np.sqrt(gradient @ gradient), 1e-6 * np.abs(hessian).max()) or 1.0
    quadratic = hessian + weight * metric
    quadratic.flat[:: size + 1] *= 1 + 1e-13
    unit = np.sqrt(quadratic.diagonal().max() * quadratic.diagonal().min())
    limits = -rows / lengths
    step, row_weights, bound_weights = (
        result[0]
        for result in solve_qps(
            quadratic[None] / unit,
            gradient[None] / unit,
            normals[None],
            np.where(model.is_equality, limits, -np.inf)[None],
            limits[None],
            lower[None],
            upper[None],
        )
    )
    reach = 1.0 + np.abs(step).max()
    broken = model.excess(normals @ step - limits).max(initial=0.0)
    pull = quadratic @ step
    residual = gradient + pull + unit * (row_weights @ normals + bound_weights)
    largest = np.abs(gradient).max() + np.abs(pull).max() + 1e-300
    if not (broken <= 1e-7 * reach and np.abs(residual).max() <= 1e-6 * largest):
        return None
    hidden = weight * np.sqrt(max(step @ metric @ step, 0.0))
    return _Direction(step, row_weights * unit / lengths, bound_weights != 0, step @ pull, hidden)
