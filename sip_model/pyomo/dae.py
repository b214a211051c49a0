"""Turn an undiscretized `pyomo.dae` model into ODEs, algebraic states, controls and integrals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.dae import DerivativeVar, Integral

from sip_model.errors import ModelError
from sip_model.inputs.values import column, is_count
from sip_model.model import Model
from sip_model.pyomo.dae_reading import Reader, Relation, Series
from sip_model.pyomo.templates import time_slot
from sip_model.results.solution import Solution
from sip_model.sets import Interval
from transcriptions.expressions.operations import is_affine

# The attribute of a Var that holds its pieces and its order.
_MARK = "sip_control"
# For a control that is not marked, on a set whose points don't divide it evenly.
_USUAL_PIECES = 50


def mark_control(variable: Any, pieces: int, order: int = 0) -> None:
    """Make a `Var` over a `ContinuousSet` a control on so many equal pieces, as `Model.control`.

    Without a mark, a `Var` that no equation defines is constant between the points of the set if
    they are evenly spaced, and on 50 pieces otherwise.
    """
    if getattr(variable, "ctype", None) is None or not isinstance(variable, pyo.Var):
        raise ModelError(f"mark_control takes a whole Var, not this {type(variable).__name__}.")
    if not variable.is_indexed():
        raise ModelError(f"mark_control: {variable.name!r} is not indexed by a ContinuousSet.")
    if not is_count(pieces) or order not in (0, 1):
        raise ModelError(
            f"mark_control needs a positive int of pieces and the order 0 or 1, not {pieces!r} "
            f"and {order!r}."
        )
    vars(variable)[_MARK] = pieces, order


class Dynamics:
    """Declares in `model` all of `block` that varies with `time`.

    `relations` are the constraints that remain, and `handled` the ids of the Pyomo constraints
    that they and the ODEs replace.
    """

    def __init__(
        self, block: Any, time: Any, model: Model, outer: Callable[[Any, str], ca.SX]
    ) -> None:
        self._model, self._reader = model, Reader(time, outer)
        self._start, self._end = float(time.first()), float(time.last())
        self._t = model.index(time.name, Interval(self._start, self._end))
        self._values: dict[Series, ca.SX] = {}
        self._known: dict[int, ca.SX] = {self._reader.t.element_hash(): self._t}
        self.handled: set[int] = set()
        self._running, self._single = self._read(block)
        self._declare()
        self._single += self._fixings()
        self.relations = [
            replace(own, left=self._final(own.left), right=self._final(own.right))
            for own in (*self._running, *self._single)
        ]

    def value(self, leaf: Any) -> ca.SX | None:
        """Of an integral or of a Var at one instant; None for any other leaf."""
        return self._final(self._reader.translate(leaf, "")) if self._reader.knows(leaf) else None

    def solved(self, solution: Solution, scenario: dict[str, Any]) -> ComponentMap:
        """The values at the points of the set, but for those that are fixed."""
        values = ComponentMap()
        for series, expression in self._values.items():
            at = scenario | {self._reader.time.name: list(series.points)}
            numbers = np.broadcast_to(
                solution.value(self._final(expression), at), len(series.points)
            )
            pairs = zip(series.points.values(), numbers.tolist(), strict=True)
            values.update((data, number) for data, number in pairs if not data.fixed)
        return values

    def _read(self, block: Any) -> tuple[list[Relation], list[Relation]]:
        reader, running, single = self._reader, [], []
        for constraint in block.component_objects(pyo.Constraint, active=True):
            if time_slot(constraint, reader.time) is not None:
                own, special = reader.relations(constraint)
                running += own
                single += [relation for data in special for relation in self._as_relations(data)]
                self.handled.update(map(id, constraint.values()))
                continue
            for data in constraint.values():
                if (
                    data.active
                    and data.equality
                    and self._is_timed(own := self._as_relations(data))
                ):
                    single += own
                    self.handled.add(id(data))
        for integral in block.component_data_objects(Integral):
            reader.translate(integral, "")
        return running, single

    def _as_relations(self, data: Any) -> list[Relation]:
        lower, body, upper = (
            None if part is None else self._reader.translate(part, f"The constraint {data.name!r}")
            for part in data.to_bounded_expression()
        )
        if data.equality:
            return [Relation(data.name, body, upper, True, data)]
        sides = {"lower": (lower, body), "upper": (body, upper)}
        return [
            Relation(f"{data.name}.{side}", left, right, False)
            for side, (left, right) in sides.items()
            if left is not None and right is not None
        ]

    def _is_timed(self, relations: list[Relation]) -> bool:
        instants = [s for series in self._reader.series.values() for s in series.instants.values()]
        return any(ca.depends_on(own.left - own.right, column(instants)) for own in relations)

    def _declare(self) -> None:
        reader = self._reader
        everything = list(reader.series.values())
        rates = {
            reader.series_of(own.component.get_state_var(), own.key): own
            for own in everything
            if own.is_derivative
        }
        others = [own for own in everything if own not in rates and not _is_data(own)]
        self._solve_for([own for own in others if own.is_derivative])
        algebraic = self._algebraic([own for own in others if own not in self._values])
        for series in (*rates, *algebraic):
            self._values[series] = self._model.state(series.name, **_limits(series))
        for state, rate in rates.items():
            first, rhs = self._final(self._initial(state)), self._final(rate.symbol)
            self._model.ode(self._values[state], rhs, over=self._t, initial=first)

    def _solve_for(self, derivatives: list[Series]) -> None:
        """Those that an equality gives explicitly. The others become algebraic states."""
        for relation in [own for own in self._running if own.is_equality]:
            excess = relation.left - relation.right
            held = [own for own in derivatives if ca.depends_on(excess, own.symbol)]
            waiting = [own for own in held if own not in self._values]
            if len(waiting) == 1 and is_affine(excess, (series := waiting[0]).symbol):
                self._values[series] = _solved(excess, series.symbol)
                self._running.remove(relation)
                self._running += _bounds(series)

    def _algebraic(self, candidates: list[Series]) -> list[Series]:
        """As many as the equalities define. First come those that stand alone on one side."""
        equalities = [own for own in self._running if own.is_equality]
        candidates = [own for own in candidates if _MARK not in vars(own.component)]
        if not equalities or not candidates:
            return []
        alone = {side.element_hash() for own in equalities for side in (own.left, own.right)}
        candidates.sort(
            key=lambda own: (
                not own.is_derivative,
                own.symbol.element_hash() not in alone,
                sum(_limits(own)[side] is not None for side in ("lb", "ub")),
            )
        )
        residuals, chosen = column([own.left - own.right for own in equalities]), list[Series]()
        for series in candidates:
            symbols = column([own.symbol for own in (*chosen, series)])
            chosen += [series] * (
                ca.sprank(ca.jacobian(residuals, symbols).sparsity()) > len(chosen)
            )
        return chosen

    def _initial(self, state: Series) -> ca.SX:
        """Its fixed value, or what an equality makes it, or else a new variable."""
        first, symbol = state.points[self._start], state.instants.get(self._start)
        if first.fixed:
            return ca.SX(pyo.value(first))
        timed = [s for series in self._reader.series.values() for s in series.instants.values()]
        timed += [integral for integral, _ in self._reader.integrals.values()]
        for relation in self._single if symbol is not None else ():
            excess = relation.left - relation.right
            is_alone = [ca.depends_on(excess, own) for own in timed] == [
                own is symbol for own in timed
            ]
            if relation.is_equality and is_alone and is_affine(excess, symbol):
                self._single.remove(relation)
                return _solved(excess, symbol)
        return self._model.variable(first.name, lb=first.lb, ub=first.ub, init=first.value)

    def _fixings(self) -> Iterator[Relation]:
        """For values that are fixed or bounded at single points."""
        equations = self._model._declared.equations
        for series in list(self._reader.series.values()):
            value, limits = self._final(series.symbol), _limits(series)
            has_ode = value.is_symbolic() and any(
                ca.depends_on(value, own.states) for own in equations
            )
            for t, data in {} if _is_data(series) else series.points.items():
                symbol = series.instants.setdefault(t, ca.SX.sym("instant"))
                if data.fixed and not (has_ode and t == self._start):
                    yield Relation(f"fixed {data.name}", symbol, ca.SX(pyo.value(data)), True)
                if data.lb != limits["lb"]:
                    yield Relation(f"lb of {data.name}", ca.SX(data.lb), symbol, False)
                if data.ub != limits["ub"]:
                    yield Relation(f"ub of {data.name}", symbol, ca.SX(data.ub), False)

    def _final(self, expression: ca.SX) -> ca.SX:
        """With the model's own symbols in place of the reader's."""
        symbols = ca.symvar(expression)
        return ca.substitute(expression, column(symbols), column([*map(self._meaning, symbols)]))

    def _meaning(self, symbol: ca.SX) -> ca.SX:
        if (key := symbol.element_hash()) not in self._known:
            self._known[key] = self._new_meaning(symbol)
        return self._known[key]

    def _new_meaning(self, symbol: ca.SX) -> ca.SX:
        for integral, expression in self._reader.integrals.values():
            if ca.is_equal(symbol, integral):
                return self._model.integral(self._final(expression), self._t)
        for series in self._reader.series.values():
            if ca.is_equal(symbol, series.symbol):
                if series not in self._values:
                    self._values[series] = self._given(series)
                return self._final(self._values[series])
            for t, instant in series.instants.items():
                if ca.is_equal(symbol, instant):
                    return self._model.at(self._final(series.symbol), self._t, t)
        return symbol

    def _given(self, series: Series) -> ca.SX:
        """A control, or a number if it is fixed throughout."""
        if _is_data(series):
            if len(values := {pyo.value(data) for data in series.points.values()}) > 1:
                raise ModelError(
                    f"{series.name!r} is fixed to different values at the points of the "
                    "ContinuousSet, which says nothing of it in between: write an expression of t."
                )
            return ca.SX(values.pop())
        gaps = np.diff(list(series.points))
        usual = len(gaps) if len(gaps) > 1 and np.allclose(gaps / gaps[0], 1) else _USUAL_PIECES
        pieces, order = vars(series.component).get(_MARK, (usual, 0))
        return self._model.control(series.name, self._t, pieces, order=order, **_limits(series))


def _solved(excess: ca.SX, symbol: ca.SX) -> ca.SX:
    return -ca.substitute(excess, symbol, 0) / ca.jacobian(excess, symbol)


def _is_data(series: Series) -> bool:
    """Whether it is fixed at all points. For a state on two points, those are its two ends."""
    has_derivative = any(
        own.get_state_var() is series.component
        for own in series.component.model().component_objects(DerivativeVar)
    )
    return not has_derivative and all(data.fixed for data in series.points.values())


def _limits(series: Series) -> dict[str, Any]:
    """The bounds that hold at every instant, and a start."""
    points, limits = list(series.points.values()), {}
    if not all(data.is_continuous() for data in points):
        raise ModelError(f"{series.name!r} varies with time, so it can't be an integer variable.")
    for side in ("lb", "ub"):
        pinned = [data for data in points if data.lb is not None and data.lb == data.ub]
        bounds = {getattr(data, side) for data in points if not any(data is p for p in pinned)}
        if len(bounds) > 1 and None not in bounds:
            raise ModelError(
                f"The bounds of {series.name!r} differ between the points of the ContinuousSet, "
                "which says nothing of them in between: write a constraint with a rule."
            )
        limits[side] = bounds.pop() if len(bounds) == 1 else None
    return limits | {"init": next((data.value for data in points if data.value is not None), None)}


def _bounds(series: Series) -> list[Relation]:
    limits = _limits(series)
    lower, upper = limits["lb"], limits["ub"]
    return [
        *(
            []
            if lower is None
            else [Relation(f"{series.name}.lb", ca.SX(lower), series.symbol, False)]
        ),
        *(
            []
            if upper is None
            else [Relation(f"{series.name}.ub", series.symbol, ca.SX(upper), False)]
        ),
    ]
