"""Remember results point by point, since the constraints on one set of states share most points."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from transcriptions.expressions.batch import Array

_MOST_NUMBERS = 8_000_000


class PointMemo(threading.local):
    """`compute` takes x, p and points, and returns `width` numbers for each point.

    Results last while p and the entries of x in `support` stay the same. Threads don't share them.
    """

    def __init__(
        self, compute: Callable[[Array, Array, Array], Array], width: int, support: Array
    ) -> None:
        self._compute, self._support = compute, support
        self._stamp: bytes | None = None
        self._places: dict[bytes, int] = {}
        self._table = np.zeros((0, width))

    def __call__(self, x: Array, p: Array, points: Array, columns: Any = slice(None)) -> Array:
        """`columns` is one position, a slice, or a list of positions."""
        stamp = x[self._support].tobytes() + p.tobytes()
        if stamp != self._stamp or len(self._places) * self._table.shape[1] > _MOST_NUMBERS:
            self._stamp, self._places = stamp, {}
        keys = _keys(points)
        try:
            rows = np.fromiter(map(self._places.__getitem__, keys), np.intp, len(keys))
        except KeyError:
            self._add(x, p, points, {key: k for k, key in enumerate(keys)})
            rows = np.fromiter(map(self._places.__getitem__, keys), np.intp, len(keys))
        return self._table[rows if isinstance(columns, int | slice) else rows[:, None], columns]

    def _add(self, x: Array, p: Array, points: Array, wanted: dict[bytes, int]) -> None:
        new = [key for key in wanted if key not in self._places]
        results = self._compute(x, p, points[[wanted[key] for key in new]])
        start, stop = len(self._places), len(self._places) + len(new)
        if stop > len(self._table):
            room = np.empty((stop // 2 + len(new), self._table.shape[1]))
            self._table = np.vstack([self._table[:start], room])
        self._table[start:stop] = results
        self._places.update(zip(new, range(start, stop), strict=True))


def _keys(points: Array) -> list[bytes]:
    if not points.size:
        return [b""] * len(points)
    whole_rows = np.dtype((np.void, 8 * points.shape[1]))
    return list(np.ascontiguousarray(points, dtype=float).view(whole_rows)[:, 0].tolist())
