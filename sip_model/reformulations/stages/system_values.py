"""The way back to implicit states and free recourse."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from sip_model.modelling.declarations import Index
from sip_model.reformulations.stages.geometry import center_at
from sip_model.states.policy import Policy
from sip_model.states.sensitivity import States
from sip_model.states.system import System
from transcriptions.expressions.batch import Array
from transcriptions.problem import Problem


@dataclass(frozen=True, eq=False)
class SystemValues:
    """The unknowns at `positions` among a system's recourse and then its states.

    They depend on `indices` alone, though the system ranges over `all_indices`.
    """

    system: System
    all_indices: tuple[Index, ...]
    indices: tuple[Index, ...]
    positions: list[int]

    @property
    def symbols(self) -> ca.SX:
        return ca.vertcat(self.system.controls.symbols, self.system.states)[self.positions]

    def values(self, problem: Problem, x: Array, at: Mapping[Index, Array], count: int) -> Array:
        """NaN where no state exists."""
        system, p = self.system, problem.parameter_values
        tables = [
            at[i] if i in self.indices else np.tile(center_at(i, problem, x), (count, 1))
            for i in self.all_indices
        ]
        t = np.hstack([np.zeros((count, 0)), *tables])
        states, found = States(system, problem.x, problem.p, system.indices, system.indices), []
        with np.errstate(all="ignore"):
            if system.controls.size:
                found.append(Policy(states).best(x, p, t).recourse)
                t = np.hstack([t, *found])
            if states.size:
                is_missing = states.are_missing(x, p, t)[:, None]
                found.append(np.where(is_missing, np.nan, states.values(x, p, t)))
        return np.hstack(found)[:, self.positions]
