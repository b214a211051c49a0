"""A solve with integers or with a gap, from the user's problem to a result in its units."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from sip_model.driver import endings as common
from sip_model.driver.budget import Budget
from sip_model.driver.candidate import Candidate
from sip_model.driver.endings import Ending, StopError
from sip_model.driver.final_check import check_point, search_for
from sip_model.driver.run import Context
from sip_model.driver.settings import Settings
from sip_model.driver.starts import Start
from sip_model.errors import user_line
from sip_model.reformulations.scaling import ScaledNLP, Scaling
from sip_model.reformulations.sizes import natural_sizes
from sip_model.relaxation.solving import NoBoundError
from sip_model.solvers.plugins import is_interrupt
from sip_model.status import Status
from sip_model.strategies.bounding import endings
from sip_model.strategies.bounding.grid import GridRound
from sip_model.strategies.bounding.points import local_solve, rounded, without_integers
from sip_model.strategies.bounding.rounds import Rounds
from sip_model.strategies.methods import Method
from sip_model.strategies.solve import Result, in_original_units
from sip_model.strategies.verdict import verdict
from transcriptions import Grid
from transcriptions.problem import Problem


def solve_by_masters(
    problem: Problem, method: Method, start: Start, settings: Settings, budget: Budget
) -> Result:
    if (refusal := _without_whole_number(problem, start, settings, budget)) is not None:
        return refusal
    local = None
    if not isinstance(method, Grid):
        # Its optimum, with any integers relaxed, shows the sizes and the nodes that matter.
        local = local_solve(without_integers(problem), method, start, settings, budget)
    is_telling = local is not None and local.status in (Status.optimal, Status.feasible)
    guide = local.as_start if local and is_telling else start
    sizes = None if problem.integers else guide.sizes
    scaling = Scaling(problem, sizes or natural_sizes(problem, guide.x))
    rounds = _rounds(scaling, method, start, settings, budget)
    with closing(rounds.solver):
        ending = _finish(rounds, scaling, local)
    return _result(rounds, ending, scaling, settings, budget)


def _without_whole_number(
    problem: Problem, start: Start, settings: Settings, budget: Budget
) -> Result | None:
    for entry in problem.integers:
        if np.ceil(problem.lower[entry]) > problem.upper[entry]:
            best = Candidate(check_point(problem, start.x, (), settings, budget.deadline)[0])
            ending = endings.NO_WHOLE_NUMBER.saying(name=problem.entry_name(entry))
            return Result(
                ending.status, ending.message, Rounds.name, best, None, (), budget.elapsed
            )
    return None


def _rounds(
    scaling: Scaling, method: Method, start: Start, settings: Settings, budget: Budget
) -> Rounds:
    search, unit = search_for(scaling.problem, settings, budget.deadline), scaling.sizes.objective
    context = Context(search, settings, budget, scaling.original_point, min(1.0, 1 / unit))
    x = scaling.scaled_x(rounded(scaling.original, start.x))
    first = search.at(x, scaling.scaled_seeds(start.seeds))
    rounds = (GridRound if isinstance(method, Grid) else Rounds)(first, method, context, unit)
    if settings.gap is not None and not rounds.relaxation.is_valid:
        raise NoBoundError(
            f"gap at {user_line()} can't be closed, since {rounds.relaxation.flaw}, and so no "
            "finite problem bounds the model. Without gap, starts=N looks for the best of many "
            "local optima."
        )
    return rounds


def _finish(rounds: Rounds, scaling: Scaling, local: Result | None) -> Ending:
    try:
        if local is not None and local.message.startswith(common.INTERRUPTED.message):
            return common.INTERRUPTED
        relaxed = None if local is None else local.as_start
        rounds.begin(
            relaxed and Start(scaling.scaled_x(relaxed.x), scaling.scaled_seeds(relaxed.seeds))
        )
        return rounds.finish()
    except StopError as stop:
        return stop.ending
    except BaseException as error:
        if not is_interrupt(error):
            raise
        return common.INTERRUPTED


def _result(
    rounds: Rounds, ending: Ending, scaling: Scaling, settings: Settings, budget: Budget
) -> Result:
    best = in_original_units(scaling, rounds.bracket.checked_best(), settings, budget)
    ending = verdict(ending, best, settings, budget.seconds_left == 0)
    return Result(
        ending.status,
        ending.message,
        rounds.name,
        best,
        None if rounds.nlp is None else ScaledNLP(rounds.nlp, scaling.sizes),
        tuple(budget.history),
        budget.elapsed,
        sizes=scaling.sizes,
        bound=scaling.sizes.objective * rounds.bracket.lower,
    )
