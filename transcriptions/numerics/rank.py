"""Which rows of a matrix add nothing to those before them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array

# A unit row this close to the span of the others adds nothing but rounding.
DEPENDENT = 1e-8


def dependent_rows(matrix: Array) -> NDArray[np.bool_]:
    """By Gram–Schmidt, since a pivoted QR would choose for itself which rows to keep."""
    is_dependent, basis, rank = np.ones(len(matrix), dtype=bool), np.zeros(matrix.shape), 0
    for k, row in enumerate(matrix):
        rest = row
        for _ in range(2):  # the second pass regains what cancellation lost
            rest = rest - basis[:rank] @ rest @ basis[:rank]
        if (length := np.linalg.norm(rest)) > DEPENDENT * np.linalg.norm(row):
            basis[rank], is_dependent[k] = rest / length, False
            rank += 1
    return is_dependent
