"""Copies of the states in an NLP: one set of variables and equations for each node."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from sip_model.inputs.values import column
from sip_model.states.sensitivity import States
from transcriptions.expressions.batch import Array, Compiled, dense
from transcriptions.problem import Scope

# The expression of a larger determinant would outgrow the equations.
_LARGEST_DETERMINANT = 3
# Equations are divided by this share of their terms, so that a solver's tolerance is harmless.
_ROW_UNIT = 0.01


@dataclass(frozen=True, eq=False)
class Copies(Compiled):
    """Each copy starts on the branch that `init` picks, and is in units of the states' sizes."""

    states: States
    # A nominal point may lie outside the set, where the states' bounds don't apply.
    is_on_one_point: bool

    def shared(self, scope: Scope, nodes: Array) -> ca.SX:
        """The states at each node, one column a node, made once for all the constraints."""
        known = scope.shared.setdefault(self.states, {})
        if new := {key: node for node in nodes if (key := node.tobytes()) not in known}:
            t = np.array(list(new.values()))
            known.update(zip(new, ca.horzsplit(self.at(scope, t, ca.DM(t.T))), strict=True))
        return ca.hcat([known[node.tobytes()] for node in nodes])

    def at(self, scope: Scope, start: Array, t: ca.SX | ca.DM) -> ca.SX:
        """New copies at the columns of `t`, which begin as the rows of `start`.

        Rows that fix the signs of small blocks' determinants keep them from drifting to another
        root. A relaxation has none, and so allows any root.
        """
        if not self.states.size:
            return ca.SX(0, len(start))
        z, at_start, pull = self._new(scope, start)
        name, x, p = self.states.system.name, scope.start, scope.parameter_values
        residuals, determinants = self._rows(scope.x, scope.p, t, z)
        scaled = residuals / ca.repmat(ca.DM(_ROW_UNIT * pull), 1, len(start))
        scope.nlp.constrain(f"{name}_equations", ca.vec(scaled), lower=0.0)
        if determinants.numel() and not scope.is_relaxation:
            before = np.nan_to_num(self._rows(x, p, start.T, at_start.T)[1].full())
            units = np.abs(before).max(axis=1, keepdims=True) + 1e-300
            scope.nlp.constrain(
                f"{name}_branch",
                ca.vec(determinants * -np.sign(before) / units.repeat(len(start), 1)),
            )
        return z

    def _new(self, scope: Scope, t: Array) -> tuple[ca.SX, Array, Array]:
        """The copies, their starts, and the sizes of the equations' terms."""
        states, x, p = self.states, scope.start, scope.parameter_values
        folds, start = states.branch.folds(states.design(x, p)), states.values(x, p, t)
        start = np.where(np.isfinite(start), start, states.branch.start)
        sizes = np.exp2(np.round(np.log2(np.maximum(folds.sizes, abs(start))))).ravel()
        # Those of the folds are from the variables' starts, which may be far off.
        largest = [abs(start).max(axis=1).argmax()]
        a, z = states.arguments(x, p, t[largest])[0], start[largest][0]
        terms = states.branch.equations.term_sizes(a, z, np.maximum(folds.sizes, abs(z)))
        name, limits = states.system.name, {}
        if scope.is_relaxation and self.is_on_one_point:
            name = "nominal_state"
        elif scope.is_relaxation:
            lower, upper = (np.tile(side, len(t)) / sizes for side in states.branch.bounds)
            limits = {"lower": lower, "upper": upper}
        copies = scope.nlp.variable(name, len(sizes), start=start.ravel() / sizes, **limits)
        return ca.reshape(copies * sizes, states.size, len(t)), start, terms

    @cached_property
    def _rows(self) -> ca.Function:
        states, equations = self.states, self.states.branch.equations
        determinants = [
            determinant
            for rows, own in equations.pattern.blocks
            if len(own) <= _LARGEST_DETERMINANT
            for determinant in [ca.det(dense(equations.jacobian[rows, own]))]
            if ca.depends_on(determinant, equations.states[own])
        ]
        outputs = [dense(states.residuals), dense(states.charted(column(determinants)))]
        return ca.Function("states", [states.x, states.p, states.t, equations.states], outputs)
