"""A linear master as matrices, in units that suit a solver's absolute tolerances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sip_model.solvers.masters.master import Master
from transcriptions.expressions.batch import Array

# A row or a cost is scaled by its usual entry, but so that none grows beyond this.
_LARGEST_ENTRY = 1e5


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """minimize cost·z subject to lower ≤ z ≤ upper and row_lower ≤ matrix·z ≤ row_upper.

    The master's variables are `center` + `sizes`·z, and its objective is `offset` + `unit`·cost·z.
    Integers keep the size 1.
    """

    cost: Array
    matrix: Any
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    is_integer: NDArray[np.bool_]
    center: Array
    sizes: Array
    offset: float
    unit: float

    @staticmethod
    def of(master: Master) -> LinearProgram:
        center = master.rounded(master.start)
        slopes, values = sparse.csr_matrix(master.jacobian(center)), master.values(center)
        slopes.eliminate_zeros()
        below, above = master.row_lower - values[1:], master.row_upper - values[1:]
        sizes = _column_sizes(master, abs(slopes[1:]), np.minimum(abs(below), abs(above)))
        slopes = slopes @ sparse.diags(sizes)
        units = np.nan_to_num(_usual_entries(abs(slopes).tocsr()), nan=1.0)
        slopes = (sparse.diags(1 / units) @ slopes).tocsr()
        return LinearProgram(
            cost=slopes[0].toarray().ravel(),
            matrix=slopes[1:],
            lower=(master.lower - center) / sizes,
            upper=(master.upper - center) / sizes,
            row_lower=below / units[1:],
            row_upper=above / units[1:],
            is_integer=master.is_integer,
            center=center,
            sizes=sizes,
            offset=float(values[0]),
            unit=float(units[0]),
        )

    @property
    def is_defined(self) -> bool:
        numbers = self.cost, self.matrix.data, self.offset
        limits = np.concatenate([self.row_lower, self.row_upper])
        return all(np.isfinite(part).all() for part in numbers) and not np.isnan(limits).any()


def _usual_entries(magnitudes: Any, spread: float = _LARGEST_ENTRY) -> Array:
    """Each row's median, but at least its largest entry over `spread`; NaN if it has none."""
    counts = np.diff(magnitudes.indptr)
    rows = np.repeat(np.arange(len(counts)), counts)
    ordered = np.append(magnitudes.data[np.lexsort((magnitudes.data, rows))], np.nan)
    median, largest = ordered[magnitudes.indptr[:-1] + counts // 2], ordered[counts.cumsum() - 1]
    return np.where(counts > 0, np.maximum(median, largest / spread), np.nan)


def _column_sizes(master: Master, magnitudes: Any, slacks: Array) -> Array:
    """A continuous variable's step does as much to its rows as a step of their integers does.

    In a row without integers, it uses up the slack. An equation that ties it to another continuous
    variable says nothing, since the two can move together by any amount.
    """
    effects = _usual_entries(magnitudes[:, master.is_integer].tocsr())
    effects = np.where(np.isnan(effects), slacks, effects)
    is_tie = (master.row_lower == master.row_upper) & (
        magnitudes[:, ~master.is_integer].getnnz(axis=1) > 1
    )
    is_telling = (effects > 0) & (effects < np.inf) & ~is_tie
    relative = sparse.diags(1 / effects[is_telling]) @ magnitudes[is_telling]
    sizes = 1 / _usual_entries(relative.T.tocsr(), spread=np.inf)
    widths, natural = master.upper - master.lower, np.abs(master.start)
    if not master.is_integer.any():
        natural = np.maximum(natural, 1.0)
    # A slack that is mere rounding says nothing about the size of a variable.
    sizes = np.where(np.isnan(sizes), natural, np.maximum(sizes, natural / _LARGEST_ENTRY))
    sizes = np.minimum(np.where(sizes > 0, sizes, 1.0), np.where(widths > 0, widths, np.inf))
    return np.where(master.is_integer, 1.0, sizes)
