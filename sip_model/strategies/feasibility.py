"""Minimize the violation, to tell an infeasible model from a method that got stuck."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sip_model.driver.budget import Budget, StopError
from sip_model.driver.run import Candidate, Run
from sip_model.driver.settings import Settings
from sip_model.driver.starts import spread_starts
from sip_model.reformulations.variants import least_violation
from sip_model.status import Status
from sip_model.strategies.methods import attempts
from sip_model.worst_case.search import Point, Search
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


def least_violated(
    best: Point, start: Array, settings: Settings, budget: Budget
) -> Iterator[tuple[Array, bool]]:
    """From one start after another: the point reached, and whether it is a local minimum."""
    problem, relaxed = best.problem, least_violation(best.problem)
    search = Search(relaxed, settings.seed)
    seeds = [
        known
        for family, known in zip(problem.families, best.seeds, strict=True)
        if not family.origin.bounds_objective
    ]
    for x in [best.x, start, *spread_starts(problem, start, _RANDOM_STARTS, settings.seed)]:
        level = search.at(np.append(x, 0.0), seeds).violation
        if level == np.inf:
            continue
        first = Candidate(search.at(np.append(x, level), seeds))
        quiet = Settings(settings.tol, False, time_limit=budget.seconds_left)
        for attempt in attempts(relaxed, "auto", quiet):
            run = Run(attempt, first, search, quiet, Budget(quiet))
            try:
                ending = run.finish(_ROUNDS)
                converged = ending.status is Status.optimal and not ending.cause
            except StopError:
                converged = False
            budget.require_time()
            yield run.best.point.x[:-1], converged
            if converged:
                break
        if converged and has_linear_constraints(problem):
            return
