"""How large a problem's variables, indices, rows and objective are by nature, in any units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sip_model.worst_case.natural_sizes import (
    NARROW,
    ORDINARY,
    Axes,
    is_ordinary,
    natural_axes,
    power_of_two,
    reach,
    relative_change,
    shifted_origin,
)
from sip_model.worst_case.search import Search
from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain, ForAll, Problem

_NODES = 17
# On an infinite side, nodes beyond this would let high powers of the index decide everything.
_NEAR = 3.0
# A variable may show its effect only once others have left zero, as b does in a·exp(b·t).
_PASSES = 3
# In operations: probing costs one evaluation of the model for each variable and step.
_MOST_PROBING = 2e6
# A steep objective is brought down only to this, since it may be far flatter at the solution.
_STEEP = 1024.0
# A row of rounding noise, which is about 1e-16, must stay below tol once it is scaled up.
_LEAST_UNIT = 1e-9


@dataclass(frozen=True, eq=False)
class Sizes:
    """x = origin + size·x̃, f = objective·f̃, and each row of `Problem.origins` is its unit times g̃.

    No row's unit is above 1, so what is within tol after scaling is within tol before it too.
    `axes` has one item a family.
    """

    origin: Array
    size: Array
    objective: float
    units: Array
    axes: tuple[Axes, ...]

    @property
    def scales_x(self) -> bool:
        return bool(self.origin.any() or (self.size != 1).any())

    @property
    def numbers(self) -> Array:
        """All the factors in one vector."""
        of_sets = [part for axes in self.axes for part in (axes.size, axes.row_units)]
        return np.concatenate([self.size, [self.objective], self.units, *of_sets])

    @property
    def origins(self) -> Array:
        return np.concatenate([self.origin, *(axes.origin for axes in self.axes)])

    def differs_from(self, other: Sizes) -> bool:
        return not is_ordinary(self.numbers / other.numbers).all()


def index_sizes(problem: Problem, x: Array) -> Sizes:
    """Natural coordinates for the sets, with everything else left as it is."""
    groups: dict[Domain, list[ForAll]] = {}
    for family in problem.families:
        groups.setdefault(family.domain, []).append(family)
    axes = {d: natural_axes(d, own, x, problem.parameter_values) for d, own in groups.items()}
    of_families = tuple(axes[family.domain] for family in problem.families)
    return Sizes(0 * x, np.ones(len(x)), 1.0, np.ones(len(problem.origins)), of_families)


@dataclass(frozen=True, eq=False)
class Revision:
    """At an answer, only the `voters` among the objective and the rows have a say on the variables.

    Where they have none, the `earlier` sizes stand.
    """

    earlier: Sizes
    voters: NDArray[np.bool_]


def natural_sizes(problem: Problem, x: Array, revision: Revision | None = None) -> Sizes:
    """Judged at x, from the bounds, from x itself, and from the values and slopes of the rows."""
    axes = index_sizes(problem, x).axes
    sample = _Sample(problem, x, axes)
    heights, slopes = first = sample.magnitudes(x)
    origin, size = _variables(sample, x, first, revision)
    if problem.has_epigraph:
        size[-1], origin[-1] = min(size[-1], 1.0), 0.0
    if is_ordinary(size).all() and not origin.any():
        size = np.ones(len(x))
    variation = slopes @ np.maximum(size, np.abs(x - origin))
    if not variation[0] >= 1 / ORDINARY:
        # Any one point may be stationary.
        variation = np.fmax(variation, sample.magnitudes(sample.nudged(x, size))[1] @ size)
    objective = power_of_two(variation[:1])[0]
    objective = objective if objective < 1 / ORDINARY else max(objective / _STEEP**2, 1.0)
    least = _LEAST_UNIT * np.concatenate([[1.0], size, *(a.size for a in axes)]).min() ** 3
    terms = np.fmax(heights, variation)[1 : 1 + len(problem.origins)]
    units = power_of_two(
        np.where((terms > 0) & (terms < 1 / ORDINARY), np.maximum(terms, least), 1)
    )
    # The bound on a worst-case objective must keep the weight 1 in its rows.
    if problem.has_epigraph:
        size[-1] = objective = min(objective, 1.0)
        units[problem.bounds_objective] = objective
    return Sizes(origin, size, float(objective), units, axes)


class _Sample:
    """The objective, the finite rows and the families on a few nodes: one row of results each."""

    def __init__(self, problem: Problem, x: Array, axes: tuple[Axes, ...]) -> None:
        self.problem, self._p = problem, problem.parameter_values
        search, nodes = Search(problem, 0), dict[Domain, Array]()
        for family, own in zip(problem.families, axes, strict=True):
            if (domain := family.domain) in nodes:
                continue
            if (given := family.first_nodes(x, self._p)) is not None:
                nodes[domain] = given
            else:
                points = search.spread(own.apply(domain), x, _NODES)
                if domain.moves:
                    # At the start the set may be a mere point, which says nothing about g.
                    around = own.general_points(domain)
                    points = np.vstack([points, (around - own.origin) / own.size])
                distances = np.abs(points[:, np.isinf(domain.upper - domain.lower)])
                distances = distances.max(axis=1, initial=0.0)
                is_near = distances <= _NEAR + 2 * distances.min(initial=np.inf)
                nodes[domain] = own.origin + own.size * points[is_near]
        self._nodes = nodes
        self._lengths = {f.domain: own.size for f, own in zip(problem.families, axes, strict=True)}
        self.cost = sum(f.cost * len(nodes[f.domain]) for f in problem.families) + 10 * len(x)

    def nudged(self, x: Array, size: Array) -> Array:
        """A point in general position, about half a size from x."""
        step = np.nan_to_num(size) * (0.3 + 0.3 * (0.618 * np.arange(len(x)) % 1))
        step = np.where(x + step <= self.problem.upper, step, -step)
        return np.clip(x + step, self.problem.lower, self.problem.upper)

    def magnitudes(self, x: Array) -> tuple[Array, Array]:
        """The largest |value| of each row, and its largest |slope| in each variable."""
        finite, families = self.problem.finite, self.problem.families
        heights = np.concatenate(
            [_finite(np.hstack(finite.values(x, self._p))), [0] * len(families)]
        )
        slopes = np.zeros((len(heights), len(x)))
        slopes[: 1 + len(finite.origins)] = _finite(finite.gradients(x, self._p))
        for row, family in enumerate(families, 1 + len(finite.origins)):
            values, gradients = family.linearize(x, self._p, self._nodes[family.domain])
            heights[row] = _finite(values).max(initial=0.0)
            slopes[row, family.support] = _finite(gradients).max(axis=0, initial=0.0)
        return heights, slopes

    def felt(self, x: Array, entries: NDArray[np.intp], terms: Array) -> Array:
        """For each of these variables, the step from x that changes some row noticeably.

        `terms` are the sizes of the rows, which a value that happens to be near zero doesn't show.
        """
        parts = self._values(x)
        before = np.concatenate(parts)
        for domain, nodes in self._nodes.items():
            if domain.moves:
                rows, normals = map(_finite, domain.row_slopes(x, self._p, nodes))
                slopes = normals.reshape(*rows.shape, domain.dim) * self._lengths[domain]
                terms = np.append(terms, np.fmax(rows, slopes.max(axis=2)).max(axis=0, initial=0.0))
        sizes = np.repeat(terms, [len(part) for part in parts])

        def response(axes: NDArray[np.intp], steps: Array) -> Array:
            moves = (np.arange(len(x)) == entries[axes, None]) * steps[:, None]
            trials = np.clip(x + np.vstack([moves, -moves]), self.problem.lower, self.problem.upper)
            after = np.array([np.concatenate(self._values(trial)) for trial in trials])
            return relative_change(before, after, sizes).reshape(2, -1).max(axis=0)

        return 2 * reach(response, len(entries))

    def _values(self, x: Array) -> list[Array]:
        """With the rows of the sets that move, through which a variable may act too."""
        problem, p = self.problem, self._p
        parts = list(np.hstack(problem.finite.values(x, p))[:, None])
        parts += [family.evaluate(x, p, self._nodes[family.domain]) for family in problem.families]
        for domain, nodes in self._nodes.items():
            parts += list(domain.row_values(x, p, nodes)[0].T) if domain.moves else []
        return parts


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def _variables(
    sample: _Sample, x: Array, first: tuple[Array, Array], revision: Revision | None
) -> tuple[Array, Array]:
    """Each variable's origin and size."""
    problem = sample.problem
    lower, upper = problem.lower, problem.upper
    # A start at zero, or at the default distance from a bound, says nothing about the units.
    is_telling = (x != 0) & (x != lower + 1) & (x != upper - 1) & (revision is None)
    size, point, magnitudes = np.full(len(x), np.nan), x, first
    size[list(problem.integers)] = size[lower == upper] = 1.0
    for count in range(_PASSES):
        unknown = np.isnan(size)
        size[unknown] = _suggested(sample, point, magnitudes, is_telling, unknown, revision)[
            unknown
        ]
        if revision is not None:
            size = np.where(np.isnan(size), revision.earlier.size, size)
        if not np.isnan(size).any() or (count and np.isnan(size[unknown]).all()):
            break
        point = sample.nudged(x, size)
        magnitudes = sample.magnitudes(point)
    width, size = upper - lower, np.where(np.isnan(size), _finite(upper - lower), size)
    size = np.where(size > 0, np.maximum(size, np.abs(x)), np.where(x != 0, np.abs(x), 1.0))
    if revision is None and (np.abs(x) > ORDINARY).any():
        # Far from zero, a small relative step may change everything, as with a date or a carrier.
        rows = slice(1 + len(problem.finite.origins), None)
        local = _nearest_to_one(first[0][rows, None] / first[1][rows])
        size = np.where((np.abs(x) > ORDINARY) & (local < NARROW * np.abs(x)), local, size)
    size = power_of_two(np.where(width > 0, np.minimum(size, width), 1.0))
    origin = shifted_origin(x, size) * (width > 0)
    size[list(problem.integers)], origin[list(problem.integers)] = 1.0, 0.0
    return origin, size


