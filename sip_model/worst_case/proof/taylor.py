"""Taylor models: a polynomial in e ∈ [−1, 1]ᵈ, with a bound on its distance from a function.

The bound is on values, not on derivatives, so a model stays valid across kinks and jumps.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.intervals import EPSILON, Interval, Mask
from sip_model.worst_case.proof.series import COEFFICIENT_ERROR, Series
from transcriptions.expressions.batch import Array

# Error bounds are short computations on nonnegative numbers. The factor covers their own rounding,
# and the floor covers every underflow.
INFLATION = 1 + 2.0**-32
FLOOR = 1e-140


class Model(NamedTuple):
    """`terms` has the axes (…, monomial, box) and `slack` the axes (…, coordinate, box).

    The distance is at most the sum of `slack` over the coordinates. How it is shared among them
    only tells which one to split. A slack that is not finite means that nothing is known.
    """

    terms: Array
    slack: Array


class Basis:
    """Arithmetic on the monomials up to an order: 1, then each coordinate, and so on by degree."""

    def __init__(self, dim: int, order: int) -> None:
        monomials = [
            monomial
            for degree in range(order + 1)
            for monomial in itertools.combinations_with_replacement(range(dim), degree)
        ]
        position = {monomial: k for k, monomial in enumerate(monomials)}
        self.dim, self.order, self.size = dim, order, len(monomials)
        exponents = np.zeros((dim, self.size))
        for k, monomial in enumerate(monomials):
            for coordinate in monomial:
                exponents[coordinate, k] += 1
        self.degrees = exponents.sum(axis=0)
        self.shares = exponents / np.maximum(self.degrees, 1)
        self.is_even = (exponents % 2 == 0).all(axis=0)
        # Where the product of two coordinates lies.
        self.quadratic = np.array(
            [[position[min(i, j), max(i, j)] for j in range(dim)] for i in range(dim)]
            if order > 1
            else [],
            dtype=np.intp,
        )
        factors = [monomial for monomial in monomials[1:] if len(monomial) < order]
        pairs = [(a, b) for a in factors for b in factors if len(a) + len(b) <= order]
        self._left = np.array([position[a] for a, _ in pairs], dtype=np.intp)
        self._right = np.array([position[b] for _, b in pairs], dtype=np.intp)
        self._collect = np.zeros((self.size, len(pairs)))
        for k, (a, b) in enumerate(pairs):
            self._collect[position[tuple(sorted(a + b))], k] = 1
        steps = np.arange(order + 1)[:, None]
        self._of_degree = (self.degrees == steps).astype(float)
        self._too_high = (self.degrees + steps > order).astype(float)
        self._product_rounding = (self._collect.sum(axis=1).max() + 3) * EPSILON
        self.product_cost = 3 * len(pairs) + 8 * self.size + 12 * dim + dim * self.size // 6

    def coordinates(self, center: Array, radius: Array) -> Model:
        """The model of center + radius·e, which is unknown where the radius is not finite."""
        axes, is_finite = np.arange(self.dim), np.isfinite(radius)
        terms = np.zeros((self.dim, self.size, center.shape[1]))
        slack = np.zeros((self.dim, self.dim, center.shape[1]))
        terms[:, 0] = np.where(is_finite, center, 0.0)
        terms[axes, 1 + axes] = np.where(is_finite, radius, 0.0)
        slack[axes, axes] = np.where(is_finite, 0.0, np.inf)
        return Model(terms, slack)

    def constant(self, values: Interval, blame: Array | None) -> Model:
        """The model that knows only a range."""
        center = np.nan_to_num(iv.midpoint(values), nan=0.0, posinf=0.0, neginf=0.0)
        terms = np.zeros((len(center), self.size, center.shape[1]))
        terms[:, 0] = center
        return Model(terms, self._spread(iv.reach(values, center), blame) * INFLATION + FLOOR)

    def blame(self, *models: Model) -> Array | None:
        """Weights on the coordinates, by how much these models vary with each."""
        if self.dim == 1:
            return None
        weights = np.zeros_like(models[0].slack)
        for model in models:
            variation = np.fmin(self.shares @ np.abs(model.terms) + model.slack, 1e200)
            size = 1e-12 * np.abs(model.terms[:, :1]) + 1e-100
            weights += variation / (variation.sum(axis=1, keepdims=True) + size)
        return weights

    def range(self, a: Model) -> Interval:
        center = a.terms[:, 0]
        radius = np.abs(a.terms[:, 1:]).sum(axis=1) + a.slack.sum(axis=1)
        radius = radius * INFLATION + 2 * EPSILON * np.abs(center)
        is_known = radius < np.inf
        return np.array(
            [
                np.where(is_known, center - radius, -np.inf),
                np.where(is_known, center + radius, np.inf),
            ]
        )

    def combine(self, weights: Interval, parts: Model) -> Model:
        """Weighted sums along the second axis. The weights' axes are (end, sum, part, box or 1)."""
        centers = iv.midpoint(weights)
        radii, sizes = iv.reach(weights, centers), np.abs(centers)
        errors = radii + (weights.shape[2] + 1) * EPSILON * sizes
        rounding = (errors * np.abs(parts.terms).sum(axis=2)).sum(axis=1)
        slack = ((sizes + radii)[:, :, None] * parts.slack).sum(axis=1)
        terms = (centers[:, :, None] * parts.terms).sum(axis=1)
        return Model(terms, (slack + self._spread(rounding, None)) * INFLATION + FLOOR)

    def multiply(self, a: Model, b: Model, blame: Array | None) -> Model:
        terms = a.terms[:, :1] * b.terms
        terms[:, 1:] += b.terms[:, :1] * a.terms[:, 1:]
        if len(self._left):
            terms += self._collect @ (a.terms[:, self._left] * b.terms[:, self._right])
        a_sizes, b_sizes = self._of_degree @ np.abs(a.terms), np.abs(b.terms)
        dropped = (a_sizes * (self._too_high @ b_sizes)).sum(axis=1)
        a_size, b_size = a_sizes.sum(axis=1), b_sizes.sum(axis=1)
        slack = self._spread(dropped + self._product_rounding * a_size * b_size, blame)
        slack = slack + a_size[:, None] * b.slack
        slack += (b_size + b.slack.sum(axis=1))[:, None] * a.slack
        return Model(terms, slack * INFLATION + FLOOR)

    def compose(
        self, expand: Callable[[Array, Interval, int], Series], a: Model, values: Interval
    ) -> Model:
        """A smooth function of `a`, whose values lie in `values`."""
        center, blame = a.terms[:, 0], self.blame(a)
        span = np.array([np.minimum(values[0], center), np.maximum(values[1], center)])
        coefficients, beyond, sizes = expand(center, span, self.order)
        if self.dim == 1 and not a.terms[:, 2:].any():
            result = _polynomial_of_line(coefficients, a)
        else:
            result = self._polynomial_of(coefficients, a, blame)
        distance = iv.reach(span, center)
        error = beyond + FLOOR
        for j in range(self.order, -1, -1):
            size = np.abs(coefficients[j]) if sizes is None else sizes[j]
            error = error * distance + ((j + 2) * COEFFICIENT_ERROR * size + FLOOR)
        return Model(result.terms, (result.slack + self._spread(error, blame)) * INFLATION)

    def _polynomial_of(self, coefficients: list[Array], a: Model, blame: Array | None) -> Model:
        """A polynomial of `a` less its constant term, by Horner's rule."""
        offset = Model(a.terms.copy(), a.slack)
        offset.terms[:, 0] = 0.0
        leading = coefficients[-1][:, None]
        rounding = EPSILON * np.abs(offset.terms).sum(axis=1, keepdims=True)
        result = Model(leading * offset.terms, np.abs(leading) * (a.slack + rounding) + FLOOR)
        for coefficient in coefficients[-2:0:-1]:
            # The offset has no constant term, so neither has any product with it.
            result.terms[:, 0] = coefficient
            result = self.multiply(result, offset, blame)
        result.terms[:, 0] = coefficients[0]
        return result

    def absolute(self, a: Model, values: Interval) -> Model:
        """|t| − slope·t lies between 0 and its value at an end, for any slope in [−1, 1]."""
        low, high = values
        chord = np.clip((high + low) / (high - low), -1, 1)
        slope = np.where(low >= 0, 1.0, np.where(high <= 0, -1.0, chord))
        gap = np.where(iv.holds_zero(values), np.maximum(high * (1 - slope), -low * (1 + slope)), 0)
        terms = slope[:, None] * a.terms
        terms[:, 0] += gap / 2
        error = gap / 2 + 2 * EPSILON * np.abs(a.terms).sum(axis=1)
        slack = np.abs(slope)[:, None] * a.slack + self._spread(error, self.blame(a))
        return Model(terms, slack * INFLATION + FLOOR)

    def _spread(self, amount: Array, blame: Array | None) -> Array:
        if blame is None:
            return np.repeat(amount[:, None] / self.dim, self.dim, axis=1)
        weights = np.fmax(blame, 1e-30)
        return amount[:, None] * (weights / weights.sum(axis=1, keepdims=True))


