"""Run a function's instructions on whole NumPy columns.

From a few hundred points on, this is several times faster than CasADi's one point after another.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.clock import require_time
from transcriptions.expressions.instructions import instructions
from transcriptions.expressions.operations import JUMPS

_SAME_NAME = "exp log sqrt sin cos tan sinh cosh tanh floor ceil fabs sign fmin fmax fmod"
_SAME_NAME += " log1p expm1 hypot copysign"
_OPERATIONS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(np, name) for name in _SAME_NAME.split()},
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_SQ: lambda a: a * a,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_INV: lambda a: 1.0 / a,
    ca.OP_POW: np.float_power,
    ca.OP_CONSTPOW: np.float_power,
    ca.OP_ASIN: np.arcsin,
    ca.OP_ACOS: np.arccos,
    ca.OP_ATAN: np.arctan,
    ca.OP_ATAN2: np.arctan2,
    ca.OP_LT: lambda a, b: (a < b) * 1.0,
    ca.OP_LE: lambda a, b: (a <= b) * 1.0,
    ca.OP_EQ: lambda a, b: (a == b) * 1.0,
    ca.OP_NE: lambda a, b: (a != b) * 1.0,
    ca.OP_NOT: lambda a: (a == 0) * 1.0,
    ca.OP_AND: lambda a, b: ((a != 0) & (b != 0)) * 1.0,
    ca.OP_OR: lambda a, b: ((a != 0) | (b != 0)) * 1.0,
    ca.OP_IF_ELSE_ZERO: lambda a, b: np.where(a != 0, b, 0.0),
}
_MOST_LIVE_NUMBERS = 4_000_000
# One row an operation, in turn: a plain run, and then runs that are off by one in the last place.
_NUDGES = 1 + 2.0**-52 * np.sign(np.sin(np.outer(np.arange(1, 62) ** 2, np.arange(9))))


class Vectorized:
    """Unless `is_complete`, the function has an operation that NumPy doesn't, and can't be run."""

    def __init__(self, function: ca.Function) -> None:
        self._slots = function.sz_w()
        self._steps: list[Any] = [
            (_OPERATIONS.get(step.code), *step) for step in instructions(function)
        ]
        known = {*_OPERATIONS, ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT}
        self.is_complete = all(step[1] in known for step in self._steps)

    def run(self, inputs: Sequence[NDArray[Any]], results: Sequence[NDArray[Any]]) -> None:
        """An input is a vector that all points share, or has one row a point, as the results do."""
        length = min(max(_MOST_LIVE_NUMBERS // max(self._slots, 1), 512), 8192)
        with np.errstate(all="ignore"):
            for start in range(0, len(results[0]), length):
                require_time()
                run = slice(start, start + length)
                columns = [a if a.ndim == 1 else np.ascontiguousarray(a[run].T) for a in inputs]
                self._run(columns, [result[run] for result in results], self._steps)

    def rounding(self, inputs: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """How far a scalar result moves when each operation's last digit does; one a point."""
        length = max(_MOST_LIVE_NUMBERS // (_NUDGES.size + self._slots * _NUDGES.shape[1]), 32)
        runs = [slice(start, start + length) for start in range(0, len(inputs[-1]), length)]
        parts = ([a if a.ndim == 1 else a[run] for a in inputs] for run in runs)
        return np.concatenate([self._spread(part) for part in parts])

    def _spread(self, inputs: Sequence[NDArray[Any]]) -> NDArray[Any]:
        require_time()
        count, runs = len(inputs[-1]), _NUDGES.shape[1]
        columns = [a if a.ndim == 1 else a.repeat(runs, axis=0).T for a in inputs]
        result, nudges = np.empty((count * runs, 1)), itertools.cycle(np.tile(_NUDGES, count))

        def nudged(operation: Callable[..., Any], code: int) -> Callable[..., Any]:
            if code in JUMPS and code != ca.OP_IF_ELSE_ZERO:
                # A peak often lies on a jump, whose other side is no noise.
                return lambda *a: np.resize(operation(*a), count * runs)[::runs].repeat(runs)
            return lambda *a: operation(*a) * next(nudges)

        changed = {code: nudged(operation, code) for code, operation in _OPERATIONS.items()}
        with np.errstate(all="ignore"):
            self._run(columns, [result], ((changed.get(s[1]), *s[1:]) for s in self._steps))
            return np.ptp(result.reshape(count, runs), axis=1) / 2

    def _run(
        self, columns: list[NDArray[Any]], results: list[NDArray[Any]], steps: Iterable[Any]
    ) -> None:
        work: list[Any] = [None] * self._slots
        for operation, code, reads, writes, data in steps:
            if len(reads) == 2:
                work[writes[0]] = operation(work[reads[0]], work[reads[1]])
            elif operation is not None:
                work[writes[0]] = operation(work[reads[0]])
            elif code == ca.OP_OUTPUT:
                results[data[0]][:, data[1]] = work[reads[0]]
            else:
                is_input = code == ca.OP_INPUT
                work[writes[0]] = columns[data[0]][data[1]] if is_input else np.float64(data)
