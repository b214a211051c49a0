"""Find the instants at which a trajectory passes a switch, and put a tiny element around each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sip_model.dynamics.system import Positions
from sip_model.dynamics.trajectory import Trajectory
from transcriptions.expressions.batch import Array

# Half the length of such an element, as a share of the interval. Its square is far below any
# tolerance, and it is far above the error in the instant.
REACH = 1e-8
# More passages than this mean that the solution chatters along the switch.
_MOST_EVENTS = 2_000
_PLACES = np.linspace(0, 1, 9)
_ZOOMS = 7


@dataclass(frozen=True, eq=False)
class Events:
    """The switch `which` passes zero at each of the `shares`, with this `speed`."""

    shares: Array
    which: Positions
    speed: Array

    def agree_with(self, other: Events) -> bool:
        if len(self.shares) != len(other.shares):
            return False
        return bool((np.abs(np.sort(self.shares) - np.sort(other.shares)) < 0.1 * REACH).all())

    def mesh(self, edges: Array, switch_count: int) -> tuple[Array, Array]:
        """The edges with the tiny elements among them, and the widths of all elements."""
        cuts = np.concatenate([self.shares - REACH, self.shares + REACH])
        # Switches that pass zero together differ in rounding, which would leave empty elements.
        edges = np.union1d(edges, cuts.round(13).clip(0, 1))
        middles = (edges[:-1] + edges[1:]) / 2
        widths = np.zeros((len(middles), switch_count))
        firsts, lasts = (middles.searchsorted(self.shares + side * REACH) for side in (-1, 1))
        for first, last, which, speed in zip(firsts, lasts, self.which, self.speed, strict=True):
            widths[first:last, which] = speed * REACH
        return edges, widths


NO_EVENTS = Events(np.zeros(0), np.zeros(0, dtype=np.intp), np.zeros(0))


def events_on(trajectory: Trajectory) -> Events:
    grid, system = trajectory.grid, trajectory.system
    points = trajectory.table[:, :1] + grid.scheme.basis(_PLACES) @ trajectory.rises
    heights = trajectory.sample(system.switches, points, grid.inside(_PLACES))[0]
    passes = ((heights[:, :-1] > 0) != (heights[:, 1:] > 0)) & np.isfinite(np.diff(heights, axis=1))
    elements, gaps, which = passes.nonzero()
    if not 0 < len(elements) <= _MOST_EVENTS:
        return NO_EVENTS

    everyone = np.arange(len(elements))
    left, width = _PLACES[gaps], _PLACES[1]
    exact = np.zeros((len(elements) * len(_PLACES), heights.shape[2]))
    for _ in range(_ZOOMS):
        places = (left[:, None] + width * _PLACES).ravel()
        owners = np.repeat(elements, len(_PLACES))
        shares = grid.edges[owners] + grid.lengths[owners] * places
        points = trajectory.within(owners, places)
        heights = system.switches(trajectory.constants, points, shares[:, None], exact)[0]
        heights = heights.reshape(len(elements), len(_PLACES), -1)[everyone, :, which]
        gaps = ((heights[:, 1:] > 0) != (heights[:, :1] > 0)).argmax(axis=1)
        left, width = left + width * _PLACES[gaps], width * _PLACES[1]
        before, after = heights[everyone, gaps], heights[everyone, gaps + 1]
        if width * grid.lengths[elements].max() < 100 * REACH:
            break
    rise = np.where(after != before, after - before, np.inf)
    lengths = grid.lengths[elements]
    shares = grid.edges[elements] + lengths * (left - width * np.clip(before / rise, -1, 0))
    return Events(shares, which, np.nan_to_num(np.abs(rise) / (width * lengths), posinf=0.0))
