"""Hand a solution's values and multipliers to a Pyomo model, or keep them for it in results."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution as StoredSolution
from pyomo.opt import SolutionStatus

from sip_model.pyomo.conversion import Conversion, Side
from sip_model.reformulations.stages.geometry import center_at
from sip_model.results.solution import Solution
from transcriptions.expressions.batch import Array


def hand_over(
    block: Any, conversion: Conversion, solution: Solution, results: Any, load: bool
) -> None:
    """A feasible point goes into `block` if it is to `load`, and any other into `results`."""
    is_usable = solution.success or solution.status == "feasible"
    values = variable_values(conversion, solution)
    if conversion.dynamics:
        values.update(conversion.dynamics.solved(solution, _scenario(conversion, solution)))
    suffixes = {
        name: read(conversion, solution)
        for name, read in (("dual", _duals), ("rc", _reduced_costs))
        if is_usable and _imports(block, name)
    }
    stored = _add_solution_by_names(results)
    stored.status = SolutionStatus.optimal if solution.success else SolutionStatus.bestSoFar
    for field, numbers in {"value": values, **suffixes}.items():
        table = stored.constraint if field == "dual" else stored.variable
        for component, number in numbers.items():
            if component.model() is block.model():
                table.setdefault(component.name, {})[field.capitalize()] = number
    if not (load and is_usable):
        return
    for variable, value in values.items():
        variable.set_value(value, skip_validation=True)
    for name, numbers in suffixes.items():
        block.component(name).clear_all_values()
        block.component(name).update(numbers)
    if (solutions := getattr(block.model(), "solutions", None)) is not None:
        solutions.clear(clear_symbol_maps=False)
        solutions.index = solutions.add_solution(stored, None, ignore_invalid_labels=True)
    results.solution.clear()


def variable_values(conversion: Conversion, solution: Solution) -> ComponentMap:
    if not conversion.variables:
        return ComponentMap()
    at = _scenario(conversion, solution) if conversion.later else None
    numbers = np.ravel(solution.value(ca.vertcat(*conversion.variables.values()), at)).tolist()
    values = [None if math.isnan(number) else number for number in numbers]
    return ComponentMap(zip(conversion.variables, values, strict=True))


def _scenario(conversion: Conversion, solution: Solution) -> dict[str, Array]:
    """Where states and recourse are read: as in PyROS, where the objective has its value.

    An index that has no say in that is at its nominal value, or else at the centre of its set.
    """
    declared, point = solution._declared, solution._point
    at = {i.name: center_at(i, point.problem, point.x) for i in declared.indices}
    at |= conversion.scenarios.known()
    for statement in declared.constraints:
        if statement.bounds_objective and len(worst := solution.worst_case(statement.handle).point):
            ends = np.cumsum([index.shape[0] for index in statement.indices])
            names = [index.name for index in statement.indices]
            at.update(zip(names, np.split(worst, ends), strict=False))
    return {name: value[None] for name, value in at.items()}


def _imports(block: Any, name: str) -> bool:
    suffix = block.component(name)
    return isinstance(suffix, pyo.Suffix) and suffix.active and suffix.import_enabled()


def _duals(conversion: Conversion, solution: Solution) -> ComponentMap:
    sense = -1.0 if conversion.is_maximum else 1.0
    slopes = [(row, sense * _slope(solution, sides)) for row, sides in conversion.sides.items()]
    return ComponentMap(pair for pair in slopes if not math.isnan(pair[1]))


def _reduced_costs(conversion: Conversion, solution: Solution) -> ComponentMap:
    sense, costs = -1.0 if conversion.is_maximum else 1.0, solution._reduced_costs()
    rows = conversion.bound_sides
    return ComponentMap(
        (x, sense * (costs.get(x.name, 0.0) + _slope(solution, rows.get(x, []))))
        for x in conversion.variables
        if x not in conversion.later
    )


def _slope(solution: Solution, sides: list[Side]) -> float:
    """How fast the minimized objective rises with the sides' bounds, at all indices at once.

    NaN for a state equation, and for a constraint that shares free recourse with others.
    """
    slope = 0.0
    for side in sides:
        handle = side.handle
        statement = solution._find(handle)[1]
        if statement.is_solved or statement.handle != handle:
            return math.nan
        found = solution.active(handle).multipliers if statement.indices else solution.dual(handle)
        slope -= side.direction * float(np.sum(found))
    return slope


def _add_solution_by_names(results: Any) -> Any:
    """An empty solution in `results`, whose keys `load_from` takes for the names of components.

    Only `store_to` makes those, short of setting Pyomo's private attributes.
    """
    empty, symbols = pyo.ConcreteModel(), SymbolMap()
    empty.solutions.add_symbol_map(symbols)
    empty.solutions.add_solution(StoredSolution(), id(symbols))
    empty.solutions.store_to(results)
    return results.solution(0)
