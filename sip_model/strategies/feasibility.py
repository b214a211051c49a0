"""Minimize the violation, to tell an infeasible model from a method that got stuck."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sip_model.driver.candidate import Candidate
from sip_model.driver.final_check import search_for
from sip_model.driver.loop import run_rounds
from sip_model.driver.run import Context, Run
from sip_model.driver.settings import Settings
from sip_model.driver.starts import spread_starts
from sip_model.reformulations.variants import least_violation
from sip_model.status import Status
from sip_model.strategies.methods import attempts
from sip_model.worst_case.search import Point
from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import is_affine
from transcriptions.problem import Problem

_RANDOM_STARTS = 6
_ROUNDS = 60


def has_linear_constraints(problem: Problem) -> bool:
    """If so, the feasible set is convex, and a local minimum of the violation is the global one."""
    is_fixed = not any(f.domain.moves or f.domain.has_conditions for f in problem.families)
    is_linear = all(family.is_linear for family in problem.families)
    return is_fixed and is_linear and is_affine(problem.finite.rows, problem.x)


def least_violated(best: Point, start: Array, context: Context) -> Iterator[tuple[Array, bool]]:
    """From one start after another: the point reached, and whether it is a local minimum.

    "auto" does this for every method, and the history shows its rounds.
    """
    problem, relaxed, budget = best.problem, least_violation(best.problem), context.budget
    settings = Settings(context.settings.tol, False, seed=context.settings.seed)
    search = search_for(relaxed, settings, budget.deadline)

    def as_reported(point: Point) -> Point:
        return context.as_reported(context.search.at(point.x[:-1], best.seeds).tight)

    side_task = Context(search, settings, budget, as_reported, purpose="minimizing the violation")
    pairs = zip(problem.families, best.seeds, strict=True)
    seeds = [known for family, known in pairs if not family.origin.bounds_objective]
    for x in [best.x, start, *spread_starts(problem, start, _RANDOM_STARTS, settings.seed)]:
        level = search.at(np.append(x, 0.0), seeds).violation
        if level == np.inf:
            continue
        first = Candidate(search.at(np.append(x, level), seeds))
        for attempt in attempts(relaxed, "auto", settings):
            run = Run(attempt, first, side_task, _ROUNDS)
            converged = run_rounds(run).status is Status.optimal and not run.doubt
            yield run.best.point.x[:-1], converged
            if converged:
                break
        if converged and has_linear_constraints(problem):
            return
    # A jump can leave just a corner of the bounds feasible, and no slope leads there.
    for corner in (problem.lower, problem.upper):
        if np.isfinite(corner).any():
            yield np.where(np.isfinite(corner), corner, best.x), False
