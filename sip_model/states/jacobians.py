"""Linear algebra on a batch of square matrices that share one sparsity pattern."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array

Positions = NDArray[np.intp]
# Takes right-hand sides with the axes (matrix, row, column), and whether to transpose the matrices.
Solver = Callable[[Array, bool], Array]

# Beyond this size, a sparse factorization is quicker than LAPACK's dense one.
_LARGEST_DENSE = 40


def triangular_blocks(sparsity: ca.Sparsity) -> list[tuple[list[int], list[int]]]:
    """The rows and columns of each diagonal block, in an order in which they can be solved."""
    _, rows, columns, row_ends, column_ends, _, _ = sparsity.btf()
    spans = zip(pairwise(row_ends), pairwise(column_ends), strict=True)
    return [(sorted(rows[slice(*r)]), sorted(columns[slice(*c)])) for r, c in spans]


class Pattern:
    """`entries` always has one row a matrix, which holds its nonzeros column by column."""

    def __init__(self, sparsity: ca.Sparsity) -> None:
        self.size = sparsity.size1()
        self.rows, self.columns = (np.array(k, dtype=np.intp) for k in sparsity.get_triplet())
        self._column_starts = np.array(sparsity.colind()[:-1])
        self.blocks = triangular_blocks(sparsity)
        # For each size of block, where the blocks' entries lie; one past the end stands for zero.
        self._small: dict[int, list[Array]] = defaultdict(list)
        self._large: list[tuple[Pattern, Positions]] = []
        numbered = ca.DM(sparsity, np.arange(1, sparsity.nnz() + 1))
        for rows, columns in self.blocks:
            block = numbered[rows, columns]
            if len(rows) <= _LARGEST_DENSE:
                self._small[len(rows)].append(block.full().astype(np.intp) - 1)
            else:
                whole = self if len(self.blocks) == 1 else Pattern(block.sparsity())
                self._large.append((whole, np.array(block.nonzeros(), dtype=np.intp) - 1))
        self._gathers = [np.array(places) for places in self._small.values()]

    def solver(self, entries: Array) -> Solver:
        """A singular matrix gives solutions that are not finite."""
        if self.size == 1:
            return lambda right, _: right / entries[:, :, None]
        if self.size > _LARGEST_DENSE:
            return partial(self._solve_sparse, *self._factored(entries))
        matrices = np.zeros((len(entries), self.size, self.size))
        matrices[:, self.rows, self.columns] = entries
        inverses = inverted(matrices)
        return lambda right, transposed: (
            (inverses.swapaxes(1, 2) if transposed else inverses) @ right
        )

    def signs(self, entries: Array) -> Array:
        """The sign of each diagonal block's determinant. It changes where a solution folds."""
        if self.size == 1:
            return np.sign(entries)
        padded = np.hstack([entries, np.zeros((len(entries), 1))])
        found = [
            np.sign(padded[:, places[:, 0, 0]])
            if places.shape[1] == 1
            else np.linalg.slogdet(padded[:, places])[0]
            for places in self._gathers
        ]
        found += [block._sign(entries[:, places])[:, None] for block, places in self._large]
        return np.where(np.isfinite(entries).all(axis=1, keepdims=True), np.hstack(found), np.nan)

    def _factored(self, entries: Array) -> tuple[Any, Positions]:
        """One LU of the regular matrices, set along a diagonal, and which those are."""
        regular = np.flatnonzero(np.isfinite(entries).all(axis=1))
        if (factors := self._lu(entries[regular])) is None:
            regular = regular[[self._lu(entries[[k]]) is not None for k in regular]]
            factors = self._lu(entries[regular])
        return factors, regular if factors is not None else regular[:0]

    def _lu(self, entries: Array) -> Any:
        from scipy.sparse import csc_matrix
        from scipy.sparse.linalg import splu

        count, nonzeros = entries.shape
        each = np.arange(count)[:, None]
        rows = (self.rows + self.size * each).ravel()
        starts = np.append(self._column_starts + nonzeros * each, count * nonzeros)
        matrix = csc_matrix((entries.ravel(), rows, starts), shape=(count * self.size,) * 2)
        try:
            return splu(matrix, relax=1, panel_size=1) if count else None
        except RuntimeError:
            return None

    def _solve_sparse(
        self, factors: Any, regular: Positions, right: Array, transposed: bool
    ) -> Array:
        solutions = np.full(right.shape, np.nan)
        if len(regular) and right.size:
            chosen = right[regular]
            flat = factors.solve(chosen.reshape(-1, right.shape[2]), "T" if transposed else "N")
            solutions[regular] = flat.reshape(chosen.shape)
        return solutions

    def _sign(self, entries: Array) -> Array:
        """The signs of the pivots, times that of the permutation, which its cycles tell."""
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import connected_components

        signs = np.zeros(len(entries))
        factors, regular = self._factored(entries)
        if len(regular):
            pivots = factors.U.diagonal()[factors.perm_c].reshape(len(regular), -1)
            targets = np.argsort(factors.perm_r)[factors.perm_c]
            graph = csr_matrix((np.ones(len(targets)), targets, np.arange(len(targets) + 1)))
            firsts = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
            swaps = self.size - np.bincount(firsts // self.size, minlength=len(regular))
            signs[regular] = np.sign(pivots).prod(axis=1) * (-1.0) ** swaps
        return signs


def inverted(matrices: Array) -> Array:
    """NaN for each matrix that is singular."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        inverses = np.full_like(matrices, np.nan)
        is_regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        inverses[is_regular] = np.linalg.inv(matrices[is_regular])
        return inverses
