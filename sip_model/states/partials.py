"""Derivatives of rows in (x, p, t, z) by some symbols θ and by z, with the states z held apart."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array, Batch


class Partials:
    """Results have the points along their first axis, and `width` entries for θ."""

    def __init__(self, rows: ca.SX, shared: list[ca.SX], t: ca.SX, z: ca.SX, theta: ca.SX) -> None:
        self._rows, self._z, self._theta = rows, z, theta
        self._shared, self._varying = shared, [z, t]
        self._count, self.width = int(rows.numel()), int(theta.numel())

    def by_theta(self, x: Array, p: Array, t: Array, z: Array) -> Array:
        batch, (columns, rows) = self._by_theta
        slopes = np.zeros((len(t), self._count, self.width))
        slopes[:, rows, columns] = batch(x, p, z, t)[0]
        return slopes

    def total(self, x: Array, p: Array, t: Array, z: Array, slopes: Array) -> Array:
        """The derivatives by θ, when z has these `slopes`."""
        total, (batch, (columns, rows)) = self.by_theta(x, p, t, z), self._by_states
        if len(rows):
            terms = batch(x, p, z, t)[0][:, :, None] * slopes[:, columns]
            holders, starts = np.unique(rows, return_index=True)
            total[:, holders] += np.add.reduceat(terms, starts, axis=1)
        return total

    def pull(self, x: Array, p: Array, t: Array, z: Array, weights: Array) -> Array:
        """The gradient in z of the weighted sum of the rows."""
        batch, (columns, rows) = self._by_states
        pull = np.zeros(z.shape[::-1])
        np.add.at(pull, columns, (batch(x, p, z, t)[0] * weights[:, rows]).T)
        return pull.T

    def hessian(
        self, x: Array, p: Array, t: Array, z: Array, weights: Array, slopes: Array
    ) -> Array:
        """Of the weighted sum of the rows, along the directions (dθ, slopes·dθ)."""
        batch, (left, right) = self._second
        identity = np.broadcast_to(np.eye(self.width), (len(t), self.width, self.width))
        directions = np.concatenate([identity, slopes], axis=1)
        nonzeros = batch(x, p, z, t, weights)[0]
        return (directions[:, left] * nonzeros[:, :, None]).swapaxes(1, 2) @ directions[:, right]

    def _sparse(self, matrix: ca.SX, *more: ca.SX) -> tuple[Batch, Array]:
        """Its nonzeros, and the row and the column of each."""
        places = np.array(matrix.sparsity().get_triplet(), dtype=np.intp)
        return Batch(self._shared, [*self._varying, *more], [matrix]), places

    @cached_property
    def _by_theta(self) -> tuple[Batch, Array]:
        return self._sparse(ca.jacobian(self._rows, self._theta).T)

    @cached_property
    def _by_states(self) -> tuple[Batch, Array]:
        return self._sparse(ca.jacobian(self._rows, self._z).T)

    @cached_property
    def _second(self) -> tuple[Batch, Array]:
        weights = ca.SX.sym("weight", self._count)
        symbols = ca.vertcat(self._theta, self._z)
        return self._sparse(ca.hessian(ca.dot(weights, self._rows), symbols)[0], weights)
