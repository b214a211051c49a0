"""Batches of boxes, and the ways to divide them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.intervals import Interval, Mask
from transcriptions.expressions.batch import Array

# A side is not split below this share of the set's width, nor farther out than its reciprocal.
_FINEST = 1e-40


class Boxes(NamedTuple):
    """The last axis of each array runs over the boxes.

    A box stands for those of its points at which each comparison has the sign in `cases`; NaN
    leaves a sign open. `bounds` are upper bounds of g, and `scores` say which side to split.
    """

    sides: Interval
    cases: Array
    bounds: Array
    scores: Array

    @property
    def size(self) -> int:
        return len(self.bounds)

    def take(self, selection: Any) -> Boxes:
        return Boxes(*(array[..., selection] for array in self))

    def middles(self) -> Array:
        """A finite point of each box, which moves out geometrically along an unbounded side."""
        low, high = self.sides
        middles = iv.midpoint(self.sides)
        if not np.isfinite(middles).all():
            outward = np.where(high == np.inf, low + 3 * abs(low) + 1, high - 3 * abs(high) - 1)
            outward = np.where(np.isfinite(outward), outward, 0.0)
            middles = np.where(np.isfinite(middles), middles, outward)
        return np.clip(middles, low, high)

    def can_split(self, widths: Array) -> Mask:
        """For each side. `widths` is a column with the set's own widths."""
        (low, high), middles = self.sides, self.middles()
        is_coarse = (high - low > _FINEST * widths) & (
            (high - low < np.inf) | (np.abs(middles) < 1 / _FINEST)
        )
        return (low < middles) & (middles < high) & is_coarse

    def bisected(self, widths: Array, kinks: Mapping[int, Array]) -> Boxes:
        """Halve each box that can be halved, along its side with the highest score.

        If that side holds some of its axis's `kinks`, the cut is at the one nearest to the middle.
        """
        scores = np.where(self.can_split(widths), self.scores, -1.0)
        which = np.flatnonzero(scores.max(axis=0) >= 0)
        axes = scores.argmax(axis=0)[which]
        cuts = self.middles()[axes, which]
        for axis in kinks.keys() & axes.tolist():
            own = axes == axis
            cuts[own] = _nearest_inside(kinks[axis], cuts[own], self.sides[:, axis, which[own]])
        result = self.take(np.concatenate([np.arange(self.size), which]))
        for end, halves in ((1, which), (0, self.size + np.arange(len(which)))):
            result.sides[end, axes, halves] = cuts
            result.scores[axes, halves] /= 4
        return result

    def divided(self, parts: int, kinks: Array | None) -> Boxes:
        """Cut each finite interval into about equal parts, at `kinks` where some are near."""
        low, high = self.sides[:, 0, :, None]
        shares, half = np.arange(parts + 1) / parts, (high - low) / (2 * parts)
        cuts = low * (1 - shares) + high * shares
        if kinks is not None:
            inner = cuts[:, 1:-1]
            cuts[:, 1:-1] = _nearest_inside(kinks, inner, np.array([inner - half, inner + half]))
        cuts = np.maximum.accumulate(np.minimum(np.maximum(cuts, low), high), axis=1)
        owners, places = np.nonzero(cuts[:, :-1] < cuts[:, 1:])
        sides = np.array([cuts[owners, places], cuts[owners, places + 1]])
        return self.take(owners)._replace(sides=sides[:, None])

    def is_divisible(self, parts: int, widths: Array) -> bool:
        """Whether all are intervals that have room for so many parts."""
        if self.sides.shape[1] != 1:
            return False
        least = np.maximum(_FINEST * widths, 4 * iv.EPSILON * iv.magnitude(self.sides))
        lengths = self.sides[1] - self.sides[0]
        return bool(((lengths > parts * least) & (lengths < np.inf)).all())

    def by_case(self, comparisons: Any) -> Boxes:
        """Three copies of each box, one for each sign of its entry in `comparisons`."""
        result = self.take(np.tile(np.arange(self.size), 3))
        signs = np.repeat([-1.0, 0.0, 1.0], self.size)
        result.cases[np.tile(comparisons, 3), np.arange(result.size)] = signs
        return result


def _nearest_inside(places: Array, middles: Array, sides: Interval) -> Array:
    after = places.searchsorted(middles)
    pairs = places[np.clip([after - 1, after], 0, len(places) - 1)]
    distances = np.where((sides[0] < pairs) & (pairs < sides[1]), np.abs(pairs - middles), np.inf)
    nearest = np.where(distances[0] <= distances[1], *pairs)
    return np.where(distances.min(axis=0) < np.inf, nearest, middles)


def joined(*batches: Boxes) -> Boxes:
    return Boxes(*(np.concatenate(arrays, axis=-1) for arrays in zip(*batches, strict=True)))
