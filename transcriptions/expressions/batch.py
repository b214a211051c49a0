"""Evaluate CasADi expressions on NumPy memory, at one point or at many."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from threading import get_ident
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.clock import require_time
from transcriptions.expressions.definedness import keeping_nan
from transcriptions.expressions.instructions import codes
from transcriptions.expressions.vectorized import Vectorized

Array = NDArray[Any]

# About as many instructions as one more call costs.
_PADDING_WORK = 6_000
# A few points are worth no map at all, and building one costs as much as this many single calls.
_FEW_POINTS, _POINTS_PER_MAP = 10, 80


def dense(matrix: ca.SX) -> ca.SX:
    return matrix if matrix.is_dense() else ca.densify(matrix)


class Compiled:
    """Pickles a dataclass's fields without the functions that were compiled from them."""

    def __getstate__(self: Any) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}


class Call:
    """A function bound to arrays of its own, which is twenty times cheaper than passing `DM`s.

    Fill `inputs`, call `run`, and copy what you need of `outputs`. One thread may use it at a time.
    """

    def __init__(
        self,
        function: ca.Function,
        input_shapes: Sequence[tuple[int, ...]],
        output_shapes: Sequence[tuple[int, ...]],
    ) -> None:
        self._buffer, self.run = function.buffer()
        self.inputs = [np.zeros(shape) for shape in input_shapes]
        self.outputs = [np.zeros(shape) for shape in output_shapes]
        for bind, arrays in (
            (self._buffer.set_arg, self.inputs),
            (self._buffer.set_res, self.outputs),
        ):
            for position, array in enumerate(arrays):
                if array.size:
                    bind(position, array.data)


class Single:
    """A function of vectors with one result: the expression's nonzeros, column by column."""

    def __init__(self, inputs: Sequence[ca.SX], output: ca.SX) -> None:
        self.function = ca.Function("single", list(inputs), [output])
        self._shapes = [(symbol.numel(),) for symbol in inputs], [(output.nnz(),)]
        self._calls: dict[int, Call] = {}

    def __call__(self, *inputs: Array) -> Array:
        if (call := self._calls.get(get_ident())) is None:
            call = self._calls[get_ident()] = Call(self.function, *self._shapes)
        for target, array in zip(call.inputs, inputs, strict=True):
            target[:] = array
        call.run()
        return call.outputs[0].copy()


class Batch:
    """A function of shared inputs, such as x and p, and of inputs that have one row a point.

    Each result has one row a point, which holds the output's structural nonzeros column by column.
    """

    def __init__(
        self, shared: Sequence[ca.SX], varying: Sequence[ca.SX], outputs: Sequence[ca.SX]
    ) -> None:
        self.function = ca.Function("batch", [*shared, *varying], list(outputs))
        self.cost: int = self.function.n_instructions()
        self._expressions = shared, varying, outputs
        self._shared_shapes = [(symbol.numel(),) for symbol in shared]
        self._input_widths = [symbol.numel() for symbol in varying]
        self._widths = [output.nnz() for output in outputs]
        self._calls: dict[tuple[int, int], Call] = {}
        self._single_points = 0
        # Each length of a run needs a mapped function, whose size grows with its outputs.
        widest = max(*self._widths, *self._input_widths)
        self._lengths = [n for n in (128, 16) if n * widest <= 65_536]

    def __call__(self, *inputs: Array) -> list[Array]:
        count, split = len(inputs[-1]), len(self._shared_shapes)
        results = [np.empty((count, width)) for width in self._widths]
        # In nanoseconds: CasADi's time for all points against NumPy's overhead for all steps.
        if (
            count > 48
            and count * (3 * self.cost + 200) > 1200 * self.cost
            and self._vectorized.is_complete
        ):
            self._vectorized.run(inputs, results)
            return results
        if count <= _FEW_POINTS or count + self._single_points <= _POINTS_PER_MAP:
            self._single_points += count * (count > _FEW_POINTS)
            return self._one_by_one(inputs, results)
        start, call, length = 0, None, 0
        while start < count:
            require_time()
            if call is None or (count - start < length != self._length(count - start)):
                length = self._length(count - start)
                call = self._call(length)
                for k in range(split):
                    call.inputs[k][:] = inputs[k]
            # Rows past the end keep old numbers, whose results are ignored.
            size = min(length, count - start)
            for k in range(split, len(inputs)):
                call.inputs[k][:size] = inputs[k][start : start + size]
            call.run()
            for k, result in enumerate(results):
                result[start : start + size] = call.outputs[k][:size]
            start += size
        return results

    def rounding(self, *inputs: Array) -> Array:
        """About how far rounding puts a scalar output off at each point; NaN if that is unknown."""
        if not self._vectorized.is_complete:
            return np.full(len(inputs[-1]), np.nan)
        return self._vectorized.rounding(inputs)

    def _one_by_one(self, inputs: Sequence[Array], results: list[Array]) -> list[Array]:
        split = len(self._shared_shapes)
        call = self.one_point(*inputs[:split])
        given = list(zip(call.inputs[split:], inputs[split:], strict=True))
        wanted = list(zip(results, call.outputs, strict=True))
        for k in range(len(inputs[-1])):
            require_time()
            for target, rows in given:
                target[0] = rows[k]
            call.run()
            for result, output in wanted:
                result[k] = output
        return results

    @cached_property
    def strict(self) -> Batch:
        """The same for dense outputs, but with no NaN swallowed by `fmax` or a comparison."""
        shared, varying, outputs = self._expressions
        found = codes(self.function)
        exposed = [keeping_nan(output, found) for output in outputs]
        is_same = all(new is old for new, old in zip(exposed, outputs, strict=True))
        return self if is_same else Batch(shared, varying, exposed)

    def one_point(self, *shared: Array) -> Call:
        """A call with the shared inputs filled in, good until this batch is next used."""
        call = self._call(1)
        for target, array in zip(call.inputs, shared, strict=False):
            target[:] = array
        return call

    @cached_property
    def _vectorized(self) -> Vectorized:
        return Vectorized(self.function)

    def _length(self, count: int) -> int:
        """The longest run that isn't mostly padding."""
        for length in self._lengths:
            if (length - count) * self.cost <= _PADDING_WORK and count > max(
                length // 6, _FEW_POINTS
            ):
                return length
        return 1

    def _call(self, length: int) -> Call:
        key = length, get_ident()
        if key not in self._calls:
            is_shared = [True] * len(self._shared_shapes) + [False] * len(self._input_widths)
            self._calls[key] = Call(
                self.function.map(length, is_shared, [False] * len(self._widths))
                if length > 1
                else self.function,
                [*self._shared_shapes, *((length, width) for width in self._input_widths)],
                [(length, width) for width in self._widths],
            )
        return self._calls[key]
