"""The problem on its nodes, as dense arrays.

The derivatives of one node are evaluated at all of them, so new nodes cost no set-up.
"""

from __future__ import annotations

import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.lower_level.reduction import gathered
from transcriptions.nlp.builder import NLP

# Beyond this violation, a worst-case objective's bound would hold back the way to feasibility.
_FAR_FROM_FEASIBLE = 1.0


class Discretized:
    """Values and derivatives of the NLP: the objective, and rows that must be ≤ 0 or = 0."""

    def __init__(self, nlp: NLP) -> None:
        self._nlp, self._finite, self._p = nlp, nlp.problem.finite, nlp.problem.parameter_values
        self._count = self._finite_count = len(self._finite.origins)
        self._blocks = []
        for sample in nlp.samples:
            rows = slice(self._count, self._count + len(sample.nodes))
            self._blocks.append((nlp.problem.families[sample.position], sample, rows))
            self._count = rows.stop
        self.is_equality = np.zeros(self._count, dtype=bool)
        self.is_equality[: self._finite_count] = self._finite.is_equality
        for _, sample, rows in self._blocks:
            self.is_equality[rows] = sample.is_equality
        # The rows that hold an objective below x[-1].
        self._of_objective = np.zeros(self._count, dtype=bool)
        for family, _, rows in self._blocks:
            self._of_objective[rows] = family.origin.bounds_objective
        # Whether that is of another kind than an expression, such as an integral.
        self._is_lifted = any(f.origin.bounds_objective and f.is_lifted for f, _, _ in self._blocks)
        self._level = self._level_of_logarithms()
        self._has_equalities = bool(self.is_equality.any())
        self.has_linear_nodes = all(family.is_linear for family, _, _ in self._blocks)
        self.is_linear = self.has_linear_nodes and self._finite.is_linear
        self.has_linear_rows = self.is_linear or (self.has_linear_nodes and not self._finite_count)
        self._jacobian = np.zeros((self._count, len(nlp.start)))
        self._origin: tuple[Array, Array] | None = None

    def _level_of_logarithms(self) -> int | None:
        """The objective's only variable, if that bounds a logarithm and no finite row holds it."""
        logarithms = [family for family, _, _ in self._blocks if family.is_logarithm]
        if not logarithms or not self._finite.is_linear:
            return None
        slopes = self._finite.gradients(self._nlp.start, self._p)
        if len(used := slopes[0].nonzero()[0]) != 1 or slopes[1:, used].any():
            return None
        return int(used[0]) if any(used[0] in family.support for family in logarithms) else None

    def _onto_level(self, x: Array, level: int) -> Array:
        """x with its level as good as the nodes allow."""
        worse = np.sign(self._finite.gradients(x, self._p)[0, level])
        shifts = [
            family.evaluate(x, self._p, sample.nodes) / (-worse * self._jacobian[rows, level])
            for family, sample, rows in self._blocks
            if level in family.support and (worse * self._jacobian[rows, level] < 0).all()
        ]
        moved = x.copy()
        if shifts and np.isfinite(shift := np.concatenate(shifts).max()):
            moved[level] += worse * shift
        return np.clip(moved, self._nlp.lower, self._nlp.upper)

    def values(self, x: Array) -> tuple[float, Array]:
        """The objective and the rows. The nodes' gradients come with them, for `gradients`."""
        objective, finite = self._finite.values(x, self._p)
        if (curvature := self._nlp.curvature) is not None:
            pull = curvature.factor @ (x - curvature.center)
            objective += pull @ pull / 2
        if self._origin is not None:
            values = self._origin[1] + self._jacobian @ (x - self._origin[0])
        else:
            values = np.empty(self._count)
            for family, sample, rows in self._blocks:
                heights, slopes = family.linearize(x, self._p, sample.nodes)
                values[rows] = heights - sample.allowance
                if not family.is_linear:
                    # A magnitude has no slope at its zeros, where its row has room to spare.
                    slopes[np.isnan(slopes).any(axis=1) & (heights <= 0)] = 0.0
                self._jacobian[rows, family.support] = slopes
        values[: len(finite)] = finite
        # Far from its origin, the linear form would lose digits.
        is_near = self._origin is None or abs(x - self._origin[0]).max() < 1e3
        if not is_near:
            self._origin = None
            return self.values(x)
        if self.has_linear_nodes and self._origin is None:
            self._origin = x, values
        return objective, values

    def tight_values(self, x: Array) -> tuple[Array, float, Array]:
        """x with its last entry moved onto the objective that it bounds, and the `values` there.

        Else all that the objective curves would count as violation, and good steps be refused. So
        would the step of a level in decibels, whose row is exponential in it.
        """
        if self._level is not None:
            x = self._onto_level(x, self._level)
        objective, rows = self.values(x)
        if not self._of_objective.any() or not np.isfinite(top := rows[self._of_objective].max()):
            return x, objective, rows
        violation = self.excess(rows)[~self._of_objective].max(initial=0.0)
        if not (self._is_lifted or violation > _FAR_FROM_FEASIBLE):
            return x, objective, rows
        last = np.clip(x[-1] + top, self._nlp.lower[-1], self._nlp.upper[-1])
        shift = last - x[-1]
        return np.append(x[:-1], last), objective + shift, rows + shift * self._jacobian[:, -1]

    def gradients(self, x: Array) -> tuple[Array, Array]:
        """At the point of the latest call of `values`."""
        finite = self._finite.gradients(x, self._p)
        self._jacobian[: self._finite_count] = finite[1:]
        gradient = finite[0]
        if (curvature := self._nlp.curvature) is not None:
            gradient = gradient + curvature.factor @ (x - curvature.center) @ curvature.factor
        return gradient, self._jacobian

    def hessian(self, x: Array, multipliers: Array) -> Array:
        if self._finite.is_linear:
            hessian = np.zeros((len(x), len(x)))
        else:
            hessian = self._finite.hessian(x, self._p, multipliers[: self._finite_count])
        for family, sample, rows in self._blocks:
            if not family.is_linear and len(active := multipliers[rows].nonzero()[0]):
                support, weights = family.support, multipliers[rows][active]
                total = family.weighted_hessian(x, self._p, sample.nodes[active], weights)
                # A node that had a multiplier may have landed on a zero of its magnitude.
                hessian[support[:, None], support] += np.where(np.isnan(total), 0.0, total)
        if (curvature := self._nlp.curvature) is not None:
            hessian += curvature.factor.T @ curvature.factor
        return hessian

    def excess(self, rows: Array) -> Array:
        return np.where(self.is_equality, abs(rows), rows) if self._has_equalities else rows

    def last_multipliers(self) -> Array:
        """The last round's, each moved to the nearest node. The objective's sum to 1 anyway."""
        multipliers = self._of_objective / max(self._of_objective.sum(), 1)
        if (step := self._nlp.iterate.step) is not None and not self.has_linear_rows:
            multipliers[: len(step.duals)] = step.duals
            for _, sample, rows in self._blocks:
                multipliers[rows] = gathered(step.masses[sample.position], sample.nodes)
                if sample.is_equality:
                    multipliers[rows] -= gathered(step.masses[sample.position + 1], sample.nodes)
        return multipliers

    def row_scales(self, lengths: Array) -> Array:
        """The lengths of the rows' gradients, but none far below what is usual in its family."""
        if self.has_linear_nodes:
            return lengths
        scales = lengths.copy()
        for _, sample, rows in self._blocks:
            usual = np.sort(lengths[rows])[len(sample.nodes) // 2]
            np.maximum(lengths[rows], 0.01 * usual, out=scales[rows])
        return scales
