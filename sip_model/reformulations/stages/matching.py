"""Choose as many equations as there are states, or say why the equations don't define them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from sip_model.errors import ModelError
from sip_model.inputs.comparisons import Row
from sip_model.inputs.values import column
from sip_model.modelling.declarations import Dependent, Statement
from sip_model.reformulations.stages.probes import Probes, are_smooth, independent_rows
from sip_model.reformulations.stages.rewriting import keys_in
from sip_model.states.jacobians import triangular_blocks
from transcriptions.expressions.operations import is_affine
from transcriptions.problem import Block

_MOST_NAMES = 8


@dataclass(frozen=True, eq=False)
class Unknown:
    """One entry of a state or of free recourse."""

    owner: Dependent
    entry: int
    symbol: ca.SX

    @property
    def key(self) -> int:
        return int(self.symbol.element_hash())

    @property
    def name(self) -> str:
        return Block(self.owner.name, self.owner.shape, 0).entry_names()[self.entry]

    @property
    def start(self) -> float:
        return float(self.owner.start[self.entry])


@dataclass(frozen=True, eq=False)
class Equation:
    statement: Statement
    row: Row

    @property
    def name(self) -> str:
        name, is_scalar = self.statement.handle.name, self.statement.shape == (1, 1)
        return name if is_scalar else f"{name}[{self.row.entry}]"


@dataclass(frozen=True, eq=False)
class Stage:
    """A diagonal block: its equations define its unknowns, given those of earlier stages."""

    equations: list[Equation]
    unknowns: list[Unknown]

    @property
    def residuals(self) -> ca.SX:
        return column([equation.row.expression for equation in self.equations])

    @property
    def symbols(self) -> ca.SX:
        return column([unknown.symbol for unknown in self.unknowns])

    def blocks(self) -> list[Stage]:
        """In an order in which they can be solved. The first may have too many equations, and the
        last too few (Dulmage and Mendelsohn)."""
        if not self.equations:
            return [self] if self.unknowns else []
        sparsity = ca.jacobian_sparsity(self.residuals, self.symbols)
        return [
            Stage([self.equations[k] for k in rows], [self.unknowns[k] for k in own])
            for rows, own in triangular_blocks(sparsity)
        ]


def square_stages(whole: Stage, probes: Probes) -> tuple[list[Stage], list[Equation]]:
    """The stages, and the equations beyond them that must still be required.

    An equation that follows from the others at random points says nothing new, and is left out.
    """
    stages = whole.blocks()
    repeated = [equation for stage in stages for equation in _repeated(stage, probes)]
    if repeated:
        stages = _without(whole, repeated).blocks()
    surplus: list[Equation] = []
    if stages and len(stages[0].equations) > len(stages[0].unknowns):
        square = _square_part(stages[0], probes)
        surplus = _open_surplus(stages[0], square, probes)
        stages = [*square.blocks(), *stages[1:]]
    for stage in stages:
        if len(stage.equations) != len(stage.unknowns) or _is_singular(stage):
            raise _too_few(stage, repeated)
    return stages, surplus


def _without(stage: Stage, equations: Sequence[Equation]) -> Stage:
    return Stage([e for e in stage.equations if e not in equations], stage.unknowns)


def _repeated(stage: Stage, probes: Probes) -> list[Equation]:
    if len(stage.equations) < 2 or (table := probes.fingerprints(stage.residuals)) is None:
        return []
    kept = set(independent_rows(table))
    return [equation for k, equation in enumerate(stage.equations) if k not in kept]


def _square_part(stage: Stage, probes: Probes) -> Stage:
    """The linear equations get to define the states first, since they have only one root."""
    symbols = stage.symbols
    equations = sorted(stage.equations, key=lambda e: not is_affine(e.row.expression, symbols))
    stage = Stage(equations, stage.unknowns)
    z = probes.least_squares(stage.residuals, symbols)
    chosen = independent_rows(probes.jacobian(stage.residuals, symbols, z), threshold=1e-6)
    if len(chosen) != len(stage.unknowns):
        # The Jacobian shows too little at that point, so go by the structure alone.
        chosen = _matched_rows(stage)
    return Stage([equations[k] for k in chosen], stage.unknowns)


def _open_surplus(stage: Stage, square: Stage, probes: Probes) -> list[Equation]:
    """The extra equations that neither follow from the `square` ones, nor contradict them."""
    symbols, extra = stage.symbols, _without(stage, square.equations)
    verdicts = [
        probe.are_met(extra.residuals, symbols, z)
        for probe in probes.others()
        for z in [probe.least_squares(square.residuals, symbols)]
        if probe.are_met(square.residuals, symbols, z).all()
    ]
    if len(verdicts) < 2:
        return extra.equations
    follow = np.all(verdicts, axis=0)
    if not follow.all() and not keys_in(stage.residuals) & probes.adjustable:
        raise _too_many(stage, [*itertools.compress(extra.equations, ~follow)])
    is_settled = follow & all(are_smooth(stage.residuals))
    return [*itertools.compress(extra.equations, ~is_settled)]


def _matched_rows(stage: Stage) -> list[int]:
    from scipy.sparse.csgraph import maximum_bipartite_matching

    pattern = ca.DM(ca.jacobian_sparsity(stage.residuals, stage.symbols), 1).sparse().tocsr()
    return sorted(maximum_bipartite_matching(pattern, perm_type="row").tolist())


def _is_singular(stage: Stage) -> bool:
    jacobian = ca.jacobian(stage.residuals, stage.symbols)
    if not jacobian.is_constant():
        return False
    return len(independent_rows(np.array(ca.evalf(jacobian)))) < len(stage.unknowns)


def _too_few(stage: Stage, repeated: Sequence[Equation]) -> ModelError:
    keys = {unknown.key for unknown in stage.unknowns}
    repeats = [e for e in repeated if keys & keys_in(e.row.expression)]
    if not stage.equations:
        cause = "no equation holds " + ("it" if len(stage.unknowns) == 1 else "them")
    elif len(stage.equations) < len(stage.unknowns):
        cause = f"only {_listed(stage.equations)} can define them"
    else:
        cause = f"{_listed(stage.equations)} are linearly dependent in them"
    if repeats:
        cause += f", since what {_listed(repeats)} says follows from other equations"
    return ModelError(
        f"Too few equations for {_states(stage)}: {cause}. Add an equation, or declare what you "
        "can choose with m.variable or m.recourse."
    )


def _too_many(stage: Stage, surplus: Sequence[Equation]) -> ModelError:
    return ModelError(
        f"Too many equations for {_states(stage)}: there are {len(stage.equations)}, "
        f"{_listed(stage.equations)}, and {_listed(surplus)} can't follow from the rest. Drop an "
        "equation, or declare what it is meant to settle with m.state or m.recourse."
    )


def _states(stage: Stage) -> str:
    count, line = len(stage.unknowns), stage.unknowns[0].owner.line
    return f"the {'state' if count == 1 else f'{count} states'} {_listed(stage.unknowns)} at {line}"


def _listed(items: Sequence[Equation] | Sequence[Unknown]) -> str:
    names = ", ".join(repr(item.name) for item in items[:_MOST_NAMES])
    return names + f" and {len(items) - _MOST_NAMES} more" * (len(items) > _MOST_NAMES)
