"""Evaluate equations at ordinary values of their symbols, to see which depend on which."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from sip_model.inputs.values import column, entries
from sip_model.modelling.declarations import Declarations, Dependent, Variable
from sip_model.reformulations.stages.decision_rules import Polynomial
from sip_model.reformulations.stages.geometry import typical
from sip_model.reformulations.stages.rewriting import keys_in, stacked
from transcriptions.expressions.batch import Array, Batch, Single, dense
from transcriptions.expressions.instructions import interpret
from transcriptions.expressions.operations import JUMPS, KINKS, holds

_POINTS = 4
# Values are moved off their starts by about this share, since starts are often special.
_JITTER = 0.1
# Relative to an equation's slopes.
_SOLVED = 1e-11


class Probes:
    def __init__(self, declared: Declarations, seed: int = 0) -> None:
        self._declared, self._seed = declared, seed

    def others(self) -> list[Probes]:
        """Probes at several other values."""
        return [Probes(self._declared, self._seed + 1 + k) for k in range(_POINTS)]

    @cached_property
    def adjustable(self) -> set[int]:
        """The symbols whose values may be just such that an extra equation holds: recourse,
        parameters, and variables that are tied by equalities."""
        declared = self._declared
        states = {key for state in declared.states for key in state.hashes}
        keys = {key for s in (*declared.parameters, *declared.recourse) for key in s.hashes}
        for rule in declared.definitions:
            if isinstance(rule, Polynomial):
                keys.update(key for variable in rule.coefficients for key in variable.hashes)
        for statement in declared.constraints:
            held = keys_in(stacked(row for row in statement.rows if row.is_equality))
            if statement.is_finite and not held & states:
                keys |= held
        return keys

    def fingerprints(self, residuals: ca.SX) -> Array | None:
        """Each equation's values and slopes at several points, as one row.

        None if those can't be trusted to tell equations apart.
        """
        symbols = column(ca.symvar(residuals))
        usual = self._values(symbols)
        residuals, offsets = _with_loose_switches(residuals, symbols)
        symbols, usual = ca.vertcat(symbols, offsets), np.pad(usual, (0, offsets.numel()))
        noise = np.random.default_rng(0).uniform(0, _JITTER, (_POINTS, len(usual)))
        points = usual + noise * np.where(usual == 0, 1.0, abs(usual))
        batch = Batch(
            [], [symbols], [dense(ca.horzcat(residuals, ca.jacobian(residuals, symbols)))]
        )
        found = batch(points)[0].reshape(_POINTS, -1, residuals.numel())
        table = found[np.isfinite(found).all(axis=(1, 2))].reshape(-1, residuals.numel()).T
        return table if table.size else None

    def jacobian(self, residuals: ca.SX, states: ca.SX, z: Array) -> Array:
        slopes = dense(ca.jacobian(self._in_states(residuals, states), states).T)
        return Single([states], slopes)(z).reshape(-1, len(z))

    def least_squares(self, residuals: ca.SX, states: ca.SX) -> Array:
        """The states that come nearest to meeting the equations."""
        from scipy.optimize import least_squares

        start, rows = self._start(states), self._in_states(residuals, states)
        values = Single([states], dense(rows))
        slopes = Single([states], dense(ca.jacobian(rows, states).T))
        units = abs(slopes(start).reshape(-1, len(start))) @ abs(start) + abs(values(start))
        units[units == 0] = 1.0
        if not np.isfinite(units).all():
            return start
        return least_squares(
            lambda z: values(z) / units,
            start,
            lambda z: np.nan_to_num(slopes(z).reshape(-1, len(start)) / units[:, None]),
            x_scale=abs(start),
            xtol=1e-14,
            ftol=1e-14,
            gtol=None,
            max_nfev=100,
        ).x

    def are_met(self, residuals: ca.SX, states: ca.SX, z: Array) -> NDArray[np.bool_]:
        """Which of the equations hold at z, but for rounding."""
        values = Single([states], dense(self._in_states(residuals, states)))(z)
        sizes = np.maximum(abs(z), 1e-3 * abs(self._start(states)))
        terms = abs(self.jacobian(residuals, states, z)) @ sizes
        return abs(values) <= _SOLVED * terms

    def _start(self, states: ca.SX) -> Array:
        start = self._values(states)
        return np.where(start == 0, _JITTER, start)

    def _in_states(self, residuals: ca.SX, states: ca.SX) -> ca.SX:
        own = keys_in(states)
        others = column([s for s in ca.symvar(residuals) if s.element_hash() not in own])
        return ca.substitute(residuals, others, ca.SX(self._values(others)))

    def _values(self, symbols: ca.SX) -> Array:
        return np.array([self._usual[symbol.element_hash()] for symbol in symbols.nonzeros()])

    @cached_property
    def _usual(self) -> dict[int, float]:
        """A value for every symbol, within its bounds or its set."""
        declared, random = self._declared, np.random.default_rng(self._seed)
        usual = {
            key: 1 + _JITTER * random.random() for p in declared.parameters for key in p.hashes
        }
        chosen: list[Variable | Dependent] = [*declared.variables, *declared.recourse]
        for symbol in chosen:
            sizes = np.where(symbol.start == 0, 1.0, abs(symbol.start))
            moved = symbol.start + _JITTER * sizes * random.uniform(-1, 1, len(sizes))
            usual.update(zip(symbol.hashes, moved.clip(symbol.lower, symbol.upper), strict=True))
        for state in declared.states:
            usual.update(zip(state.hashes, state.start, strict=True))
        for index in (*declared.indices, *declared.directions):
            data = column(ca.symvar(value := dense(typical(index, self._seed))))
            numbers = np.array([usual[symbol.element_hash()] for symbol in data.nonzeros()])
            usual.update(zip(index.hashes, Single([data], value)(numbers), strict=True))
        return usual


def _with_loose_switches(residuals: ca.SX, symbols: ca.SX) -> tuple[ca.SX, ca.SX]:
    """With a new symbol added to each distinct kink, jump or call, and those symbols.

    Equations that agree on one side of a kink may differ on the other, but not if they agree
    whatever its value is.
    """
    if all(are_smooth(residuals)):
        return residuals, ca.SX(0, 1)
    offsets: list[ca.SX] = []

    def loose(term: ca.SX) -> ca.SX:
        offsets.append(ca.SX.sym("offset"))
        return term + offsets[-1]

    def apply(code: int, *operands: ca.SX) -> ca.SX:
        term = (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(code, *operands)
        return loose(term) if code in KINKS | JUMPS else term

    def call(inner: ca.Function, arguments: list[list[ca.SX]]) -> list[ca.SX]:
        shaped = [ca.SX(inner.sparsity_in(k), column(a)) for k, a in enumerate(arguments)]
        return [loose(ca.SX(entry)) for result in inner.call(shaped) for entry in result.nonzeros()]

    merged = ca.Function("residuals", [symbols], [dense(residuals)], {"cse": True})
    return column(interpret(merged, [entries(symbols)], ca.SX, apply, call)), column(offsets)


def are_smooth(residuals: ca.SX) -> list[bool]:
    """Which rows have neither kinks nor jumps."""

    def is_smooth(rows: ca.SX) -> bool:
        return not holds(ca.Function("scan", [], [rows], {"allow_free": True}), KINKS | JUMPS)

    rows = entries(residuals)
    return [True] * len(rows) if is_smooth(residuals) else list(map(is_smooth, rows))


def independent_rows(table: Array, threshold: float = 1e-12) -> list[int]:
    """The rows that are no combination of earlier ones, whatever the scale of rows and columns."""
    table = np.nan_to_num(table, posinf=0.0, neginf=0.0)
    table = table[:, table.any(axis=0)]
    for axis in (1, 0, 1):
        table = table / (np.linalg.norm(table, axis=axis, keepdims=True) + 1e-300)
    basis = np.zeros_like(table)
    kept: list[int] = []
    for position, row in enumerate(table):
        known = basis[: len(kept)]
        for _ in range(2):  # The second pass removes what rounding left of the first.
            row = row - (known @ row) @ known
        if (length := np.linalg.norm(row)) > threshold:
            basis[len(kept)] = row / length
            kept.append(position)
    return kept
