"""Radau IIA collocation on the unit interval."""

from __future__ import annotations

import math
from functools import cache

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array


class Radau:
    """A polynomial of this `degree` is given by its values at the `nodes`: 0, then the stages.

    `slopes` takes those values to the derivative at the nodes. `weights` integrates from the
    stages alone, and `to_start` extrapolates from them to 0.
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.nodes = np.array([0.0, *ca.collocation_points(degree, "radau")[:-1], 1.0])
        gaps = self.nodes[:, None] - self.nodes + np.eye(degree + 1)
        self._products = gaps.prod(axis=1)
        self.slopes = self._products[:, None] / self._products / gaps - np.eye(degree + 1)
        self.slopes -= np.diag(self.slopes.sum(axis=1))
        self.weights = np.linalg.inv(self.slopes[1:, 1:])[-1]
        self.to_start = -self._products[0] / self._products[1:]

    def basis(self, places: Array) -> Array:
        """The Lagrange polynomials at these places in [0, 1], one row a place."""
        gaps = places[:, None] - self.nodes
        # The barycentric formula, with a gap so small at a node that the other terms vanish.
        terms = 1 / (np.where(gaps == 0, 1e-200, gaps) * self._products)
        return terms / terms.sum(axis=1, keepdims=True)

    def symbolic_basis(self, place: ca.SX) -> ca.SX:
        gaps = [place - node for node in self.nodes]
        return ca.vcat([math.prod(gaps[:j] + gaps[j + 1 :]) for j in range(len(gaps))]) / ca.DM(
            self._products
        )


@cache
def radau(degree: int) -> Radau:
    return Radau(degree)
