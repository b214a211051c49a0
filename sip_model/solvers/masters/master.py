"""A master as its solvers take it, and what they answer."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import is_affine
from transcriptions.nlp.flat import Exit, FlatNLP


@dataclass(frozen=True, eq=False)
class Master:
    """An NLP without parameters or bare symbols, so that another process can take it.

    `function` gives the objective above the rows. One that is made of numbers has its `slopes`.
    """

    function: ca.Function
    start: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    is_integer: NDArray[np.bool_]
    slopes: Any = None

    @staticmethod
    def of(flat: FlatNLP) -> Master:
        stacked = ca.densify(ca.vertcat(flat.objective, flat.rows))
        if flat.parameters.numel():
            stacked = ca.substitute(stacked, flat.parameters, ca.SX(flat.parameter_values))
        function = ca.Function("master", [flat.variables], [stacked])
        limits = flat.lower, flat.upper, flat.row_lower, flat.row_upper
        return Master(function, flat.start, *limits, np.array(flat.discrete, dtype=bool))

    @staticmethod
    def of_numbers(slopes: Any, values: Array, start: Array, *limits: Array) -> Master:
        """An LP from its sparse Jacobian, its values at `start`, and the four kinds of limits."""
        x, (lower, upper, row_lower, row_upper) = ca.MX.sym("x", len(start)), limits
        function = ca.Function("master", [x], [values + ca.DM(slopes.tocsc()) @ (x - start)])
        is_integer = np.zeros(len(start), dtype=bool)
        return Master(function, start, lower, upper, row_lower, row_upper, is_integer, slopes)

    def symbolic(self) -> tuple[ca.SX, ca.SX]:
        """The variables, and the objective above the rows."""
        variables = self.function.sx_in(0)
        return variables, self.function(variables)

    def is_linear(self) -> bool:
        return self.slopes is not None or is_affine(*reversed(self.symbolic()))

    def jacobian(self, point: Array) -> Any:
        if self.slopes is not None:
            return self.slopes
        variables, stacked = self.symbolic()
        return ca.Function("slopes", [variables], [ca.jacobian(stacked, variables)])(point).sparse()

    def values(self, point: Array) -> Array:
        return self.function(point).full().ravel()

    def rounded(self, point: Array) -> Array:
        """Within the bounds, and whole exactly where a solver left it whole within a tolerance."""
        point = np.clip(point, self.lower, self.upper)
        return np.where(self.is_integer, np.round(point) + 0.0, point)

    def boxed(self, radius: float) -> Master:
        """With no variable farther than `radius` times its size from the start."""
        reach = radius * np.maximum(np.abs(self.start), 1.0)
        lower, upper = np.floor(self.start - reach), np.ceil(self.start + reach)
        return replace(self, lower=np.fmax(self.lower, lower), upper=np.fmin(self.upper, upper))


@dataclass(frozen=True, eq=False)
class Verdict:
    """The best `point` found, if any, and a `bound` below which the master has no point.

    The bound is +∞ only if infeasibility is established, and −∞ if nothing is known. `others` are
    further points that the solver met, the best first.
    """

    exit: Exit
    point: Array | None = None
    bound: float = -np.inf
    message: str = ""
    iterations: int = 0
    others: tuple[Array, ...] = ()


def solve_until(solve: Callable[[float], Verdict], ends_at: float) -> Verdict:
    """With the seconds that are left once another process has started and taken the master."""
    return solve(max(ends_at - time.monotonic(), 0.0))
