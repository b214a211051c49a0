"""The frozen problem that every method reads.

    minimize f(x, p)  subject to  lower ≤ x ≤ upper,  c(x, p) ≤ 0 or = 0,
                                  g(x, p, u) ≤ 0 for every u in a domain, for each family.

A union of sets, a vector constraint and |e| ≤ d have all become several scalar families by now,
and a worst-case objective has become a last entry of x with families of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import (
    KINKS,
)
from transcriptions.problem.finite import FinitePart
from transcriptions.problem.for_all import ForAll, Origin


@dataclass(frozen=True)
class Block:
    """A named variable or parameter: its entries lie column by column from `start` on."""

    name: str
    shape: tuple[int, int]
    start: int

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + self.shape[0] * self.shape[1])

    def entry_names(self) -> list[str]:
        rows, columns = self.shape
        if columns > 1:
            return [f"{self.name}[{i},{j}]" for j in range(columns) for i in range(rows)]
        return [f"{self.name}[{i}]" for i in range(rows)] if rows != 1 else [self.name]


@dataclass(frozen=True, eq=False)
class Problem:
    """A model at fixed parameter values.

    `variables` are the user's own. With `has_epigraph`, x has one more entry after them, which
    bounds a worst-case objective. With `maximize`, f is the negative of the user's objective.
    `cache` outlives a change of parameter values, for whatever depends on the structure alone.
    `integers` are the entries of x that must be whole numbers, and `given_sizes` the typical
    magnitudes that the user has stated for some entries.
    """

    finite: FinitePart
    families: tuple[ForAll, ...]
    lower: Array
    upper: Array
    start: Array
    parameter_values: Array
    variables: tuple[Block, ...]
    maximize: bool = False
    has_epigraph: bool = False
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)
    integers: tuple[int, ...] = ()
    given_sizes: dict[int, float] = field(default_factory=dict)

    @property
    def x(self) -> ca.SX:
        """The symbol of all variables."""
        return self.finite.x

    @property
    def p(self) -> ca.SX:
        """The symbol of all parameters."""
        return self.finite.p

    @property
    def objective(self) -> ca.SX:
        """f(x, p), which is minimized."""
        return self.finite.objective

    def entry_name(self, entry: int) -> str:
        """The user's name for an entry of x."""
        names = [name for block in self.variables for name in block.entry_names()]
        return names[entry] if entry < len(names) else "an auxiliary variable"

    @cached_property
    def origins(self) -> tuple[Origin, ...]:
        """Of the finite rows, and then of the families."""
        return *self.finite.origins, *(family.origin for family in self.families)

    @cached_property
    def bounds_objective(self) -> NDArray[np.bool_]:
        """Which of `origins` hold the last entry of x above a worst-case objective."""
        return np.array([origin.bounds_objective for origin in self.origins], dtype=bool)

    @property
    def may_kink_in_x(self) -> bool:
        """Whether the objective or a constraint may be nonsmooth in x."""
        return self.finite.may_kink_in_x or any(
            family.has(KINKS, of_index=False) for family in self.families
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "cache": {}}
