"""Tighten the constraints until they are proven to hold with no violation at all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sip_model.driver.budget import Budget
from sip_model.driver.final_check import search_for
from sip_model.driver.settings import Settings
from sip_model.driver.starts import Start
from sip_model.reformulations.scaling import Scaling
from sip_model.reformulations.sizes import index_sizes
from sip_model.reformulations.variants import tightened
from sip_model.status import Status
from sip_model.strategies.bounding.choice import solve_as_asked, with_bound_of
from sip_model.strategies.methods import Method
from sip_model.strategies.solve import Result
from transcriptions.problem import Problem

# In multiples of tol.
_MARGINS = (0.0, 0.1, 1.0, 10.0, 100.0)


def solve_strictly(
    problem: Problem, method: Method, start: Start, settings: Settings, budget: Budget
) -> Result:
    from sip_model.worst_case.proof import prove

    # The margin will cost some of the gap.
    relaxed = replace(settings, strict=False, certify="auto", gap=settings.gap and settings.gap / 2)
    plain = latest = solve_as_asked(problem, method, start, relaxed, budget)
    if plain.status is not Status.optimal:
        return plain
    with np.errstate(all="ignore"):
        scaling = Scaling(problem, index_sizes(problem, plain.best.point.x))
    search, obstacle = search_for(scaling.problem, settings, budget.deadline), ""
    # A margin is in each row's natural unit, or it could swamp a faint one.
    units = plain.sizes.units if plain.sizes else np.ones(len(problem.origins))
    if problem.integers:
        # Whole numbers often meet a row exactly, and any margin there would cost a whole step.
        units = np.where(plain.best.point.excess == 0, 0.0, units)
    for margin in (share * settings.tol for share in _MARGINS):
        if margin:
            budget.say(f"Tightening every inequality by {margin:g}.")
            inner = replace(relaxed, tol=min(margin / 2, settings.tol), gap=None)
            latest = solve_as_asked(
                tightened(problem, margin * units), method, latest.as_start, inner, budget
            )
            if latest.status is not Status.optimal:
                obstacle = f"with a margin of {margin:g} the solve ended as {latest.status.value!r}"
                break
        with np.errstate(all="ignore"):
            seeds = scaling.scaled_seeds(latest.as_start.seeds)
            point = search.at(latest.best.point.x, seeds, thorough=True).tight
            proof = prove(
                scaling.problem,
                point.x,
                0.0,
                equality_tol=settings.tol,
                exhaustive=margin >= _MARGINS[-1] * settings.tol,
                deadline=budget.deadline,
                hints=point.seeds,
            )
        if proof.proven:
            cost = max(point.objective - plain.best.point.tight.objective, 0.0)
            reached = (latest if settings.gap is None else plain).message
            message = (
                f"{reached} Every inequality is proven to hold strictly, with no tolerance. "
                f"A margin of {margin:g} achieved that, at a cost of {cost:.3g} in the objective."
            )
            best = replace(latest.best, point=scaling.original_point(point), proof=proof)
            strict = replace(latest, message=message, best=best, strict_cost=cost)
            return with_bound_of(plain, strict, settings.gap)
        obstacle = proof.reason
    is_limit = latest.status in (Status.time_limit, Status.iteration_limit)
    return replace(
        plain,
        status=latest.status if is_limit else Status.not_proven,
        message=(
            f"No strictly feasible point was found: {obstacle}. The returned point is optimal "
            "and feasible within tol, which strict=False accepts."
        ),
        history=tuple(budget.history),
        seconds=budget.elapsed,
    )
