"""The scalar entries of the Pyomo components that a user lists."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo

from sip_model.errors import ModelError
from sip_model.pyomo.expressions import number_in


def members_of(components: Any, argument: str) -> list[Any]:
    """The scalar entries of a `Param` or `Var`, or of any nest of lists of them."""
    kind = getattr(components, "ctype", None)
    if kind is pyo.Param and not components.parent_component().mutable:
        raise ModelError(f"{argument}: the Param {components.name!r} needs mutable=True.")
    if kind in (pyo.Param, pyo.Var):
        if not components.parent_component().is_constructed() or components.model() is None:
            raise ModelError(f"{argument}: {components.name!r} is not part of a concrete model.")
        return entries_of(components) if components.is_indexed() else [components]
    if kind is not None or isinstance(components, str) or not isinstance(components, Iterable):
        raise ModelError(
            f"{argument} takes Params and Vars, not this {type(components).__name__}. "
            "An entry of a Param is a plain number unless the Param has mutable=True."
        )
    return [member for item in components for member in members_of(item, argument)]


def index_params(params: Any, argument: str) -> list[Any]:
    members = members_of(params, argument)
    if not members:
        raise ModelError(f"{argument} needs at least one parameter.")
    for member in members:
        if member.is_variable_type() and not (member.fixed or is_pinned(member)):
            raise ModelError(
                f"{argument}: {member.name!r} is a variable that is not fixed. "
                "Use a mutable Param, fix it, or give it equal bounds."
            )
    return members


def nominal_value(param: Any, place: str) -> float:
    """The value that an index has in the model as it stands."""
    if param.is_variable_type() and not param.fixed and is_pinned(param):
        return float(param.lb)
    return number_in(param, place)


def is_pinned(variable: Any) -> bool:
    return variable.lb is not None and variable.lb == variable.ub


def entries_of(component: Any) -> list[Any]:
    keys = component.index_set()
    return [component[key] for key in (keys if keys.isfinite() else component)]
