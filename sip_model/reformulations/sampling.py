"""A problem on a few nodes, from which its sizes are judged."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from sip_model.worst_case.natural_sizes import (
    ORDINARY,
    Axes,
    reach,
    relative_change,
)
from sip_model.worst_case.search import Search
from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain, ForAll, Problem

_NODES, _MOST_NODES = 17, 4_000
# On an infinite side, nodes beyond this would let high powers of the index decide everything.
_NEAR = 3.0
# A row is lopsided if its highest value is this many times nearer to zero than its lowest.
_LOPSIDED = 4.0
# In more dimensions, a search costs too much for what it tells about sizes.
_MOST_SEARCHED_DIMENSIONS = 3


class Sample:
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
                points = search.spread(own.apply(domain), x, _node_count(family))
                if domain.moves:
                    # At the start the set may be a mere point, which says nothing about g.
                    around = own.general_points(domain)
                    points = np.vstack([points, (around - own.origin) / own.size])
                distances = np.abs(points[:, np.isinf(domain.upper - domain.lower)])
                distances = distances.max(axis=1, initial=0.0)
                is_near = distances <= _NEAR + 2 * distances.min(initial=np.inf)
                nodes[domain] = own.origin + own.size * points[is_near]
        self._search, self._nodes = search, nodes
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
            [magnitude(np.hstack(finite.values(x, self._p))), [0] * len(families)]
        )
        slopes = np.zeros((len(heights), len(x)))
        slopes[: 1 + len(finite.origins)] = magnitude(finite.gradients(x, self._p))
        for row, family in enumerate(families, 1 + len(finite.origins)):
            values, gradients = family.linearize(x, self._p, self._nodes[family.domain])
            heights[row] = magnitude(values).max(initial=0.0)
            if _is_lopsided(values):
                # Slack, however huge, says nothing about how far x has to move.
                heights[row] = max(abs(self._top(family, x, values)), 1.0)
            slopes[row, family.support] = magnitude(gradients).max(axis=0, initial=0.0)
        return heights, slopes

    def felt(self, x: Array, entries: NDArray[np.intp], terms: Array) -> Array:
        """For each of these variables, the step from x that changes some row noticeably.

        `terms` are the sizes of the rows, which a value that happens to be near zero doesn't show.
        """
        parts = self._values(x)
        before = np.concatenate(parts)
        for domain, nodes in self._nodes.items():
            if domain.moves:
                rows, normals = map(magnitude, domain.row_slopes(x, self._p, nodes))
                slopes = normals.reshape(*rows.shape, domain.dim) * self._lengths[domain]
                terms = np.append(terms, np.fmax(rows, slopes.max(axis=2)).max(axis=0, initial=0.0))
        sizes = np.repeat(terms, [len(part) for part in parts])

        def response(axes: NDArray[np.intp], steps: Array) -> Array:
            moves = (np.arange(len(x)) == entries[axes, None]) * steps[:, None]
            trials = np.clip(x + np.vstack([moves, -moves]), self.problem.lower, self.problem.upper)
            after = np.array([np.concatenate(self._values(trial)) for trial in trials])
            return relative_change(before, after, sizes).reshape(2, -1).max(axis=0)

        return 2 * reach(response, len(entries))

    def violation(self, x: Array) -> float:
        return float(self._excess(x).max(initial=0.0))

    def is_feasible(self, x: Array) -> bool:
        return bool((self._excess(x)[~self.problem.bounds_objective] <= 0).all())

    def worst_objective(self, x: Array) -> float:
        """The magnitude of a worst-case objective."""
        problem, excess = self.problem, self._excess(x)
        for row, family in enumerate(problem.families, len(problem.finite.origins)):
            if family.origin.bounds_objective and excess[row] < -ORDINARY:
                excess[row] = self._top(family, x, excess[[row]])
        return abs(x[-1] + excess[problem.bounds_objective].max())

    def _top(self, family: ForAll, x: Array, values: Array) -> float:
        """`values` are those at the nodes, which may all miss a steep peak."""
        top = float(values.max())
        if family.closed_form is None or family.domain.dim > _MOST_SEARCHED_DIMENSIONS:
            return top
        return found if top < (found := self._search.top(family, x)) < np.inf else top

    def _excess(self, x: Array) -> Array:
        problem, p = self.problem, self._p
        tops = [
            f.evaluate(x, p, self._nodes[f.domain]).max(initial=-np.inf) for f in problem.families
        ]
        return np.concatenate([problem.finite.excess(problem.finite.values(x, p)[1]), tops])

    def _values(self, x: Array) -> list[Array]:
        """With the rows of the sets that move, through which a variable may act too."""
        problem, p = self.problem, self._p
        parts = list(np.hstack(problem.finite.values(x, p))[:, None])
        parts += [family.evaluate(x, p, self._nodes[family.domain]) for family in problem.families]
        for domain, nodes in self._nodes.items():
            parts += list(domain.row_values(x, p, nodes)[0].T) if domain.moves else []
        return parts


def _is_lopsided(values: Array) -> bool:
    slack = -values.min(initial=0.0)
    return bool(slack > ORDINARY and _LOPSIDED * abs(values.max()) < slack)


def _node_count(family: ForAll) -> int:
    """Enough for each variable to be seen at work, as a spline's coefficient is only locally."""
    return max(_NODES, min(3 * len(family.support), _MOST_NODES) * (family.domain.dim == 1))


def magnitude(values: Array) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0.0)
