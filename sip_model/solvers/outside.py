"""Solve each round's NLP with a solver object from Pyomo."""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common import tee
from pyomo.common.enums import CaptureOutputMode
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import SolutionStatus, legacy_termination_condition_map
from pyomo.opt import SolverStatus, TerminationCondition
from scipy.optimize import nnls

from sip_model.errors import ModelError
from sip_model.export.graph import graph_of, with_values
from sip_model.export.pyomo_model import PyomoNLP
from transcriptions.expressions.batch import Array
from transcriptions.nlp.flat import Answer, Exit, FlatNLP

_INTERIOR_POINT = {"tol": 1e-9, "constr_viol_tol": 1e-9, "bound_relax_factor": 0.0}
# By a part of the solver's name. The usual tolerances are too loose for a final check at 1e-6.
_ACCURATE_OPTIONS: dict[str, dict[str, Any]] = {
    "ipopt": _INTERIOR_POINT,
    "pounce": _INTERIOR_POINT,
    "scip": {
        "numerics/feastol": 1e-9,
        "limits/gap": 1e-8,
        "limits/absgap": 1e-8,
        "presolving/donotmultaggr": True,  # keeps the squares that we lifted in their convex form
    },
    "highs": {"primal_feasibility_tolerance": 1e-9},
    "gurobi": {"FeasibilityTol": 1e-9},
}
_EXITS = {
    TerminationCondition.optimal: Exit.SOLVED,
    TerminationCondition.locallyOptimal: Exit.SOLVED,
    TerminationCondition.globallyOptimal: Exit.SOLVED,
    TerminationCondition.infeasible: Exit.INFEASIBLE,
    TerminationCondition.unbounded: Exit.UNBOUNDED,
    TerminationCondition.infeasibleOrUnbounded: Exit.UNBOUNDED,
    TerminationCondition.maxIterations: Exit.LIMIT,
    TerminationCondition.maxEvaluations: Exit.LIMIT,
    TerminationCondition.maxTimeLimit: Exit.LIMIT,
}
_CALL_SETTINGS = (
    "tee",
    "load_solutions",
    "time_limit",
    "report_timing",
    "symbolic_solver_labels",
    "raise_exception_on_nonoptimal_result",
)
# Branching on an unbounded variable may never end. At this limit the driver adds a step box.
_SCIP_UNBOUNDED = {"limits/stallnodes": 500}
_ACTIVE_WITHIN = 1e-6
# Pyomo's solvers keep the state of a solve on themselves, and redirect the process's output.
_ONE_AT_A_TIME = threading.RLock()

# The termination condition, whether a point was loaded into the model, and any duals.
_Result = tuple[TerminationCondition, bool, dict[Any, float]]


class OutsideSolver:
    """Options that the user gave, here or on the solver object, win over ours."""

    def __init__(self, solver: Any, options: Mapping[str, Any]) -> None:
        is_solver = all(callable(getattr(solver, name, None)) for name in ("solve", "available"))
        if not is_solver or isinstance(solver, type):
            raise ModelError(
                "solver must be the name of a solver, or a Pyomo solver object such as "
                f"pyomo.environ.SolverFactory('scip_direct'), not {solver!r}."
            )
        self._solver = solver
        self._is_legacy = isinstance(solver, LegacySolverWrapper) or not isinstance(
            solver, SolverBase
        )
        self._name = str(vars(solver).get("type") or getattr(solver, "name", type(solver).__name__))
        if not (solver.available(exception_flag=False) if self._is_legacy else solver.available()):
            raise ModelError(
                f"The Pyomo solver {self._name!r} is not available: install it, or leave out "
                "solver= to use IPOPT."
            )
        self._is_scip = "scip" in self._name.lower()
        known = (chosen for part, chosen in _ACCURATE_OPTIONS.items() if part in self._name.lower())
        own = (
            solver.config.solver_options.value()
            if isinstance(solver, SolverBase)
            else getattr(solver, "options", {})
        )
        self._options = {**next(known, {}), **own, **options}

    def solve(self, flat: FlatNLP, seconds: float | None) -> Answer:
        # Solvers disagree on the signs of a maximization's duals.
        flat = replace(with_values(flat), maximize=False)
        is_direct_scip = self._is_scip and isinstance(self._solver, SolverBase)
        built = PyomoNLP(flat, graph_of(flat), lift=True, for_scip=is_direct_scip)
        options = dict(self._options)
        if self._is_scip and _has_unbounded_nonlinear_variable(flat):
            options = _SCIP_UNBOUNDED | options
        run = self._run_legacy if self._is_legacy else self._run
        try:
            with _ONE_AT_A_TIME, _silence():
                condition, has_point, duals = run(built.model, options, seconds)
        except Exception as error:  # each interface has its own, for options and operations alike
            message = f"{self._name} raised {type(error).__name__}: {error}"
            return Answer(Exit.FAILED, flat.start, np.zeros(len(built.rows)), message)
        ending = _EXITS.get(condition, Exit.FAILED)
        message = f"{self._name} ended with {condition}"
        if not has_point:
            ending = Exit.FAILED if ending is Exit.SOLVED else ending
            return Answer(ending, flat.start, np.zeros(len(built.rows)), message)
        values = np.array([variable.value for variable in built.variables], dtype=float)
        point = np.clip(values, flat.lower, flat.upper)
        if duals:
            multipliers = -np.array([duals.get(row, 0.0) if row else 0.0 for row in built.rows])
        else:
            multipliers = _estimated_multipliers(flat, point)
        return Answer(ending, point, multipliers, message)

    def _run(self, model: Any, options: dict[str, Any], seconds: float | None) -> _Result:
        results = self._solver.solve(
            model,
            tee=False,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=options,
            **({} if seconds is None else {"time_limit": max(seconds, 0.01)}),
        )
        has_point = results.solution_status != SolutionStatus.noSolution
        if has_point:
            results.solution_loader.load_vars()
        return legacy_termination_condition_map[results.termination_condition], has_point, {}

    def _run_legacy(self, model: Any, options: dict[str, Any], seconds: float | None) -> _Result:
        # The new interfaces raise if they are asked for duals that they don't have.
        duals = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        if not hasattr(self._solver, "config") and not hasattr(model, "dual"):
            model.dual = duals
        with _settings_kept(self._solver):
            results = self._solver.solve(
                model,
                tee=False,
                load_solutions=False,
                options=options,
                **({} if seconds is None else {"timelimit": max(math.ceil(seconds), 1)}),
            )
        has_point = len(results.solution) > 0 and results.solver.status != SolverStatus.error
        if has_point:
            model.solutions.load_from(results)
        return results.solver.termination_condition, has_point, dict(duals)


