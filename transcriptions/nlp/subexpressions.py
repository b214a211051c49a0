"""Give some of an NLP's subexpressions variables of their own. The solutions stay the same.

*Kinks.* Solvers stall on |a| and max(a, b). Where a larger value can only hurt, as in a 1-norm
that is minimized, a variable w with the smooth rows a ≤ w and b ≤ w takes its place.

*Norms.* A 2-norm has a kink at zero. Where growth can only hurt, ‖r‖ becomes (‖r‖²/w + w)/2 with a
variable w ≥ 0. That is smooth and convex, and its least value is ‖r‖. The entries of r become
variables too: near the kink r/w is the subgradient, which takes more digits than x holds.

*Roots.* Where the growth of any root can only hurt, √s becomes a variable w ≥ 0 with the row
s/w ≤ w. And |a|^1.5 has an infinite curvature, so the |a| under a power is named as a kink.

*Wide sums.* A sum over n variables, once squared or multiplied, makes n² entries of the Hessian,
and one dense row beside one dense column makes CasADi sweep the whole graph n times. So a sum that
reaches a few dozen variables becomes a variable, with a row that defines it.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array, Single
from transcriptions.expressions.instructions import instructions
from transcriptions.expressions.norms import components, is_never_negative
from transcriptions.expressions.operations import ROOTS, is_affine
from transcriptions.nlp.flat import FlatNLP, fingerprint
from transcriptions.problem import Block

_WIDE = 40
# One that is used this often is named sooner, since each use copies its entries.
_POPULAR = 8
# From close to a kink, an interior-point solver takes hundreds of short steps to leave it.
_LEAST_START = 1e-2
# A smaller norm would drown in the barrier and the tolerances, which are absolute.
_TINY = 1e-2

_RISING = {ca.OP_ADD, ca.OP_TWICE, ca.OP_FMAX, ca.OP_FMIN, ca.OP_EXP}
_KINK_SIDES = {ca.OP_FABS: 1, ca.OP_FMAX: 1, ca.OP_FMIN: -1}
_ROOT_SIDES = dict.fromkeys(ROOTS, 1)
_NEVER_NEGATIVE = {ca.OP_FABS, *ROOTS}


def with_named_subexpressions(
    flat: FlatNLP,
    cache: dict[Any, Any],
    *,
    wide_sums: bool = False,
    roots: bool = False,
    norms: bool = False,
) -> FlatNLP:
    """The same NLP with its kinks named, and the other kinds if asked. What is new comes last."""
    stacked = ca.vertcat(flat.objective, flat.rows)
    # A norm that holds no index is written out anew at every node.
    function = ca.Function("nlp", [flat.variables, flat.parameters], [stacked], {"cse": norms})
    wide_sums &= len(flat.start) > 2 * _WIDE
    key = fingerprint(function), wide_sums, roots
    known, named = cache.get(("subexpressions", norms), (None, None))
    if key != known or not named.suits(flat.parameter_values):
        named = _Rewritten(flat, function, wide_sums, roots, norms)
        cache["subexpressions", norms] = key, named
    if not (count := len(named.names)):
        return flat
    block = Block("subexpression", (count, 1), len(flat.start))
    return replace(
        flat,
        variables=named.variables,
        parameters=named.parameters,
        objective=named.outputs[0],
        rows=named.rows,
        start=np.concatenate([flat.start, named.values(flat)]),
        lower=np.concatenate([flat.lower, named.lower]),
        upper=np.concatenate([flat.upper, np.full(count, np.inf)]),
        row_lower=np.concatenate([flat.row_lower, named.floors]),
        row_upper=np.concatenate([flat.row_upper, np.zeros(len(named.floors))]),
        method_blocks=(*flat.method_blocks, block),
        row_names=(*flat.row_names, *(f"subexpression[{k}]" for k in range(len(named.floors)))),
    )


class _Rewritten:
    """The objective and the rows in terms of the new symbols, with the rows that tie those down."""

    def __init__(
        self, flat: FlatNLP, function: ca.Function, wide_sums: bool, roots: bool, norms: bool
    ) -> None:
        self._sides = _KINK_SIDES | _ROOT_SIDES if roots or norms else _KINK_SIDES
        self._roots, self._norms = roots or norms, norms
        self._parameter_signs: dict[int, float] = {}
        self.parameters = flat.parameters
        self.outputs: dict[int, ca.SX] = {}
        self.names: list[ca.SX] = []
        self.lower: list[float] = []
        self.floors: list[float] = []
        self._ties: list[ca.SX] = []
        self._definitions: list[ca.SX] = []
        self._steps = list(instructions(function))
        self._codes = [step.code for step in self._steps]
        if ca.OP_CALL in self._codes:
            return
        steps = (0.3 + 0.3 * (0.618 * np.arange(len(flat.start)) % 1)) * np.fmax(abs(flat.start), 1)
        keys = [s.element_hash() for s in ca.vertcat(flat.variables, flat.parameters).nonzeros()]
        self._nearby = dict(zip(keys, [*flat.start + steps, *flat.parameter_values], strict=True))
        self._operands = self._find_operands()
        self._rebuild(flat, self._find_harms(flat), wide_sums)
        if self.names:
            named, outputs = ca.vcat(self.names), map(self.outputs.get, range(1, len(self.outputs)))
            self.variables, self.rows = (
                ca.vertcat(flat.variables, named),
                ca.vcat([*outputs, *self._ties]),
            )
            self._defined = Single(
                [flat.variables, flat.parameters, named], ca.vcat(self._definitions)
            )

    def suits(self, parameter_values: Array) -> bool:
        """Whether the weights of the kinks still have the signs that they had."""
        return all(np.sign(parameter_values[k]) == s for k, s in self._parameter_signs.items())

    def values(self, flat: FlatNLP) -> Array:
        """The new variables at the NLP's start."""
        values = np.zeros(len(self.names))
        # Each pass settles at least one more of the definitions, which build on one another.
        for _ in self.names:
            values, earlier = self._defined(flat.start, flat.parameter_values, values), values
            if np.array_equal(values, earlier, equal_nan=True):
                break
        return np.nan_to_num(values)

    def _find_operands(self) -> list[list[int]]:
        """The instruction behind each operand, since work slots are reused."""
        writers, operands = dict[int, int](), []
        for k, step in enumerate(self._steps):
            operands.append([writers[slot] for slot in step.reads])
            writers.update(dict.fromkeys(step.writes, k))
        return operands

    def _find_harms(self, flat: FlatNLP) -> dict[int, float]:
        """1 for an instruction whose rise can only hurt, −1 if its fall, and 0 if either may."""
        steps, codes = self._steps, self._codes

        def sign(k: int) -> float:
            if codes[k] == ca.OP_CONST:
                return np.sign(steps[k].data)
            if codes[k] == ca.OP_INPUT and (place := steps[k].data)[0] == 1:
                self._parameter_signs[place[1]] = np.sign(flat.parameter_values[place[1]])
                return self._parameter_signs[place[1]]
            return 0.0

        has_kink: list[bool] = []
        is_norm: list[bool] = []
        for code, own in zip(codes, self._operands, strict=True):
            has_kink.append(code in self._sides or any(has_kink[operand] for operand in own))
            is_sum = code == ca.OP_ADD and all(is_norm[operand] for operand in own)
            is_norm.append(self._roots and (code in _NEVER_NEGATIVE or is_sum))

        of_outputs = np.append(1.0, np.isfinite(flat.row_upper) * 1.0 - np.isfinite(flat.row_lower))
        harms: dict[int, float] = {}
        for k in reversed(range(len(codes))):
            code, own, slopes = codes[k], self._operands[k], [0.0, 0.0]
            if code == ca.OP_OUTPUT:
                harms[k], slopes = of_outputs[steps[k].data[1]], [1.0]
            elif not has_kink[k]:
                continue
            elif code in _RISING or (self._roots and code == ca.OP_SQRT):
                slopes = [1.0, 1.0]
            elif code == ca.OP_SQ:
                slopes = [float(is_norm[own[0]])]
            elif code in (ca.OP_SUB, ca.OP_NEG):
                slopes = [1.0, -1.0][-len(own) :]
            elif code in (ca.OP_MUL, ca.OP_DIV):
                slopes[0] = sign(own[1]) if has_kink[own[0]] else 0.0
                slopes[1] = sign(own[0]) if has_kink[own[1]] and code == ca.OP_MUL else 0.0
            elif self._roots and code == ca.OP_CONSTPOW and codes[own[1]] == ca.OP_CONST:
                # A power that isn't whole has no negative bases, so it is monotonic.
                slopes[0] = sign(own[1]) * bool(steps[own[1]].data % 1)
            for operand, slope in zip(own, slopes, strict=False):
                harm = harms[k] * slope
                harms[operand] = harm if harms.get(operand, harm) == harm else 0.0
        return harms

    def _rebuild(self, flat: FlatNLP, harms: dict[int, float], wide_sums: bool) -> None:
        steps = self._steps
        uses = Counter(operand for own in self._operands for operand in own)
        symbols = [ca.vertsplit(vector) for vector in (flat.variables, flat.parameters)]
        nodes: dict[int, ca.SX] = {}
        reach: dict[int, frozenset[int]] = {}
        for k, (code, own) in enumerate(zip(self._codes, self._operands, strict=True)):
            if code == ca.OP_OUTPUT:
                self.outputs[steps[k].data[1]] = nodes[own[0]]
            elif code == ca.OP_CONST:
                nodes[k], reach[k] = ca.SX(steps[k].data), frozenset()
            elif code == ca.OP_INPUT:
                which, entry = steps[k].data
                nodes[k], reach[k] = symbols[which][entry], frozenset([] if which else [k])
            else:
                arguments = [nodes[operand] for operand in own]
                nodes[k] = (ca.SX.binary if len(own) == 2 else ca.SX.unary)(code, *arguments)
                reach[k] = reach[own[0]] | reach[own[-1]]
                is_wide = code in (ca.OP_ADD, ca.OP_SUB) and len(reach[k]) >= _WIDE
                is_kink = reach[k] and code in self._sides and harms[k] == self._sides[code]
                if is_kink and code == ca.OP_SQRT and not self._norms:
                    # The root of an affine term is no norm, and has no kink.
                    is_kink = not is_affine(arguments[0], ca.vcat([nodes[j] for j in reach[k]]))
                if is_kink and self._norms and code in ROOTS:
                    nodes[k], reach[k] = self._name_norm(nodes[k], arguments), frozenset([k])
                elif is_kink:
                    nodes[k], reach[k] = self._name_kink(nodes[k], code, arguments), frozenset([k])
                elif wide_sums and (is_wide or (len(reach[k]) > 2 and uses[k] >= _POPULAR)):
                    nodes[k], reach[k] = self._name_sum(nodes[k]), frozenset([k])

    def _name_kink(self, node: ca.SX, code: int, arguments: list[ca.SX]) -> ca.SX:
        # A root or a power needs the bound, since a solver may break the rows on its way.
        name = self._symbol(node, 0.0 if self._roots and code in _NEVER_NEGATIVE else -np.inf)
        if code == ca.OP_FABS:
            arguments = [arguments[0], -arguments[0]]
        elif code in ROOTS:
            square = arguments[0] if code == ca.OP_SQRT else ca.sumsqr(ca.vcat(arguments))
            arguments = [square / name]
        self._ties += [name - side if code == ca.OP_FMIN else side - name for side in arguments]
        self.floors += [-np.inf] * len(arguments)
        return name

    def _name_norm(self, node: ca.SX, arguments: list[ca.SX]) -> ca.SX:
        entries = arguments if len(arguments) == 2 else components(arguments[0])
        if entries is None and not is_never_negative(arguments[0]):
            return node
        unit = self._unit_of(node)
        square = arguments[0] / unit**2
        if entries is not None:
            square = ca.sumsqr(ca.vcat([self._name_sum(entry / unit) for entry in entries]))
        name = self._symbol(ca.fmax(node / unit, _LEAST_START), 0.0)
        return unit * (square / name + name) / 2

    def _unit_of(self, norm: ca.SX) -> float:
        """1, unless it is tiny at a point in general position near the start."""
        symbols = ca.symvar(norm)
        values = [self._nearby.get(symbol.element_hash(), 1.0) for symbol in symbols]
        size = Single([ca.vcat(symbols)], norm)(np.array(values)).item()
        return size if 0 < size < _TINY else 1.0

    def _name_sum(self, node: ca.SX) -> ca.SX:
        name = self._symbol(node, -np.inf)
        self._ties.append(name - node)
        self.floors.append(0.0)
        return name

    def _symbol(self, definition: ca.SX, lower: float) -> ca.SX:
        self.names.append(ca.SX.sym(f"subexpression_{len(self.names)}"))
        self._definitions.append(definition)
        self.lower.append(lower)
        return self.names[-1]
