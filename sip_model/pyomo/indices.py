"""Which of a Pyomo model's parameters are indices, and the sets that they range over."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import RangedExpression
from pyomo.core.expr.ndarray import NumericNDArray

from sip_model.errors import ModelError
from sip_model.pyomo.expressions import Translator
from sip_model.sets import IndexSet, Region, Union

_SUFFIX = "sip_indices"


@dataclass(frozen=True, eq=False)
class Marking:
    """`params`, in this order, are the entries of one index.

    `nominal` is None unless they came as PyROS arguments, and empty for their current values.
    """

    params: list[Any]
    index_set: Any
    nominal: list[float] | None = None

    @property
    def name(self) -> str:
        names = dict.fromkeys(param.parent_component().name for param in self.params)
        is_whole = len(names) == 1 and len(self.params) == len(self.params[0].parent_component())
        return ",".join(names if is_whole else (param.name for param in self.params))


def mark_index(params: Any, index_set: IndexSet) -> None:
    """Make constraints that hold `params` hold for all their values in `index_set`.

    `params` is a mutable `Param`, one entry of it, or a list of these; together they are one point
    of the set. The set's data may be Pyomo expressions, and may hold variables. Marking the same
    parameters again replaces their set. The mark is a `Suffix` on the model, so clones have it too.
    """
    if not isinstance(index_set, IndexSet):
        raise ModelError(
            "mark_index needs a set such as sip_model.Interval(0, 1), not this "
            f"{type(index_set).__name__}. Pass PyROS's sets to solve, as uncertainty_set."
        )
    members = index_params(params, "mark_index")
    model = members[0].model()
    if model.component(_SUFFIX) is None:
        model.add_component(_SUFFIX, pyo.Suffix(direction=pyo.Suffix.LOCAL, datatype=None))
    model.component(_SUFFIX)[members[0]] = Marking(members, index_set)


def markings_of(block: Any) -> list[Marking]:
    suffixes = block.model().component_objects(pyo.Suffix, active=True)
    return [mark for suffix in suffixes if suffix.local_name == _SUFFIX for mark in suffix.values()]


def members_of(components: Any, argument: str) -> list[Any]:
    """The scalar entries of a `Param` or `Var`, or of any nest of lists of them."""
    kind = getattr(components, "ctype", None)
    if kind is pyo.Param and not components.parent_component().mutable:
        raise ModelError(f"{argument}: the Param {components.name!r} needs mutable=True.")
    if kind in (pyo.Param, pyo.Var):
        if not components.parent_component().is_constructed() or components.model() is None:
            raise ModelError(f"{argument}: {components.name!r} is not part of a concrete model.")
        return _entries(components) if components.is_indexed() else [components]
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
        if member.is_variable_type() and not member.fixed:
            raise ModelError(
                f"{argument}: {member.name!r} is a variable that is not fixed. "
                "Use a mutable Param, or fix it."
            )
    return members


def _entries(component: Any) -> list[Any]:
    keys = component.index_set()
    return [component[key] for key in (keys if keys.isfinite() else component)]


def translated_set(index_set: Any, translate: Translator, place: str) -> IndexSet:
    """The same set with CasADi's expressions in place of Pyomo's."""
    if isinstance(index_set, Union):
        return Union(*(translated_set(part, translate, place) for part in index_set.sets))
    data = {
        field.name: _translated(getattr(index_set, field.name), translate, place)
        for field in fields(index_set)
    }
    if isinstance(index_set, Region):
        data["where"] = lambda y: _region_comparisons(index_set, y, translate, place)
    return replace(index_set, **data)


def _translated(data: Any, translate: Translator, place: str) -> Any:
    if isinstance(data, np.ndarray) and data.dtype == object:
        data = data.tolist()
    if hasattr(data, "is_indexed") and data.is_indexed():
        entries = _entries(data)
        if data.dim() == 2:
            width = len(entries) // len({key[0] for key in data.index_set()})
            entries = [entries[start : start + width] for start in range(0, len(entries), width)]
        data = entries
    if isinstance(data, list | tuple):
        return [_translated(item, translate, place) for item in data]
    if hasattr(data, "is_expression_type"):
        value = translate(data, place)
        return float(value) if value.is_constant() else value
    return data


def _region_comparisons(region: Region, y: ca.SX, translate: Translator, place: str) -> list[Any]:
    """`where` may treat y as a Pyomo scalar, as a vector of those, or as CasADi's vector."""
    block = pyo.ConcreteModel()
    block.y = pyo.Var(range(region.dim))
    stand_ins = list(block.y.values())
    for position, stand_in in enumerate(stand_ins):
        translate.bind(stand_in, y[position])
    vector = np.array(stand_ins, dtype=object).view(NumericNDArray)
    errors = []
    for form in [vector, *(stand_ins if region.dim == 1 else []), y]:
        try:
            written = region.where(form)
        except Exception as error:  # the user's function, and either library's complaint
            errors.append(error)
        else:
            return _comparisons(written, translate, place)
    raise ModelError(
        f"{place}: where(y) raised {type(errors[0]).__name__}: {errors[0]}. "
        "Write it with Pyomo's functions, on the entries y[0], y[1] and so on."
    ) from errors[0]


def _comparisons(written: Any, translate: Translator, place: str) -> list[Any]:
    if isinstance(written, list | tuple | np.ndarray):
        return [row for item in written for row in _comparisons(item, translate, place)]
    if isinstance(written, RangedExpression) and not any(written.strict):
        lower, body, upper = (translate(part, place) for part in written.args)
        return [lower <= body, body <= upper]
    return [translate(written, place) if hasattr(written, "is_expression_type") else written]