def _has_unbounded_nonlinear_variable(flat: FlatNLP) -> bool:
    stacked = ca.vertcat(flat.objective, flat.rows)
    is_nonlinear = np.array(ca.which_depends(stacked, flat.variables, 2, False))
    return bool((is_nonlinear & np.isinf(flat.upper - flat.lower)).any())


@contextmanager
def _silence() -> Iterator[None]:
    """Discard the solver's output, and keep Pyomo from collecting it through a pipe.

    SCIP holds the interpreter's lock while it runs, so nothing would empty that pipe, and a few
    hundred warnings would hang the process for good.
    """
    mode = tee.OVERRIDE_CAPTURE_OUTPUT
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    tee.OVERRIDE_CAPTURE_OUTPUT = CaptureOutputMode.DISABLE_FD_CAPTURE
    try:
        with (
            LoggingIntercept(module="pyomo"),
            tee.redirect_fd(1, synchronize=False),
            tee.redirect_fd(2, synchronize=False),
        ):
            yield
    finally:
        tee.OVERRIDE_CAPTURE_OUTPUT = mode


@contextmanager
def _settings_kept(solver: Any) -> Iterator[None]:
    """Pyomo's wrapper for the new interfaces keeps the arguments of each call as settings."""
    if not isinstance(solver, LegacySolverWrapper):
        yield
        return
    config = solver.config
    settings = {name: config[name] for name in _CALL_SETTINGS if name in config}
    options = config.solver_options.value()
    try:
        yield
    finally:
        for name in _CALL_SETTINGS:
            if name in settings:
                config[name] = settings[name]
            elif name in config:
                del config[name]
        config.solver_options.reset()
        config.solver_options.set_value(options)


def _estimated_multipliers(flat: FlatNLP, point: Array) -> Array:
    """Least squares for stationarity, with the signs that the active rows and bounds allow."""
    x, stacked = flat.variables, ca.vertcat(flat.objective, flat.rows, flat.variables)
    values, jacobian = ca.Function("slopes", [x], [stacked, ca.jacobian(stacked, x)])(point)
    values, jacobian = values.full().ravel()[1:], jacobian.sparse().tocsr()
    below = values - np.concatenate([flat.row_lower, flat.lower])
    above = np.concatenate([flat.row_upper, flat.upper]) - values
    slacks = np.concatenate([above, below])
    active = np.flatnonzero(slacks <= _ACTIVE_WITHIN * np.tile(1 + np.abs(values), 2))
    rows, signs = active % len(values), np.where(active < len(values), 1.0, -1.0)
    gradient, normals = jacobian[[0]].toarray().ravel(), jacobian[rows + 1].toarray().T * signs
    multipliers = np.zeros(len(values))
    if len(active) and np.isfinite(normals).all() and np.isfinite(gradient).all():
        # The last equation asks for complementarity, which prefers the tighter of two near rows.
        system = np.vstack([normals, np.maximum(slacks[active], 0.0)])
        weights, _ = nnls(system, np.append(-gradient, 0.0), maxiter=100 * len(active))
        np.add.at(multipliers, rows, signs * weights)
    return multipliers[: flat.rows.numel()]
