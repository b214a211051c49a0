"""The local maxima in time of a constraint, for one value of its other indices."""

from __future__ import annotations

import numpy as np

from sip_model.dynamics.sampled import Sampled
from transcriptions.expressions.batch import Array

# Samples of each element. Those beside its edges show which way g slopes there.
_PLACES = np.array([0.0, 1e-3, 0.15, 0.32, 0.5, 0.68, 0.85, 1 - 1e-3])
# g may vary faster than the states do, so a quick and a thorough search take at least this many.
_FEWEST_SAMPLES = 300, 3000
# Each zoom narrows a bracket eightfold. A smooth peak needs few, and one on a kink more.
_ZOOM = np.linspace(0, 1, 17)
_ZOOMS = 5, 11
# Rounding makes crests wherever g is level, of which this many will do.
_SPARE_CRESTS = 100


class Timeline:
    """g over time at x, with the other coordinates at `others`."""

    def __init__(self, family: Sampled, x: Array, p: Array, others: Array) -> None:
        self._family, self._x, self._p, self._others = family, x, p, others

    def points(self, shares: Array) -> Array:
        return self._family.points(self._others, shares)

    def heights(self, shares: Array) -> Array:
        return self._family.evaluate(self._x, self._p, self.points(shares))

    def samples(self, thorough: bool = False) -> Array:
        """Shares that follow the mesh, which crowds wherever the states change fast."""
        family = self._family
        if family.running is None:
            return np.zeros(1)
        scenario = family.places(self._p, self.points(np.zeros(1))).scenarios[0]
        trajectory = family.simulators.of(family.running).run(self._x, self._p, scenario)
        edges, places = trajectory.grid.edges, _PLACES
        if (count := _FEWEST_SAMPLES[thorough] // len(edges)) > len(places):
            places = np.concatenate([places[:2], np.arange(1, count) / count, places[-1:]])
        shares = (edges[:-1, None] + np.diff(edges)[:, None] * places).ravel()
        return np.unique(np.concatenate([shares, family.jump_knots - family.just_before, [1.0]]))

    def peaks(self, shares: Array, thorough: bool, most: int | None = None) -> tuple[Array, Array]:
        """Shares and heights, the highest first. If g is undefined, just the first such share."""
        heights = self.heights(shares)
        if not (is_defined := heights < np.inf).all():
            return shares[[is_defined.argmin()]], np.array([np.nan])
        if len(shares) == 1:
            return shares, heights
        # Both sides of a jump may be peaks, so neither counts as the other's neighbour.
        is_joined = np.diff(self._family.jump_knots.searchsorted(shares, side="right")) == 0
        beats_left = np.append(True, ~is_joined | (heights[1:] > heights[:-1]))
        beats_right = np.append(~is_joined | (heights[:-1] >= heights[1:]), True)
        tops = np.flatnonzero(beats_left & beats_right)
        most = most or _SPARE_CRESTS * (1 + 9 * thorough) + 2 * len(self._family.support)
        tops = tops[np.argsort(-heights[tops], kind="stable")[:most]]
        left = shares[tops - np.append(False, is_joined)[tops]]
        right = shares[tops + np.append(is_joined, False)[tops]]
        found, heights = self._zoomed(left, shares[tops], right, heights[tops], _ZOOMS[thorough])
        order = np.argsort(-np.nan_to_num(heights, nan=np.inf), kind="stable")
        return found[order], heights[order]

    def _zoomed(
        self, left: Array, best: Array, right: Array, heights: Array, zooms: int
    ) -> tuple[Array, Array]:
        going = np.arange(len(best))
        for _ in range(zooms):
            shares = left[:, None] + (right - left)[:, None] * _ZOOM
            values = self.heights(shares.ravel()).reshape(shares.shape)
            rows, tops = np.arange(len(going)), values.argmax(axis=1)
            noise = 4e-16 * np.abs(heights[going])
            gains = ~(values[rows, tops] <= heights[going] + noise)
            best[going[gains]] = shares[rows, tops][gains]
            heights[going[gains]] = values[rows, tops][gains]
            reach = (right - left) * _ZOOM[1]
            left, right = (
                np.maximum(left, best[going] - reach),
                np.minimum(right, best[going] + reach),
            )
            is_open = np.ptp(values, axis=1) > noise
            if not is_open.any():
                break
            going, left, right = going[is_open], left[is_open], right[is_open]
        return best, np.where(heights < np.inf, heights, np.nan)
