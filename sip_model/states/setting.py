"""What the families of one system on one domain share, and the base class of those families."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from sip_model.inputs.values import column
from sip_model.states.composed import RowTable
from sip_model.states.copies import Copies
from sip_model.states.policy import Policy
from sip_model.states.sensitivity import States
from sip_model.states.system import System
from sip_model.worst_case.search.cloud import scatter
from transcriptions.expressions.batch import Array, Compiled
from transcriptions.expressions.operations import JUMPS, switching
from transcriptions.problem import Domain, ForAll, Origin

# Newton's method takes about this many operations for any number of points.
_LEAST_SOLVE = 3e6
_USUAL_NODES = 24
_FEWEST_NODES = 4
# The first NLP should have no more rows and copies than this.
_MOST_FIRST_ROWS = 3000


@dataclass(frozen=True, eq=False)
class Setting(Compiled):
    """`rows` has the expression and the origin of each `Implicit` family, once all are made."""

    system: System
    domain: Domain
    rows: list[tuple[ca.SX, Origin]] = field(default_factory=list)

    @cached_property
    def states(self) -> States:
        domain = self.domain
        return States(self.system, domain.x, domain.p, domain.u, domain.index)

    @cached_property
    def table(self) -> RowTable:
        return RowTable(self.states, column([g for g, _ in self.rows]))

    @cached_property
    def copies(self) -> Copies:
        points = self.domain.points
        return Copies(self.states, is_on_one_point=points is not None and len(points) == 1)

    @cached_property
    def policy(self) -> Policy:
        return Policy(self.states)

    @cached_property
    def row_count(self) -> int:
        return int(self.system.constraints.numel() + self.system.objectives.numel())

    @cached_property
    def jumping(self) -> list[int]:
        system = self.system
        rows = ca.vertcat(system.residuals, system.constraints, system.objectives)
        return switching(self.states.charted(rows), self.domain.x, JUMPS)

    @cached_property
    def proofs(self) -> dict[Any, Any]:
        """The latest proofs, each of which serves many families."""
        return {}


class SystemFamily(Compiled, ForAll):
    setting: Setting

    @property
    def domain(self) -> Domain:  # type: ignore[override]
        return self.setting.domain

    @cached_property
    def support(self) -> NDArray[np.intp]:
        return self.setting.states.support

    @cached_property
    def jumping(self) -> list[int]:
        return self.setting.jumping

    @cached_property
    def is_exact_at_nodes(self) -> bool:
        return True

    @cached_property
    def overhead(self) -> float:
        """The families share the solves at a new x."""
        return _LEAST_SOLVE / (1 + len(self.setting.rows)) + self.cost

    def first_nodes(self, x: Array, p: Array) -> Array | None:
        """Few, since each costs a copy of the states, and the same for all of the families."""
        setting, domain = self.setting, self.domain
        room = _MOST_FIRST_ROWS // (1 + setting.row_count + setting.states.size)
        wanted = max(_USUAL_NODES, 2 * len(setting.states.support))
        count = max(min(wanted, room), _FEWEST_NODES)
        if domain.points is not None:
            return domain.points[:: max(len(domain.points) // count, 1)]
        if not np.isfinite(domain.upper - domain.lower).all():
            return None
        if domain.dim == 1 and not domain.row_count:
            return np.linspace(domain.lower, domain.upper, count | 1)
        return np.unique(scatter(domain, x, p, max(count, 64), 0)[:count], axis=0)

    def less_rows(
        self, hessians: Array, x: Array, p: Array, points: Array, multipliers: Array
    ) -> Array:
        """The Hessians of the lower level's Lagrangian, flattened, from those of g."""
        hessians = hessians.reshape(len(points), -1)
        if not self.domain.row_count:
            return hessians
        return hessians - self.domain.row_hessians(x, p, points, multipliers)[0]
