"""A system's solution for one x and one scenario, as a polynomial on each element of a mesh."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sip_model.dynamics.radau import Radau
from sip_model.dynamics.system import Positions, System
from transcriptions.expressions.batch import Array, Batch


@dataclass(frozen=True, eq=False)
class Reading:
    """Where a probe reads a trajectory. `drift` is the share's gradient in x, if it has one."""

    trajectory: Trajectory
    share: float
    drift: Array | None = None

    @cached_property
    def values(self) -> Array:
        if not 0 <= self.share <= 1:
            return np.full(self.trajectory.table.shape[2], np.nan)
        return self.trajectory.at(np.array([self.share]))[0]


@dataclass(frozen=True, eq=False)
class Grid:
    """A mesh with the `edges`, and how the controls depend on x at the `nodes` of its elements.

    A control is x[columns[:, 0]] + blends·(x[columns[:, 1]] − x[columns[:, 0]]). The axes are
    (element, 2, control) and (element, node, control).
    """

    edges: Array
    scheme: Radau
    columns: Positions
    blends: Array

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.edges)

    @cached_property
    def nodes(self) -> Array:
        return self.inside(self.scheme.nodes)

    def inside(self, places: Array) -> Array:
        """The shares at these places of each element, one row an element."""
        return self.edges[:-1, None] * (1 - places) + self.edges[1:, None] * places

    def locate(self, shares: Array) -> tuple[Positions, Array]:
        """Each share's element and its place there. An edge belongs to the element after it."""
        elements = self.edges[1:-1].searchsorted(shares, side="right")
        return elements, (shares - self.edges[elements]) / self.lengths[elements]

    def controls(self, x: Array) -> Array:
        first, second = x[self.columns[:, :1]], x[self.columns[:, 1:]]
        return first + self.blends * (second - first)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`table` holds the system's point, with the axes (element, node, entry).

    The states are NaN from the first element on whose equations could not be solved. `widths`
    softens the switches, one row an element. `readings` belong to the system's probes, `design`
    says where its variables lie in x, and `derived` keeps what others work out from it.
    """

    system: System
    grid: Grid
    table: Array
    widths: Array
    constants: Array
    readings: tuple[Reading, ...]
    design: Positions
    x: Array
    derived: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def solved_count(self) -> int:
        """How many elements come before the first failure."""
        is_solved = np.isfinite(self.table).all(axis=(1, 2))
        return len(self.table) if is_solved.all() else int(is_solved.argmin())

    @property
    def is_complete(self) -> bool:
        return self.solved_count == len(self.table)

    @cached_property
    def sizes(self) -> Array:
        """The largest magnitude of each entry of the point."""
        return np.abs(self.table[: self.solved_count]).max(axis=(0, 1), initial=0.0)

    @cached_property
    def rises(self) -> Array:
        """The table less each element's first value, which keeps a constant exactly constant."""
        return self.table - self.table[:, :1]

    def at(self, shares: Array) -> Array:
        """The point at each share, one a row."""
        return self.within(*self.grid.locate(shares))

    def within(self, elements: Positions, places: Array) -> Array:
        basis = self.grid.scheme.basis(places)
        return self.table[elements, 0] + (basis[:, None] @ self.rises[elements])[:, 0]

    def velocity(self, shares: Array) -> Array:
        """The point's derivative by the share."""
        (elements, places), scheme = self.grid.locate(shares), self.grid.scheme
        slopes = scheme.basis(places) @ scheme.slopes / self.grid.lengths[elements, None]
        return (slopes[:, None] @ self.rises[elements])[:, 0]

    def sample(self, batch: Batch, points: Array, shares: Array, *more: Array) -> list[Array]:
        """One of the system's functions, on arrays whose first axes are (element, place)."""
        count, places = shares.shape
        widths = np.repeat(self.widths[:count], places, axis=0)
        flat = [a.reshape(count * places, -1) for a in (points, shares, *more)]
        results = batch(self.constants, flat[0], flat[1], widths, *flat[2:])
        return [result.reshape(count, places, -1) for result in results]

    def time(self, share: float) -> float:
        start, end = self.system.ends(self.constants)
        return float(start * (1 - share) + end * share)
