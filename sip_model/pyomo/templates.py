"""Call a `pyomo.dae` model's rules with a symbol for the time.

Pyomo has built its constraints only at the few points of the `ContinuousSet`, with numbers for t.
What they mean in between is known only to the rules.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

from pyomo.common.errors import PyomoException
from pyomo.core.expr.template_expr import IndexTemplate, TemplateExpressionError

from sip_model.errors import ModelError

Key = tuple[Any, ...]


class Instant(IndexTemplate):
    """Any time strictly inside the interval. `singled_out` are those that a rule asked about."""

    def __init__(self, time: Any) -> None:
        super().__init__(time)
        self.start, self.end = time.first(), time.last()
        self.singled_out: set[float] = set()

    def __eq__(self, other: Any) -> Any:
        if not isinstance(other, Real):
            return other is self or super().__eq__(other)
        self.singled_out.add(float(other))
        return False

    def __ne__(self, other: Any) -> Any:
        return not self == other

    def _compare(self, other: Any, is_below: bool, symbolic: Callable[[Any], Any]) -> Any:
        if not isinstance(other, Real) or self.start < other < self.end:
            return symbolic(other)
        self.singled_out.add(float(other))
        return is_below == (other >= self.end)

    def __lt__(self, other: Any) -> Any:
        return self._compare(other, True, super().__lt__)

    def __le__(self, other: Any) -> Any:
        return self._compare(other, True, super().__le__)

    def __gt__(self, other: Any) -> Any:
        return self._compare(other, False, super().__gt__)

    def __ge__(self, other: Any) -> Any:
        return self._compare(other, False, super().__ge__)


def time_slot(component: Any, time: Any) -> int | None:
    """Where the time lies in the component's keys, if it is indexed by it."""
    slot = 0
    for factor in component.index_set().subsets() if component.is_indexed() else ():
        if factor is time:
            return slot
        slot += factor.dimen
    return None


def as_key(index: Any) -> Key:
    return index if isinstance(index, tuple) else () if index is None else (index,)


def without(key: Key, slot: int) -> Key:
    return key[:slot] + key[slot + 1 :]


def with_time(key: Key, slot: int, time: Any) -> Key:
    return (*key[:slot], time, *key[slot:])


def other_keys(component: Any, slot: int) -> Iterator[Key]:
    return iter(dict.fromkeys(without(as_key(index), slot) for index in component.index_set()))


def applied(component: Any, key: Key) -> Any:
    """What the rule of a constraint or of an expression gives for a key that holds an `Instant`."""
    # Only a constraint makes its rule public.
    rule = getattr(component, "rule", None) or getattr(component, "_rule", None)
    if rule is None or rule.contains_indices():
        raise ModelError(
            f"{component.name!r} is indexed by time but has no rule, so nothing says what it is "
            "between the points of the ContinuousSet: build it with rule=..."
        )
    return _called(component, rule, component.parent_block(), key if len(key) > 1 else key[0])


def integrand(integral: Any, instant: Instant) -> Any:
    """Of one entry of an `Integral`, whose own rule is a trapezoidal sum around the user's."""
    component = integral.parent_component()
    summed = getattr(getattr(component, "_rule", None), "_fcn", None)
    rule = summed and inspect.getclosurevars(summed).globals.get("rule")
    if not callable(rule):
        raise ModelError(f"The integrand of {component.name!r} can't be read: give it as a rule.")
    key = with_time(as_key(integral.index()), component.loc, instant)
    return _called(component, rule, component.parent_block(), *key)


def _called(component: Any, rule: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return rule(*arguments)
    except (PyomoException, TemplateExpressionError, TypeError, KeyError, ValueError) as error:
        raise ModelError(
            f"The rule of {component.name!r} needs a number for the time, so it can't be made to "
            "hold at every instant. Write Expr_if for a choice that depends on t, and Pyomo's own "
            f"sin, exp and the like. It raised {type(error).__name__}: {error}"
        ) from None
