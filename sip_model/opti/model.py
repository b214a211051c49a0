"""A model that understands the symbols of the `Opti` that it came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np

from sip_model.inputs.comparisons import Row
from sip_model.inputs.mx import expanded, keyed_by_name, name_of, translated
from sip_model.inputs.semidefinite import Semidefinite
from sip_model.inputs.values import InputError, as_finite_numbers, blaming, column
from sip_model.model import Model
from sip_model.modelling.declarations import Constraint, Variable
from sip_model.results.check import Check
from sip_model.results.solution import Solution
from sip_model.sets import IndexSet, Region, Union
from sip_model.strategies.methods import Method
from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import is_affine


class OptiModel(Model):
    """Takes the Opti's `MX` wherever a model takes `SX`, and its symbols wherever their names."""

    def index(self, name: str, index_set: IndexSet) -> ca.SX:
        with blaming(f"Index {name!r}"):
            return super().index(name, _translated_set(index_set, self._declared.aliases))

    def subject_to(self, comparison: Any, name: str | None = None) -> Any:
        with blaming("subject_to"):
            return super().subject_to(self._translated(comparison), name)

    def solve(self, method: Method = "auto", **options: Any) -> Solution:
        return super().solve(
            method, **{key: keyed_by_name(value) for key, value in options.items()}
        )

    def check(self, values: Mapping[Any, Any], **options: Any) -> Check:
        return super().check(keyed_by_name(values), **options)

    def __getitem__(self, name: str | ca.MX) -> ca.SX:
        return super().__getitem__(name_of(name))

    def _alias(self, symbols: ca.MX, own: ca.SX) -> None:
        """From now on `own` stands for the entries of a symbol, or of a stack of them."""
        primitives = symbols.primitives()
        parts = ca.vertsplit(ca.vec(own), [0, *accumulate(s.nnz() for s in primitives)])
        aliases = {symbol.name(): part for symbol, part in zip(primitives, parts, strict=True)}
        self._declared = replace(self._declared, aliases={**self._declared.aliases, **aliases})

    def _redeclare(self, variables: tuple[Variable, ...]) -> None:
        self._declared = replace(self._declared, variables=variables)
        self._owners = self._declared.owners()

    def _require(self, name: str, expression: ca.SX, rows: list[Row]) -> None:
        """A constraint in the shape of `expression`, whose entries may each have two rows."""
        held = column([ca.vec(expression), *(row.expression for row in rows)])
        statement = replace(self._statement(name, held, rows), shape=expression.shape)
        constraints = (*self._declared.constraints, statement)
        self._declared = replace(self._declared, constraints=constraints)
        self._constraint_names.add(name)

    def _translated(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self._translated(item) for item in value]
        if isinstance(value, Semidefinite):
            return Semidefinite(self._translated(value.matrix))
        return translated(value, self._declared.aliases)

    def _set_objective(
        self, call: str, value: Any, maximize: bool, worst_case: bool, at: Any = None
    ) -> Constraint:
        with blaming(f"The objective in {call}"):
            at = at and keyed_by_name(at)
            return super()._set_objective(call, self._translated(value), maximize, worst_case, at)

    def _parameter_value(self, parameter: Any, value: Any) -> dict[str, Array]:
        """As in `Opti.set_value`, it may be any selection of the parameters' entries."""
        if not isinstance(parameter, ca.MX):
            return super()._parameter_value(parameter, value)
        chosen, declared = self._translated(parameter), self._declared
        held = [p for p in declared.parameters if ca.depends_on(chosen, p.flat)]
        symbols = column([p.flat for p in held])
        if len(ca.symvar(ca.vertcat(ca.vec(chosen), symbols))) > symbols.numel() or not held:
            raise InputError("it takes parameters, but no variable and none that became an index")
        positions = _selection(ca.vec(chosen), symbols)
        sizes = [p.symbol.numel() for p in held]
        known = [
            self._values.get(p.name, np.full(n, np.nan)) for p, n in zip(held, sizes, strict=True)
        ]
        values = np.concatenate(known)
        values[positions] = as_finite_numbers(value, chosen.shape, "the value")
        if np.isnan(values).any():
            raise InputError("the parameter has no value yet, so all its entries need one")
        return dict(
            zip([p.name for p in held], np.split(values, np.cumsum(sizes)[:-1]), strict=True)
        )


def _selection(chosen: ca.SX, symbols: ca.SX) -> Array:
    """Which of the symbols each entry is."""
    if is_affine(chosen, symbols):
        numbers = np.arange(1.0, 1 + symbols.numel())
        slopes = ca.evalf(ca.jacobian(chosen, symbols)).full()
        positions = slopes.argmax(axis=1)
        values = ca.evalf(ca.substitute(chosen, symbols, ca.SX(numbers))).full().ravel()
        if (np.abs(slopes).sum(axis=1) == 1).all() and (values == numbers[positions]).all():
            return positions
    raise InputError("it takes parameters or some of their entries, but no function of them")


def _translated_set(index_set: Any, aliases: Mapping[str, ca.SX]) -> Any:
    if isinstance(index_set, Union):
        return Union(*(_translated_set(part, aliases) for part in index_set.sets))
    if not isinstance(index_set, IndexSet):
        return index_set
    data = {f.name: translated(getattr(index_set, f.name), aliases) for f in fields(index_set)}  # type: ignore[arg-type]
    if isinstance(index_set, Region):
        data["where"] = lambda y: _region_comparisons(index_set, y, aliases)
    return replace(index_set, **data)  # type: ignore[type-var]


def _region_comparisons(region: Region, y: ca.SX, aliases: Mapping[str, ca.SX]) -> list[ca.SX]:
    """`where` gets an `MX`, so that it can mix it with the Opti's symbols."""
    stand_in = ca.MX.sym("index of the region", region.dim)
    written = region.where(stand_in)
    comparisons = list(written) if isinstance(written, list | tuple) else [written]
    return expanded(list(map(ca.MX, comparisons)), {**aliases, stand_in.name(): y})
