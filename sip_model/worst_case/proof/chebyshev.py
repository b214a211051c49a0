"""Read a g whose polynomials in one index have a high degree as sums of cosines.

In a three-term recurrence, an enclosure's error grows about 2.4 times with each step, so degree 200
is beyond any box in floating point. Here polynomials are first multiplied out in integers, with
thousands of bits if need be. With the index written as middle + radius·cos θ, each is then a sum
Σ cₖ·cos kθ of modest terms, on 0 ≤ θ ≤ π.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import casadi as ca
import numpy as np

from sip_model.worst_case.proof import scalars
from sip_model.worst_case.proof.graph import UNIT, Form, Graph, Value
from sip_model.worst_case.proof.intervals import EPSILON
from sip_model.worst_case.proof.reading import INSTRUCTION_COST, operate
from sip_model.worst_case.proof.scalars import Scalar
from transcriptions.expressions.batch import Array
from transcriptions.expressions.instructions import NAMES, interpret

# The float after π, since the sums must cover all of [0, π].
HALF_TURN = math.nextafter(math.pi, 4)
# Enough to keep twice a float's digits, once the errors have grown sixteenfold with each degree.
_BITS, _BITS_PER_DEGREE = 256, 4
_MOST_DEGREE = 2000
_PLAIN_DEGREE = 4
# Coefficients this far below the largest one join the error.
_NEGLIGIBLE_BITS = 70
_COEFFICIENT_COST = 400


def degree_of(graph: Graph, node: int) -> int:
    """The highest degree of a polynomial that is part of the node; 0 if that is out of reach."""
    degrees = {UNIT: 0, 1: 1}
    for position in graph.below([node]):
        found = graph.nodes[position]
        own = [degrees.get(argument, -1) for argument in found.arguments]
        if not own or min(own) < 0:
            continue
        if found.operation == "sum" or (found.operation == "div" and not own[1]):
            degrees[position] = max(own)
        elif found.operation in ("mul", "sq"):
            degrees[position] = own[0] + own[-1]
    highest = max(degrees.values())
    return highest if highest <= _MOST_DEGREE else 0


class _Series(NamedTuple):
    """Σ termsⱼ·exp(i·(j − degree)·θ), give or take `error`, in units of the last bit.

    The terms are Python integers, and read the same from both ends. One of low degree is also kept
    as it was written, in `plain`, which doesn't blur the zeros where a root's domain may end.
    """

    terms: Array
    error: int
    plain: Value | None = None

    @property
    def size(self) -> int:
        return int(np.abs(self.terms).sum())


class CosineReader:
    """Reads functions of an index in [low, high] into a graph whose one coordinate is θ.

    `rounding` is about how far off the worst of its sums is, once evaluated in floating point.
    """

    def __init__(self, graph: Graph, low: float, high: float, degree: int) -> None:
        self._graph, self._bits = graph, _BITS + _BITS_PER_DEGREE * degree
        middle, quarter = (Fraction(high) + Fraction(low)) / 2, (Fraction(high) - Fraction(low)) / 4
        terms = [self._fixed(term) for term in (quarter, middle, quarter)]
        self._cosines: dict[int, int] = {0: UNIT}
        self.rounding = 0.0
        index = _Series(np.array(terms, dtype=object), 3)
        self._index = index._replace(plain=self._clipped(self._value(index), low, high))

    def read(self, function: ca.Function, data: Sequence[Sequence[Value]]) -> Value:
        """The function's one output, given its inputs before the index."""
        self._graph.work.spend(function.n_instructions() * INSTRUCTION_COST)

        def call(called: ca.Function, _: object) -> list[Value | _Series]:
            return [self._graph.unknown(f"the call to {called.name()!r}")] * called.nnz_out()

        inputs: list[Sequence[Value | _Series]] = [*data, [self._index]]
        return self._value(interpret(function, inputs, scalars.of, self._apply, call)[0])

    def _apply(self, code: int, *arguments: Value | _Series) -> Value | _Series:
        name = NAMES[code]
        if any(isinstance(argument, _Series) for argument in arguments):
            operands = [found for argument in arguments if (found := self._series(argument))]
            if len(operands) == len(arguments) and (result := self._expand(name, *operands)):
                if len(result.terms) > 2 * _PLAIN_DEGREE + 1:
                    return result
                return result._replace(
                    plain=operate(self._graph, name, *map(self._value, arguments))
                )
        self._graph.work.require(0)
        return operate(self._graph, name, *map(self._value, arguments))

    def _expand(self, name: str, a: _Series, b: _Series | None = None) -> _Series | None:
        """None unless the result is a polynomial."""
        b = b or a
        if name == "neg":
            return _Series(-a.terms, a.error)
        if name in ("add", "twice", "sub"):
            return self._add(a, _Series(-b.terms, b.error) if name == "sub" else b)
        if name in ("mul", "sq"):
            return self._multiply(a, b)
        if name == "div" and len(b.terms) == 1 and b.size > 2 * b.error:
            unit = 1 << 2 * self._bits
            error = unit * b.error // (b.size * (b.size - b.error)) + 2
            return self._multiply(a, _Series(np.array([unit // b.terms[0]], dtype=object), error))
        return None

    def _add(self, a: _Series, b: _Series) -> _Series:
        short, long = sorted((a.terms, b.terms), key=len)
        self._graph.work.spend(_COEFFICIENT_COST * len(short) / 4)
        terms, offset = long.copy(), (len(long) - len(short)) // 2
        terms[offset : offset + len(short)] += short
        return _Series(terms, a.error + b.error)

    def _multiply(self, a: _Series, b: _Series) -> _Series:
        self._graph.work.spend(_COEFFICIENT_COST * len(a.terms) * len(b.terms) * self._bits / 1000)
        terms = np.convolve(a.terms, b.terms) >> self._bits
        spread = (a.size * b.error + b.size * a.error + a.error * b.error) >> self._bits
        # Each shift drops less than one unit.
        return _Series(terms, spread + 1 + len(terms))

    def _fixed(self, value: Fraction | float) -> int:
        numerator, denominator = value.as_integer_ratio()
        return (numerator << self._bits) // denominator

    def _series(self, value: Value | _Series) -> _Series | None:
        if isinstance(value, _Series):
            return value
        if isinstance(value, dict) or not math.isfinite(value[0] + value[1]):
            return None
        low, high = map(self._fixed, value)
        return _Series(np.array([low], dtype=object), high - low + 1)

    def _value(self, value: Value | _Series) -> Value:
        if not isinstance(value, _Series):
            return value
        if value.plain is not None:
            return value.plain
        self._graph.work.spend(4 * _COEFFICIENT_COST * len(value.terms))
        half = value.terms[len(value.terms) // 2 :].tolist()
        least, error = max(map(abs, half)) >> _NEGLIGIBLE_BITS, value.error
        form: Form = {}
        for k, term in enumerate(half[1:], start=1):
            if abs(term) > least:
                form[self._cosine(k)] = self._enclosure(2 * term, 0)
            else:
                error += 2 * abs(term)
        constant = self._enclosure(half[0], error)
        size = self._enclosure(value.size, error << 52)[1]
        self.rounding = max(self.rounding, EPSILON * size * len(half))
        return {**form, UNIT: constant} if form else constant

    def _clipped(self, index: Value, low: float, high: float) -> Value:
        """The same value with its range kept within the set, whatever the rounding."""
        above = self._graph.apply("fmax", index, scalars.of(float(low)), twin=index)
        return self._graph.apply("fmin", above, scalars.of(float(high)), twin=index)

    def _cosine(self, k: int) -> int:
        if k not in self._cosines:
            angle = {1: scalars.of(float(k))}
            self._cosines[k] = self._graph.node_of(self._graph.apply("cos", angle))
        return self._cosines[k]

    def _enclosure(self, fixed: int, error: int) -> Scalar:
        if (abs(fixed) + error).bit_length() - self._bits > 1000:
            return -math.inf, math.inf
        low, high = ((fixed + side * error) / (1 << self._bits) for side in (-1, 1))
        return math.nextafter(low, -math.inf), math.nextafter(high, math.inf)
