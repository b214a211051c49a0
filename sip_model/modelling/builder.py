"""The declaring half of `Model`: symbols, constraints and the objective."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from sip_model.errors import ModelError, explains_options, user_line
from sip_model.inputs.cells import check_product_size
from sip_model.inputs.comparisons import COMPARISONS, Row, as_comparison, comparison_rows
from sip_model.inputs.semidefinite import Semidefinite
from sip_model.inputs.values import (
    InputError,
    as_expression,
    as_finite_numbers,
    as_numbers,
    as_shape,
    blaming,
    column,
    entries,
    operations,
)
from sip_model.modelling.declarations import (
    Constraint,
    Declarations,
    Index,
    Parameter,
    Statement,
    Symbol,
    Variable,
    declarations_in,
)
from sip_model.modelling.emptiness import seems_empty
from sip_model.modelling.integrality import with_integers
from sip_model.pickling import pack, unpack
from sip_model.sets import IndexSet, Sphere
from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain, ForAll, Origin, Problem


class Builder:
    """A call that raises leaves the model as it was."""

    def __init__(self) -> None:
        self._declared = Declarations()
        self._values: dict[str, Array] = {}
        self._names: set[str] = set()
        self._constraint_names: set[str] = {"objective"}
        self._owners: dict[int, Symbol] = {}
        self._frozen: tuple[object, Declarations, Problem] | None = None

    @explains_options
    def variable(
        self,
        name: str,
        shape: Any = 1,
        lb: Any = -np.inf,
        ub: Any = np.inf,
        init: Any = None,
        integer: Any = False,
    ) -> ca.SX:
        """Add a decision variable, and return its symbol, a `casadi.SX`.

        Args:
            name: unique among the model's symbols.
            shape: an int for a column, or (rows, columns). The other arguments broadcast to it.
            lb: the lower bound.
            ub: the upper bound.
            init: the start. By default 0, or a little inside the bounds if 0 isn't.
            integer: True, or a mask of the entries that must be whole numbers.
        """
        with blaming(f"Variable {name!r}"):
            size = self._new_shape(name, shape)
            lower, upper, start = bounds_and_start(size, lb, ub, init)
            variable = Variable(name, ca.SX.sym(name, *size), user_line(), lower, upper, start)
            variable = with_integers(variable, integer)
        self._declared = replace(self._declared, variables=(*self._declared.variables, variable))
        return self._register(variable)

    @explains_options
    def parameter(self, name: str, shape: Any = 1, value: Any = None) -> ca.SX:
        """Add data that `set_value` can change between solves, and return its symbol.

        `shape` is as for a `variable`, and `value` broadcasts to it. A change rebuilds nothing.
        """
        with blaming(f"Parameter {name!r}"):
            size = self._new_shape(name, shape)
            if value is not None:
                self._values[name] = as_finite_numbers(value, size, "its value")
        parameter = Parameter(name, ca.SX.sym(name, *size), user_line())
        self._declared = replace(self._declared, parameters=(*self._declared.parameters, parameter))
        return self._register(parameter)

    def set_value(self, parameter: ca.SX | str, value: Any) -> None:
        """Give a new value to a parameter, named by its symbol or its name."""
        with blaming("set_value"):
            self._values.update(self._parameter_value(parameter, value))

    def index(self, name: str, index_set: IndexSet) -> ca.SX:
        """Add an index that ranges over an `IndexSet`, and return its symbol, a column.

        A constraint that holds the symbol must hold for all its values.
        """
        with blaming(f"Index {name!r}"):
            if not isinstance(index_set, IndexSet):
                raise InputError(
                    f"its set must be an index set such as Interval(0, 1), not {index_set!r}"
                )
            symbol = ca.SX.sym(name, *self._new_shape(name, index_set._dimension()))
            cells = tuple(index_set._cells(symbol))
            used: set[Symbol] = set()
            for cell in cells:
                if cell.index is not symbol or len(cell.expressions) > 1:
                    data = column(cell.expressions)
                    operations(data)
                    own = {element.element_hash() for element in cell.u.nonzeros()}
                    used |= declarations_in(data, self._owners, ignoring=own)
            for other in used:
                if isinstance(other, Index):
                    raise InputError(
                        f"its set holds the index {other.name!r}: describe both by one Region"
                    )
                if not isinstance(other, Variable | Parameter):
                    raise InputError(
                        f"its set holds {other.name!r}, but may hold only variables and parameters"
                    )
            if not used and seems_empty(cells, ca.SX(0, 1), np.zeros(0)):
                raise InputError(
                    "its set is empty, or too hard to find: check it, or give it bounds lb and ub"
                )
        moves = any(isinstance(other, Variable) for other in used)
        index = Index(name, symbol, user_line(), cells, type(index_set).__name__, moves, bool(used))
        self._declared = replace(self._declared, indices=(*self._declared.indices, index))
        return self._register(index)

    @explains_options
    def subject_to(self, comparison: Any, name: str | None = None) -> Any:
        """Require a <= b, a >= b or a == b entry by entry, or `psd(M)`, for all index values.

        Returns a `Constraint`, which is named "c0", "c1" and so on unless `name` is given.
        A list of comparisons gives a list of them.
        """
        if isinstance(name, ca.SX):
            raise ModelError(f"subject_to at {user_line()} takes several comparisons as one list.")
        if isinstance(comparison, np.ndarray) and comparison.dtype == object:
            comparison = list(comparison.ravel())
        is_list = isinstance(comparison, list | tuple) or hasattr(comparison, "__next__")
        statements: list[Statement] = []
        directions: list[Index] = []
        for k, item in enumerate(comparison if is_list else [comparison]):
            own_name = (
                self._default_name(k) if name is None else f"{name}[{k}]" if is_list else name
            )
            with blaming(f"Constraint {own_name!r}"):
                _check_name(own_name, self._constraint_names)
                statements.append(self._constraint(own_name, item, directions))
        self._declared = replace(
            self._declared,
            constraints=(*self._declared.constraints, *statements),
            directions=(*self._declared.directions, *directions),
        )
        self._constraint_names.update(statement.handle.name for statement in statements)
        handles = [statement.handle for statement in statements]
        return handles if is_list else handles[0]

    def impose(
        self, kind: Callable[[Domain, Origin], ForAll], *indices: ca.SX, name: str | None = None
    ) -> Constraint:
        """Require a for-all constraint of your own kind, a subclass of `transcriptions.ForAll`.

        `kind` is called with each part of the indices' set, and with an origin.
        """
        name = self._default_name(0) if name is None else name
        with blaming(f"Constraint {name!r}"):
            _check_name(name, self._constraint_names)
            if not callable(kind):
                raise InputError(f"its kind must be a subclass of ForAll, not {kind!r}")
            symbols = column([ca.vec(as_expression(index, "an index")) for index in indices])
            statement = self._statement(name, symbols, [Row(ca.SX(0), 0)])
        statement = replace(statement, shape=(1, 1), kind=partial(_own_kind, kind))
        self._declared = replace(
            self._declared, constraints=(*self._declared.constraints, statement)
        )
        self._constraint_names.add(name)
        return statement.handle

    def minimize(self, expression: Any, at: Mapping[str, Any] | None = None) -> None:
        """Minimize a scalar expression. This replaces any earlier objective.

        If it depends on indices, ``at`` is a dict of their nominal values by name.
        """
        self._set_objective("minimize", expression, maximize=False, worst_case=False, at=at)

    def maximize(self, expression: Any, at: Mapping[str, Any] | None = None) -> None:
        """Maximize a scalar expression, with the arguments of `minimize`."""
        self._set_objective("maximize", expression, maximize=True, worst_case=False, at=at)

    def minimize_worst_case(self, expression: Any) -> Constraint:
        """Minimize the largest value of `expression` over its indices and its entries.

        Returns a `Constraint` named "objective", for `Check.worst_case` and `Solution.active`.
        """
        return self._set_objective(
            "minimize_worst_case", expression, maximize=False, worst_case=True
        )

    def maximize_worst_case(self, expression: Any) -> Constraint:
        """Maximize the smallest value of `expression` over its indices and its entries."""
        return self._set_objective(
            "maximize_worst_case", expression, maximize=True, worst_case=True
        )

    def __getitem__(self, name: str) -> ca.SX:
        """The symbol of that name, as in ``m["x"]``."""
        with blaming("Model"):
            return ca.SX(self._declared.named(name).symbol)

    def _set_objective(
        self, call: str, value: Any, maximize: bool, worst_case: bool, at: Any = None
    ) -> Constraint:
        with blaming(f"The objective in {call}"):
            expression = as_expression(value, "it")
            if expression.is_empty() or not (worst_case or expression.is_scalar()):
                raise InputError(f"it has shape {expression.shape}, but must be a scalar")
            operations(expression)
            rows = []
            for k, entry in enumerate(entries(-expression if maximize else expression)):
                if (entry.dep(0) if entry.op() == ca.OP_NEG else entry).op() in COMPARISONS:
                    raise InputError("it is a comparison: pass those to subject_to")
                rows.append(Row(entry, k))
            statement = self._statement("objective", expression, rows)
            nominal = None if worst_case else self._index_values({} if at is None else at)
            for index in statement.indices:
                if nominal is not None and index.name not in nominal:
                    raise InputError(f"it holds the index {index.name!r}: use {call}_worst_case")
        self._declared = replace(
            self._declared, objective=statement, maximize=maximize, nominal=nominal
        )
        return statement.handle

    def _index_values(self, at: Any) -> dict[str, Array]:
        if not isinstance(at, Mapping) or not all(isinstance(name, str) for name in at):
            raise InputError("at must map the names of indices to values, as in at={'k': 1.0}")
        values = {}
        for name, value in at.items():
            if not isinstance(index := self._declared.named(name), Index):
                raise InputError(f"at names {name!r}, which is not an index")
            values[name] = as_finite_numbers(value, index.shape, f"at[{name!r}]")
        return values

    def _constraint(self, name: str, item: Any, directions: list[Index]) -> Statement:
        """A matrix inequality gains an index, which joins `directions`."""
        if not isinstance(item, Semidefinite):
            expression = as_comparison(item)
            return self._statement(name, expression, comparison_rows(expression))
        matrix = item.square()
        operations(matrix)
        v = ca.SX.sym(f"{name}.v", matrix.size1())
        statement = self._statement(name, matrix, [Row(-ca.bilin(matrix, v, v), 0)])
        cells = tuple(Sphere(np.zeros(v.numel()), 1)._cells(v))
        directions.append(Index(f"{name}.v", v, statement.line, cells, "Sphere", False, False))
        return replace(statement, shape=(1, 1), indices=(*statement.indices, directions[-1]))

    def _statement(self, name: str, expression: ca.SX, rows: list[Row]) -> Statement:
        used = declarations_in(expression, self._owners)
        indices = tuple(index for index in self._declared.indices if index in used)
        if len(indices) > 1:
            check_product_size([index.cells for index in indices])
        handle = Constraint(name, os.urandom(8).hex())
        return Statement(handle, user_line(), expression.shape, tuple(rows), indices)

    def _default_name(self, offset: int) -> str:
        name = f"c{len(self._declared.constraints) + offset}"
        while name in self._constraint_names:
            name += "_"
        return name

    def _new_shape(self, name: str, shape: Any) -> tuple[int, int]:
        _check_name(name, self._names)
        return as_shape(shape)

    def _register(self, declared: Symbol) -> ca.SX:
        self._names.add(declared.name)
        self._owners.update(dict.fromkeys(declared.hashes, declared))
        # A copy, since `x[0] = 1` would change the symbol in place.
        return ca.SX(declared.symbol)

    def _parameter_value(self, parameter: ca.SX | str, value: Any) -> dict[str, Array]:
        if isinstance(parameter, str):
            found = [self._declared.named(parameter)]
        else:
            symbol = as_expression(parameter, "the parameter")
            found = [
                candidate
                for candidate in declarations_in(symbol, self._owners)
                if candidate.shape == symbol.shape and ca.is_equal(candidate.symbol, symbol)
            ]
        if not found or not isinstance(found[0], Parameter):
            raise InputError("it takes a whole parameter, as returned by m.parameter, or its name")
        name = found[0].name
        return {name: as_finite_numbers(value, found[0].shape, f"the value of {name!r}")}

    def __getstate__(self) -> tuple[bytes, str]:
        return pack({**self.__dict__, "_owners": {}, "_frozen": None})

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        self.__dict__.update(unpack(state))
        self._owners = self._declared.owners()


def bounds_and_start(
    size: tuple[int, int], lb: Any, ub: Any, init: Any
) -> tuple[Array, Array, Array]:
    lower = as_numbers(-np.inf if lb is None else lb, size, "lb")
    upper = as_numbers(np.inf if ub is None else ub, size, "ub")
    for k in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise InputError(f"its bounds are crossed: lb is {lower[k]:g} and ub {upper[k]:g}")
    if init is None:
        inset = np.minimum(1.0, (upper - lower) / 2)
        start = np.where(lower >= 0, lower + inset, np.where(upper <= 0, upper - inset, 0))
    else:
        start = np.clip(as_finite_numbers(init, size, "init"), lower, upper)
    return lower, upper, start


def _own_kind(
    kind: Callable[[Domain, Origin], ForAll], _: ca.SX, __: ca.SX, domain: Domain, origin: Origin
) -> ForAll:
    return kind(domain, origin)


def _check_name(name: Any, taken: set[str]) -> None:
    if not isinstance(name, str) or not name:
        raise InputError("its name must be a string that isn't empty")
    if name in taken:
        raise InputError("that name is a duplicate: it is already in use, so choose another")
