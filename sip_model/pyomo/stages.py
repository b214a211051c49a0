"""Which of a Pyomo model's variables are states or recourse, by marks or by PyROS's arguments."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentSet

from sip_model.errors import ModelError
from sip_model.pyomo.components import index_params, is_pinned, members_of

# The attribute of a Var that maps the keys of its marked entries to their roles.
_ROLES = "sip_roles"


@dataclass(frozen=True, eq=False)
class Role:
    """A state, or recourse of some `order` in the parameters that it `observes`; None is all."""

    is_state: bool
    order: int | None = None
    observes: list[Any] | None = None


def mark_state(variables: Any) -> None:
    """Make `variables` states: the equality constraints define them for each value of the indices.

    They are a `Var`, one entry of it, or a list of these. Their values pick among the solutions.
    """
    _mark(variables, "mark_state", Role(is_state=True))


def mark_recourse(variables: Any, order: int | None = 1, observes: Any = None) -> None:
    """Make `variables` decisions that wait for the indices, as by `Model.recourse`.

    `observes` lists the parameters that they may depend on; by default all that are indices.
    """
    if order is not None:
        _check_order(order, "mark_recourse: order must be 0, 1, 2 or None")
    if observes is not None:
        observes = index_params(observes, "observes") if members_of(observes, "observes") else []
    _mark(variables, "mark_recourse", Role(False, order, observes))


class Stages:
    """PyROS's arguments come before the marks. Given a `first` stage, all others are states."""

    def __init__(self, first: Any = None, second: Any = None, order: Any = None) -> None:
        self._first = None if first is None else _variables(first, "first_stage_variables")
        self._second = _variables([] if second is None else second, "second_stage_variables")
        order = 0 if order is None else order
        _check_order(order, "decision_rule_order must be 0, 1 or 2")
        self._rule = Role(False, int(order))
        for variable in self._second:
            if self._first is not None and variable in self._first:
                raise ModelError(f"{variable.name!r} is in both first_ and second_stage_variables.")

    def role_of(self, variable: Any) -> Role | None:
        """None for a first-stage variable. Equal bounds leave nothing for a later stage."""
        if variable in self._second:
            return self._rule
        if self._first is not None and variable in self._first:
            return None
        marked: Role | None = getattr(variable.parent_component(), _ROLES, {}).get(variable.index())
        if marked is None and self._first is not None and not is_pinned(variable):
            return Role(is_state=True)
        return marked


def _mark(variables: Any, call: str, role: Role) -> None:
    for variable in _variables(variables, call):
        vars(variable.parent_component()).setdefault(_ROLES, {})[variable.index()] = role


def _variables(components: Any, argument: str) -> ComponentSet:
    members = members_of(components, argument)
    for member in members:
        if not member.is_variable_type():
            raise ModelError(f"{argument} takes Vars, but {member.name!r} is a Param.")
    return ComponentSet(members)


def _check_order(order: Any, requirement: str) -> None:
    if isinstance(order, bool) or order not in (0, 1, 2):
        raise ModelError(f"{requirement}, not {order!r}.")
