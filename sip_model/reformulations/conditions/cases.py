"""Write an expression case by case, for each side of the jumps that x moves."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from sip_model.inputs.cells import product
from sip_model.inputs.values import column
from sip_model.modelling.declarations import Declarations, Index
from transcriptions.expressions.batch import Array, Batch
from transcriptions.expressions.definedness import PARTIAL
from transcriptions.expressions.norms import is_never_negative
from transcriptions.expressions.terms import Term, Terms, below

# The value of each operation, from the sign of its first operand less its second.
_VALUES: dict[int, Callable[[int, int], float]] = {
    ca.OP_LT: operator.lt,
    ca.OP_LE: operator.le,
    ca.OP_SIGN: operator.sub,
}
SWITCHES = frozenset(_VALUES)

# Each case is a family of its own. An expression with more stays whole.
_MOST_CASES = 32
_MOST_BOUNDARIES = 12
_SAMPLES, _NEWTON_STEPS = 24, 12
# Sides that differ by less than this share of their difference elsewhere meet, up to rounding.
_NO_JUMP = 1e-7

# The two terms that are equal on it.
_Boundary = tuple[Term, Term]


class Side(NamedTuple):
    """The points with `excess` ≤ 0, or < 0 if it `is_open`."""

    excess: ca.SX
    is_open: bool = False


class Case(NamedTuple):
    expression: ca.SX
    sides: tuple[Side, ...] = ()


class _TooManyCasesError(Exception):
    pass


class Splitter:
    def __init__(self, indices: Sequence[Index], declared: Declarations) -> None:
        self._indices, self._declared = indices, declared
        self._y = column([index.symbol for index in indices])
        self._x = column([variable.flat for variable in declared.variables])
        self._terms = Terms(self._y)

    def cases(self, expression: ca.SX) -> list[Case]:
        """Together they cover the set. With no jump to split at, there is one, with no sides."""
        try:
            cases = self._cases(self._terms.read(expression)[0], ())
        except _TooManyCasesError:
            cases = []
        return cases if len(cases) > 1 else [Case(expression)]

    def _cases(self, root: Term, sides: tuple[Side, ...]) -> list[Case]:
        write, boundaries = self._terms.write, self._boundaries(root)
        if len(boundaries) > _MOST_BOUNDARIES:
            raise _TooManyCasesError
        options = [(b, [self._with_sign(root, b, sign) for sign in (-1, 0, 1)]) for b in boundaries]
        # The outermost of nested conditions removes the others from one of its sides.
        options.sort(key=lambda option: min(len(self._boundaries(term)) for term in option[1]))
        for boundary, (under, on, over) in options:
            gap = write(boundary[:1]) - write(boundary[1:])
            if not self._jumps(gap, write([under]) - write([over])):
                continue
            cases = self._cases(under, (*sides, Side(gap, on is not under)))
            cases += self._cases(over, (*sides, Side(-gap, on is not over)))
            if on not in (under, over):
                cases += self._cases(on, (*sides, Side(gap), Side(-gap)))
            if len(cases) > _MOST_CASES:
                raise _TooManyCasesError
            return cases
        return [Case(write([root]), sides)]

    def _boundaries(self, root: Term) -> list[_Boundary]:
        switches = (term for term in below([root]) if term.code in SWITCHES and term.varies)
        distinct = dict.fromkeys(self._boundary_of(term)[0] for term in switches)
        return [boundary for boundary in distinct if self._may_split_at(boundary)]

    def _boundary_of(self, switch: Term) -> tuple[_Boundary, int]:
        """The same for a < b, b ≤ a and a − b < 0, with −1 if the operands had to be swapped."""
        first, second = (*switch.arguments, self._terms.constant(0.0))[:2]
        if first.code == ca.OP_SUB and second.equals(0):
            first, second = first.arguments
        elif second.code == ca.OP_SUB and first.equals(0):
            second, first = second.arguments
        return ((first, second), 1) if first.rank < second.rank else ((second, first), -1)

    def _may_split_at(self, boundary: _Boundary) -> bool:
        """Whether x moves it through a continuous set, and it holds no other condition.

        An index value at which it is undefined would lie on neither side.
        """
        varying = [term for term in below(boundary) if term.varies]
        if any(term.code in SWITCHES or self._may_be_undefined(term) for term in varying):
            return False
        operands = self._terms.write(boundary)
        held = [index for index in self._indices if ca.depends_on(operands, index.symbol)]
        cells = [cell for index in held for cell in index.cells]
        if any(cell.points is not None or not len(cell.lower) for cell in cells):
            return False
        return bool(ca.depends_on(operands, self._x)) or any(index.moves for index in held)

    def _may_be_undefined(self, term: Term) -> bool:
        if term.code == ca.OP_SQRT:
            return not is_never_negative(self._terms.write(term.arguments))
        return term.arguments[1].varies if term.code == ca.OP_DIV else term.code in PARTIAL

    def _with_sign(self, root: Term, boundary: _Boundary, sign: int) -> Term:
        """`root` where the boundary's first term less its second has this sign."""
        terms = self._terms

        def decided(term: Term) -> Term:
            if term.code in SWITCHES and (found := self._boundary_of(term))[0] == boundary:
                return terms.constant(float(_VALUES[term.code](sign * found[1], 0)))
            if term.code in (ca.OP_AND, ca.OP_OR):
                verdict = float(term.code == ca.OP_OR)
                if any(operand.equals(verdict) for operand in term.arguments):
                    return terms.constant(verdict)
            return term

        # CasADi drops the branches that are no longer taken.
        return terms.read(terms.write(terms.rewrite([root], decided)))[0]

    def _jumps(self, gap: ca.SX, difference: ca.SX) -> bool:
        """Whether the sides are seen to differ where `gap` is zero.

        A function that only changes its formula there, as Huber's loss does, is best left whole.
        """
        cell = next(product([index.cells for index in self._indices]))
        p = column([parameter.flat for parameter in self._declared.parameters])
        gap, difference = ca.substitute([gap, difference], [self._y], [cell.index])
        symbols = ca.vertcat(self._x, cell.u, p)
        batch = Batch(
            [], [symbols], [*map(ca.densify, (gap, ca.gradient(gap, symbols), difference))]
        )
        points, sizes = self._samples(cell.lower, cell.upper, p.numel())
        with np.errstate(all="ignore"):
            first_gaps, _, elsewhere = batch(points)
            for _ in range(_NEWTON_STEPS):
                gaps, slopes, _ = batch(points)
                slopes *= sizes
                points = points - gaps * slopes * sizes / (slopes**2).sum(axis=1, keepdims=True)
            gaps, _, differences = batch(points)
            is_on = np.abs(gaps) <= 1e-4 * _NO_JUMP * np.abs(first_gaps)
            is_jump = np.abs(differences) > _NO_JUMP * np.abs(elsewhere) + 1e-300
        return bool((is_on & is_jump & np.isfinite(differences)).any())

    def _samples(self, lower: Array, upper: Array, parameter_count: int) -> tuple[Array, Array]:
        """Rows (x, u, p) in general position, and how far each entry may be moved."""
        variables, ones = self._declared.variables, np.ones(parameter_count)
        start = np.concatenate([*(v.start for v in variables), np.clip(0, lower, upper), ones])
        lower = np.concatenate([*(v.lower for v in variables), lower, ones / 2])
        upper = np.concatenate([*(v.upper for v in variables), upper, 2 * ones])
        reach = np.where(start == 0, 1.0, np.abs(start))
        lower = np.where(lower > -np.inf, lower, start - reach)
        upper = np.where(upper < np.inf, upper, start + reach)
        return np.random.default_rng(0).uniform(lower, upper, (_SAMPLES, len(start))), upper - lower
