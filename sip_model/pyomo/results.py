"""A `Solution` in Pyomo's terms."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.pyros import pyrosTerminationCondition as Robust
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from sip_model.pyomo.conversion import Conversion, Side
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
    block: Any,
    conversion: Conversion,
    solution: Solution,
    *,
    seconds: float,
    is_global: bool,
    load: bool,
) -> Any:
    """Pyomo's results, with PyROS's attributes. The point goes into `block`, or else into them."""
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
    is_maximum = conversion.objective is not None and conversion.objective.sense == pyo.maximize
    results.problem.sense = pyo.maximize if is_maximum else pyo.minimize
    if solution.success:
        setattr(results.problem, "lower_bound" if is_maximum else "upper_bound", solution.objective)
        if is_global and conversion.is_worst_case:
            robust = Robust.robust_optimal
    # Assigning would declare these as sections of the report, to be written out with it.
    vars(results).update(
        sip_solution=solution,
        pyros_termination_condition=robust,
        final_objective_value=None if solution.status == "infeasible" else solution.objective,
        iterations=len(solution.history),
        time=seconds,
    )

    numbers = np.ravel(solution.value(ca.vertcat(*conversion.variables.values())))
    values = ComponentMap(zip(conversion.variables, numbers.tolist(), strict=True))
    suffix = block.component("dual")
    duals = ComponentMap()
    if solution.success and isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
        sign = 1.0 if is_maximum else -1.0
        for constraint, sides in conversion.sides.items():
            duals[constraint] = sign * sum(_multiplier(solution, side) for side in sides)
    if load and solution.success:
        for variable, value in values.items():
            variable.set_value(value, skip_validation=True)
        if duals:
            suffix.clear_all_values()
            suffix.update(duals)
    else:
        _attach(results, solution, values, duals)
    return results


def _multiplier(solution: Solution, side: Side) -> float:
    """How fast the minimized objective falls as the side's bound rises, at all indices at once."""
    found = (
        solution.active(side.handle).multipliers if side.has_index else solution.dual(side.handle)
    )
    return side.direction * float(np.sum(found))


def _attach(results: Any, solution: Solution, values: Any, duals: Any) -> None:
    """Store the point for `model.solutions.load_from(results)`."""
    stored = results.solution.add()
    stored.status = SolutionStatus.optimal if solution.success else SolutionStatus.bestSoFar
    symbols = SymbolMap()
    for entries, table, field in (
        (values, stored.variable, "Value"),
        (duals, stored.constraint, "Dual"),
    ):
        for component, number in entries.items():
            symbols.addSymbol(component, component.name)
            table[component.name] = {field: number}
    # Pyomo has no other way for a solver to say which components its names stand for.
    vars(results).update(_smap=symbols, _smap_id=None)
