"""Restate a problem in natural units, and map what is found back to the user's.

Every factor is a power of two, so both problems give the same numbers, digit for digit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from sip_model.reformulations.sizes import Sizes
from sip_model.worst_case.search import Point
from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import FlatNLP
from transcriptions.problem import Domain, Measure, Problem, Restatement, Step

_KEPT_PROBLEMS = 4


class Scaling:
    """`problem` is the scaled one, which is the `original` itself if no factor differs from 1."""

    def __init__(self, original: Problem, sizes: Sizes) -> None:
        self.original, self.sizes, self.problem = original, sizes, original
        numbers, origins = sizes.numbers, sizes.origins
        if (numbers != 1).any() or origins.any():
            known = original.cache.setdefault("scaled", {})
            if (scaled := known.get(key := numbers.tobytes() + origins.tobytes())) is None:
                if len(known) >= _KEPT_PROBLEMS:
                    known.clear()
                scaled = known[key] = _restated(original, sizes)
            self.problem = replace(
                scaled,
                lower=self.scaled_x(original.lower),
                upper=self.scaled_x(original.upper),
                start=self.scaled_x(original.start),
                parameter_values=original.parameter_values,
            )

    def scaled_x(self, x: Array) -> Array:
        return (x - self.sizes.origin) / self.sizes.size

    def original_x(self, x: Array) -> Array:
        return self.sizes.origin + self.sizes.size * x

    def scaled_seeds(self, seeds: tuple[Array, ...]) -> tuple[Array, ...]:
        pairs = zip(seeds, self.sizes.axes, strict=False)
        return tuple((points - axes.origin) / axes.size for points, axes in pairs)

    def scaled_step(self, step: Step | None) -> Step | None:
        if step is None or self.problem is self.original:
            return step
        points = self.scaled_seeds(tuple(measure.points for measure in step.masses))
        return _step(step, self.scaled_x(step.x), points, self.sizes.units / self.sizes.objective)

    def original_step(self, step: Step | None) -> Step | None:
        if step is None or self.problem is self.original:
            return step
        pairs = zip(step.masses, self.sizes.axes, strict=True)
        points = tuple(axes.origin + axes.size * measure.points for measure, axes in pairs)
        return _step(step, self.original_x(step.x), points, self.sizes.objective / self.sizes.units)

    def original_point(self, point: Point) -> Point:
        if self.problem is self.original:
            return point
        sizes, count = self.sizes, len(point.rows)
        peaks = tuple(
            replace(
                found,
                points=axes.origin + axes.size * found.points,
                values=unit * found.values,
                multipliers=unit * found.multipliers / axes.row_units,
            )
            for found, axes, unit in zip(point.peaks, sizes.axes, sizes.units[count:], strict=True)
        )
        return replace(
            point,
            problem=self.original,
            x=self.original_x(point.x),
            objective=sizes.objective * point.objective,
            rows=sizes.units[:count] * point.rows,
            peaks=peaks,
        )


@dataclass(frozen=True, eq=False)
class ScaledNLP:
    """An NLP of the scaled problem, which leaves for export in the user's units."""

    nlp: NLP
    sizes: Sizes

    def flatten(self) -> FlatNLP:
        nlp, sizes, flat = self.nlp, self.sizes, self.nlp.flatten()
        if (sizes.numbers == 1).all() and not sizes.origin.any():
            return flat
        own, count = len(flat.start) - len(sizes.size), len(nlp.problem.finite.origins)
        origin, size = np.pad(sizes.origin, (0, own)), np.append(sizes.size, np.ones(own))
        units = np.concatenate(
            [
                sizes.units[: count * nlp.keep_finite],
                *(np.full(len(s.nodes), sizes.units[count + s.position]) for s in nlp.samples),
            ]
        )
        units = np.append(units, np.ones(len(flat.row_lower) - len(units)))
        scaled = (flat.variables - origin) / size
        objective, rows = ca.substitute([flat.objective, flat.rows], [flat.variables], [scaled])
        return replace(
            flat,
            objective=sizes.objective * objective,
            rows=ca.DM(units) * rows,
            start=origin + size * flat.start,
            lower=origin + size * flat.lower,
            upper=origin + size * flat.upper,
            row_lower=units * flat.row_lower,
            row_upper=units * flat.row_upper,
        )


def _step(step: Step, x: Array, points: tuple[Array, ...], factors: Array) -> Step:
    count = len(step.duals)
    weights = (f * measure.weights for f, measure in zip(factors[count:], step.masses, strict=True))
    masses = tuple(map(Measure, points, weights))
    return replace(step, x=x, masses=masses, duals=factors[:count] * step.duals)


def _restated(problem: Problem, sizes: Sizes) -> Problem:
    """x keeps its symbols, which stand for x̃ from here on."""
    x, finite, count = problem.x, problem.finite, len(problem.finite.origins)
    old_x = sizes.origin + sizes.size * x
    objective, rows = ca.substitute([finite.objective, finite.rows], [x], [old_x])
    domains: dict[Domain, Domain] = {}
    families = []
    for family, axes, unit in zip(problem.families, sizes.axes, sizes.units[count:], strict=True):
        if axes.is_identity and unit == 1 and not sizes.scales_x:
            families.append(family)
            continue
        if family.domain not in domains:
            domains[family.domain] = axes.apply(family.domain, old_x)
        domain, of_x = domains[family.domain], (sizes.origin, sizes.size)
        change = Restatement(domain, *of_x, axes.origin, axes.size, 1 / unit)
        families.append(family.restated(change, family.origin))
    rows = rows / ca.DM(sizes.units[:count])
    finite = replace(finite, objective=objective / sizes.objective, rows=rows)
    return replace(problem, finite=finite, families=tuple(families), cache={})
