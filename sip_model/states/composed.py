"""Expressions that hold states, as functions of x and of points t alone."""

from __future__ import annotations

from functools import cache, partial

import casadi as ca
import numpy as np

from sip_model.inputs.values import column
from sip_model.states.memo import PointMemo
from sip_model.states.sensitivity import By, States, held
from transcriptions.expressions.batch import Array, Batch, dense


class Composed:
    """A column of `rows` in (x, p, t, z), with the states z following x and t."""

    def __init__(self, states: States, rows: ca.SX) -> None:
        self._states, self._which = states, held(states.system.states, rows)
        z = column([states.symbols[k] for k in self._which])
        self._values = Batch([states.x, states.p], [z, states.t], [dense(rows)])
        self._partials = cache(lambda by: states.partials(rows, z, by))
        self.cost = self._values.cost + states.cost

    def values(self, x: Array, p: Array, t: Array) -> Array:
        return self._values.strict(x, p, self._states.values(x, p, t, self._which), t)[0]

    def expression(self, x: ca.SX, p: ca.SX, t: ca.DM, z: ca.SX) -> ca.SX:
        """The rows on copies `z` of all states. `t`, `z` and the result have a column a point."""
        return self._values.function(x, p, z[self._which.tolist(), :], t)

    def slopes(self, x: Array, p: Array, t: Array, by: By) -> Array:
        """With the axes (point, row, entry of θ)."""
        partials, z = self._partials(by), self._states.values(x, p, t, self._which)
        if not len(self._which):
            return partials.by_theta(x, p, t, z)
        return partials.total(x, p, t, z, self._states.slopes(x, p, t, by, self._which))

    def hessians(self, x: Array, p: Array, t: Array, by: By, weights: Array) -> Array:
        """Of the sum of the rows, with one row of `weights` a point."""
        states, partials = self._states, self._partials(by)
        z = states.values(x, p, t, self._which)
        if not len(self._which):
            return partials.hessian(x, p, t, z, weights, np.zeros((len(t), 0, partials.width)))
        pull = np.zeros((len(t), states.size))
        pull[:, self._which] = partials.pull(x, p, t, z, weights)
        own = partials.hessian(x, p, t, z, weights, states.slopes(x, p, t, by, self._which))
        return own + states.curvature(x, p, t, by, pull)


class RowTable:
    """Works out all the `rows` at once, for families that each ask for one of them."""

    def __init__(self, states: States, rows: ca.SX) -> None:
        self._composed, count = Composed(states, rows), rows.numel()
        self._widths = {By.DESIGN: len(states.support), By.INDEX: states.u.numel()}
        self._slopes = {
            by: PointMemo(partial(self._all_slopes, by), count * width, states.support)
            for by, width in self._widths.items()
        }
        self.values = PointMemo(self._composed.values, count, states.support)
        self.cost = self._composed.cost

    def slopes(self, x: Array, p: Array, t: Array, by: By, row: int) -> Array:
        width = self._widths[by]
        return self._slopes[by](x, p, t, slice(row * width, (row + 1) * width))

    def _all_slopes(self, by: By, x: Array, p: Array, t: Array) -> Array:
        return self._composed.slopes(x, p, t, by).reshape(len(t), -1)
