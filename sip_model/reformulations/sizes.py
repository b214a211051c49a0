"""How large a problem's variables, indices, rows and objective are by nature, in any units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sip_model.reformulations.sampling import Sample, magnitude
from sip_model.worst_case.natural_sizes import (
    NARROW,
    ORDINARY,
    Axes,
    is_ordinary,
    natural_axes,
    power_of_two,
    shifted_origin,
)
from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import is_affine
from transcriptions.problem import Domain, ForAll, Problem

# A variable may show its effect only once others have left zero, as b does in a·exp(b·t).
_PASSES = 3
# In operations: probing costs one evaluation of the model for each variable and step.
_MOST_PROBING = 2e6
# Distances from a bound. If one of the first two helps, the start is on no plateau.
_INSETS = 10.0 ** np.array([-2, 2, *(sign * k for k in range(3, 16) for sign in (-1, 1))])
# A step helps if it leaves at most this share of the violation.
_HELPS = 0.9
# A value this small at the start is more likely rounding than a size. An answer can overrule that.
_ROUNDING = 1e-13
# A steep objective is brought down only to this, since it may be far flatter at the solution.
_STEEP = 1024.0
# A row of rounding noise, which is about 1e-16, must stay below tol once it is scaled up.
_LEAST_UNIT = 1e-9


@dataclass(frozen=True, eq=False)
class Sizes:
    """x = origin + size·x̃, f = objective·f̃, and each row of `Problem.origins` is its unit times g̃.

    No constraint's unit is above 1, so what is within tol after scaling is so before it too.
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
    sample = Sample(problem, x, axes)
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
    if revision is not None and revision.earlier.scales_x and _is_curved_objective(problem):
        # A curved objective is far steeper over sizes that are too large than it is here.
        own = max(heights[0], slopes[0] @ np.abs(x - origin))
        variation[0] = min(variation[0], own) if own > 0 else variation[0]
    objective = power_of_two(variation[:1])[0]
    objective = objective if objective < 1 / ORDINARY else max(objective / _STEEP**2, 1.0)
    least = _LEAST_UNIT * np.concatenate([[1.0], size, *(a.size for a in axes)]).min() ** 3
    terms = np.fmax(heights, variation)[1 : 1 + len(problem.origins)]
    units = power_of_two(
        np.where((terms > 0) & (terms < 1 / ORDINARY), np.maximum(terms, least), 1)
    )
    # The bound on a worst-case objective must keep the weight 1 in its rows.
    if problem.has_epigraph:
        level = sample.worst_objective(x)
        size[-1] = objective = (
            objective if objective < 1 else power_of_two(np.fmax([level / _STEEP], 1.0))[0]
        )
        units[problem.bounds_objective] = objective
    return Sizes(origin, size, float(objective), units, axes)


def _is_curved_objective(problem: Problem) -> bool:
    return not problem.has_epigraph and not is_affine(problem.finite.objective, problem.x)


def natural_start(problem: Problem) -> Array:
    """The default start is 1 inside a bound, which in farads is far out on a plateau.

    Where the violation ignores such a variable for decades, it moves to where that ends.
    """
    x = problem.start
    entries = np.flatnonzero(_is_inset(problem, x))
    entries = np.setdiff1d(entries, problem.integers).astype(np.intp)
    if not len(entries) or (
        problem.finite.is_linear and all(family.is_linear for family in problem.families)
    ):
        return x
    sample = Sample(problem, x, index_sizes(problem, x).axes)
    for entry in entries[: int(_MOST_PROBING / sample.cost)]:
        bound = (
            problem.lower[entry] if x[entry] == problem.lower[entry] + 1 else problem.upper[entry]
        )
        trials = np.tile(x, (len(_INSETS), 1))
        trials[:, entry] = bound + (x[entry] - bound) * _INSETS
        level = sample.violation(x)
        for count, trial in enumerate(np.clip(trials, problem.lower, problem.upper)):
            if not level > 0 or sample.violation(trial) < _HELPS * level:
                x = trial if level > 0 and count >= 2 else x
                break
    return x if len(entries) == 1 or sample.is_feasible(x) else _together(sample, entries, x)


