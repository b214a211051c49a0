"""The way back: the values of states, controls, integrals and instants at a solution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from threading import get_ident

import casadi as ca
import numpy as np

from sip_model.dynamics.formula import Formula, Places
from sip_model.dynamics.refinement import settle
from sip_model.dynamics.simulator import Simulators
from sip_model.dynamics.system import Signal, on_knots, positions, rounding
from sip_model.inputs.values import InputError, column
from sip_model.modelling.declarations import Declarations, Definition, Index
from sip_model.reformulations.dynamics.systems import Resolved, Systems
from sip_model.reformulations.stages import rewriting
from transcriptions.expressions.batch import Array, Compiled, Single, dense
from transcriptions.problem import Problem

# Relative to each state's size. No tolerance of a constraint applies here, so it is generous.
_ACCURACY = 1e-10
# A time this share outside its interval is taken for the end, as a printed end would be.
_OUTSIDE = 1e-7
# Pulses are sought in this many scenarios; the mesh that they leave serves the others.
_SOUGHT_SCENARIOS = 8


@dataclass(frozen=True, eq=False)
class ControlValues:
    signal: Signal
    time: Index

    @property
    def symbols(self) -> ca.SX:
        return self.signal.symbol

    @property
    def indices(self) -> tuple[Index, ...]:
        return (self.time,)

    def values(self, problem: Problem, x: Array, at: Mapping[Index, Array], count: int) -> Array:
        signal = self.signal
        table = x[positions(signal.values, problem.x)].reshape(signal.values.shape, order="F")
        knots = np.arange(signal.pieces + 1) / signal.pieces
        shares = _shares(self.time, knots, problem, x, at[self.time][:, 0])
        piece = knots[1:-1].searchsorted(shares, side="right")
        first, second = table[piece], table[piece + signal.order]
        blend = (shares * signal.pieces - piece)[:, None]
        values = first + blend * (second - first)
        return values.clip(np.minimum(first, second), np.maximum(first, second))


@dataclass(frozen=True, eq=False)
class SimulatedValues(Compiled):
    """`symbols` are what is `resolved`. They are NaN from where their trajectory ends."""

    symbols: ca.SX
    resolved: Resolved

    @property
    def indices(self) -> tuple[Index, ...]:
        return self.resolved.indices

    @cached_property
    def _formulas(self) -> dict[int, Formula]:
        return {}

    def values(self, problem: Problem, x: Array, at: Mapping[Index, Array], count: int) -> Array:
        formula, p, time = self._formula(problem), problem.parameter_values, self.resolved.time
        table = np.hstack([np.zeros((count, 0)), *(at[index] for index in self.indices)])
        shares = np.zeros(count)
        if time is not None:
            shares = _shares(time, formula.probes[0].system.knots, problem, x, at[time][:, 0])
        places, values = Places(table, table, shares), np.empty((count, self.symbols.numel()))
        for system in formula.systems:
            formula.simulators.of(system).reset()
        for rank, rows in enumerate(formula.scenarios(places)):
            end = self._known_until(formula, (x, p, table[rows[0]]), rank < _SOUGHT_SCENARIOS)
            values[rows] = formula.evaluate(x, p, Places(*(part[rows] for part in places)))
            values[rows[shares[rows] >= end]] = np.nan
        return values

    def _formula(self, problem: Problem) -> Formula:
        if get_ident() not in self._formulas:
            indices = column([index.symbol for index in self.indices])
            simulators, resolved = Simulators(problem.x, problem.p, indices), self.resolved
            formula = Formula(simulators, resolved.expression, indices, resolved.probes)
            self._formulas[get_ident()] = formula
        return self._formulas[get_ident()]

    def _known_until(
        self, formula: Formula, run: tuple[Array, Array, Array], seeks_pulses: bool
    ) -> float:
        end = np.inf
        for probe in formula.probes:
            trouble = settle(
                formula.simulators, probe.system, run, accuracy=_ACCURACY, seeks_pulses=seeks_pulses
            )
            if trouble is not None and trouble.is_fatal:
                end = min(end, trouble.share if probe.share is None else 0.0)
        return end


def functional_definitions(declared: Declarations, expression: ca.SX) -> list[Definition]:
    """Those of the integrals and instants in `expression`, which may be younger than the solve."""
    used = [own.flat for own in declared.functionals if ca.depends_on(expression, own.flat)]
    if not used:
        return []
    resolved = Systems(declared, symbols := column(used)).resolve(symbols)
    if not resolved.probes:
        return [rewriting.Formula(symbols, resolved.expression, resolved.indices)]
    return [SimulatedValues(symbols, resolved)]


def _shares(time: Index, knots: Array, problem: Problem, x: Array, instants: Array) -> Array:
    start, end = Single([problem.x, problem.p], dense(ca.vertcat(*time.ends)))(
        x, problem.parameter_values
    )
    shares = (instants - start) / (end - start) if end > start else 1.0 * (instants != start) * 2
    if (is_outside := np.abs(shares - 0.5) > 0.5 + _OUTSIDE).any():
        raise InputError(
            f"{time.name} = {instants[is_outside][0]:g} is outside its interval "
            f"[{start:g}, {end:g}]"
        )
    return on_knots(knots, shares.clip(0, 1), rounding(start, end) if end > start else 0.0)
