"""Run many solves, one after another or on an executor."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import AbstractContextManager, ExitStack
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
from sip_model.strategies.bounding.choice import solve_as_asked
from sip_model.strategies.deadline import Deadline
from sip_model.strategies.methods import Method
from sip_model.strategies.solve import Result
from sip_model.strategies.strict import solve_strictly
from sip_model.worst_case.search import Search
from transcriptions.problem import Problem

# How long past the deadline we wait for a worker, within the second that a solve may overrun.
_PATIENCE = 0.8
# By process, since a forked worker would inherit a lock that nobody there can release.
_TURNS: dict[int, AbstractContextManager[Any]] = {}


@dataclass(frozen=True, eq=False)
class Task:
    """One solve. Tasks with a `deadline` share one time limit."""

    problem: Problem
    method: Method
    start: Start
    settings: Settings
    deadline: Deadline | None = None

    def run(self) -> Result:
        settings = self.settings
        if self.deadline is not None:
            settings = replace(settings, time_limit=round(self.seconds_left(), 3))
        driver = solve_strictly if settings.strict else solve_as_asked
        return driver(self.problem, self.method, self.start, settings, Budget(settings))

    def seconds_left(self, overtime: float = 0.0) -> float:
        return math.inf if self.deadline is None else self.deadline.seconds_left(overtime)

    def failure(self, message: str) -> Result:
        with _turn(), np.errstate(all="ignore"):
            point = Search(self.problem, self.settings.seed).at(self.start.x, thorough=True)
        name = self.method if isinstance(self.method, str) else self.method.name
        return Result(Status.failed, message, name, Candidate(point), None, (), 0.0)


def _turn() -> AbstractContextManager[Any]:
    """CasADi's expressions share their constants, and two threads at work on them can crash it."""
    return _TURNS.setdefault(os.getpid(), threading.RLock())


def run_all(tasks: Sequence[Task], executor: Executor | None, verbose: bool) -> list[Result]:
    """The results in order. A task that raises becomes a failure, unless they all do.

    Tasks that missed their deadline have no result, but there is always one.
    """
    quiet = [replace(task, settings=replace(task.settings, verbose=False)) for task in tasks]
    results: list[Result] = []
    errors, reached = [], 0
    with ExitStack() as stack:
        outcomes = _serially(quiet) if executor is None else _on(executor, quiet, stack)
        if verbose:
            from tqdm.auto import tqdm

            outcomes = stack.enter_context(tqdm(outcomes, total=len(tasks), unit="solve"))
        try:
            for outcome, task in zip(outcomes, tasks, strict=True):
                reached += 1
                if outcome is None:
                    continue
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
    results += [task.failure(INTERRUPTED.message) for task in tasks[reached:]]
    return results or [quiet[0].run()]


def _serially(tasks: Sequence[Task]) -> Iterator[Result | Exception | None]:
    for task in tasks:
        try:
            yield task.run() if task.seconds_left() else None
        except Exception as error:
            yield error


def _on(
    executor: Executor, tasks: Sequence[Task], stack: ExitStack
) -> Iterator[Result | Exception | None]:
    with _turn():
        packed = [_packed(task) for task in tasks]
    futures = [executor.submit(_run_packed, task) for task in packed]
    stack.callback(lambda: [future.cancel() for future in futures if not future.done()])
    for task, future in zip(tasks, futures, strict=True):
        try:
            yield _collected(task, future)
        except Exception as error:
            yield error


def _packed(task: Task) -> Any:
    if not isinstance(solver := task.settings.solver, str | None):
        from sip_model.solvers.portable import portable

        task = replace(task, settings=replace(task.settings, solver=portable(solver)))
    return pack(task)


def _run_packed(packed: Any) -> Any:
    with _turn():
        return _packed_result(unpack(packed))


def _packed_result(task: Task) -> Any:
    return pack(task.run()) if task.seconds_left() else None


def _collected(task: Task, future: Future[Any]) -> Result | None:
    seconds = task.seconds_left(_PATIENCE)
    try:
        packed = future.result() if seconds == math.inf else future.result(seconds)
    except TimeoutError:
        return None
    if packed is None:
        return None
    with _turn():
        return _on_problem(unpack(packed), task.problem)


def _on_problem(result: Result, problem: Problem) -> Result:
    """The worker's copy of the problem has symbols of its own."""
    point = replace(result.best.point, problem=problem)
    return replace(result, best=replace(result.best, point=point))
