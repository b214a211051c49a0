"""Write a table in elementary operations, for derivatives in its data and for export."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.expressions.tables import Table

# The sum has about ten operations for each entry, at every index value.
MOST_ENTRIES = 10_000
# A value's weight in a spline's coefficient falls geometrically with the distance between them.
_NEGLIGIBLE = 1e-17
# Each hinge may become a variable and two rows of the NLP.
_MOST_HINGES = 300
# Terms this many times the table's values cost four of its sixteen digits.
_MOST_CANCELLING = 1e4


def spline_sum(table: Table, inputs: ca.SX) -> ca.SX:
    """The table's outputs, from the column of all the nonzeros that its call takes."""
    point, grid, data = table.split(inputs.nonzeros())
    own_data = table.coefficients
    sums = ca.vcat(data) if own_data is None else ca.SX(np.moveaxis(own_data, -1, 0).ravel("F"))
    knots = _passed_knots(table, ca.vcat(grid)) if table.knots is None else map(ca.SX, table.knots)
    for axis, own in reversed(list(enumerate(knots))):
        sums = ca.reshape(sums, -1, table.shape[axis])
        if table.fits:
            sums = sums @ _sparse(table.fits[axis].T)
        sums = sums @ _b_splines(own, table.degrees[axis], point[axis])
    for axis in range(0 if table.extrapolates else table.dim):
        first, last = table.breaks(axis)[[0, -1]]
        sums = ca.if_else(ca.logic_and(first <= point[axis], point[axis] <= last), sums, 0)
    return sums


def hinge_sum(table: Table, t: ca.SX) -> ca.SX | None:
    """A short linear table in one dimension as a line plus multiples of max(t − break, 0).

    Each multiple's sign shows which way its kink bends, so an NLP can state it by smooth rows. None
    for any other table, and where the multiples would cancel and lose digits.
    """
    if table.dim > 1 or not table.extrapolates or table.size > _MOST_HINGES:
        return None
    if table.knots is None or (values := table.coefficients) is None:
        return None
    breaks = table.breaks(0)
    slopes = np.diff(values, axis=0) / np.diff(breaks)[:, None]
    bends = np.diff(slopes, axis=0, prepend=0)
    if (
        np.ptp(breaks) * np.abs(bends).sum(axis=0) > _MOST_CANCELLING * np.ptp(values, axis=0)
    ).any():
        return None
    hinges = ca.vertcat(t - breaks[0], *(ca.fmax(t - place, 0) for place in breaks[1:-1]))
    return ca.DM(values[0]) + ca.DM(bends.T) @ hinges


def _passed_knots(table: Table, grid: ca.SX) -> list[ca.SX]:
    parts = ca.vertsplit(grid, [0, *np.cumsum(table.shape[:-1]).tolist()])
    return [ca.vertcat(part[0], part, part[-1]) for part in parts]


def _sparse(matrix: Array) -> ca.DM:
    return ca.sparsify(ca.DM(matrix), _NEGLIGIBLE * float(np.abs(matrix).max()))


def _b_splines(knots: ca.SX, degree: int, t: ca.SX) -> ca.SX:
    """The Cox–de Boor recursion. It starts from hats, which unlike steps have no jumps."""
    splines = _hats(knots[degree:-degree], t)
    for order in range(2, degree + 1):
        start, count = degree - order + 1, splines.numel()
        left, right = knots[start : start + count], knots[start + order : start + order + count]
        shared = splines / (right - left)
        splines = ca.vertcat(0, (t - left) * shared) + ca.vertcat((right - t) * shared, 0)
    return splines


def _hats(breaks: ca.SX, t: ca.SX) -> ca.SX:
    """Each is 1 at its own break and 0 at the others. The end pieces go on for ever."""
    widths = breaks[1:] - breaks[:-1]
    if not widths.is_constant():
        # This leaves the table undefined where its grid doesn't increase.
        widths = ca.sqrt(widths * ca.fabs(widths))
    after, before = t - breaks[:-1], breaks[1:] - t
    if widths.numel() == 1:
        return ca.vertcat(before, after) / widths
    rising = ca.vertcat(after[0], ca.fmax(after[1:], 0)) / widths
    falling = ca.vertcat(ca.fmax(before[:-1], 0), before[-1]) / widths
    return ca.vertcat(falling[0], ca.fmin(rising[:-1], falling[1:]), rising[-1])
