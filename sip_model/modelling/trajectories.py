"""Declaring what happens over time: differential equations, controls, integrals and instants."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from sip_model.errors import explains_options, user_line
from sip_model.inputs.values import InputError, as_expression, blaming, is_count, operations
from sip_model.modelling.builder import Builder, bounds_and_start
from sip_model.modelling.declarations import (
    Control,
    Equations,
    Functional,
    Index,
    Parameter,
    State,
    Variable,
    declarations_in,
)

# A constraint's gradient holds every earlier value of a control, so memory grows with the square.
MOST_CONTROL_VALUES = 5_000
# Expressions are compared to this depth to see whether they are an end of the interval.
_DEPTH = 20


class Trajectories(Builder):
    @explains_options
    def control(
        self,
        name: str,
        t: ca.SX,
        pieces: int,
        shape: Any = 1,
        lb: Any = -np.inf,
        ub: Any = np.inf,
        init: Any = None,
        order: int = 0,
    ) -> ca.SX:
        """A function of the index `t` to be chosen, on equal `pieces` of its interval.

        At order 0 it is constant on each, and at order 1 continuous and linear. Its bounds hold
        for every t. `warm_start` and `check` take its values by name, one row a piece or a knot.
        """
        with blaming(f"Control {name!r}"):
            size, time = self._new_shape(name, shape), self._time(t)
            if not is_count(pieces):
                raise InputError(f"pieces must be a positive int, not {pieces!r}")
            if (
                isinstance(order, bool)
                or not isinstance(order, int | np.integer)
                or order not in (0, 1)
            ):
                raise InputError(f"its order must be 0 (constant) or 1 (linear), not {order!r}")
            rows, columns = int(pieces + order), size[0] * size[1]
            if rows * columns > MOST_CONTROL_VALUES:
                raise InputError(
                    f"it has {rows * columns:,} values, and the limit is {MOST_CONTROL_VALUES:,}: "
                    "use fewer pieces"
                )
            limits = bounds_and_start(size, lb, ub, init)
        line, table = user_line(), ca.SX.sym(f"{name}.values", rows, columns)
        lower, upper, start = (np.repeat(limit, rows) for limit in limits)
        values = Variable(name, table, line, lower, upper, start)
        symbol = ca.SX.sym(name, *size)
        control = Control(name, symbol, line, *limits, time, int(pieces), int(order), values)
        declared = self._declared
        self._declared = replace(
            declared,
            variables=(*declared.variables, values),
            controls=(*declared.controls, control),
        )
        return self._register(control)

    @explains_options
    def ode(self, z: ca.SX, rhs: Any, over: ca.SX, initial: Any) -> None:
        """dz/dt = rhs for the index t = `over`, with z = `initial` at the start of its interval.

        `z` is a state, or some entries of states. `rhs` and `initial` may hold variables,
        parameters and other indices, and `rhs` also t, controls and states.
        """
        with blaming("ode"):
            states, time = self._free_states(z), self._time(over)
            rates, first = self._like(states, rhs, "rhs"), as_expression(initial, "initial")
            first = ca.repmat(first, *states.shape) if first.is_scalar() else first
            first = self._like(states, first, "initial")
            for symbol in declarations_in(first, self._owners):
                if symbol is time or isinstance(symbol, Control):
                    raise InputError(
                        f"initial holds {symbol.name!r}, which varies with time: write a number, "
                        "a variable or a parameter"
                    )
        equations = Equations(ca.vec(states), ca.vec(rates), time, user_line(), ca.vec(first))
        self._declared = replace(self._declared, equations=(*self._declared.equations, equations))

    def integral(self, expression: Any, t: ca.SX) -> ca.SX:
        """The integral of `expression` over the interval of the index `t`, entry by entry."""
        with blaming("integral"):
            return self._functional("integral", expression, self._time(t), None)

    def at(self, expression: Any, t: ca.SX, when: Any) -> ca.SX:
        """`expression` at t = `when`: a number, or the expression given as the interval's end."""
        with blaming("at"):
            time, instant = self._time(t), as_expression(when, "when")
            if not instant.is_scalar():
                raise InputError(f"when has shape {instant.shape}, but must be one instant")
            for symbol in declarations_in(instant, self._owners):
                if not isinstance(symbol, Variable | Parameter):
                    raise InputError(
                        f"when holds {symbol.name!r}, but may hold only variables and parameters"
                    )
            return self._functional("at", expression, time, self._share(time, instant))

    def _functional(self, call: str, value: Any, time: Index, share: ca.SX | None) -> ca.SX:
        expression = self._own(value, "its expression")
        name = f"{call}#{len(self._declared.functionals)}"
        symbol = ca.SX.sym(name, *expression.shape)
        functional = Functional(name, symbol, user_line(), ca.vec(expression), time, share)
        self._declared.functionals.append(functional)
        return self._register(functional)

    def _share(self, time: Index, instant: ca.SX) -> ca.SX:
        """How far along its interval an instant lies."""
        start, end = time.ends
        for share, known in enumerate((start, end)):
            if ca.is_equal(instant, known, _DEPTH):
                return ca.SX(share)
        earliest, latest = self._reach(start)[0], self._reach(end)[1]
        first, last = self._reach(instant)
        # A sum such as 3·0.1 misses the end 0.3 by a rounding.
        slack = 1e-12 * np.nan_to_num(latest - earliest, posinf=0.0)
        if not (last >= earliest - slack and first <= latest + slack and first < np.inf):
            raise InputError(
                f"{time.name} = {instant} is outside the interval of {time.name!r}, which lies "
                f"within [{earliest:g}, {latest:g}]"
            )
        share = (instant - start) / (end - start)
        return ca.fmin(ca.fmax(share, 0), 1) if share.is_constant() else share

    def _reach(self, expression: ca.SX) -> tuple[float, float]:
        """The least and the most that a number or a lone variable can be."""
        if expression.is_constant():
            return float(expression), float(expression)
        owner = self._owners.get(expression.element_hash()) if expression.is_symbolic() else None
        if not isinstance(owner, Variable):
            return -np.inf, np.inf
        entry = owner.hashes.index(expression.element_hash())
        return float(owner.lower[entry]), float(owner.upper[entry])

    def _time(self, t: Any) -> Index:
        symbol = self._declared.named(t).symbol if isinstance(t, str) else as_expression(t, "t")
        is_lone = symbol.is_scalar() and symbol.is_symbolic()
        time = declarations_in(symbol, self._owners).pop() if is_lone else None
        if not isinstance(time, Index):
            raise InputError(f"its time must be an index, as returned by m.index, not {symbol}")
        if time.description != "Interval":
            raise InputError(
                f"its time {time.name!r} must be in an Interval, not a {time.description}"
            )
        cell = time.cells[0]
        if not 0 < (cell.upper - cell.lower)[0] < np.inf:
            raise InputError(f"the interval of its time {time.name!r} must be finite, and no point")
        return time

    def _free_states(self, z: Any) -> ca.SX:
        states = as_expression(z, "z")
        owners = declarations_in(states, self._owners)
        are_states = states.is_valid_input() and all(isinstance(o, State) for o in owners)
        if states.is_empty() or not are_states:
            raise InputError(
                f"z must be a state, as returned by m.state, or part of one: not {states}"
            )
        if states.has_duplicates():
            states.reset_input()
            raise InputError("z lists a state twice, which would give it two ODEs")
        states.reset_input()
        for earlier in self._declared.equations:
            if ca.depends_on(states, earlier.states):
                both = owners & declarations_in(earlier.states, self._owners)
                raise InputError(
                    f"the state {min(state.name for state in both)!r} would have two ODEs: it "
                    f"already has one, at {earlier.line}"
                )
        return states

    def _like(self, states: ca.SX, value: Any, what: str) -> ca.SX:
        expression = self._own(value, what)
        are_vectors = states.is_vector() and expression.is_vector()
        if expression.shape != states.shape and not (
            are_vectors and expression.numel() == states.numel()
        ):
            raise InputError(f"{what} has shape {expression.shape}, but z has shape {states.shape}")
        return expression

    def _own(self, value: Any, what: str) -> ca.SX:
        """An expression of this model's symbols. A copy, since the caller may change it."""
        expression = ca.SX(as_expression(value, what))
        if expression.is_empty():
            raise InputError(f"{what} has no entries")
        operations(expression)
        declarations_in(expression, self._owners)
        return expression
