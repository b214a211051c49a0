"""Solve for the states that their equations give outright, so that no Newton method is needed."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from sip_model.inputs.values import column, entries
from sip_model.modelling.declarations import Declarations, Dependent, Index, Variable
from sip_model.reformulations.stages.matching import Stage, Unknown
from transcriptions.expressions.batch import Array, dense
from transcriptions.expressions.instructions import codes
from transcriptions.expressions.operations import is_affine

# In a longer chain of nonlinear formulas, every constraint would repeat the work of all before it.
_MOST_NONLINEAR = 40
# The rounding in a worse matrix's inverse could show at the usual tolerance.
_WORST_CONDITION = 1e6
_DEFINED_EVERYWHERE = frozenset(
    {ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_PARAMETER, ca.OP_ADD, ca.OP_SUB, ca.OP_NEG}
    | {ca.OP_MUL, ca.OP_SQ, ca.OP_TWICE, ca.OP_EXP, ca.OP_SIN, ca.OP_COS, ca.OP_TANH, ca.OP_FABS}
)


class Formulas:
    """Expressions for some unknowns, in terms of symbols that have none."""

    def __init__(self, declared: Declarations) -> None:
        self.known: dict[Unknown, ca.SX] = {}
        self._declared = declared
        self._by_key: dict[int, Unknown] = {}
        bounded: list[Variable | Dependent] = [
            *declared.variables,
            *declared.states,
            *declared.recourse,
        ]
        self._ranges: dict[int, Array] = {
            key: ends
            for symbol in bounded
            for key, ends in zip(symbol.hashes, np.c_[symbol.lower, symbol.upper], strict=True)
        }

    def applied(self, expression: ca.SX) -> ca.SX:
        held = [self._by_key.get(symbol.element_hash()) for symbol in ca.symvar(expression)]
        if not (unknowns := [unknown for unknown in held if unknown is not None]):
            return expression
        symbols = column([unknown.symbol for unknown in unknowns])
        return ca.substitute(expression, symbols, column([self.known[u] for u in unknowns]))

    def solve(self, stages: Sequence[Stage]) -> list[Stage]:
        """Returns the stages that have no formula."""
        states = column([stage.symbols for stage in stages])
        is_long, rest = states.numel() > _MOST_NONLINEAR, []
        for stage in stages:
            is_wanted = not is_long or is_affine(stage.residuals, states)
            if is_wanted and (solution := self._solution(stage)) is not None:
                self._add(stage.unknowns, entries(dense(self.applied(solution))))
            else:
                rest.append(stage)
        return rest

    def solve_for_one(self, residual: ca.SX, candidates: Sequence[Unknown]) -> Unknown | None:
        """Use up an equation on the candidate with the largest constant coefficient, if any."""
        residual, slopes = self.applied(residual), {}
        for candidate in candidates:
            slope = ca.gradient(residual, candidate.symbol)
            if slope.is_constant() and is_affine(residual, candidate.symbol) and float(slope):
                slopes[candidate] = float(slope)
        if not slopes:
            return None
        chosen = max(slopes, key=lambda candidate: abs(slopes[candidate]))
        solution = ca.substitute(residual, chosen.symbol, ca.SX(0)) / -slopes[chosen]
        if self.known:
            earlier = ca.substitute(column([*self.known.values()]), chosen.symbol, solution)
            self._add([*self.known], entries(dense(earlier)))
        self._add([chosen], [solution])
        return chosen

    def _add(self, unknowns: Sequence[Unknown], expressions: Sequence[ca.SX]) -> None:
        self.known.update(zip(unknowns, expressions, strict=True))
        self._by_key.update({unknown.key: unknown for unknown in unknowns})

    def _solution(self, stage: Stage) -> ca.SX | None:
        """None unless it is defined wherever the bounds hold, so it hides no missing state."""
        residuals, symbols = stage.residuals, stage.symbols
        matrix = ca.jacobian(residuals, symbols)
        if not is_affine(residuals, symbols, matrix):
            return None
        rest = ca.substitute(residuals, symbols, ca.SX.zeros(symbols.numel()))
        if symbols.numel() == 1:
            solution = -rest / matrix
        elif (
            matrix.is_constant()
            and _condition(numbers := ca.evalf(matrix).full()) < _WORST_CONDITION
        ):
            solution = -ca.mtimes(ca.sparsify(ca.DM(np.linalg.inv(numbers))), rest)
        else:
            return None
        # The matrix is listed too, since CasADi folds 0/a and a/a.
        checked = dense(ca.vertcat(solution, 1 / matrix) if symbols.numel() == 1 else solution)
        if np.isnan(ends := self._range(checked)).any():
            return None
        for unknown, (low, high) in zip(stage.unknowns, ends.T, strict=False):
            bounds = self._ranges[unknown.key]
            self._ranges[unknown.key] = np.clip([low, high], *bounds)
        return solution

    def _range(self, expression: ca.SX) -> Array:
        """By interval arithmetic over the bounds; NaN where an entry may be undefined."""
        from sip_model.worst_case.proof.natural import natural_ranges

        symbols = ca.symvar(expression)
        function = ca.Function("range", [column(symbols)], [expression])
        box = np.array([self._range_of(symbol.element_hash()) for symbol in symbols]).reshape(-1, 2)
        if codes(function) <= _DEFINED_EVERYWHERE and not np.isfinite(box).any():
            return np.tile([[-np.inf], [np.inf]], expression.numel())
        return natural_ranges(function, box.T)

    def _range_of(self, key: int) -> Array:
        if key not in self._ranges:
            for index in self._declared.indices:
                if key in index.hashes:
                    self._ranges.update(zip(index.hashes, self._box(index).T, strict=True))
        return self._ranges.get(key, np.array([-np.inf, np.inf]))

    def _box(self, index: Index) -> Array:
        boxes = []
        for cell in index.cells:
            own = [entry.element_hash() for entry in cell.u.nonzeros()]
            self._ranges.update(zip(own, np.c_[cell.lower, cell.upper], strict=True))
            boxes.append(self._range(dense(cell.index)))
        low, high = np.min(boxes, axis=0)[0], np.max(boxes, axis=0)[1]
        return np.array([np.fmax(low, -np.inf), np.fmin(high, np.inf)])


def _condition(matrix: Array) -> float:
    for axis in (1, 0):
        matrix = matrix / abs(matrix).max(axis=axis, keepdims=True)
    return float(np.linalg.cond(matrix))
