"""The one reader of CasADi's instruction list, for evaluation, analysis, the proof and export."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import casadi as ca

from transcriptions.expressions.clock import require_time

Term = TypeVar("Term")

NAMES: dict[int, str] = {getattr(ca, n): n[3:].lower() for n in dir(ca) if n.startswith("OP_")}
# What it takes to read one instruction into Python.
_READING_SECONDS = 3e-6


class Instruction(NamedTuple):
    """`reads` and `writes` are work slots, which CasADi reuses.

    `data` is a constant's value, a free symbol, the function that is called, or the pair
    (argument, nonzero) of an input or an output.
    """

    code: int
    reads: Sequence[int]
    writes: Sequence[int]
    data: Any = None


def codes(function: ca.Function) -> set[int]:
    """Which operations occur, at a third of the cost of reading the instructions."""
    require_time(_READING_SECONDS / 3 * function.n_instructions())
    return set(map(function.instruction_id, range(function.n_instructions())))


def instructions(function: ca.Function) -> Iterator[Instruction]:
    require_time(_READING_SECONDS * function.n_instructions())
    elements = None
    for k in range(function.n_instructions()):
        code, writes = function.instruction_id(k), function.instruction_output(k)
        if code == ca.OP_CONST:
            yield Instruction(code, (), writes, function.instruction_constant(k))
        elif code == ca.OP_INPUT:
            yield Instruction(code, (), writes, function.instruction_input(k))
        elif code == ca.OP_PARAMETER:
            yield Instruction(code, (), writes)
        elif code == ca.OP_OUTPUT:
            yield Instruction(code, function.instruction_input(k), (), writes)
        elif code == ca.OP_CALL:
            elements = function.instructions_sx() if elements is None else elements
            yield Instruction(
                code, function.instruction_input(k), writes, elements[k].which_function()
            )
        else:
            yield Instruction(code, function.instruction_input(k), writes)


def interpret(
    function: ca.Function,
    inputs: Sequence[Sequence[Term]],
    constant: Callable[[float], Term],
    apply: Callable[..., Term],
    call: Callable[[ca.Function, list[list[Term]]], Sequence[Term]],
) -> list[Term]:
    """Run a function on terms of any type: the nonzeros of all outputs, from those of each input.

    `apply` takes an operation's code and its operands. Calls of `SX` functions are followed, and
    `call` gets the others, such as interpolants. A free symbol is the constant NaN.
    """
    outputs = [[constant(0.0)] * function.nnz_out(k) for k in range(function.n_out())]
    slots: dict[int, Term] = {}
    for code, reads, writes, data in instructions(function):
        if code == ca.OP_CONST:
            slots[writes[0]] = constant(data)
        elif code == ca.OP_INPUT:
            slots[writes[0]] = inputs[data[0]][data[1]]
        elif code == ca.OP_PARAMETER:
            slots[writes[0]] = constant(float("nan"))
        elif code == ca.OP_OUTPUT:
            outputs[data[0]][data[1]] = slots[reads[0]]
        elif code == ca.OP_CALL:
            flat = (slots[slot] for slot in reads)
            arguments = [list(islice(flat, data.nnz_in(k))) for k in range(data.n_in())]
            results = (
                interpret(data, arguments, constant, apply, call)
                if data.is_a("SXFunction")
                else call(data, arguments)
            )
            slots.update(zip(writes, results, strict=True))
        else:
            slots[writes[0]] = apply(code, *[slots[slot] for slot in reads])
    return [term for output in outputs for term in output]
