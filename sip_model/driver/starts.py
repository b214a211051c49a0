"""Starting points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sip_model.reformulations.sizes import Sizes
from sip_model.worst_case.search import Point, Search
from transcriptions.expressions.batch import Array
from transcriptions.problem import Problem, Step

# Points that are ranked for each promising start, on this many nodes of each set.
_CANDIDATES, _RANKING_NODES = 32, 16
# Steps from an undefined start, in multiples of the variables' sizes; then points spread widely.
_STEP_LENGTHS, _SPREAD_POINTS = (0.01, 0.3, 3.0, 30.0, 1e3), 20


@dataclass(frozen=True, eq=False)
class Start:
    """A point, with the peaks and the multipliers that an earlier solve found near it.

    `sizes` are the natural ones of that solve.
    """

    x: Array
    seeds: tuple[Array, ...] = ()
    step: Step | None = None
    sizes: Sizes | None = None


def spread_starts(problem: Problem, around: Array, count: int, seed: int) -> Array:
    """A Latin hypercube in the bounds; an infinite side reaches a few sizes beyond `around`."""
    random = np.random.default_rng([seed, 2])
    reach = 3 * np.maximum(np.abs(around), 1.0)
    lower = np.where(problem.lower > -np.inf, problem.lower, around - reach)
    upper = np.where(problem.upper < np.inf, problem.upper, around + reach)
    strata = random.permuted(np.tile(np.arange(count)[:, None], len(around)), axis=0)
    return lower + (upper - lower) * (strata + random.random(strata.shape)) / max(count, 1)


def promising_starts(search: Search, around: Array, count: int, seed: int) -> Array:
    """Half are spread evenly. The others are the best of a larger sample, kept apart.

    An even spread alone often misses the narrow basin of the best solution.
    """
    problem, p = search.problem, search.problem.parameter_values
    sample = spread_starts(problem, around, _CANDIDATES * count, seed + 1)
    nodes = [
        (f, search.spread(f.domain, around, _RANKING_NODES))
        for f in problem.families
        if not f.domain.moves
    ]

    def rank(x: Array) -> tuple[float, float]:
        objective, rows = problem.finite.values(x, p)
        tops = [family.evaluate(x, p, own).max(initial=-np.inf) for family, own in nodes]
        excess = np.nan_to_num(np.concatenate([problem.finite.excess(rows), tops]), nan=np.inf)
        origins = [*problem.finite.origins, *(family.origin for family, _ in nodes)]
        is_goal = np.array([origin.bounds_objective for origin in origins], dtype=bool)
        lift = excess[is_goal].max() if is_goal.any() else 0.0
        return excess[~is_goal].max(initial=0.0), np.nan_to_num(objective + lift, nan=np.inf)

    waiting = np.array(sorted(sample, key=rank))
    chosen: list[Array] = []
    apart = 0.25 * np.ptp(sample, axis=0) / count ** (1 / len(around))
    while len(waiting) and len(chosen) < count // 2:
        chosen.append(waiting[0])
        waiting = waiting[(np.abs(waiting - waiting[0]) > apart).any(axis=1)]
    return np.vstack([*chosen, spread_starts(problem, around, count - len(chosen), seed)])


def defined_start(search: Search, start: Start, seed: int) -> Point:
    """The start, or the first point near it at which the model and its slopes are defined.

    If there is none, it is the start all the same.
    """
    problem = search.problem
    x = _off_plateau(problem, np.clip(start.x, problem.lower, problem.upper), seed)
    fallback = first = search.at(x, start.seeds).tight
    if (first.is_defined and _has_slopes(first)) or is_bottomless(first):
        return first
    for x in _alternatives(problem, first.x, seed):
        point = search.at(np.clip(x, problem.lower, problem.upper), first.seeds).tight
        if (point.is_defined and _has_slopes(point)) or is_bottomless(point):
            return point
        if point.is_defined and not fallback.is_defined:
            fallback = point
    return fallback


def is_bottomless(point: Point) -> bool:
    """Whether a tight point is feasible, and a kind has found its objective to be −∞.

    In an expression that may be a mere underflow, but free recourse can gain without end.
    """
    goals = [family for family in point.problem.families if family.origin.bounds_objective]
    is_found = bool(goals) and all(family.must_be_imposed for family in goals)
    return is_found and point.objective == -np.inf and point.violation == 0


def _off_plateau(problem: Problem, x: Array, seed: int) -> Array:
    """x, or if the objective has no slope there, a better point nearby.

    A volume at zero size is as bad as can be, yet every solver takes it for a solution.
    """
    finite, p = problem.finite, problem.parameter_values
    if finite.gradients(x, p)[0].any() or finite.objective.is_constant():
        return x
    steps = np.random.default_rng([seed, 4]).uniform(-0.1, 0.1, (128, len(x)))
    steps[:16] = np.abs(steps[:16])
    trials = np.clip(x + steps * np.maximum(np.abs(x), 1.0), problem.lower, problem.upper)
    level, better = finite.values(x, p)[0], []
    for k, trial in enumerate(trials):
        objective, rows = finite.values(trial, p)
        if objective < level:
            better.append((finite.excess(rows).max(initial=0.0), objective, k))
    return trials[min(better)[2]] if better else x


def _has_slopes(point: Point) -> bool:
    problem, p = point.problem, point.problem.parameter_values
    return bool(np.isfinite(problem.finite.gradients(point.x, p)).all()) and all(
        family.is_linear or np.isfinite(family.linearize(point.x, p, peaks.points[:1])[1]).all()
        for family, peaks in zip(problem.families, point.peaks, strict=True)
    )


def _alternatives(problem: Problem, x: Array, seed: int) -> Iterator[Array]:
    random = np.random.default_rng([seed, 3])
    half = (problem.upper - problem.lower) / 2
    for length in _STEP_LENGTHS:
        step = np.minimum(length * np.maximum(np.abs(x), 1.0), half)
        step *= random.uniform(0.5, 1, len(x))
        for signs in (1.0, -1.0, random.choice([-1.0, 1.0], len(x))):
            trial = x + signs * step
            # A bound is often the edge of a logarithm's domain, so turn back from it.
            yield np.where(
                (trial <= problem.lower) | (trial >= problem.upper), x - signs * step, trial
            )
    yield from spread_starts(problem, x, _SPREAD_POINTS, seed)
