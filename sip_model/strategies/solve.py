"""One solve from one start: scale the problem, run the plan, and map the answer back."""

from __future__ import annotations

from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sip_model.driver import endings
from sip_model.driver.budget import Budget
from sip_model.driver.candidate import Candidate
from sip_model.driver.endings import Ending, StopError
from sip_model.driver.final_check import check_point, search_for
from sip_model.driver.history import Round
from sip_model.driver.rounding import noisy_peak
from sip_model.driver.run import Context, Run
from sip_model.driver.settings import Settings
from sip_model.driver.starts import Start, defined_start
from sip_model.reformulations.scaling import ScaledNLP, Scaling
from sip_model.reformulations.sizes import Revision, Sizes, natural_sizes, natural_start
from sip_model.solvers.plugins import HORIZON, is_interrupt
from sip_model.status import Status
from sip_model.strategies.fallback import Fallback
from sip_model.strategies.methods import Method, attempts
from sip_model.strategies.verdict import verdict
from sip_model.worst_case.natural_sizes import Axes
from sip_model.worst_case.search import Point, Search
from transcriptions.expressions.clock import OutOfTime, until
from transcriptions.problem import Problem

# A start may be off by many decades, and each solve from it recovers about nine.
_MOST_RESCALINGS = 3
# A scaled objective this small may be all error, if the variables are smaller than was thought.
_SMALL = 1e-2
# A small model is sized even if its time has run out, since the last check needs the sizes.
_SIZING_GRACE_SECONDS = 0.2
_SOLVER_TROUBLE = (
    "The NLP solver struggled, which often means a kink in x, or terms of very different sizes."
)


@dataclass(frozen=True, eq=False)
class Result:
    """All that a `Solution` is made of, in the user's units. `best` has had the final check.

    `bound` is on the objective that is minimized.
    """

    status: Status
    message: str
    method: str
    best: Candidate
    nlp: ScaledNLP | None
    history: tuple[Round, ...]
    seconds: float
    strict_cost: float | None = None
    sizes: Sizes | None = None
    bound: float = -np.inf

    @property
    def as_start(self) -> Start:
        point = self.best.point
        return Start(point.x, tuple(point.seeds), self.best.step, self.sizes)


def solve(
    problem: Problem, method: Method, start: Start, settings: Settings, budget: Budget
) -> Result:
    """Sizes from a start can mislead, so those at the answer may call for another solve."""
    with np.errstate(all="ignore"):
        start, sizes = _sized(problem, start, budget)
        result = _solve_scaled(Scaling(problem, sizes), method, start, settings, budget)
        # A simulation has too few digits to be magnified twice.
        for count in range(1 if _simulated_objectives(problem).any() else _MOST_RESCALINGS):
            better = None
            with suppress(OutOfTime), _in_time(budget):
                # An optimum that is zero in two sizes would be so in any smaller ones too.
                if not (count and _is_at_zero(result, sizes)):
                    better = _better_sizes(result, sizes, settings.tol)
            if better is None:
                break
            budget.say("Going on with the sizes that this point shows.")
            sizes, start = better, replace(result.as_start, step=None)
            again = _solve_scaled(Scaling(problem, sizes), method, start, settings, budget)
            if _is_setback(result, again, settings.tol):
                return replace(result, history=again.history, seconds=again.seconds)
            result = again
        return result


def _in_time(budget: Budget) -> AbstractContextManager[None]:
    return until(np.inf if budget.deadline is None else budget.deadline + _SIZING_GRACE_SECONDS)


def _sized(problem: Problem, start: Start, budget: Budget) -> tuple[Start, Sizes]:
    """In the user's own units, if there is no time to find better ones."""
    with suppress(OutOfTime), _in_time(budget):
        start = Start(natural_start(problem)) if start.x is problem.start else start
        return start, start.sizes or natural_sizes(problem, start.x)
    axes = tuple(Axes.identity(family.domain) for family in problem.families)
    return start, Sizes(
        0 * start.x, np.ones(len(start.x)), 1.0, np.ones(len(problem.origins)), axes
    )


def first_nlp(problem: Problem, method: Method, start: Start) -> ScaledNLP:
    settings = Settings()
    with np.errstate(all="ignore"):
        scaling = Scaling(problem, natural_sizes(problem, start.x))
        attempt = attempts(scaling.problem, method, settings)[0]
        run = Run(attempt, *_begin(scaling, start, settings, Budget(settings)))
        return ScaledNLP(run.first_nlp(), scaling.sizes)


def _begin(
    scaling: Scaling, start: Start, settings: Settings, budget: Budget
) -> tuple[Candidate, Context]:
    search = search_for(scaling.problem, settings, budget.deadline)
    floor = min(1.0, 1 / scaling.sizes.objective)
    scaled = Start(scaling.scaled_x(start.x), scaling.scaled_seeds(start.seeds))
    first = Candidate(defined_start(search, scaled, settings.seed), scaling.scaled_step(start.step))
    return first, Context(search, settings, budget, scaling.original_point, floor)