def _together(sample: Sample, entries: NDArray[np.intp], otherwise: Array) -> Array:
    """The parts of a ladder filter must all leave the plateau before any of them helps."""
    problem, x = sample.problem, sample.problem.start
    bounds = np.where(x == problem.lower + 1, problem.lower, problem.upper)[entries]
    for count, inset in enumerate(_INSETS):
        trial = x.copy()
        trial[entries] = bounds + (x[entries] - bounds) * inset
        trial = np.clip(trial, problem.lower, problem.upper)
        if count < 2 and sample.violation(trial) < _HELPS * sample.violation(x):
            break
        if count >= 2 and sample.is_feasible(trial):
            return trial
    return otherwise


def _is_inset(problem: Problem, x: Array) -> NDArray[np.bool_]:
    return (x == problem.lower + 1) | (x == problem.upper - 1)


def _variables(
    sample: Sample, x: Array, first: tuple[Array, Array], revision: Revision | None
) -> tuple[Array, Array]:
    """Each variable's origin and size."""
    problem = sample.problem
    lower, upper = problem.lower, problem.upper
    # A start at zero, or at the default distance from a bound, says nothing about the units.
    is_telling = (x != 0) & ~_is_inset(problem, x) & (revision is None)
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
    width, size = upper - lower, np.where(np.isnan(size), magnitude(upper - lower), size)
    size = np.where(size > 0, np.maximum(size, np.abs(x)), np.where(x != 0, np.abs(x), 1.0))
    if revision is None and (np.abs(x) > ORDINARY).any():
        # Far from zero, a small relative step may change everything, as with a date or a carrier.
        rows = slice(1 + len(problem.finite.origins), None)
        local = _nearest_to_one(first[0][rows, None] / first[1][rows])
        size = np.where((np.abs(x) > ORDINARY) & (local < NARROW * np.abs(x)), local, size)
    if revision is None:
        size[list(problem.given_sizes)] = list(problem.given_sizes.values())
    size = power_of_two(np.where(width > 0, np.minimum(size, width), 1.0))
    origin = shifted_origin(x, size) * (width > 0)
    size[list(problem.integers)], origin[list(problem.integers)] = 1.0, 0.0
    return origin, size


def _suggested(
    sample: Sample,
    x: Array,
    magnitudes: tuple[Array, Array],
    is_telling: NDArray[np.bool_],
    wanted: NDArray[np.bool_],
    revision: Revision | None,
) -> Array:
    """Each row suggests the step that changes it by its own size, and a start suggests itself."""
    problem, (heights, slopes) = sample.problem, magnitudes
    heights = heights * (revision is not None or heights > _ROUNDING)
    terms = np.maximum(heights, (slopes * np.abs(x)).max(axis=1))
    terms = terms if revision is None else terms * revision.voters
    steps = (terms[:, None] / slopes)[1:]
    of_start = np.where(is_telling, np.abs(x), np.nan)
    size = _nearest_to_one(np.vstack([steps, of_start]))
    if (is_tiny := is_telling & (size < 1 / ORDINARY)).any():
        # A row with no constant term only echoes the start, so the objective gets a say.
        has_constant = sample.magnitudes(0 * x)[0][1:] > 0
        is_tiny &= ~(slopes[1:][has_constant] > 0).any(axis=0)
        size[is_tiny] = _nearest_to_one(np.vstack([size, terms[0] / slopes[0]]))[is_tiny]
    # A slope says little about a curved row that happens to be flat, so try real steps there.
    is_curved = np.full(len(x), not problem.finite.is_linear)
    for family in problem.families:
        is_curved[family.support] |= not family.is_linear
        is_curved |= family.domain.moves
    # A start that no row confirms may be a mere 1e-9 to keep off zero.
    is_confirmed = is_telling & ((steps > 0) & (steps < np.inf)).any(axis=0)
    doubtful = np.flatnonzero(wanted & is_curved & ~is_confirmed & ~is_ordinary(size))
    if (revision is None or revision.voters[0]) and 0 < len(doubtful) * sample.cost < _MOST_PROBING:
        felt = sample.felt(x, doubtful, terms)
        size[doubtful] = _nearest_to_one(np.vstack([felt, of_start[doubtful]]))
    return size


def _nearest_to_one(suggestions: Array) -> Array:
    """Of each column's range; NaN if it is empty. The user's unit stands unless all object."""
    known = np.where((suggestions > 0) & (suggestions < np.inf), suggestions, np.nan)
    least, most = (f.reduce(known, axis=0, initial=np.nan) for f in (np.fmin, np.fmax))
    return np.minimum(np.maximum(1.0, least), most)
