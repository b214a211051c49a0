"""An expression as a graph of Python objects, for analysing it and for rewriting it."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import casadi as ca

from transcriptions.expressions.instructions import interpret

# The code of one nonzero among the results of a call.
RESULT = -1

_COMMUTATIVE = frozenset({ca.OP_ADD, ca.OP_MUL})


@dataclass(eq=False, slots=True)
class Term:
    """An operation on earlier terms, which have a lower `rank`.

    `data` is a constant's value, a symbol, the function of a call, or the position of a `RESULT`.
    A term `varies` if it holds one of the symbols that its `Terms` watches.
    """

    code: int
    arguments: tuple[Term, ...]
    data: Any
    rank: int
    varies: bool

    @property
    def is_constant(self) -> bool:
        return self.code == ca.OP_CONST

    def equals(self, number: float) -> bool:
        return self.code == ca.OP_CONST and self.data == number


class Terms:
    """Makes terms, so that equal operations on the same arguments are one object."""

    def __init__(self, watched: ca.SX | None = None) -> None:
        symbols = [] if watched is None else watched.nonzeros()
        self._watched = {symbol.element_hash() for symbol in symbols}
        self._known: dict[tuple[Any, ...], Term] = {}
        self._written: dict[Term, Any] = {}

    def __len__(self) -> int:
        return len(self._known)

    def read(self, expression: ca.SX) -> list[Term]:
        """The entries, column by column. Calls of `SX` functions are inlined."""
        symbols = ca.symvar(expression)
        inputs = ca.vcat(symbols) if symbols else ca.SX(0, 1)
        function = ca.Function("terms", [inputs], [ca.densify(expression)])
        leaves = [
            self._insert(ca.OP_PARAMETER, (), symbol, key, key in self._watched)
            for symbol in symbols
            for key in [symbol.element_hash()]
        ]
        return interpret(function, [leaves], self.constant, self.make, self._call)

    def write(self, terms: Sequence[Term]) -> ca.SX:
        """The column of these terms."""
        written = self._written
        for term in below(terms, known=written):
            written[term] = _as_casadi(term, [written[part] for part in term.arguments])
        return ca.vcat([written[term] for term in terms]) if terms else ca.SX(0, 1)

    def constant(self, value: float) -> Term:
        return self._insert(ca.OP_CONST, (), value, float(value).hex(), False)

    def make(self, code: int, *arguments: Term, data: Any = None) -> Term:
        if code in _COMMUTATIVE and arguments[0].rank > arguments[1].rank:
            arguments = arguments[::-1]
        key = hash(data) if code == ca.OP_CALL else data
        return self._insert(code, arguments, data, key, any(part.varies for part in arguments))

    def rewrite(self, terms: Sequence[Term], rule: Callable[[Term], Term]) -> list[Term]:
        """Apply `rule` to every operation, after it has been applied to the arguments."""
        new: dict[Term, Term] = {}
        for term in below(terms):
            arguments = tuple(new[part] for part in term.arguments)
            is_same = arguments == term.arguments
            rebuilt = term if is_same else self.make(term.code, *arguments, data=term.data)
            new[term] = rule(rebuilt) if arguments else term
        return [new[term] for term in terms]

    def _call(self, function: ca.Function, arguments: list[list[Term]]) -> list[Term]:
        call = self.make(ca.OP_CALL, *(term for part in arguments for term in part), data=function)
        return [self.make(RESULT, call, data=k) for k in range(function.nnz_out())]

    def _insert(
        self, code: int, arguments: tuple[Term, ...], data: Any, key: Any, varies: bool
    ) -> Term:
        if (term := self._known.get((code, arguments, key))) is None:
            term = Term(code, arguments, data, len(self._known), varies)
            self._known[code, arguments, key] = term
        return term


def below(terms: Iterable[Term], known: Container[Term] = ()) -> list[Term]:
    """These terms and all that they need, arguments first, without going into `known` ones."""
    found = {term for term in terms if term not in known}
    waiting = list(found)
    while waiting:
        for part in waiting.pop().arguments:
            if part not in found and part not in known:
                found.add(part)
                waiting.append(part)
    return sorted(found, key=lambda term: term.rank)


def _as_casadi(term: Term, arguments: list[Any]) -> Any:
    if term.code == ca.OP_CONST:
        return ca.SX(term.data)
    if term.code == ca.OP_PARAMETER:
        return term.data
    if term.code == RESULT:
        return arguments[0][term.data]
    if term.code == ca.OP_CALL:
        function, flat = term.data, iter(arguments)
        inputs = [
            ca.SX(function.sparsity_in(k), ca.vcat([ca.SX(0, 1), *islice(flat, count)]))
            for k, count in enumerate(map(function.nnz_in, range(function.n_in())))
        ]
        return [entry for output in function.call(inputs) for entry in output.nonzeros()]
    return (ca.SX.unary if len(arguments) == 1 else ca.SX.binary)(term.code, *arguments)
