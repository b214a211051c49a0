"""The problem on its nodes, as dense arrays.

The derivatives of one node are evaluated at all of them, so new nodes cost no set-up.
"""

from __future__ import annotations

import numpy as np

from transcriptions.batch import Array
from transcriptions.nlp import NLP
from transcriptions.reduction import gathered


class Discretized:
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
        self.has_linear_rows = self.has_linear_nodes and (not first or self.finite.is_linear)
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

    def last_multipliers(self) -> Array:
        """The last round's, each moved to the nearest node."""
        multipliers = np.zeros(self.count)
        if (step := self.nlp.iterate.step) is not None and not self.is_linear:
            multipliers[: len(step.duals)] = step.duals
            for _, sample, rows in self.blocks:
                multipliers[rows] = gathered(step.masses[sample.position], sample.nodes)
        return multipliers

    def row_scales(self, lengths: Array) -> Array:
        """The lengths of the rows' gradients, levelled over the nodes of each family."""
        scales = lengths.copy()
        for _, _, rows in self.blocks:
            scales[rows] = np.maximum(lengths[rows], 0.01 * np.median(lengths[rows]))
        return scales
