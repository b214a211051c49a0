"""Enclose one output of a table, at a cost that doesn't grow with the size of its data.

Over many cells, a spline lies between the least and the greatest of its coefficients there. Over
at most two along each axis, it is at each point one of their polynomials, whose hull is taken.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.intervals import EPSILON, Interval, Mask
from sip_model.worst_case.proof.taylor import FLOOR, INFLATION, Basis, Model
from transcriptions.expressions.batch import Array
from transcriptions.expressions.tables import Table

Positions = NDArray[np.intp]

# The monomials of one cell; a cubic spline in four dimensions has this many.
MOST_MONOMIALS = 256
# A run of coefficients is covered by this many blocks of one size.
_BLOCKS = 4


class Surface:
    """Beyond its knots it continues its end pieces. `arguments` have the axes (end, axis, box)."""

    def __init__(self, table: Table, coefficients: Interval) -> None:
        assert table.knots is not None
        self.breaks = [table.breaks(axis) for axis in range(table.dim)]
        self._knots, self._degrees = table.knots, table.degrees
        self._center = iv.midpoint(coefficients)
        rounding = (8 * sum(table.degrees) + 4 * table.dim + 4) * EPSILON
        self._error = iv.reach(coefficients, self._center) + rounding * np.abs(self._center)
        self._blocks = {(0,) * table.dim: coefficients}
        self.monomials = math.prod(degree + 1 for degree in table.degrees)
        self.cost = 600 * table.dim + 40 * 2**table.dim * self.monomials

    def range(self, arguments: Interval) -> Interval:
        first, last = self._cells(arguments)
        result = self._hull(arguments, first, last)
        if (is_narrow := self._is_narrow(arguments, first, last)).any():
            narrow = arguments[..., is_narrow]
            terms = self._polynomial(narrow, first[:, is_narrow], last[:, is_narrow])
            local = _polynomial_range(terms, iv.reach(narrow, iv.midpoint(narrow)))
            low, high = result[:, is_narrow]
            result[:, is_narrow] = np.fmax(low, local[0]), np.fmin(high, local[1])
        return iv.undefined_where(np.asarray(np.isnan(arguments).any(axis=(0, 1))), result)

    def model(self, basis: Basis, arguments: Interval, models: Model) -> Model:
        """`models` has one entry an axis, and the result has one entry."""
        first, last = self._cells(arguments)
        terms = self._polynomial(arguments, first, last)
        result = basis.constant(terms.reshape(2, -1, terms.shape[-1]), None)
        for axis, center in enumerate(iv.midpoint(arguments)):
            own = Model(models.terms[[axis]], models.slack[[axis]])
            offset = _sum(basis, own, basis.constant(iv.point(-center[None]), None))
            result = _horner(basis, result, offset, self._degrees[axis] + 1)
        is_known = self._is_narrow(arguments, first, last)
        return Model(result.terms, np.where(is_known, result.slack, np.inf))

    def _cells(self, arguments: Interval) -> tuple[Positions, Positions]:
        """The first and the last along each axis. A cell includes both its ends."""
        axes = [(breaks[1:-1], *arguments[:, axis]) for axis, breaks in enumerate(self.breaks)]
        first = np.array([inner.searchsorted(low, "right") for inner, low, _ in axes])
        last = np.array([inner.searchsorted(high, "left") for inner, _, high in axes])
        return first, np.maximum(first, last)

    def _is_narrow(self, arguments: Interval, first: Positions, last: Positions) -> Mask:
        return np.asarray(((last - first <= 1) & np.isfinite(arguments).all(axis=0)).all(axis=0))

    def _hull(self, arguments: Interval, first: Positions, last: Positions) -> Interval:
        hull = self._extremes(first, last + np.array(self._degrees)[:, None])
        # Outside, the sizes of the B-splines add up to more than 1.
        growth = np.ones(arguments.shape[2])
        for (low, high), breaks, degree in zip(
            arguments.swapaxes(0, 1), self.breaks, self._degrees, strict=True
        ):
            before = (breaks[0] - low) / (breaks[1] - breaks[0])
            beyond = (high - breaks[-1]) / (breaks[-1] - breaks[-2])
            distance = np.maximum(before, beyond)
            growth *= np.where(distance > 0, ((1 + 2 * distance) * INFLATION) ** degree, 1.0)
        margin = np.where((growth > 1) & (hull[1] > hull[0]), (growth - 1) * (hull[1] - hull[0]), 0)
        return iv.add(hull, np.array([-margin, margin]))

    def _extremes(self, first: Positions, last: Positions) -> Interval:
        """Of the coefficients from `first` to `last`, and perhaps of some next to them."""
        levels = np.ceil(np.log2(np.maximum((last - first) / (_BLOCKS - 1), 1))).astype(np.intp)
        result = np.empty((2, first.shape[1]))
        kinds, members = np.unique(levels, axis=1, return_inverse=True)
        for kind, level in enumerate(kinds.T):
            own = members.ravel() == kind
            starts, ends = (part[:, own] >> level[:, None] for part in (first, last))
            low, high = self._level(tuple(level.tolist()))
            window = _window(starts, ends, [_BLOCKS] * len(level))
            result[0, own] = low[window].reshape(-1, own.sum()).min(axis=0)
            result[1, own] = high[window].reshape(-1, own.sum()).max(axis=0)
        return result

    def _level(self, level: tuple[int, ...]) -> Interval:
        """The extremes of the blocks of 2^level coefficients along each axis."""
        if level not in self._blocks:
            axis = int(np.argmax(level))
            low, high = self._level(tuple(own - (k == axis) for k, own in enumerate(level)))
            pairs = np.arange(0, low.shape[axis], 2)
            self._blocks[level] = np.array(
                [np.minimum.reduceat(low, pairs, axis), np.maximum.reduceat(high, pairs, axis)]
            )
        return self._blocks[level]

    def _polynomial(self, arguments: Interval, first: Positions, last: Positions) -> Interval:
        """Taylor coefficients at the midpoints that hold for the first two cells of each axis.

        The axes are the end, the power of each argument, and the box.
        """
        degrees, second = np.array(self._degrees), np.minimum(first + 1, last)
        window = _window(first, second + degrees[:, None], degrees + 2)
        values, errors = self._center[window], self._error[window]
        for axis, center in enumerate(iv.midpoint(arguments)):
            cells = np.array([first[axis], second[axis]])
            weights, sizes = _expansions(self._knots[axis], self._degrees[axis], cells, center)
            values = np.einsum("cpkb,k...b->...cpb", weights, values)
            errors = np.einsum("cpkb,k...b->...cpb", sizes, errors)
        radius, cell_axes = errors * INFLATION + FLOOR, tuple(range(0, 2 * len(degrees), 2))
        return np.array([(values - radius).min(cell_axes), (values + radius).max(cell_axes)])


def _window(
    first: Positions, last: Positions, counts: Sequence[int] | Positions
) -> tuple[Positions, ...]:
    """An index for `counts` entries along each axis and for each box, which stops at `last`."""
    steps = np.ix_(*map(np.arange, counts))
    return tuple(np.minimum(first[k] + step[..., None], last[k]) for k, step in enumerate(steps))


def _expansions(knots: Array, degree: int, cells: Positions, center: Array) -> Array:
    """The B-splines of two cells as polynomials around `center`, by the Cox–de Boor recursion.

    The axes are (cell, power, spline, box), with the splines counted from the first cell's first.
    Below them comes the same recursion on sizes, which bounds the rounding.
    """
    splines = np.ones((2, 2, 1, 1, len(center)))
    for order in range(1, degree + 1):
        starts = cells[:, None, None] + (degree - order + 1 + np.arange(order))[:, None]
        left, right = knots[starts], knots[starts + order]
        shared, rising, falling = splines / (right - left), center - left, right - center
        splines = np.zeros((2, 2, order + 1, order + 1, len(center)))
        splines[:, :, :-1, 1:] += shared * np.array([rising, np.abs(rising)])
        splines[:, :, :-1, :-1] += shared * np.array([falling, np.abs(falling)])
        splines[:, :, 1:, 1:] += shared
        splines[0, :, 1:, :-1] -= shared[0]
        splines[1, :, 1:, :-1] += shared[1]
    padded = np.concatenate([splines, np.zeros_like(splines[:, :, :, :1])], axis=3)
    return np.where((cells > cells[0])[:, None, None], np.roll(padded, 1, axis=3), padded)


def _polynomial_range(terms: Interval, radii: Array) -> Interval:
    constant, sizes = terms.reshape(2, -1, terms.shape[-1])[:, 0], iv.magnitude(terms)
    sizes[(0,) * len(radii)] = 0.0
    for radius in radii:
        sizes = np.polynomial.polynomial.polyval(radius, sizes, tensor=False)
    spread = sizes * INFLATION + FLOOR
    return iv.add(constant, np.array([-spread, spread]))


def _horner(basis: Basis, coefficients: Model, offset: Model, count: int) -> Model:
    """Polynomials of `offset`, whose coefficients lie in `count` runs, by rising power."""
    terms, slack = (np.split(part, count) for part in coefficients)
    result, blame = Model(terms[-1], slack[-1]), basis.blame(offset)
    for power in reversed(range(count - 1)):
        result = _sum(
            basis, basis.multiply(result, offset, blame), Model(terms[power], slack[power])
        )
    return result


def _sum(basis: Basis, a: Model, b: Model) -> Model:
    parts = Model(*(np.stack(pair, axis=1) for pair in zip(a, b, strict=True)))
    return basis.combine(np.ones((2, len(a.terms), 2, 1)), parts)
