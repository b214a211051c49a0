"""Solve from many starts, and keep the distinct local solutions."""

from __future__ import annotations

import time
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from sip_model.driver.endings import INTERRUPTED
from sip_model.driver.starts import Start, promising_starts
from sip_model.reformulations.scaling import Scaling
from sip_model.reformulations.sizes import natural_sizes
from sip_model.status import Status
from sip_model.strategies.deadline import Deadline
from sip_model.strategies.solve import Result
from sip_model.strategies.tasks import Task, run_all
from sip_model.worst_case.search import Search


def solve_from_many(task: Task, count: int, executor: Executor | None) -> list[Result]:
    """The best result, followed by the other distinct successes from better to worse."""
    began, settings = time.monotonic(), task.settings
    if settings.time_limit is not None:
        task = replace(task, deadline=Deadline.after(settings.time_limit))
    task = replace(task, settings=replace(settings, gap=None))
    with np.errstate(all="ignore"):
        sizes = task.start.sizes or natural_sizes(task.problem, task.start.x)
        scaling = Scaling(task.problem, sizes)
        search, around = Search(scaling.problem, settings.seed), scaling.scaled_x(task.start.x)
        others = scaling.original_x(promising_starts(search, around, count - 1, settings.seed))
    tasks = [task, *(replace(task, start=Start(x, sizes=sizes)) for x in others)]
    results = run_all(tasks, executor, settings.verbose)

    # One start that runs off to infinity says more about the model than any local solution.
    standing = {Status.unbounded: 0, Status.optimal: 1, Status.not_proven: 2, Status.feasible: 2}
    results.sort(key=lambda r: (standing.get(r.status, 3), r.best.rank(settings.tol)))
    successes = [result for result in results if result.status is Status.optimal]
    distinct: list[Result] = []
    for result in successes:
        if not any(_coincide(result, known, scaling) for known in distinct):
            distinct.append(result)
    message = (
        f"{results[0].message} {len(successes)} of {count} starts succeeded, "
        f"and reached {len(distinct)} distinct local solution{'s' * (len(distinct) != 1)}."
    )
    best = replace(results[0], message=message, seconds=time.monotonic() - began)
    if settings.gap is not None and not best.message.startswith(INTERRUPTED.message):
        # One global search serves all starts, and the best of them gives it its first point.
        best = replace(task, start=best.as_start, settings=settings).run()
        best = replace(best, seconds=time.monotonic() - began)
        return [best, *(result for result in distinct if not _coincide(result, best, scaling))]
    return [best, *(result for result in distinct if result is not results[0])]


def _coincide(first: Result, second: Result, scaling: Scaling) -> bool:
    a, b = first.best.point.tight, second.best.point.tight
    return bool(
        np.isclose(
            a.objective, b.objective, rtol=1e-4, atol=1e-4 * min(scaling.sizes.objective, 1.0)
        )
        and np.allclose(scaling.scaled_x(a.x), scaling.scaled_x(b.x), rtol=1e-2, atol=1e-2)
    )