def _solve_scaled(
    scaling: Scaling, method: Method, start: Start, settings: Settings, budget: Budget
) -> Result:
    plan = attempts(scaling.problem, method, settings, budget.deadline)
    fallback = Fallback(plan, *_begin(scaling, start, settings, budget))
    ending, best = _finish(fallback)
    best, last = in_original_units(scaling, best, settings, budget), fallback.last
    is_troubled = any(run.has_troubled_solver for run in fallback.runs)
    if is_troubled and ending.status not in (Status.optimal, Status.infeasible):
        ending = ending.adding(_SOLVER_TROUBLE)
    ending = verdict(ending, best, settings, budget.seconds_left == 0).adding(*fallback.remarks)
    name = (last.method if last else plan[0].method).name
    nlp = ScaledNLP(last.nlp, scaling.sizes) if last and last.nlp else None
    history, seconds = tuple(budget.history), budget.elapsed
    return Result(
        ending.status, ending.message, name, best, nlp, history, seconds, sizes=scaling.sizes
    )


def _finish(fallback: Fallback) -> tuple[Ending, Candidate]:
    try:
        ending, last = fallback.finish(), fallback.last
        if last and last.is_checked and ending.status is not Status.infeasible:
            return ending, last.best
        return ending, fallback.checked_best(may_prove=True)
    except StopError as stop:
        ending = stop.ending
    except BaseException as error:
        if not is_interrupt(error):
            raise
        ending = endings.INTERRUPTED
    return ending, fallback.checked_best(may_prove=False)


def in_original_units(
    scaling: Scaling, best: Candidate, settings: Settings, budget: Budget
) -> Candidate:
    point, proof, sizes = scaling.original_point(best.point), best.proof, scaling.sizes
    noise = ""
    with suppress(OutOfTime), _in_time(budget):
        if (noisy := noisy_peak(best.point.tight, settings.tol)) is not None:
            noise = point.describe_peak(*noisy, "is lost in rounding noise")
    # A new origin rounds x, and a row that was scaled up asked the proof for more than tol.
    is_harder = proof and not (proof.proven or proof.is_adverse) and (sizes.units < 1).any()
    if proof and (sizes.origin.any() or is_harder):
        x = np.clip(point.x, scaling.original.lower, scaling.original.upper)
        point, proof = check_point(scaling.original, x, point.seeds, settings, budget.deadline)
    elif proof:
        proof = replace(
            proof,
            bound=max(proof.bound, 0.0)
            * sizes.units[~scaling.original.bounds_objective].max(initial=1e-300),
        )
    return Candidate(point, scaling.original_step(best.step), proof, best.residual, noise)


def _better_sizes(result: Result, sizes: Sizes, tol: float) -> Sizes | None:
    """The sizes at the result's point, if the result may be wrong for want of them."""
    point, step = result.best.point.tight, result.best.step
    if not point.is_defined or not _may_depend_on_sizes(result, sizes):
        return None
    binding = point.excess > -np.abs(point.objective) * tol - tol * sizes.units
    if step is not None and result.status is Status.optimal:
        weights = np.append(np.abs(step.duals), [m.weights.sum() for m in step.masses])
        binding = weights * sizes.units > tol * (weights * sizes.units).max(initial=0.0)
    # A row that is tight at zero too has no size of its own, and would have us chase rounding.
    if (zeroed := _zeroed(point, sizes)) is not None:
        binding &= zeroed.excess != 0
    if result.status is Status.optimal:
        # At its optimum an objective has no slopes to go by, even if it is stated as a row.
        binding[len(point.rows) :] &= ~_simulated_objectives(point.problem)
    voters = np.append(result.status is not Status.optimal, binding)
    better = natural_sizes(point.problem, point.x, Revision(sizes, voters))
    return better if better.differs_from(sizes) else None


def _zeroed(point: Point, sizes: Sizes) -> Point | None:
    """With zero for each variable that is small for its size; None if that changes nothing."""
    x = np.where(np.abs(point.x) < _SMALL * sizes.size, 0.0, point.x)
    return Search(point.problem, 0).at(x, point.seeds) if (x != point.x).any() else None


def _is_at_zero(result: Result, sizes: Sizes) -> bool:
    point = result.best.point.tight
    if result.status is not Status.optimal or (zeroed := _zeroed(point, sizes)) is None:
        return False
    return zeroed.tight.violation <= 0 and zeroed.tight.objective == 0 < point.objective


def _simulated_objectives(problem: Problem) -> NDArray[np.bool_]:
    """Which families are an objective such as an integral."""
    flags = [own.origin.bounds_objective and own.is_lifted for own in problem.families]
    return np.array(flags, dtype=bool)


def _may_depend_on_sizes(result: Result, sizes: Sizes) -> bool:
    point = result.best.point
    match result.status:
        case Status.optimal:
            is_blunted = sizes.objective > 1 and abs(point.objective) < sizes.objective / _SMALL
            return is_blunted or 0 < abs(point.objective) < _SMALL * sizes.objective
        case Status.unbounded:
            return bool(np.abs(point.x).max() < HORIZON / 2 and point.objective > -1e20)
        case Status.failed:
            return not result.message.startswith(
                (endings.INTERRUPTED.message, endings.CALLED_OFF.message)
            )
    return result.status in (Status.feasible, Status.infeasible)


def _is_setback(before: Result, after: Result, tol: float) -> bool:
    """An optimum stands if new sizes bring neither another one nor a better point."""
    if before.status is not Status.optimal or after.status in (Status.optimal, Status.time_limit):
        return False
    (violation, objective), known = after.best.rank(tol), before.best.point.tight.objective
    return bool(violation) or not objective < known - 10 * tol * abs(known)
