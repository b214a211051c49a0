"""Build a `Model` from a Pyomo model."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.contrib.pyros import UncertaintySet
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from sip_model.errors import ModelError
from sip_model.model import Model
from sip_model.pyomo.components import index_params, nominal_value
from sip_model.pyomo.dae import Dynamics
from sip_model.pyomo.dae_reading import time_of
from sip_model.pyomo.expressions import Translator
from sip_model.pyomo.indices import Marking, marking_on, markings_of
from sip_model.pyomo.pyros_sets import add_uncertainty
from sip_model.pyomo.scenarios import Scenarios
from sip_model.pyomo.set_data import translated_set
from sip_model.pyomo.stages import Role, Stages
from sip_model.sets import IndexSet

_SUPPORTED = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
# What Pyomo's own solvers forgive in a constraint whose variables are all fixed.
_FIXED_TOLERANCE = 1e-8
_PLACEHOLDER = "(no free variable)"


@dataclass(frozen=True)
class Side:
    """One side of a Pyomo constraint. Raising its bound relaxes it (+1) or tightens it (−1)."""

    handle: Any
    direction: float


def to_model(
    model: Any,
    uncertain_params: Any = None,
    uncertainty_set: Any = None,
    *,
    objective_focus: Any = None,
    nominal_uncertain_param_vals: Sequence[float] | None = None,
    first_stage_variables: Any = None,
    second_stage_variables: Any = None,
    decision_rule_order: int = 0,
) -> Model:
    """The active part of a Pyomo model, at its current values, as a new `Model`.

    Its indices are those from `mark_index`, and `uncertain_params` in `uncertainty_set` as in
    PyROS. Each free variable becomes a scalar under its full name, such as "plant.flow[2]": a
    state or recourse if it is marked so, or if the three arguments on stages say so as in PyROS.

    `objective_focus` is "worst_case" or "nominal". Without it, the objective is the worst case over
    marked indices, at the nominal values of `uncertain_params`.
    """
    stages = Stages(first_stage_variables, second_stage_variables, decision_rule_order)
    return Conversion(
        model,
        uncertain_params,
        uncertainty_set,
        objective_focus,
        nominal_uncertain_param_vals,
        stages,
    ).model


class Conversion:
    """`model`, and the ways back.

    `variables` has each free Var's symbol, `sides` each Constraint's sides, and `bound_sides` those
    of a Var's bounds that became constraints. Those Vars that are states or recourse are `later`.
    """

    def __init__(
        self,
        block: Any,
        params: Any,
        uncertainty_set: Any,
        focus: Any,
        nominal: Any,
        stages: Stages,
    ) -> None:
        _check_components(block)
        self.model = Model()
        self.variables = ComponentMap()
        self.sides = ComponentMap()
        self.bound_sides = ComponentMap()
        self.is_worst_case = _is_worst_case(focus)
        self.later, self.scenarios = ComponentSet(), Scenarios()
        self._block, self._stages = block, stages
        self._translate = Translator(self._leaf)
        self._all_indices = ca.SX(0, 1)
        self._markings = markings_of(block) + _uncertainty(params, uncertainty_set, nominal)
        self._marked = _marked_once(self._markings, block)
        self._bounds_as_rows = ComponentMap()
        self._has_indices = False
        self.dynamics: Dynamics | None = None
        for marking in self._markings:
            self._add_index(marking)
        self._has_indices = True
        if (time := time_of(block)) is not None:
            self.dynamics = Dynamics(block, time, self.model, self._translate)
        self.objective = self._add_objective()
        self._add_constraints()
        self._add_bound_rows()
        if not (self.model._declared.variables if self.dynamics else self.variables):
            # A `Model` needs a variable, and one that is all fixed still deserves a verdict.
            self.model.variable(_PLACEHOLDER, lb=0, ub=0)

    @property
    def is_maximum(self) -> bool:
        return self.objective is not None and self.objective.sense == pyo.maximize

    def _add_constraints(self) -> None:
        for own in self.dynamics.relations if self.dynamics else ():
            sides = list(self._add_range(own.name, None, own.left, own.right, own.is_equality))
            if own.data is not None:
                self.sides[own.data] = sides
        for constraint in self._block.component_data_objects(pyo.Constraint, active=True):
            if self.dynamics and id(constraint) in self.dynamics.handled:
                continue
            lower, body, upper = constraint.to_bounded_expression()
            self.sides[constraint] = list(
                self._add_range(constraint.name, lower, body, upper, constraint.equality)
            )

    def _add_bound_rows(self) -> None:
        """The bounds that no symbol carries: those with an index, and those of fixed variables."""
        for variable, (lower, upper) in list(self._bounds_as_rows.items()):
            self.bound_sides[variable] = list(
                self._add_range(f"bounds of {variable.name}", lower, variable, upper)
            )

    def _leaf(self, leaf: Any) -> ca.SX | None:
        """The symbol for a variable or parameter that is no index, or None for its number."""
        if leaf in self._marked:
            raise ModelError(f"A set depends on the index {leaf.name!r}: use one Region for both.")
        if isinstance(leaf, VarData | ParamData):
            _check_belongs(leaf, self._block)
            if marking_on(leaf) is not None:
                raise ModelError(
                    f"The index {leaf.name!r} is in use, but was deleted from its block."
                )
        if self.dynamics and (value := self.dynamics.value(leaf)) is not None:
            return value
        if not leaf.is_variable_type():
            return None
        if leaf.fixed:
            self._bounds_as_rows[leaf] = _bounds_of(leaf)
            return None
        self.variables[leaf] = self._add_variable(leaf)
        return self.variables[leaf]

    def _add_variable(self, variable: Any) -> ca.SX:
        is_integer = variable.is_integer() and not (variable.domain.bounds()[0] or 0) % 1
        if not (is_integer or variable.is_continuous()):
            raise ModelError(
                f"{variable.name!r} has a discrete domain that isn't a range of whole numbers: "
                "choose among its values with binary variables."
            )
        lb, ub = self._numeric_bounds(variable)
        if (role := self._stages.role_of(variable)) is not None:
            return self._add_later(variable, role, lb, ub)
        return self.model.variable(
            variable.name, lb=lb, ub=ub, init=variable.value, integer=is_integer
        )

    def _add_later(self, variable: Any, role: Role, lb: float | None, ub: float | None) -> ca.SX:
        name, init = variable.name, variable.value
        if not variable.is_continuous():
            raise ModelError(f"{name!r} is an integer variable, so it must be of the first stage.")
        if not self._has_indices:
            raise ModelError(f"A set depends on {name!r}, which is not of the first stage.")
        self.later.add(variable)
        if role.is_state:
            return self.model.state(name, lb=lb, ub=ub, init=init)
        params = list(self._marked) if role.observes is None else role.observes
        for param in params:
            if param not in self._marked:
                raise ModelError(f"{name!r} observes {param.name!r}, which is not an index.")
        # Free recourse sees a set's auxiliary variables too, which does it no good.
        is_free = role.order is None and role.observes is None
        observed = None if is_free else [self._translate(param, name) for param in params]
        observed = observed and [entry for entry in observed if not entry.is_constant()]
        return self.model.recourse(name, 1, lb, ub, init, role.order, observed)

    def _numeric_bounds(self, variable: Any) -> list[float | None]:
        """A bound that holds an index is left out, and becomes a for-all constraint."""
        bounds = _bounds_of(variable)
        uncertain = [bound if self._holds_index(bound) else None for bound in bounds]
        if any(bound is not None for bound in uncertain):
            self._bounds_as_rows[variable] = uncertain
        return [
            None if bound is None or row is not None else pyo.value(bound)
            for bound, row in zip(bounds, uncertain, strict=True)
        ]

    def _holds_index(self, bound: Any) -> bool:
        if not hasattr(bound, "is_expression_type"):
            return False
        symbol = ca.SX.sym("index")
        probe = Translator(lambda leaf: symbol if leaf in self._marked else None)
        return not probe(bound, "A variable's bound").is_constant()

    def _add_index(self, marking: Marking) -> None:
        place, known = f"The set of {marking.name!r}", len(self.model._declared.indices)
        if isinstance(marking.index_set, IndexSet):
            index_set = translated_set(marking.index_set, self._translate, place)
            index = self.model.index(marking.name, index_set)
            _check_size(place, index.numel(), marking)
        else:
            _check_size(place, marking.index_set.dim, marking)
            index = add_uncertainty(self.model, marking.index_set, [p.name for p in marking.params])
        self._all_indices = ca.vertcat(self._all_indices, *ca.symvar(index))
        self.scenarios.add(marking, index, self.model._declared.indices[known:])
        for position, param in enumerate(marking.params):
            self._translate.bind(param, index[position])

    def _add_objective(self) -> Any:
        objectives = list(self._block.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            names = ", ".join(repr(objective.name) for objective in objectives)
            raise ModelError(f"The objectives {names} are all active: deactivate all but one.")
        if not objectives:
            return None
        objective = objectives[0]
        place = f"The objective {objective.name!r}"
        nominal = ComponentMap()
        at: dict[str, Any] = {}
        for marking in self._markings:
            if self.is_worst_case is False or (
                self.is_worst_case is None and marking.nominal is not None
            ):
                values = marking.nominal or [nominal_value(q, place) for q in marking.params]
                nominal.update(zip(marking.params, values, strict=True))
                at |= self.scenarios.nominal(marking, place)

        def leaf_value(leaf: Any) -> ca.SX:
            return ca.SX(nominal[leaf]) if leaf in nominal else self._translate(leaf, place)

        value, model = Translator(leaf_value)(objective.expr, place), self.model
        is_later = _holds(value, ca.vertcat(*(self.variables[v] for v in self.later)))
        is_later |= self.dynamics is not None
        is_maximum = objective.sense == pyo.maximize
        if len(nominal) == len(self._marked) or not (is_later or _holds(value, self._all_indices)):
            (model.maximize if is_maximum else model.minimize)(value, at)
        elif is_later and nominal:
            raise ModelError(
                f"{place} holds states or recourse, so it can't be nominal in some indices and the "
                "worst case in others: give an objective_focus."
            )
        else:
            (model.maximize_worst_case if is_maximum else model.minimize_worst_case)(value)
        return objective

    def _add_range(
        self, name: str, lower: Any, body: Any, upper: Any, is_equality: bool = False
    ) -> Iterator[Side]:
        place = f"The constraint {name!r}"
        value = self._translate(body, place)
        bounds = {
            direction: self._translate(bound, place)
            for direction, bound in ((-1.0, None if is_equality else lower), (1.0, upper))
            if bound is not None
        }
        for direction, bound in bounds.items():
            if bound.is_constant() and float(bound) == direction * math.inf:
                continue
            left, right = (value, bound) if direction > 0 else (bound, value)
            label = name if len(bounds) == 1 else f"{name}.{'upper' if direction > 0 else 'lower'}"
            excess = left - right
            if excess.is_constant():
                if (abs(float(excess)) if is_equality else float(excess)) <= _FIXED_TOLERANCE:
                    continue
                # As a number it would be rejected as a mistake, but the model is just infeasible.
                excess = left = self.model.parameter(f"excess of {label}", value=float(excess))
                right = 0
            comparison = excess == 0 if is_equality else left <= right
            handle = self.model.subject_to(comparison, name=label)
            yield Side(handle, direction)


def _holds(expression: ca.SX, symbols: ca.SX) -> bool:
    return bool(symbols.numel() and ca.depends_on(expression, symbols))


def _bounds_of(variable: Any) -> tuple[Any, Any]:
    """As expressions, with the bounds of the domain included."""
    return variable.lower, variable.upper


def _is_worst_case(focus: Any) -> bool | None:
    name = getattr(focus, "name", focus)
    # The numbers are the values of PyROS's ObjectiveType.
    choices = {None: None, "worst_case": True, "nominal": False, 1: True, 2: False}
    if not isinstance(name, str | int | None) or name not in choices:
        raise ModelError(f"objective_focus must be 'worst_case' or 'nominal', not {focus!r}.")
    return choices[name]


def _uncertainty(params: Any, uncertainty_set: Any, nominal: Any) -> list[Marking]:
    if params is None and uncertainty_set is None:
        return []
    if params is None or not isinstance(uncertainty_set, UncertaintySet | IndexSet):
        raise ModelError(
            "Give both uncertain_params and an uncertainty_set, which is one of PyROS's sets or "
            f"of sip_model's; got a {type(params).__name__} and a {type(uncertainty_set).__name__}."
        )
    members = index_params(params, "uncertain_params")
    values = [] if nominal is None else [float(value) for value in nominal]
    if values and len(values) != len(members):
        raise ModelError(
            f"nominal_uncertain_param_vals has {len(values)} entries for {len(members)} parameters."
        )
    return [Marking(members, uncertainty_set, values)]


def _marked_once(markings: list[Marking], block: Any) -> Any:
    marked = ComponentSet()
    for marking in markings:
        for param in marking.params:
            _check_belongs(param, block)
            if param in marked:
                raise ModelError(f"{param.name!r} is listed as an index more than once.")
            marked.add(param)
    return marked


def _check_size(place: str, dim: int, marking: Marking) -> None:
    if dim != len(marking.params):
        raise ModelError(f"{place} has dimension {dim}, for {len(marking.params)} parameters.")


def _check_belongs(component: Any, block: Any) -> None:
    if component.model() not in (None, block.model()):
        raise ModelError(
            f"{component.name!r} belongs to another Pyomo model. If this model is a clone, "
            "use the clone's own components, in a Region's where(y) too."
        )


def _check_components(block: Any) -> None:
    if not isinstance(block, BlockData) or not block.parent_component().is_constructed():
        raise ModelError(
            f"Expected a ConcreteModel or one of its blocks, not this {type(block).__name__}. "
            "For an AbstractModel, call create_instance first."
        )
    for component in block.component_objects(active=True):
        kind = component.ctype
        if issubclass(kind, ActiveComponent) and kind not in _SUPPORTED:
            raise ModelError(
                f"{component.name!r} is a {kind.__name__}, which is not supported: transform it "
                "into variables and constraints, or deactivate it."
            )
