"""States and free recourse leave the model: by a formula, or into a kind of for-all constraint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from sip_model.errors import ModelError
from sip_model.inputs.values import column, entries
from sip_model.modelling.declarations import (
    Declarations,
    Dependent,
    Index,
    Statement,
    Variable,
    explicit,
)
from sip_model.reformulations.kinks import split_kinks
from sip_model.reformulations.stages.matching import Equation, Stage, Unknown, square_stages
from sip_model.reformulations.stages.probes import Probes
from sip_model.reformulations.stages.rewriting import (
    Formula,
    bounds_of,
    in_order,
    indices_in,
    keys_in,
    stacked,
    substituted,
)
from sip_model.reformulations.stages.solving import Formulas
from sip_model.reformulations.stages.systems import with_systems


def eliminate_states(declared: Declarations) -> Declarations:
    """Takes the states and the recourse that no earlier reformulation has defined."""
    if not declared.states and not declared.recourse:
        return declared
    states, free = (_undefined(declared, kind) for kind in (declared.states, declared.recourse))
    equations = _equations(declared, states)
    stages, surplus = square_stages(Stage(equations, states), Probes(declared))
    declared = _without(declared, [e for e in equations if e not in surplus])

    formulas = Formulas(declared)
    stages = formulas.solve(stages)
    declared = _without(declared, _spent_on_recourse(declared, formulas, free, stages))
    declared = _with_bounds(declared, [*states, *(v for v in free if v in formulas.known)])
    if formulas.known:
        symbols = column([unknown.symbol for unknown in formulas.known])
        declared = substituted(declared, symbols, column([*formulas.known.values()]))

    implicit = [(stage.unknowns, formulas.applied(stage.residuals)) for stage in stages]
    free = [v for v in free if v not in formulas.known]
    goal, declared = declared.objective, with_systems(split_kinks(declared), implicit, free)
    if goal is not None and declared.nominal is not None:
        _require_one_value(declared, goal)
    declared = replace(
        declared, definitions=(*declared.definitions, *_ways_back(declared, formulas))
    )
    return declared if declared.variables else _with_idle_variable(declared)


def _undefined(declared: Declarations, symbols: Sequence[Dependent]) -> list[Unknown]:
    defined = keys_in(column([definition.symbols for definition in declared.definitions]))
    return [
        Unknown(owner, k, entry)
        for owner in symbols
        for k, entry in enumerate(entries(owner.symbol))
        if entry.element_hash() not in defined
    ]


def _equations(declared: Declarations, unknowns: Sequence[Unknown]) -> list[Equation]:
    """The equalities that hold any of the unknowns."""
    keys = {unknown.key for unknown in unknowns}
    return [
        Equation(statement, row)
        for statement in declared.constraints
        if statement.kind is explicit
        for row in statement.rows
        if row.is_equality and keys & keys_in(row.expression)
    ]


def _without(declared: Declarations, equations: Sequence[Equation]) -> Declarations:
    used = {equation.row for equation in equations}
    constraints = [
        replace(statement, rows=tuple(r for r in statement.rows if r not in used), is_solved=True)
        if used.intersection(statement.rows)
        else statement
        for statement in declared.constraints
    ]
    return replace(declared, constraints=tuple(constraints))


def _spent_on_recourse(
    declared: Declarations, formulas: Formulas, free: Sequence[Unknown], stages: Sequence[Stage]
) -> list[Equation]:
    """An equality that is linear in some free recourse leaves no choice about it."""
    implicit = {unknown.key for stage in stages for unknown in stage.unknowns}
    spent = []
    for equation in _equations(declared, [*free, *formulas.known]) if free else []:
        keys = keys_in(formulas.applied(equation.row.expression))
        candidates = [] if keys & implicit else [v for v in free if v.key in keys]
        if formulas.solve_for_one(equation.row.expression, candidates):
            spent.append(equation)
    return spent


def _with_bounds(declared: Declarations, unknowns: Sequence[Unknown]) -> Declarations:
    positions: dict[Dependent, list[int]] = {}
    for unknown in unknowns:
        positions.setdefault(unknown.owner, []).append(unknown.entry)
    bounds = [statement for owner, own in positions.items() for statement in bounds_of(owner, own)]
    return replace(declared, constraints=(*declared.constraints, *bounds))


def _ways_back(declared: Declarations, formulas: Formulas) -> list[Formula]:
    """One for each set of indices, so that `value` asks for no more of them than it needs."""
    sources = [(definition, keys_in(definition.symbols)) for definition in declared.definitions]
    groups: dict[tuple[tuple[Index, ...], tuple[int, ...]], list[Unknown]] = {}
    for unknown, expression in formulas.known.items():
        keys = keys_in(expression)
        needed = tuple(k for k, (_, own) in enumerate(sources) if keys & own)
        indices = [
            *indices_in(declared, expression),
            *(i for k in needed for i in sources[k][0].indices),
        ]
        groups.setdefault((in_order(declared, indices), needed), []).append(unknown)
    return [
        Formula(
            column([unknown.symbol for unknown in unknowns]),
            column([formulas.known[unknown] for unknown in unknowns]),
            indices,
            tuple(sources[k][0] for k in needed),
        )
        for (indices, needed), unknowns in groups.items()
    ]


def _require_one_value(declared: Declarations, goal: Statement) -> None:
    keys = keys_in(stacked(goal.rows))
    through = [i for d in declared.definitions if keys & keys_in(d.symbols) for i in d.indices]
    for index in (*goal.indices, *through):
        if index.name not in (declared.nominal or {}):
            call = "maximize" if declared.maximize else "minimize"
            raise ModelError(
                f"The objective in {call} at {goal.line}: through its states or recourse it "
                f"depends on the index {index.name!r}. Use {call}_worst_case, or say at which "
                f"value it counts with at={{{index.name!r}: value}}."
            )


def _with_idle_variable(declared: Declarations) -> Declarations:
    """A flexibility test has nothing to design, but a problem needs an x."""
    zero = np.zeros(1)
    idle = Variable("", ca.SX.sym("idle"), "", zero, zero, zero, is_auxiliary=True)
    return replace(declared, variables=(idle,))
