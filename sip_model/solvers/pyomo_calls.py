"""One call of a Pyomo solver object: through any of its interfaces, quietly, and with no trace."""

from __future__ import annotations

import logging
import math
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.common import tee
from pyomo.common.enums import CaptureOutputMode
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import SolutionStatus, legacy_termination_condition_map
from pyomo.opt import SolverStatus, TerminationCondition

_CALL_SETTINGS = (
    "tee",
    "load_solutions",
    "time_limit",
    "report_timing",
    "symbolic_solver_labels",
    "raise_exception_on_nonoptimal_result",
)

# The termination condition, whether a point was loaded into the model, and any duals.
Outcome = tuple[TerminationCondition, bool, dict[Any, float]]


def is_legacy(solver: Any) -> bool:
    return isinstance(solver, LegacySolverWrapper) or not isinstance(solver, SolverBase)


def options_on(solver: Any) -> dict[str, Any]:
    if isinstance(solver, SolverBase):
        return dict(solver.config.solver_options.value())
    return dict(getattr(solver, "options", {}))


def call(solver: Any, model: Any, options: dict[str, Any], seconds: float | None) -> Outcome:
    with _log_withheld():
        return (_call_legacy if is_legacy(solver) else _call)(solver, model, options, seconds)


def _call(solver: Any, model: Any, options: dict[str, Any], seconds: float | None) -> Outcome:
    results = solver.solve(
        model,
        tee=False,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        solver_options=options,
        **({} if seconds is None else {"time_limit": seconds}),
    )
    has_point = results.solution_status != SolutionStatus.noSolution
    if has_point:
        results.solution_loader.load_vars()
    return legacy_termination_condition_map[results.termination_condition], has_point, {}


def _call_legacy(
    solver: Any, model: Any, options: dict[str, Any], seconds: float | None
) -> Outcome:
    duals = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    # The newer interfaces raise if they are asked for duals that they don't have.
    if not hasattr(solver, "config"):
        model.dual = duals
        # Some of the old ones write the limit where only a whole number may stand.
        seconds = None if seconds is None else math.ceil(seconds)
    with _settings_kept(solver):
        results = solver.solve(
            model,
            tee=False,
            load_solutions=False,
            options=options,
            **({} if seconds is None else {"timelimit": seconds}),
        )
    has_point = len(results.solution) > 0 and results.solver.status != SolverStatus.error
    if has_point:
        model.solutions.load_from(results)
    return results.solver.termination_condition, has_point, dict(duals)


@contextmanager
def _log_withheld() -> Iterator[None]:
    """Pyomo warns of every round that isn't solved. Other threads' records get through."""
    thread = threading.get_ident()
    handlers = [*logging.getLogger("pyomo").handlers, *logging.getLogger().handlers]

    def is_foreign(record: logging.LogRecord) -> bool:
        return record.thread != thread

    for handler in handlers:
        handler.addFilter(is_foreign)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(is_foreign)


@contextmanager
def output_discarded() -> Iterator[None]:
    """For SCIP, whose LP solver prints warnings whatever the options say.

    Pyomo would collect them through a pipe. SCIP holds the interpreter's lock while it runs, so
    nothing would empty that pipe, and a few hundred warnings would hang the process for good.
    """
    mode = tee.OVERRIDE_CAPTURE_OUTPUT
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    tee.OVERRIDE_CAPTURE_OUTPUT = CaptureOutputMode.DISABLE_FD_CAPTURE
    try:
        with tee.redirect_fd(2, synchronize=False):
            yield
    finally:
        tee.OVERRIDE_CAPTURE_OUTPUT = mode


@contextmanager
def _settings_kept(solver: Any) -> Iterator[None]:
    """Pyomo's wrappers for the newer interfaces keep the arguments of a call as settings."""
    if not hasattr(solver, "config"):
        yield
        return
    config, options = solver.config, options_on(solver)
    settings = {name: config[name] for name in _CALL_SETTINGS if name in config}
    try:
        yield
    finally:
        if isinstance(solver, LegacySolverWrapper):
            for name in _CALL_SETTINGS:
                if name in settings:
                    config[name] = settings[name]
                elif name in config:
                    del config[name]
            config.solver_options.reset()
            config.solver_options.set_value(options)
        elif solver.config is not config:  # as APPSI leaves it after an error
            solver.config, solver.options = config, options
