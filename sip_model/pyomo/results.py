"""A `Solution` in Pyomo's terms."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.pyros import pyrosTerminationCondition as Robust
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from sip_model.pyomo.conversion import Conversion
from sip_model.results.solution import Solution

_ENDINGS = {
    "optimal": (TerminationCondition.optimal, SolverStatus.ok, Robust.robust_feasible),
    "feasible": (TerminationCondition.feasible, SolverStatus.warning, Robust.robust_feasible),
    "infeasible": (TerminationCondition.infeasible, SolverStatus.warning, Robust.robust_infeasible),
    "unbounded": (TerminationCondition.unbounded, SolverStatus.warning, Robust.subsolver_error),
    "iteration_limit": (TerminationCondition.maxIterations, SolverStatus.warning, Robust.max_iter),
    "time_limit": (TerminationCondition.maxTimeLimit, SolverStatus.warning, Robust.time_out),
    "not_proven": (TerminationCondition.other, SolverStatus.warning, Robust.subsolver_error),
    "failed": (TerminationCondition.solverFailure, SolverStatus.error, Robust.subsolver_error),
}


def report(
    block: Any, conversion: Conversion, solution: Solution, *, seconds: float, is_global: bool
) -> Any:
    """Pyomo's results, with PyROS's attributes and as yet with no point."""
    results = SolverResults()
    condition, status, robust = _ENDINGS[solution.status]
    results.solver.name = "sip"
    results.solver.status = status
    results.solver.termination_condition = condition
    results.solver.message = solution.message
    results.solver.wallclock_time = seconds
    results.problem.name = block.name
    results.problem.number_of_variables = len(conversion.variables)
    results.problem.number_of_constraints = len(conversion.sides)
    results.problem.number_of_objectives = int(conversion.objective is not None)
    is_maximum = conversion.is_maximum
    results.problem.sense = pyo.maximize if is_maximum else pyo.minimize
    if solution.success:
        setattr(results.problem, "lower_bound" if is_maximum else "upper_bound", solution.objective)
        if is_global and conversion.is_worst_case:
            robust = Robust.robust_optimal
    has_masters = any(record.bound is not None for record in solution.history)
    if has_masters and solution.bound is not None:
        setattr(results.problem, "upper_bound" if is_maximum else "lower_bound", solution.bound)
    # Assigning would declare these as sections of the report, to be written out with it.
    vars(results).update(
        sip_solution=solution,
        pyros_termination_condition=robust,
        final_objective_value=None if solution.status == "infeasible" else solution.objective,
        iterations=len(solution.history),
        time=seconds,
    )
    return results
