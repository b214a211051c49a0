"""The equations on one time axis, and the functions of a single instant that follow from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from sip_model.dynamics.switches import Softened, softened
from sip_model.inputs.values import column
from transcriptions.expressions.batch import Array, Batch, Compiled, Single, dense

Positions = NDArray[np.intp]

# The last collocation node is the end, where an integrand such as log(1 − t) has no value.
_SHORT_OF_THE_END = 1 - 2.0**-50


def positions(symbols: ca.SX, within: ca.SX) -> Positions:
    """Where each of the scalar `symbols` lies in the column `within`."""
    places = {symbol.element_hash(): k for k, symbol in enumerate(within.nonzeros())}
    return np.array([places[symbol.element_hash()] for symbol in symbols.nonzeros()], dtype=np.intp)


def occurring(symbols: ca.SX, expression: ca.SX) -> ca.SX:
    """Those of the column `symbols` that `expression` holds."""
    used = {symbol.element_hash() for symbol in ca.symvar(expression)}
    return column([ca.SX(s) for s in symbols.nonzeros() if s.element_hash() in used])


def rounding(start: float, end: float) -> float:
    """How far rounding a time in this interval may move its share."""
    return 2.0**-50 * max(abs(start), abs(end)) / (end - start)


def on_knots(knots: Array, shares: Array, reach: float) -> Array:
    """The shares, with those that are within `reach` before a knot moved onto it."""
    ahead = knots[np.minimum(knots.searchsorted(shares), len(knots) - 1)]
    return np.where(ahead - shares <= reach, ahead, shares)


@dataclass(frozen=True, eq=False)
class Signal:
    """A control. `values` has a row for each piece (order 0) or knot (order 1)."""

    symbol: ca.SX
    values: ca.SX
    pieces: int
    order: int

    def locate(self, inside: Array, shares: Array) -> tuple[Positions, Array]:
        """The piece that holds each share `inside`, and how far along it the `shares` are."""
        piece = np.clip((inside * self.pieces).astype(np.intp), 0, self.pieces - 1)
        return piece, self.order * (shares * self.pieces - piece[:, None])


@dataclass(frozen=True, eq=False)
class Probe:
    """`symbols` stand for a system's `point` at a `share` of its interval.

    The share is an expression of x and p, or None for every instant in turn.
    """

    system: System
    share: ca.SX | None
    symbols: ca.SX


@dataclass(frozen=True, eq=False)
class System(Compiled):
    """d(states)/d(time) = rates and 0 = equations, from `initial` at `start` until `end`.

    The last `integral_count` states are integrals, on which nothing here depends. `guess` picks the
    branch of the `algebraic` states. Constant in time are the variables `design`, the `probes` of
    other systems, the `parameters`, and the uncertain `indices`.

    Time is measured as the share s ∈ [0, 1] of the interval, so a free end moves no mesh.
    """

    name: str
    time: ca.SX
    start: ca.SX
    end: ca.SX
    states: ca.SX
    rates: ca.SX
    initial: ca.SX
    integral_count: int
    algebraic: ca.SX
    equations: ca.SX
    guess: Array
    controls: tuple[Signal, ...]
    design: ca.SX
    probes: tuple[Probe, ...]
    parameters: ca.SX
    indices: ca.SX

    @cached_property
    def point(self) -> ca.SX:
        """All that varies with time: the states, the algebraic states, and the controls."""
        return ca.vertcat(self.states, self.algebraic, *(u.symbol for u in self.controls))

    @cached_property
    def state_count(self) -> int:
        return int(self.states.numel())

    @cached_property
    def unknown_count(self) -> int:
        """Of states of both kinds."""
        return self.state_count + len(self.guess)

    @cached_property
    def inputs(self) -> ca.SX:
        """The constants that depend on x."""
        return ca.vertcat(self.design, *(probe.symbols for probe in self.probes))

    @cached_property
    def constants(self) -> ca.SX:
        return ca.vertcat(self.inputs, self.parameters, self.indices)

    @cached_property
    def knots(self) -> Array:
        """The ends of the interval, and the shares at which a control may jump or bend."""
        counts = {1, *(signal.pieces for signal in self.controls)}
        return np.unique(np.concatenate([np.arange(count + 1) / count for count in counts]))

    @cached_property
    def share(self) -> ca.SX:
        return ca.SX.sym("share")

    @cached_property
    def exact(self) -> ca.Function:
        """(constants, point, s) → the rates by s, above the algebraic equations."""
        stacked = ca.vertcat((self.end - self.start) * self.rates, self.equations)
        share = self.share * _SHORT_OF_THE_END
        time = self.start * (1 - share) + self.end * share
        field = dense(ca.substitute(stacked, self.time, time))
        return ca.Function("field", [self.constants, self.point, self.share], [field])

    @cached_property
    def softened(self) -> Softened:
        varying = ca.vertcat(self.point, self.share)
        return softened(self.exact, [self.constants, self.point, self.share], varying)

    def _batch(self, outputs: list[ca.SX], *more: ca.SX) -> Batch:
        varying = [self.point, self.share, self.softened.widths, *more]
        return Batch([self.constants], varying, [dense(output) for output in outputs])

    @cached_property
    def field(self) -> Batch:
        """(constants, point, s, widths) → as `exact`, but softened where a width isn't zero."""
        return self._batch([self.softened.expression])

    @cached_property
    def switches(self) -> Batch:
        """The same arguments → the quantities at whose zeros the field has a kink or a jump."""
        return self._batch([self.softened.switches])

    @cached_property
    def field_slopes(self) -> Batch:
        """The same arguments → the field, and its Jacobian in (point, inputs) row by row."""
        field = self.softened.expression
        return self._batch([field, ca.jacobian(field, ca.vertcat(self.point, self.inputs)).T])

    @cached_property
    def field_hessians(self) -> Batch:
        """The same arguments and weights → the Hessian of weights·field in (point, inputs)."""
        weights = ca.SX.sym("weights", self.unknown_count)
        total = ca.dot(weights, self.softened.expression)
        return self._batch([ca.hessian(total, ca.vertcat(self.point, self.inputs))[0]], weights)

    @cached_property
    def initial_values(self) -> Single:
        return Single([self.constants], dense(self.initial))

    @cached_property
    def initial_slopes(self) -> Single:
        """constants → the Jacobian of the initial values in the inputs, row by row."""
        return Single([self.constants], dense(ca.jacobian(self.initial, self.inputs).T))

    @cached_property
    def initial_hessian(self) -> Single:
        weights = ca.SX.sym("weights", self.state_count)
        hessian = ca.hessian(ca.dot(weights, self.initial), self.inputs)[0]
        return Single([self.constants, weights], dense(hessian))

    @cached_property
    def ends(self) -> Single:
        return Single([self.constants], dense(ca.vertcat(self.start, self.end)))

    @cached_property
    def lineage(self) -> tuple[System, ...]:
        """The systems that this one reads, each after those that it reads, and then itself."""
        earlier = [system for probe in self.probes for system in probe.system.lineage]
        return *dict.fromkeys(earlier), self
