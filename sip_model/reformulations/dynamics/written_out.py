"""Put formulas in the place of algebraic states that have one, which makes many a DAE an ODE."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from sip_model.inputs.values import column
from sip_model.modelling.declarations import Declarations, Equations
from sip_model.reformulations.stages.matching import Stage
from sip_model.reformulations.stages.rewriting import substituted
from sip_model.reformulations.stages.solving import Formulas


def written_out(declared: Declarations, blocks: Mapping[Equations, Stage]) -> Declarations:
    """An ODE has fewer unknowns a step, and can be proven."""
    formulas = Formulas(declared)
    equations = [
        _unsolved(own, blocks[own], formulas) if own in blocks else own
        for own in declared.equations
    ]
    if not formulas.known:
        return declared

    def written(expression: ca.SX | None) -> ca.SX:
        return None if expression is None else formulas.applied(expression)

    equations = [
        replace(own, right=written(own.right), initial=written(own.initial))
        for own in equations
        if own.states.numel()
    ]
    functionals = [replace(own, expression=written(own.expression)) for own in declared.functionals]
    symbols = column([unknown.symbol for unknown in formulas.known])
    declared = substituted(declared, symbols, column([*formulas.known.values()]))
    return replace(declared, equations=tuple(equations), functionals=functionals)


def _unsolved(block: Equations, stage: Stage, formulas: Formulas) -> Equations:
    rest = formulas.solve(stage.blocks())
    if len(unknowns := [u for own in rest for u in own.unknowns]) == len(stage.unknowns):
        return block
    return replace(
        block,
        states=column([unknown.symbol for unknown in unknowns]),
        right=column([own.residuals for own in rest]),
        guess=np.array([unknown.start for unknown in unknowns]),
    )
