"""Read an undiscretized `pyomo.dae` model, with placeholders for all that varies with time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import pyomo.core.expr as nodes
import pyomo.environ as pyo
from pyomo.core.expr.template_expr import GetItemExpression
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from sip_model.errors import ModelError
from sip_model.pyomo.expressions import Translator, number_in
from sip_model.pyomo.templates import (
    Instant,
    Key,
    applied,
    as_key,
    integrand,
    other_keys,
    time_slot,
    with_time,
    without,
)


def time_of(block: Any) -> Any:
    """The one `ContinuousSet` that is not discretized, or None."""
    times = [
        own
        for own in block.model().component_objects(ContinuousSet)
        if not own.get_discretization_info()
    ]
    indexed = [own for own in block.component_objects(active=True) if own.is_indexed()]
    for component in indexed:
        used = [own for own in component.index_set().subsets() if isinstance(own, ContinuousSet)]
        if len(used) > 1 and any(own is time for own in used for time in times):
            raise ModelError(
                f"{component.name!r} varies with {used[0].name!r} and {used[1].name!r}, which "
                "makes the model a PDE. That is not supported: discretize it with Pyomo, or write "
                "the method of lines over an ordinary Set."
            )
    times = [time for time in times if any(time_slot(own, time) is not None for own in indexed)]
    if len(times) > 1:
        raise ModelError(
            f"{times[0].name!r} and {times[1].name!r} are both ContinuousSets, and only one is "
            "supported: scale each phase onto the same set."
        )
    for component in indexed if times else ():
        if component.ctype is pyo.Block and time_slot(component, times[0]) is not None:
            raise ModelError(
                f"The Block {component.name!r} is indexed by time, which is not supported: index "
                "its variables and constraints instead."
            )
    return times[0] if times else None


@dataclass(eq=False)
class Series:
    """One entry of a Var over time. `points` are its data at the points of the set."""

    component: Any
    key: Key
    points: dict[float, Any]
    symbol: ca.SX = field(default_factory=lambda: ca.SX.sym("series"))
    instants: dict[float, ca.SX] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.component.name + f"[{','.join(map(str, self.key))}]" * bool(self.key)

    @property
    def is_derivative(self) -> bool:
        return isinstance(self.component, DerivativeVar)


@dataclass(frozen=True, eq=False)
class Relation:
    """left = right, or left ≤ right. `data` is the Pyomo constraint, if it is a single one."""

    name: str
    left: ca.SX
    right: ca.SX
    is_equality: bool
    data: Any = None


class Reader:
    """`outer` translates the leaves that don't vary with time."""

    def __init__(self, time: Any, outer: Callable[[Any, str], ca.SX]) -> None:
        self.time, self.t, self._outer = time, ca.SX.sym("t"), outer
        self.series: dict[tuple[int, Key], Series] = {}
        self.integrals: dict[int, tuple[ca.SX, ca.SX]] = {}
        self.translate = Translator(self._leaf)

    def knows(self, leaf: Any) -> bool:
        """Whether it is an integral, or a Var at one point of the time."""
        if not hasattr(leaf, "parent_component"):
            return False
        component = leaf.parent_component()
        is_timed = leaf.is_variable_type() and time_slot(component, self.time) is not None
        return is_timed or component.ctype is Integral

    def series_of(self, component: Any, key: Key) -> Series:
        if (id(component), key) not in self.series:
            slot = time_slot(component, self.time) or 0
            points = {float(t): component[with_time(key, slot, t)] for t in self.time}
            series = self.series[id(component), key] = Series(component, key, points)
            if series.is_derivative:
                if len(component.get_continuousset_list()) > 1:
                    raise ModelError(
                        f"{component.name!r} is a higher derivative, which is not supported: "
                        "declare the DerivativeVar of a DerivativeVar instead."
                    )
                self.series_of(component.get_state_var(), key)
        return self.series[id(component), key]

    def relations(self, constraint: Any) -> tuple[list[Relation], list[Any]]:
        """What holds at every instant, and the data that the rule wrote for single instants."""
        slot, running, single = time_slot(constraint, self.time) or 0, [], []
        written = {as_key(index): data for index, data in constraint.items()}
        for key in other_keys(constraint, slot):
            keys = {float(t): with_time(key, slot, t) for t in self.time}
            data = {t: written[own] for t, own in keys.items() if own in written}
            if data and not any(own.active for own in data.values()):
                continue
            instant = Instant(self.time)
            result = applied(constraint, with_time(key, slot, instant))
            name = constraint.name + f"[{','.join(map(str, key))}]" * bool(key)
            running += self._sides(name, result)
            is_skipped = result is pyo.Constraint.Skip
            single += [
                c for t, c in data.items() if c.active and (is_skipped or t in instant.singled_out)
            ]
        return running, single

    def _sides(self, name: str, result: Any) -> list[Relation]:
        if result is pyo.Constraint.Skip or result is pyo.Constraint.Feasible:
            return []
        is_tuple = isinstance(result, tuple)
        if not is_tuple and not isinstance(result, nodes.RelationalExpression):
            raise ModelError(f"The rule of {name!r} gives no comparison for a time inside the set.")
        place = f"The constraint {name!r}"
        parts = [
            None if a is None else self.translate(a, place)
            for a in (result if is_tuple else result.args)
        ]
        if len(parts) == 2:
            return [
                Relation(
                    name,
                    parts[0],
                    parts[1],
                    is_tuple or isinstance(result, nodes.EqualityExpression),
                )
            ]
        sides = {"lower": parts[:2], "upper": parts[1:]}
        return [
            Relation(f"{name}.{side}", left, right, False)
            for side, (left, right) in sides.items()
            if left is not None and right is not None
        ]

    def _leaf(self, leaf: Any) -> ca.SX:
        if isinstance(leaf, Instant):
            return self.t
        if isinstance(leaf, GetItemExpression):
            return self._item(leaf.args[0], tuple(leaf.args[1:]))
        if not self.knows(leaf):
            return self._outer(leaf, "A rule")
        if leaf.parent_component().ctype is Integral:
            value = self.translate(
                integrand(leaf, Instant(self.time)), f"The integral {leaf.name!r}"
            )
            return self.integrals.setdefault(id(leaf), (ca.SX.sym("integral"), value))[0]
        key, slot = as_key(leaf.index()), time_slot(leaf.parent_component(), self.time) or 0
        series = self.series_of(leaf.parent_component(), without(key, slot))
        return series.instants.setdefault(float(key[slot]), ca.SX.sym("instant"))

    def _item(self, component: Any, key: Key) -> ca.SX:
        slot = time_slot(component, self.time)
        if slot is None or not isinstance(key[slot], Instant):
            raise ModelError(
                f"{component.name!r} is read at a key that is worked out from the time, as in a "
                "delay. That is not supported."
            )
        if component.ctype is pyo.Expression:
            return self.translate(applied(component, key), f"The Expression {component.name!r}")
        if component.ctype is not pyo.Param:
            return self.series_of(component, without(key, slot)).symbol
        entries = [component[with_time(without(key, slot), slot, t)] for t in self.time]
        values = {
            own if isinstance(own, float | int) else number_in(own, "A rule") for own in entries
        }
        if values != {component.default()}:
            raise ModelError(
                f"The Param {component.name!r} has values only at the points of the ContinuousSet: "
                "write it as an expression of t, with Expr_if for steps, or as one default."
            )
        return ca.SX(values.pop())
