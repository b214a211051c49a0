"""Evaluate CasADi expressions at many points in one call."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def evaluate(function: ca.Function, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
    """Call `function` on NumPy memory, which is ten times cheaper than converting to `DM`."""
    buffer, call = function.buffer()
    held = [np.ascontiguousarray(array, dtype=float) for array in inputs]
    for position, array in enumerate(held):
        if array.size:
            buffer.set_arg(position, array.data)
    for position, array in enumerate(outputs):
        if array.size:
            buffer.set_res(position, array.data)
    call()


class Batch:
    """A function of shared inputs, such as x and p, and of inputs that have one row a point.

    Each result has one row a point, which holds the output's structural nonzeros column by column.
    """

    def __init__(
        self, shared: Sequence[ca.SX], varying: Sequence[ca.SX], outputs: Sequence[ca.SX]
    ) -> None:
        self.function = ca.Function("batch", [*shared, *varying], list(outputs))
        self._is_shared = [True] * len(shared) + [False] * len(varying)
        self._widths = [output.nnz() for output in outputs]
        self.cost: int = self.function.n_instructions()
        self._maps = {1: self.function}

    def __call__(self, *inputs: Array) -> list[Array]:
        count = len(inputs[-1])
        size = self._padded(count)
        results = [np.empty((size, width)) for width in self._widths]
        if count == 0:
            return [result[:0] for result in results]
        if size not in self._maps:
            self._maps[size] = self.function.map(size, self._is_shared, [False] * len(results))
        if size > count:
            rows = np.minimum(np.arange(size), count - 1)
            inputs = tuple(
                array if shared else array[rows]
                for array, shared in zip(inputs, self._is_shared, strict=True)
            )
        evaluate(self._maps[size], inputs, results)
        return [result[:count] for result in results]

    def _padded(self, count: int) -> int:
        """Round up to one of a few sizes, since each size needs a mapped function of its own."""
        if count <= 1:
            return 1
        grain = max(1 << max(count.bit_length() - 4, 0), 16 if self.cost < 500 else 1)
        return -(-count // grain) * grain
