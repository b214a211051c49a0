"""The numbers behind a constraint's picture."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sip_model.worst_case.search import Point
from sip_model.worst_case.search.axes import axis_samples
from sip_model.worst_case.search.cloud import scatter
from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain
from transcriptions.problem.projection import project, row_excess

# In operations: from this overhead on, a fine picture would take minutes.
_COSTLY = 1e5


@dataclass(frozen=True, eq=False)
class Sheet:
    """The values at some index points, one a row; NaN where a point is outside the set.

    A sheet is a curve, a `mesh` of that shape, or with `is_scattered` just separate points.
    """

    points: Array
    values: Array
    entry: int = 0
    mesh: tuple[int, int] | None = None
    is_scattered: bool = False


@dataclass(frozen=True, eq=False)
class ConstraintView:
    """A constraint at a solution, drawn as limit + sign·g."""

    name: str
    axis_names: list[str]
    point: Point
    families: list[int]
    limit: float
    sign: float
    worst: Array
    active: Array
    is_objective: bool
    tol: float

    @property
    def top(self) -> float:
        """The largest g."""
        return float(self.point.excess[len(self.point.rows) :][self.families].max(initial=-np.inf))

    @property
    def is_violated(self) -> bool:
        return self.top > self.tol

    def _few(self, count: int) -> int:
        """So many points, or far fewer if each may cost a simulation."""
        families = self.point.problem.families
        is_costly = any(families[k].overhead > _COSTLY for k in self.families)
        return max(count // 10, 25) if is_costly else count

    def _domains(self) -> dict[Domain, list[int]]:
        """The parts of the set that aren't empty, each with the families on it."""
        groups: dict[Domain, list[int]] = {}
        for position in self.families:
            if len(self.point.peaks[position].values):
                groups.setdefault(self.point.problem.families[position].domain, []).append(position)
        return groups

    def _sheet(
        self, positions: list[int], u: Array, is_inside: bool = False
    ) -> tuple[Array, Array]:
        """The index and the largest of the families' values at the coordinates u."""
        problem, x = self.point.problem, self.point.x
        domain, p = problem.families[positions[0]].domain, problem.parameter_values
        values = np.max([problem.families[k].evaluate(x, p, u) for k in positions], axis=0)
        if domain.row_count and not is_inside:
            values[row_excess(domain, domain.row_values(x, p, u)[0]) > 1e-9] = np.nan
        return domain.chart(x, p, u)[0], self.limit + self.sign * values

    def _cloud(self, domain: Domain, positions: list[int], count: int) -> Array:
        """Points of the set; on an unbounded one, only near the peaks."""
        if domain.points is not None:
            return domain.points
        cloud = scatter(domain, self.point.x, self.point.problem.parameter_values, count, 0)
        peaks = np.vstack([self.point.peaks[k].points[:1] for k in positions])
        is_near = np.abs(cloud) <= 10 + 3 * np.abs(peaks).max(axis=0)
        if np.abs(cloud).max(initial=0.0) > 1e5:
            cloud = cloud[(is_near | np.isfinite(domain.upper - domain.lower)).all(axis=1)]
        return np.vstack([cloud, peaks])

    def curves(self) -> Iterator[Sheet]:
        """For one index: a curve for each part of the set and each entry of the constraint."""
        for domain, positions in self._domains().items():
            u, is_scattered = self._cloud(domain, positions, 256), domain.points is not None
            if domain.dim == 1 and not is_scattered:
                line = axis_samples(u.min(), u.max(), 2000, 0, crowd_ends=True)
                u = np.sort(np.concatenate([line[:, None], u]), axis=0)
            origins = {k: self.point.problem.families[k].origin for k in positions}
            for entry in sorted({origin.entry for origin in origins.values()}):
                points, values = self._sheet([k for k in positions if origins[k].entry == entry], u)
                yield Sheet(points, values, entry, is_scattered=is_scattered or domain.dim > 1)

    def surfaces(self) -> Iterator[Sheet]:
        """For two: a mesh on each part of the set that has an area, and points on the others."""
        for domain, positions in self._domains().items():
            u = self._cloud(domain, positions, 2048)
            has_area = domain.row_count == domain.inequality_count and np.ptp(u, axis=0).all()
            if domain.dim != 2 or domain.points is not None or not has_area:
                yield Sheet(*self._sheet(positions, u, is_inside=True), is_scattered=True)
                continue
            axes = [
                axis_samples(a.min(), a.max(), self._few(250), 0, crowd_ends=False) for a in u.T
            ]
            mesh = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
            yield Sheet(*self._sheet(positions, mesh.reshape(-1, 2)), mesh=mesh.shape[:2])

    def slices(self, most: int) -> Iterator[tuple[int, Sheet]]:
        """For more: a path through the worst point between the extremes of each index.

        In a box it is parallel to that axis.
        """
        groups = self._domains()
        if not groups:
            return
        worst = max(self.families, key=lambda k: np.nan_to_num(self.point.peaks[k].top, nan=np.inf))
        domain, top = self.point.problem.families[worst].domain, self.point.peaks[worst].points[0]
        cloud = self._cloud(domain, groups[domain], self._few(1024))
        points, values = self._sheet(groups[domain], cloud, is_inside=True)
        shares = np.linspace(0, 1, 2 * self._few(100))[:, None]
        for axis in range(min(points.shape[1], most)):
            if domain.points is not None:
                yield axis, Sheet(points, values, is_scattered=True)
                continue
            ends = cloud[[points[:, axis].argmin(), points[:, axis].argmax()]]
            if not domain.row_count and domain.dim == points.shape[1]:
                ends = np.where(np.arange(domain.dim) == axis, ends, top)
            ends = np.where(
                np.isclose(ends[:, [axis % domain.dim]], top[axis % domain.dim]), top, ends
            )
            path = np.vstack([ends[0] + shares * (top - ends[0]), top + shares * (ends[1] - top)])
            path = project(domain, self.point.x, self.point.problem.parameter_values, path)[0]
            yield axis, Sheet(*self._sheet(groups[domain], path))
