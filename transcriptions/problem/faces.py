"""A large dense polytope as numbers.

As expressions, 900 faces in 300 dimensions are 800,000 instructions: reading them takes seconds,
and differentiating them far longer.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array


@dataclass(frozen=True, eq=False)
class Faces:
    """The expressions `rows` are exactly matrix·u − limits."""

    matrix: Array
    limits: Array
    u: ca.SX
    rows: ca.SX

    def describes(self, u: ca.SX, rows: ca.SX) -> bool:
        pairs = (self.u, u), (self.rows, rows)
        return all(own.shape == other.shape and ca.is_equal(own, other) for own, other in pairs)

    def values(self, points: Array) -> Array:
        return points @ self.matrix.T - self.limits

    @cached_property
    def lengths(self) -> Array:
        """Of the faces' normals."""
        return np.linalg.norm(self.matrix, axis=1) + 1e-300


class FaceRows:
    """Stands in for a domain's `row_values`, or `with_slopes` for its `row_slopes`."""

    def __init__(self, faces: Faces, with_slopes: bool) -> None:
        self.faces, self._with_slopes = faces, with_slopes
        self.cost = faces.matrix.size // (1 if with_slopes else 10)

    def __call__(self, *inputs: Array) -> list[Array]:
        points, matrix = inputs[-1], self.faces.matrix
        slopes = np.broadcast_to(matrix.ravel(), (len(points), matrix.size))
        return [self.faces.values(points), slopes][: 1 + self._with_slopes]
