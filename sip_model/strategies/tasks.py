"""Run many solves, one after another or on an executor."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sip_model.driver.budget import Budget
from sip_model.driver.candidate import Candidate
from sip_model.driver.endings import INTERRUPTED
from sip_model.driver.settings import Settings
from sip_model.driver.starts import Start
from sip_model.pickling import pack, unpack
from sip_model.status import Status
from sip_model.strategies.bounding.solve import solve_as_asked
from sip_model.strategies.methods import Method
from sip_model.strategies.solve import Result
from sip_model.strategies.strict import solve_strictly
from sip_model.worst_case.search import Search
from transcriptions.problem import Problem


@dataclass(frozen=True, eq=False)
class Task:
    """One solve. `ends_at` is a deadline by the wall clock, which other processes share."""

    problem: Problem
    method: Method
    start: Start
    settings: Settings
    ends_at: float | None = None

    def run(self) -> Result:
        settings = self.settings
        if self.ends_at is not None:
            settings = replace(settings, time_limit=max(round(self.ends_at - time.time(), 3), 0.0))
        driver = solve_strictly if settings.strict else solve_as_asked
        return driver(self.problem, self.method, self.start, settings, Budget(settings))

    def failure(self, message: str) -> Result:
        with np.errstate(all="ignore"):
            point = Search(self.problem, self.settings.seed).at(self.start.x, thorough=True)
        name = self.method if isinstance(self.method, str) else self.method.name
        return Result(Status.failed, message, name, Candidate(point), None, (), 0.0)


def run_all(tasks: Sequence[Task], executor: Executor | None, verbose: bool) -> list[Result]:
    """The results in order. A task that raises becomes a failure, unless they all do."""
    quiet = [replace(task, settings=replace(task.settings, verbose=False)) for task in tasks]
    results: list[Result] = []
    errors = []
    with ExitStack() as stack:
        outcomes = _serially(quiet) if executor is None else _on(executor, quiet, stack)
        if verbose:
            from tqdm.auto import tqdm

            outcomes = stack.enter_context(tqdm(outcomes, total=len(tasks), unit="solve"))
        try:
            for outcome, task in zip(outcomes, tasks, strict=True):
                if isinstance(outcome, Exception):
                    errors.append(outcome)
                    outcome = task.failure(f"The solve raised {type(outcome).__name__}: {outcome}")
                results.append(outcome)
                if outcome.message.startswith(INTERRUPTED.message):
                    break
        except KeyboardInterrupt:
            pass
    if len(errors) == len(tasks):
        raise errors[0]
    return results + [task.failure(INTERRUPTED.message) for task in tasks[len(results) :]]


def _serially(tasks: Sequence[Task]) -> Iterator[Result | Exception]:
    for task in tasks:
        try:
            yield task.run()
        except Exception as error:
            yield error


def _on(
    executor: Executor, tasks: Sequence[Task], stack: ExitStack
) -> Iterator[Result | Exception]:
    futures = [executor.submit(_run_packed, pack(task)) for task in tasks]
    stack.callback(lambda: [future.cancel() for future in futures if not future.done()])
    for task, future in zip(tasks, futures, strict=True):
        try:
            result = unpack(future.result())
        except Exception as error:
            yield error
        else:
            # The worker's copy of the problem has symbols of its own.
            point = replace(result.best.point, problem=task.problem)
            yield replace(result, best=replace(result.best, point=point))


def _run_packed(packed: Any) -> Any:
    return pack(unpack(packed).run())
