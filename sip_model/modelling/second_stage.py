"""Declaring what is settled only once the indices are known: states and recourse."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from sip_model.errors import explains_options, user_line
from sip_model.inputs.values import InputError, as_expression, blaming, column
from sip_model.modelling.builder import Builder, bounds_and_start
from sip_model.modelling.declarations import Index, Parameter, Recourse, State, declarations_in


class SecondStage(Builder):
    @explains_options
    def state(
        self, name: str, shape: Any = 1, lb: Any = -np.inf, ub: Any = np.inf, init: Any = None
    ) -> ca.SX:
        """A quantity that the equalities which hold it define, for each value of the indices.

        Of several solutions it is the one reached from `init`. For every index value that
        solution must exist, and meet its bounds and all other constraints.
        """
        with blaming(f"State {name!r}"):
            size = self._new_shape(name, shape)
            limits = bounds_and_start(size, lb, ub, init)
        state = State(name, ca.SX.sym(name, *size), user_line(), *limits)
        self._declared = replace(self._declared, states=(*self._declared.states, state))
        return self._register(state)

    @explains_options
    def recourse(
        self,
        name: str,
        shape: Any = 1,
        lb: Any = -np.inf,
        ub: Any = np.inf,
        init: Any = None,
        order: int | None = 1,
        observes: Any = None,
    ) -> ca.SX:
        """A decision that is made once the indices are known. Its bounds hold for all of them.

        Args:
            order: 0, 1 or 2 makes it a full polynomial of that degree. None allows any value for
                each value of the indices.
            observes: the list of indices that it may depend on; by default all. Entries of an
                index, and expressions of them, will do too.
        """
        with blaming(f"Recourse {name!r}"):
            size = self._new_shape(name, shape)
            limits = bounds_and_start(size, lb, ub, init)
            is_whole = isinstance(order, int | np.integer) and not isinstance(order, bool)
            if order is not None and not (is_whole and 0 <= order <= 2):
                raise InputError(f"its order must be 0, 1, 2 or None, not {order!r}")
            observed = None if observes is None else self._observed(observes)
        degree = None if order is None else int(order)
        recourse = Recourse(name, ca.SX.sym(name, *size), user_line(), *limits, degree, observed)
        self._declared = replace(self._declared, recourse=(*self._declared.recourse, recourse))
        return self._register(recourse)

    def _observed(self, observes: Any) -> ca.SX:
        columns = []
        for item in observes if isinstance(observes, list | tuple) else [observes]:
            named = self._declared.named(item).symbol if isinstance(item, str) else item
            columns.append(ca.vec(as_expression(named, "what it observes")))
            for owner in declarations_in(columns[-1], self._owners):
                if not isinstance(owner, Index | Parameter):
                    raise InputError(
                        f"it observes {owner.name!r}, but can observe only indices, their entries "
                        "and expressions of those"
                    )
            if not ca.symvar(columns[-1]) and columns[-1].numel():
                raise InputError(f"it observes the number {item}: list the indices' own symbols")
        return column(columns)
