"""Our index sets, when their data are Pyomo expressions."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.expr import (
    RangedExpression,
    identify_mutable_parameters,
    identify_variables,
    replace_expressions,
)
from pyomo.core.expr.ndarray import NumericNDArray

from sip_model.errors import ModelError
from sip_model.pyomo.components import entries_of
from sip_model.pyomo.expressions import Translator
from sip_model.sets import IndexSet, Region, Union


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
        entries = entries_of(data)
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


def coordinates_of(data: Any, dim: int) -> list[Any]:
    """A vector of a set's data as a list, or a scalar `dim` times."""
    if hasattr(data, "is_indexed") and data.is_indexed():
        data = entries_of(data)
    elif isinstance(data, np.ndarray | ca.DM):
        data = np.asarray(data).ravel().tolist()
    items = list(data) if isinstance(data, list | tuple | range) else [data]
    return items * dim if len(items) == 1 else items


def with_where_written_out(index_set: IndexSet) -> IndexSet:
    """The same set, in which no function hides a model's components from `clone`."""
    if isinstance(index_set, Union):
        return Union(*map(with_where_written_out, index_set.sets))
    if not isinstance(index_set, Region):
        return index_set
    stand_ins = _stand_ins(index_set.dim)
    try:
        written = _flattened(_call_where(index_set, stand_ins, ca.SX.sym("y", index_set.dim), ""))
    except ModelError:  # it may use components that are yet to be declared
        return index_set
    if not all(hasattr(row, "is_expression_type") for row in written):
        return index_set
    leaves = ComponentSet(leaf for row in written for leaf in _components_in(row))
    if not leaves - ComponentSet(stand_ins):
        return index_set
    return replace(index_set, where=_WrittenWhere(stand_ins, written))


@dataclass(frozen=True, eq=False)
class _WrittenWhere:
    """A region's where(y) as Pyomo expressions, which are copied along with their model."""

    stand_ins: list[Any]
    comparisons: list[Any]

    def __call__(self, y: Any) -> list[Any]:
        replacements = {id(stand_in): y[k] for k, stand_in in enumerate(self.stand_ins)}
        return [replace_expressions(row, replacements) for row in self.comparisons]


def _components_in(expression: Any) -> list[Any]:
    return [*identify_variables(expression), *identify_mutable_parameters(expression)]


def _stand_ins(dim: int) -> list[Any]:
    """Scalar variables of no model, which `clone` takes to be within any block."""
    stand_ins = [pyo.Var(name=f"y[{k}]") for k in range(dim)]
    for stand_in in stand_ins:
        stand_in.construct()
    return stand_ins


def _region_comparisons(region: Region, y: ca.SX, translate: Translator, place: str) -> list[Any]:
    stand_ins = _stand_ins(region.dim)
    for position, stand_in in enumerate(stand_ins):
        translate.bind(stand_in, y[position])
    comparisons = []
    for written in _flattened(_call_where(region, stand_ins, y, place)):
        if isinstance(written, RangedExpression) and not any(written.strict):
            lower, body, upper = (translate(part, place) for part in written.args)
            comparisons += [lower <= body, body <= upper]
        elif hasattr(written, "is_expression_type"):
            comparisons.append(translate(written, place))
        else:
            comparisons.append(written)
    return comparisons


def _call_where(region: Region, stand_ins: list[Any], y: ca.SX, place: str) -> Any:
    """`where` may treat y as a Pyomo scalar, as a vector of those, or as CasADi's vector."""
    vector = np.empty(region.dim, dtype=object).view(NumericNDArray)
    for position, stand_in in enumerate(stand_ins):
        vector[position] = stand_in
    errors = []
    for form in [vector, *(stand_ins if region.dim == 1 else []), y]:
        try:
            return region.where(form)
        except Exception as error:  # the user's function, and either library's complaint
            errors.append(error)
    raise ModelError(
        f"{place}: where(y) raised {type(errors[0]).__name__}: {errors[0]}. "
        "Write it with Pyomo's functions, on the entries y[0], y[1] and so on."
    ) from errors[0]


def _flattened(written: Any) -> list[Any]:
    if isinstance(written, list | tuple | np.ndarray):
        return [row for item in written for row in _flattened(item)]
    return [written]