def _polynomial_of_line(coefficients: list[Array], a: Model) -> Model:
    """The same without products, for the many terms cos(k·t) or exp(k·t) of a long sum."""
    slope, slack = a.terms[:, 1], a.slack[:, 0]
    farthest = np.abs(slope) + slack
    terms = np.stack(coefficients, axis=1)
    steepest = np.zeros_like(slope)
    for j in range(len(coefficients) - 1, 0, -1):
        terms[:, j:] *= slope[:, None]
        steepest = steepest * farthest + (j * np.abs(coefficients[j]) + FLOOR)
    # Term j is rounded j times, which is like moving the argument by one rounding.
    return Model(terms, (steepest * (slack + EPSILON * farthest) + FLOOR)[:, None])


def choose(mask: Mask, a: Model, b: Model) -> Model:
    """`a` where the mask, with the axes (node, box), is true, and `b` elsewhere."""
    wide = mask[:, None]
    return Model(np.where(wide, a.terms, b.terms), np.where(wide, a.slack, b.slack))


def order_for(dim: int) -> int:
    """High orders tame cancellation, but their monomials multiply with the dimension."""
    return {1: 5, 2: 3, 3: 3}.get(dim, 2 if dim <= 12 else 1)


@lru_cache(maxsize=16)
def basis_for(dim: int) -> Basis:
    return Basis(dim, order_for(dim))
