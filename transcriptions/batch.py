"""Evaluate CasADi expressions at many points in one call."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# About as many instructions as one more call costs.
_PADDING_WORK = 12_000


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
        self._shared_count = len(shared)
        self._widths = [output.nnz() for output in outputs]
        self.cost: int = self.function.n_instructions()
        self._maps = {1: self.function}
        # A mapped function takes time and memory in proportion to its outputs.
        self._longest = 1 << min(10, (65_536 // max(*self._widths, 1)).bit_length())

    def __call__(self, *inputs: Array) -> list[Array]:
        count = len(inputs[-1])
        sizes = self._run_lengths(count)
        total = sum(sizes)
        results = [np.empty((total, width)) for width in self._widths]
        shared, varying = inputs[: self._shared_count], inputs[self._shared_count :]
        if total > count:
            varying = tuple(a.take(np.arange(total), axis=0, mode="clip") for a in varying)
        start = 0
        for size in sizes:
            if size not in self._maps:
                is_shared = [k < self._shared_count for k in range(len(inputs))]
                self._maps[size] = self.function.map(size, is_shared, [False] * len(results))
            run = slice(start, start := start + size)
            evaluate(
                self._maps[size], [*shared, *(a[run] for a in varying)], [r[run] for r in results]
            )
        return [result[:count] for result in results]

    def _run_lengths(self, count: int) -> list[int]:
        """Powers of two, since each length needs a mapped function. Cheap points pad the last."""
        sizes = []
        while count > 0:
            size = min(max(1 << (count - 1).bit_length(), 8 if count > 1 else 1), self._longest)
            while (size - count) * self.cost > _PADDING_WORK:
                size //= 2
            sizes.append(size)
            count -= size
        return sizes
