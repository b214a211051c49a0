"""A base for kinds that treat one expression better in some respects, and as usual in the rest."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array
from transcriptions.problem import Explicit, ForAll, Scope


class Wrapper(ForAll):
    """The search and the results see `written`, and solvers see `imposed`.

    If the two differ, they have the same sign, and the same slopes where they are zero.
    """

    def __init__(self, written: Explicit, imposed: Explicit) -> None:
        super().__init__(written.domain, written.origin)
        self.written, self.imposed = written, imposed

    def evaluate(self, x: Array, p: Array, points: Array) -> Array:
        return self.written.evaluate(x, p, points)

    def rounding(self, x: Array, p: Array, points: Array) -> Array:
        return self.written.rounding(x, p, points)

    def index_model(
        self, x: Array, p: Array, points: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        return self.written.index_model(x, p, points, multipliers)

    def along_line(self, x: Array, p: Array) -> Callable[[float], list[float]]:
        return self.written.along_line(x, p)

    def impose(self, scope: Scope, nodes: Array) -> ca.SX:
        return self.imposed.impose(scope, nodes)

    def linearize(self, x: Array, p: Array, points: Array) -> tuple[Array, Array]:
        return self.imposed.linearize(x, p, points)

    def design_hessians(self, x: Array, p: Array, points: Array) -> Array:
        return self.imposed.design_hessians(x, p, points)

    def mixed_slopes(self, x: Array, p: Array, points: Array) -> Array:
        return self.imposed.mixed_slopes(x, p, points)

    def has(self, operations: frozenset[int], of_index: bool) -> bool:
        return (self.written if of_index else self.imposed).has(operations, of_index)

    @property
    def closed_form(self) -> ca.SX:
        return self.imposed.g

    @cached_property
    def support(self) -> NDArray[np.intp]:
        return self.imposed.support

    @cached_property
    def jumping(self) -> list[int]:
        return self.written.jumping

    @cached_property
    def cost(self) -> float:
        return self.written.cost

    @cached_property
    def is_linear(self) -> bool:
        return self.imposed.is_linear