def _suggested(
    sample: _Sample,
    x: Array,
    magnitudes: tuple[Array, Array],
    is_telling: NDArray[np.bool_],
    wanted: NDArray[np.bool_],
    revision: Revision | None,
) -> Array:
    """Each row suggests the step that changes it by its own size, and a start suggests itself."""
    problem, (heights, slopes) = sample.problem, magnitudes
    terms = np.maximum(heights, (slopes * np.abs(x)).max(axis=1))
    terms = terms if revision is None else terms * revision.voters
    steps = (terms[:, None] / slopes)[1:]
    size = _nearest_to_one(np.vstack([steps, np.where(is_telling, np.abs(x), np.nan)]))
    # A slope says little about a curved row that happens to be flat, so try real steps there.
    is_curved = np.full(len(x), not problem.finite.is_linear)
    for family in problem.families:
        is_curved[family.support] |= not family.is_linear
        is_curved |= family.domain.moves
    doubtful = np.flatnonzero(wanted & is_curved & ~is_telling & ~is_ordinary(size))
    if (revision is None or revision.voters[0]) and 0 < len(doubtful) * sample.cost < _MOST_PROBING:
        size[doubtful] = sample.felt(x, doubtful, terms)
    return size


def _nearest_to_one(suggestions: Array) -> Array:
    """Of each column's range; NaN if it is empty. The user's unit stands unless all object."""
    known = np.where((suggestions > 0) & (suggestions < np.inf), suggestions, np.nan)
    least, most = (f.reduce(known, axis=0, initial=np.nan) for f in (np.fmin, np.fmax))
    return np.minimum(np.maximum(1.0, least), most)
