"""Solve each round's NLP with a solver object from Pyomo."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from pyomo.contrib.solver.common.base import SolverBase
from pyomo.opt import TerminationCondition

from sip_model.errors import ModelError
from sip_model.export.graph import graph_of, with_values
from sip_model.export.pyomo_model import PyomoNLP
from sip_model.solvers.effort import writing_seconds
from sip_model.solvers.in_time import solve_in_time
from sip_model.solvers.portable import portable
from sip_model.solvers.pyomo_calls import Outcome, call, is_legacy, options_on, output_discarded
from sip_model.solvers.redundancy import solve_without_spare_rows
from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import JUMPS, KINKS, switching
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit, FlatNLP
from transcriptions.numerics.multipliers import fit_multipliers

_INTERIOR_POINT = {"tol": 1e-9, "constr_viol_tol": 1e-9, "bound_relax_factor": 0.0}
# By a part of the solver's name. The usual tolerances are too loose for a final check at 1e-6.
_ACCURATE_OPTIONS: dict[str, dict[str, Any]] = {
    "ipopt": _INTERIOR_POINT,
    "pounce": _INTERIOR_POINT,
    "scip": {
        "display/verblevel": 0,
        "numerics/feastol": 1e-9,
        "limits/gap": 1e-8,
        "limits/absgap": 1e-8,
        "presolving/donotmultaggr": True,  # keeps the squares that we lifted in their convex form
    },
    "highs": {"primal_feasibility_tolerance": 1e-9, "output_flag": False},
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
# Branching on an unbounded variable may never end. At this limit the driver adds a step box.
_SCIP_UNBOUNDED = {"limits/stallnodes": 500}
_ACTIVE_WITHIN = 1e-6
# Pyomo's solvers keep the state of a solve on themselves, and share its temporary files.
_ONE_AT_A_TIME = threading.RLock()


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
        self._name = _name_of(solver)
        if not (
            solver.available(exception_flag=False) if is_legacy(solver) else solver.available()
        ):
            raise ModelError(
                f"The Pyomo solver {self._name!r} is not available: install it, or leave out "
                "solver= to use IPOPT."
            )
        self._is_scip = "scip" in self._name.lower()
        known = (chosen for part, chosen in _ACCURATE_OPTIONS.items() if part in self._name.lower())
        self._options = {**next(known, {}), **options_on(solver), **options}

    def __reduce__(self) -> tuple[Any, ...]:
        return OutsideSolver, (portable(self._solver), self._options)

    def solve_round(self, nlp: NLP, seconds: float | None) -> Answer:
        estimate = partial(writing_seconds, for_pyomo=True)
        return solve_in_time(self._write_and_solve, nlp, seconds, estimate)

    def _write_and_solve(self, nlp: NLP, seconds: float | None) -> Answer:
        deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        return solve_without_spare_rows(
            nlp, nlp.flatten(), lambda flat: self.solve(flat, deadline - time.monotonic())
        )

    def solve(self, flat: FlatNLP, seconds: float | None) -> Answer:
        deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        # Solvers disagree on the signs of a maximization's duals.
        flat = replace(with_values(flat), maximize=False)
        is_direct_scip = self._is_scip and isinstance(self._solver, SolverBase)
        built = PyomoNLP(flat, graph_of(flat), lift=True, for_scip=is_direct_scip)
        options = dict(self._options)
        if self._is_scip and _has_unbounded_nonlinear_variable(flat):
            options = _SCIP_UNBOUNDED | options
        try:
            condition, has_point, duals = self._call(built.model, options, deadline)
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

    def _call(self, model: Any, options: dict[str, Any], deadline: float) -> Outcome:
        is_direct_scip = self._is_scip and hasattr(self._solver, "config")
        with _ONE_AT_A_TIME, output_discarded() if is_direct_scip else nullcontext():
            seconds = deadline - time.monotonic()
            if seconds <= 0:
                return TerminationCondition.maxTimeLimit, False, {}
            if seconds < math.inf and "pounce" in self._name.lower():
                # Pyomo's old interface only ends its process, and more than a second late.
                options = {"max_wall_time": seconds, **options}
            return call(self._solver, model, options, seconds if seconds < math.inf else None)


def _name_of(solver: Any) -> str:
    """APPSI's solvers have no name, and the factory calls each of their classes LegacySolver."""
    name = vars(solver).get("type") or getattr(solver, "name", None)
    kinds = (kind.__name__ for kind in type(solver).__mro__)
    return str(name or next(kind for kind in kinds if not kind.startswith("Legacy")))


def _has_unbounded_nonlinear_variable(flat: FlatNLP) -> bool:
    stacked = ca.vertcat(flat.objective, flat.rows)
    is_nonlinear = np.array(ca.which_depends(stacked, flat.variables, 2, False))
    is_nonlinear[switching(stacked, flat.variables, JUMPS | KINKS)] = True
    return bool((is_nonlinear & np.isinf(flat.upper - flat.lower)).any())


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
    np.add.at(multipliers, rows, signs * fit_multipliers(gradient, normals.T, slacks[active]))
    return multipliers[: flat.rows.numel()]
