"""Keep an NLP's derivatives sparse by naming its wide subexpressions.

A sum over n variables, once squared or multiplied, makes n² entries of the Hessian, and one dense
row beside one dense column makes CasADi sweep the whole graph n times. So a subexpression that
reaches a few dozen variables becomes a variable itself, with a row that defines it.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from transcriptions.batch import Array, Single
from transcriptions.flat import FlatNLP, fingerprint
from transcriptions.problem import Block

_WIDE = 40
# One that is used this often is named sooner, since each use copies its entries.
_POPULAR = 8


class _Lifted:
    """An NLP's expressions with the wide ones named, and a function that evaluates those."""

    def __init__(self, flat: FlatNLP, function: ca.Function) -> None:
        self.inputs = [flat.variables, flat.parameters]
        codes = [function.instruction_id(k) for k in range(function.n_instructions())]
        found = ([], [], []) if ca.OP_CALL in codes else _rebuilt(function, codes, self.inputs)
        outputs, names, definitions = found
        self.count = len(names)
        if names:
            named, defined = ca.vcat(names), ca.vcat(definitions)
            self.variables, self.objective = ca.vertcat(flat.variables, named), outputs[0]
            self.rows = ca.vcat([*outputs[1:], named - defined])
            self._definitions = Single([*self.inputs, named], defined)

    def values(self, flat: FlatNLP) -> Array:
        values = np.zeros(self.count)
        # Each pass settles at least one more of the definitions, which build on one another.
        for _ in range(self.count):
            values, earlier = self._definitions(flat.start, flat.parameter_values, values), values
            if np.array_equal(values, earlier):
                break
        return np.nan_to_num(values)


def sparsified(flat: FlatNLP, cache: dict[Any, Any]) -> FlatNLP:
    """The same NLP, with any new variables and rows after the old ones."""
    if len(flat.start) <= 2 * _WIDE:
        return flat
    stacked = ca.vertcat(flat.objective, flat.rows)
    function = ca.Function("nlp", [flat.variables, flat.parameters], [stacked])
    known, lifted = cache.get("sparsified", (b"", None))
    if (digest := fingerprint(function)) != known:
        lifted = _Lifted(flat, function)
        cache["sparsified"] = digest, lifted
    if not (count := lifted.count):
        return flat
    block = Block("subexpression", (count, 1), len(flat.start))
    return replace(
        flat,
        variables=lifted.variables,
        parameters=lifted.inputs[1],
        objective=lifted.objective,
        rows=lifted.rows,
        start=np.concatenate([flat.start, lifted.values(flat)]),
        lower=np.concatenate([flat.lower, np.full(count, -np.inf)]),
        upper=np.concatenate([flat.upper, np.full(count, np.inf)]),
        row_lower=np.concatenate([flat.row_lower, np.zeros(count)]),
        row_upper=np.concatenate([flat.row_upper, np.zeros(count)]),
        method_blocks=(*flat.method_blocks, block),
        row_names=(*flat.row_names, *block.entry_names()),
    )


def _rebuilt(
    function: ca.Function, codes: list[int], inputs: list[ca.SX]
) -> tuple[list[ca.SX], list[ca.SX], list[ca.SX]]:
    """The outputs in terms of the new symbols, those symbols, and what each stands for."""
    # Work slots are reused, so first find the instruction behind each operand.
    writers: dict[int, int] = {}
    operands: list[list[int]] = []
    for k, code in enumerate(codes):
        is_leaf = code in (ca.OP_INPUT, ca.OP_CONST)
        operands.append(
            [] if is_leaf else [writers[slot] for slot in function.instruction_input(k)]
        )
        if code != ca.OP_OUTPUT:
            writers[function.instruction_output(k)[0]] = k
    uses = Counter(operand for own in operands for operand in own)

    symbols = [ca.vertsplit(vector) for vector in inputs]
    nodes: dict[int, ca.SX] = {}
    reach: dict[int, frozenset[int]] = {}
    outputs: dict[int, ca.SX] = {}
    names: list[ca.SX] = []
    definitions: list[ca.SX] = []
    for k, (code, own) in enumerate(zip(codes, operands, strict=True)):
        if code == ca.OP_OUTPUT:
            outputs[function.instruction_output(k)[1]] = nodes[own[0]]
        elif code == ca.OP_CONST:
            nodes[k], reach[k] = ca.SX(function.instruction_constant(k)), frozenset()
        elif code == ca.OP_INPUT:
            which, entry = function.instruction_input(k)
            nodes[k], reach[k] = symbols[which][entry], frozenset([] if which else [k])
        else:
            apply = ca.SX.binary if len(own) == 2 else ca.SX.unary
            nodes[k], reach[k] = (
                apply(code, *(nodes[j] for j in own)),
                reach[own[0]] | reach[own[-1]],
            )
            is_sum = code in (ca.OP_ADD, ca.OP_SUB)
            if (is_sum and len(reach[k]) >= _WIDE) or (len(reach[k]) > 2 and uses[k] >= _POPULAR):
                definitions.append(nodes[k])
                names.append(ca.SX.sym(f"subexpression_{len(names)}"))
                nodes[k], reach[k] = names[-1], frozenset([k])
    return [outputs[row] for row in range(len(outputs))], names, definitions
