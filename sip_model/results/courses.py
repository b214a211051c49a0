"""The numbers behind the pictures of states and controls over time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from sip_model.inputs.values import column
from sip_model.modelling.declarations import (
    Constraint,
    Control,
    Declarations,
    Dependent,
    Index,
    Statement,
)
from sip_model.reformulations.stages.geometry import center_at
from sip_model.reformulations.stages.rewriting import keys_in
from sip_model.results.active import Active
from sip_model.results.evaluation import evaluate_at
from sip_model.worst_case.search import Point
from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import is_affine
from transcriptions.problem import Block

_INSTANTS = 600
# Beside the centre of the uncertain sets, a curve is drawn for this many active scenarios.
_MOST_SCENARIOS = 6
# Samples crowd after each knot, down to this share of the interval, where a stiff peak may be.
_AFTER_KNOTS = np.array([-1e-9, 0.0, 1e-6, 1e-5, 1e-4, 1e-3])


@dataclass(frozen=True, eq=False)
class Course:
    """One entry of a state or a control, with one of the `curves` for each scenario.

    `touches` are the (time, value) at which a constraint that holds it is active.
    """

    name: str
    time_name: str
    times: Array
    curves: list[Array]
    limits: list[float]
    touches: Array


class Courses:
    """`active` gives a constraint's active points."""

    def __init__(
        self, declared: Declarations, point: Point, active: Callable[[Constraint], Active]
    ) -> None:
        self._declared, self._point = declared, point
        self._times = {key: own.time for own in declared.equations for key in keys_in(own.states)}
        self._times |= {key: own.time for own in declared.controls for key in own.hashes}
        self._active = {
            statement: active(statement.handle)
            for statement in declared.constraints
            if any(self._times.get(k) for row in statement.rows for k in keys_in(row.expression))
        }

    def shows(self, statement: Statement) -> bool:
        """Whether it only bounds states and controls, and so needs no picture of its own."""
        limits = (self._limit(row.expression) for row in statement.rows)
        return statement in self._active and all(limit is not None for limit in limits)

    def __iter__(self) -> Iterator[Course]:
        owners: list[Dependent] = [*self._declared.controls, *self._declared.states]
        for owner in owners:
            for entry, key in enumerate(owner.hashes):
                if (time := self._times.get(key)) is not None:
                    yield self._course(owner, entry, time)

    def _value(self, expression: ca.SX, at: dict[str, Array]) -> Array:
        return evaluate_at(self._declared, self._point, expression, at, by_name=False)

    def _course(self, owner: Dependent, entry: int, time: Index) -> Course:
        symbol, key, times = owner.flat[entry], owner.hashes[entry], self._instants(time)
        limits = [owner.lower[entry], owner.upper[entry]] if isinstance(owner, Control) else []
        places = []
        for statement, active in self._active.items():
            rows = [row for row in statement.rows if key in keys_in(row.expression)]
            limits += [self._limit(row.expression) for row in rows]
            is_own = np.isin(active.entries, [row.entry for row in rows])
            places += [self._by_name(statement, point) for point in active.points[is_own]]
        scenarios = {
            str([place[name] for name in place if name != time.name]): place
            for place in (self._by_name(None, np.zeros(0)), *places)
        }
        shown = list(scenarios.values())[: 1 if isinstance(owner, Control) else 1 + _MOST_SCENARIOS]
        touches = np.zeros((0, 2))
        if places:
            at = {name: np.array([place[name] for place in places]) for name in places[0]}
            touches = np.column_stack([at[time.name], self._value(symbol, at)])
        return Course(
            Block(owner.name, owner.shape, 0).entry_names()[entry],
            time.name,
            times,
            [self._value(symbol, place | {time.name: times}) for place in shown],
            sorted({limit for limit in limits if limit is not None and np.isfinite(limit)}),
            touches,
        )

    def _instants(self, time: Index) -> Array:
        shares = [np.linspace(0, 1, _INSTANTS)]
        for control in self._declared.controls:
            if control.time is time:
                shares.append(
                    (np.arange(control.pieces)[:, None] / control.pieces + _AFTER_KNOTS).ravel()
                )
        start, end = self._value(ca.vertcat(*time.ends), {})
        return start + (end - start) * np.unique(np.concatenate(shares).clip(0, 1))

    def _by_name(self, statement: Statement | None, point: Array) -> dict[str, Array]:
        """A statement's point by index, with the model's other indices at their centres."""
        problem, x = self._point.problem, self._point.x
        place = {index.name: center_at(index, problem, x) for index in self._declared.indices}
        for index in statement.indices if statement else ():
            own, point = np.split(point, [index.shape[0]])
            place |= {index.name: own} if index.name in place else {}
        return place

    def _limit(self, row: ca.SX) -> float | None:
        """The level at which the row is zero, if it is a fixed bound on a single entry."""
        fixed = keys_in(ca.vertcat(self._point.problem.x, self._point.problem.p))
        symbol = column([own for own in ca.symvar(row) if own.element_hash() not in fixed])
        if (
            symbol.numel() != 1
            or not self._times.get(symbol.element_hash())
            or not is_affine(row, symbol)
        ):
            return None
        return float(self._value(-ca.substitute(row, symbol, 0) / ca.jacobian(row, symbol), {}))
