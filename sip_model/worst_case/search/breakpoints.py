"""Look at g where a table's argument meets a break, since data may spike at any single one."""

from __future__ import annotations

import math
from collections.abc import Iterator

import casadi as ca
import numpy as np

from sip_model.worst_case.search.axes import axis_samples
from sip_model.worst_case.search.starts import grid_hills
from transcriptions.expressions.batch import Array, Batch
from transcriptions.expressions.tables import table_of
from transcriptions.expressions.terms import Term, Terms, below
from transcriptions.problem import Domain, ForAll
from transcriptions.problem.projection import row_excess

# Operations for one look at all the breakpoints; a finer mesh is thinned out.
_MOST_WORK = 5e7
_MOST_POINTS = 1_000_000
_MOST_SEEDS = 64
# An argument is taken to be monotone between this many samples of a coordinate.
_SAMPLES = 257
_SECANT_STEPS = 5
CALLS = frozenset({ca.OP_CALL})


class Breakpoints:
    """Those of a family's tables, along each coordinate that alone decides an argument."""

    def __init__(self, family: ForAll) -> None:
        self._family, domain = family, family.domain
        self._arguments: list[tuple[int, Batch, Array]] = []
        g = family.closed_form
        if g is None or domain.points is not None or not family.has(CALLS, of_index=True):
            return
        terms = Terms(domain.u)
        for term, breaks in _table_arguments(terms.read(g)):
            argument = terms.write([term])
            if len(axes := np.flatnonzero(ca.which_depends(argument, domain.u, 1, False))) == 1:
                batch = Batch([domain.x, domain.p], [domain.u], [argument])
                self._arguments.append((int(axes[0]), batch, breaks))

    def added_to(self, seeds: Array, x: Array, p: Array) -> Array:
        """The seeds, and the breakpoints at which g is highest or undefined."""
        if not self._arguments:
            return seeds
        family, domain = self._family, self._family.domain
        axes = self._axes(x, p, seeds)
        mesh = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, domain.dim)
        values = np.nan_to_num(family.evaluate(x, p, mesh), nan=np.inf)
        if domain.row_count:
            values[row_excess(domain, domain.row_values(x, p, mesh)[0]) > 0] = -np.inf
        best = grid_hills(values.reshape([len(a) for a in axes if len(a) > 1] or 1))[:_MOST_SEEDS]
        return np.vstack([seeds, mesh[best]])

    def _axes(self, x: Array, p: Array, seeds: Array) -> list[Array]:
        """A coordinate with no table keeps the value that it has at the best seed."""
        domain = self._family.domain
        home = seeds[0] if len(seeds) else np.clip(0.0, domain.lower, domain.upper)
        found = [[home[[axis]]] for axis in range(domain.dim)]
        for axis, argument, breaks in self._arguments:
            found[axis].append(_crossings(domain, axis, argument, breaks, x, p))
        axes = [np.unique(np.concatenate(parts)) for parts in found]
        while math.prod(map(len, axes)) > max(min(_MOST_POINTS, _MOST_WORK / self._family.cost), 1):
            longest = max(range(domain.dim), key=lambda axis: len(axes[axis]))
            axes[longest] = axes[longest][::2]
        return axes


def _table_arguments(entries: list[Term]) -> Iterator[tuple[Term, Array]]:
    for call in below(entries):
        if call.code == ca.OP_CALL and (table := table_of(call.data)) and table.knots is not None:
            for axis, term in enumerate(call.arguments[: table.dim]):
                if term.varies:
                    yield term, table.breaks(axis)


def _crossings(
    domain: Domain, axis: int, argument: Batch, breaks: Array, x: Array, p: Array
) -> Array:
    """The values of a coordinate at which the argument is at a break."""

    def at(places: Array) -> Array:
        return argument(x, p, np.outer(places, np.arange(domain.dim) == axis))[0][:, 0]

    grid = axis_samples(domain.lower[axis], domain.upper[axis], _SAMPLES, 0, crowd_ends=True)
    values = at(grid)
    first = breaks.searchsorted(np.minimum(values[:-1], values[1:]), "left")
    counts = breaks.searchsorted(np.maximum(values[:-1], values[1:]), "right") - first
    counts[counts.cumsum() > _MOST_POINTS] = 0
    gaps = np.repeat(np.arange(len(counts)), counts)
    levels = breaks[first[gaps] + np.arange(len(gaps)) - (counts.cumsum() - counts)[gaps]]
    places, misses = grid[gaps], values[gaps] - levels
    other, other_misses = grid[gaps + 1], values[gaps + 1] - levels
    for _ in range(_SECANT_STEPS):
        with np.errstate(all="ignore"):
            steps = np.nan_to_num(
                misses * (other - places) / (misses - other_misses), posinf=0, neginf=0
            )
        if not steps.any():
            break
        other, other_misses = places, misses
        places = np.clip(places + steps, grid[gaps], grid[gaps + 1])
        misses = at(places) - levels
    return places
