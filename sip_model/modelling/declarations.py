"""What a model has declared so far, as one immutable value."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import casadi as ca
import numpy as np

from sip_model.inputs.cells import Cell
from sip_model.inputs.comparisons import Row
from sip_model.inputs.values import InputError
from transcriptions.expressions.batch import Array
from transcriptions.expressions.instructions import codes
from transcriptions.problem import Domain, Explicit, ForAll, Origin, Problem


@dataclass(frozen=True)
class Constraint:
    """The handle that `Model.subject_to` returns, for asking a solution about that constraint."""

    name: str
    _key: str = field(repr=False)


@dataclass(frozen=True, eq=False)
class Symbol:
    name: str
    symbol: ca.SX
    line: str

    @property
    def shape(self) -> tuple[int, int]:
        return self.symbol.shape

    @cached_property
    def flat(self) -> ca.SX:
        return self.symbol if self.symbol.is_column() else ca.vec(self.symbol)

    @property
    def hashes(self) -> list[int]:
        return [element.element_hash() for element in self.symbol.nonzeros()]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "flat"}


@dataclass(frozen=True, eq=False)
class Variable(Symbol):
    """One that `is_auxiliary` comes from a reformulation, and users don't see it.

    `integers` are its entries that must be whole numbers. `sizes` are the typical magnitudes that
    the user has given, by entry.
    """

    lower: Array
    upper: Array
    start: Array
    is_auxiliary: bool = False
    integers: tuple[int, ...] = ()
    sizes: Mapping[int, float] = field(default_factory=dict)


class Parameter(Symbol):
    pass


@dataclass(frozen=True, eq=False)
class Index(Symbol):
    """Its set `is_symbolic` if it holds parameters or variables, and `moves` if variables."""

    cells: tuple[Cell, ...]
    description: str
    moves: bool
    is_symbolic: bool

    @property
    def ends(self) -> tuple[ca.SX, ca.SX]:
        """Those of a finite interval."""
        (cell,) = self.cells
        low, high = (ca.substitute(cell.index, cell.u, ca.SX(u)) for u in (cell.lower, cell.upper))
        return low, high


@dataclass(frozen=True, eq=False)
class Dependent(Symbol):
    """A function of the indices, whose bounds hold for all their values."""

    lower: Array
    upper: Array
    start: Array


class State(Dependent):
    """Equations define it, and `start` picks among their solutions."""


@dataclass(frozen=True, eq=False)
class Recourse(Dependent):
    """A polynomial of `order` in what it `observes`, or with None any function of that.

    `observes` is a column of expressions in the indices, or None for all of the model's
    indices, also those that are declared later.
    """

    order: int | None
    observes: ca.SX | None


@dataclass(frozen=True, eq=False)
class Control(Dependent):
    """A function of `time`. Its `values` have a row for each piece (order 0) or knot (order 1)."""

    time: Index
    pieces: int
    order: int
    values: Variable


@dataclass(frozen=True, eq=False)
class Functional(Symbol):
    """The column `expression` at a `share` of the interval of `time`, or with None its integral."""

    expression: ca.SX
    time: Index
    share: ca.SX | None


@dataclass(frozen=True, eq=False)
class Equations:
    """d(states)/d(time) = right, from `initial`. With no `initial`, 0 = right, solved from `guess`.

    Only the latter may have no time.
    """

    states: ca.SX
    right: ca.SX
    time: Index | None
    line: str
    initial: ca.SX | None = None
    guess: Array = field(default_factory=lambda: np.zeros(0))


# Makes a family from a row's expression, the column of its indices, a domain and an origin. The
# expression is in the indices, whose value on the domain is `domain.index`.
Kind = Callable[[ca.SX, ca.SX, Domain, Origin], ForAll]


def explicit(g: ca.SX, indices: ca.SX, domain: Domain, origin: Origin) -> ForAll:
    return Explicit(
        g if domain.index is indices else ca.substitute(g, indices, domain.index), domain, origin
    )


@dataclass(frozen=True, eq=False)
class Statement:
    """A constraint, or an objective. The rows of an objective are pieces to be made small.

    The rows of another `kind` than `explicit` are families even with no index, on a single point.
    Rows are missing from one that `is_solved` for states, and from one that was `merged_into` the
    constraint at another position.
    """

    handle: Constraint
    line: str
    shape: tuple[int, int]
    rows: tuple[Row, ...]
    indices: tuple[Index, ...]
    kind: Kind = explicit
    bounds_objective: bool = False
    is_solved: bool = False
    merged_into: int | None = None

    @property
    def is_finite(self) -> bool:
        return not self.indices and self.kind is explicit


class Definition(Protocol):
    """The way back from a reformulation that eliminated the column `symbols`.

    Their values depend on `indices`. `values` takes the problem's x and p, and for each of those
    indices a table with `count` rows. It returns one row of values for each.
    """

    @property
    def symbols(self) -> ca.SX: ...

    @property
    def indices(self) -> tuple[Index, ...]: ...

    def values(
        self, problem: Problem, x: Array, at: Mapping[Index, Array], count: int
    ) -> Array: ...


@dataclass(frozen=True, eq=False)
class Declarations:
    """A reformulation keeps every constraint at its position, and adds its own after them.

    An eliminated state or recourse stays listed, for its name's sake, and gains a `Definition`.
    """

    variables: tuple[Variable, ...] = ()
    parameters: tuple[Parameter, ...] = ()
    indices: tuple[Index, ...] = ()
    constraints: tuple[Statement, ...] = ()
    objective: Statement | None = None
    maximize: bool = False
    definitions: tuple[Definition, ...] = ()
    states: tuple[State, ...] = ()
    recourse: tuple[Recourse, ...] = ()
    controls: tuple[Control, ...] = ()
    equations: tuple[Equations, ...] = ()
    # These only name expressions, so all versions of a model share one list. A new one neither
    # undoes what was compiled, nor is unknown to an earlier solution.
    functionals: list[Functional] = field(default_factory=list)
    # The values of indices at which the objective counts, by name; None for its worst case.
    nominal: Mapping[str, Array] | None = None
    # The unit vectors of `psd`: indices of one constraint each, which nothing else can observe.
    directions: tuple[Index, ...] = ()
    # What stands for each symbol of an `Opti`, by that symbol's name.
    aliases: Mapping[str, ca.SX] = field(default_factory=dict)

    @property
    def symbols(self) -> tuple[Symbol, ...]:
        indices = *self.indices, *self.directions
        dependent = *self.states, *self.recourse, *self.functionals
        # A control's name means the function, not the variable of its values.
        return *self.controls, *self.variables, *self.parameters, *indices, *dependent

    def may_hold(self, operations: frozenset[int]) -> bool:
        """Whether a row or an equation has one of these operations, or a call that may hide one."""
        return ca.OP_CALL in self._codes or not operations.isdisjoint(self._codes)

    @cached_property
    def _codes(self) -> set[int]:
        statements = [*self.constraints, *filter(None, [self.objective])]
        rows = [row.expression for statement in statements for row in statement.rows]
        rows += [own.right for own in self.equations] + [f.expression for f in self.functionals]
        return codes(ca.Function("scan", [], rows, {"allow_free": True}))

    def named(self, name: str) -> Symbol:
        for symbol in self.symbols:
            if symbol.name == name:
                return symbol
        known = ", ".join(repr(symbol.name) for symbol in self.symbols[:20])
        raise InputError(f"the model has nothing named {name!r}; it has {known}")

    def owners(self) -> dict[int, Symbol]:
        """The declaration behind each scalar symbol, by the symbol's hash."""
        return {key: declared for declared in self.symbols for key in declared.hashes}


def declarations_in(
    expression: ca.SX, owners: Mapping[int, Symbol], ignoring: Container[int] = ()
) -> set[Symbol]:
    found = set()
    for symbol in ca.symvar(expression):
        if (key := symbol.element_hash()) in owners:
            found.add(owners[key])
        elif key not in ignoring:
            raise InputError(
                f"it holds the symbol {symbol.name()!r}, which is not from this model: "
                "make symbols with this model's variable, parameter and index"
            )
    return found
