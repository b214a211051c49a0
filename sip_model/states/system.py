"""States and free recourse that belong together, with the constraints that tie them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from sip_model.states.branch import Branch
from transcriptions.expressions.batch import Array


@dataclass(frozen=True, eq=False)
class Controls:
    """Free recourse v, as a column with its bounds and start."""

    symbols: ca.SX
    lower: Array
    upper: Array
    start: Array

    @property
    def size(self) -> int:
        return len(self.start)

    @cached_property
    def usual_sizes(self) -> Array:
        width, usual = self.upper - self.lower, np.where(self.start != 0, abs(self.start), 1.0)
        # A bound far beyond the start says nothing about the size.
        return np.where((width > 0) & (width < 100 * usual), width, usual)


@dataclass(frozen=True, eq=False)
class System:
    """Everything is in terms of the model's variables and parameters and the column `indices`.

    `constraints` must be ≤ 0, among them both sides of each equality, and the largest of
    `objectives` is to be made small. With no `branch` there are no states. `name` is that of
    the first state or recourse.
    """

    name: str
    indices: ca.SX
    branch: Branch | None
    controls: Controls
    constraints: ca.SX
    objectives: ca.SX

    @property
    def states(self) -> ca.SX:
        return ca.SX(0, 1) if self.branch is None else self.branch.equations.states

    @property
    def residuals(self) -> ca.SX:
        return ca.SX(0, 1) if self.branch is None else self.branch.equations.residuals
