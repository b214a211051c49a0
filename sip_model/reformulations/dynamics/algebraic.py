"""Find the equalities that define the algebraic states beside the ODEs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from sip_model.errors import ModelError
from sip_model.inputs.comparisons import Row
from sip_model.inputs.values import column
from sip_model.modelling.declarations import Declarations, Equations, Index, Statement, explicit
from sip_model.reformulations.stages.matching import Equation, Stage, Unknown
from sip_model.reformulations.stages.rewriting import keys_in, stacked, statements_of

# A Jacobian that is singular at this many random points is singular everywhere.
_TRIALS = 3
_HIGHER_INDEX = (
    "That is a higher-index DAE, and only index 1 is solved: differentiate the equality by hand "
    "until it can be solved for the algebraic states."
)


@dataclass(frozen=True, eq=False)
class _Equality:
    """`unknowns` are the states in it that have no ODE, and `time` is what it varies with."""

    row: Row
    statement: Statement
    unknowns: frozenset[int]
    time: Index | None


def algebraic_equations(declared: Declarations) -> dict[Equations, Stage]:
    """The blocks of equations for the states that the dynamics need, with the rows they came from.

    Those that can be solved with no time come first, and their `time` is None.
    """
    unknowns = _needed_states(declared)
    times = _times(declared)
    equalities = [
        _Equality(row, statement, frozenset(symbols & unknowns), _time_of(symbols, times))
        for statement in declared.constraints
        for row in statement.rows
        if row.is_equality and statement.kind is explicit
        for symbols in [keys_in(row.expression)]
    ]
    candidates = [equality for equality in equalities if equality.unknowns]
    groups = [_matched(group) for group in _connected(e for e in candidates if e.time is None)]
    groups = [group for group in groups if len(group) == len(_unknowns_of(group))]
    static = _unknowns_of(e for group in groups for e in group)
    others = [
        _Equality(e.row, e.statement, e.unknowns - static, e.time)
        for e in candidates
        if e.unknowns - static
    ]
    timed = [_matched(group) for group in _connected(others)]
    missing = unknowns - static - _unknowns_of(others)
    for group in timed:
        missing |= _unknowns_of(group) if len(group) < len(_unknowns_of(group)) else set()
    if missing:
        raise _undefined(declared, missing, equalities)
    return dict(_block(declared, group) for group in (*groups, *timed))


def _needed_states(declared: Declarations) -> set[int]:
    """Those with no ODE that share an equation or a constraint with the dynamics, however far."""
    states = {key for state in declared.states for key in state.hashes}
    states -= {key for ode in declared.equations for key in keys_in(ode.states)}
    links = [keys_in(stacked(statement.rows)) for statement in statements_of(declared)]
    links += [keys_in(ca.vertcat(ode.states, ode.right, ode.initial)) for ode in declared.equations]
    used = set().union(*links)
    for functional in reversed(declared.functionals):
        if not used.isdisjoint(functional.hashes):
            links.append(keys_in(functional.expression) | set(functional.hashes))
            used |= links[-1]
    reached = {key for ode in declared.equations for key in keys_in(ode.states)}
    reached |= {key for own in (*declared.controls, *declared.functionals) for key in own.hashes}
    while (
        new := {k for link in links if not link.isdisjoint(reached) for k in link & states}
        - reached
    ):
        reached |= new
    return reached & states


def _times(declared: Declarations) -> dict[int, Index]:
    """For each symbol that varies with a time, that time."""
    times = {key: ode.time for ode in declared.equations if ode.time for key in keys_in(ode.states)}
    times |= {key: control.time for control in declared.controls for key in control.hashes}
    axes = [*times.values(), *(functional.time for functional in declared.functionals)]
    return times | {axis.hashes[0]: axis for axis in axes}


def _time_of(symbols: set[int], times: dict[int, Index]) -> Index | None:
    return next((time for key, time in times.items() if key in symbols), None)


def _unknowns_of(equalities: Iterable[_Equality]) -> set[int]:
    return {key for equality in equalities for key in equality.unknowns}


def _connected(equalities: Iterable[_Equality]) -> list[list[_Equality]]:
    """Groups that share no unknown, each in the order of declaration."""
    listed = list(equalities)
    groups: list[set[int]] = []
    for equality in listed:
        joined = set(equality.unknowns).union(*(g for g in groups if g & equality.unknowns))
        groups = [*(group for group in groups if not group & joined), joined]
    return [[equality for equality in listed if equality.unknowns <= group] for group in groups]


def _matched(group: list[_Equality]) -> list[_Equality]:
    """The first equalities that each pin down one more unknown. The rest stay constraints."""
    columns = {key: k for k, key in enumerate(_unknowns_of(group))}
    kept: list[_Equality] = []
    for equality in group:
        pairs = [(k, columns[key]) for k, e in enumerate([*kept, equality]) for key in e.unknowns]
        pattern = ca.Sparsity.triplet(len(kept) + 1, len(columns), *zip(*pairs, strict=True))
        kept += [equality] * (ca.sprank(pattern) > len(kept))
    return kept


def _block(declared: Declarations, group: list[_Equality]) -> tuple[Equations, Stage]:
    keys = _unknowns_of(group)
    unknowns = [
        Unknown(state, k, state.flat[k])
        for state in declared.states
        for k, key in enumerate(state.hashes)
        if key in keys
    ]
    stage = Stage([Equation(equality.statement, equality.row) for equality in group], unknowns)
    states, residuals = stage.symbols, stage.residuals
    time = next((equality.time for equality in group if equality.time), None)
    guess = np.array([unknown.start for unknown in unknowns])
    if _is_singular(ca.jacobian(residuals, states)):
        names = ", ".join(dict.fromkeys(repr(unknown.owner.name) for unknown in unknowns))
        raise ModelError(
            f"The equalities from {group[0].statement.line} on can't be solved for {names}: their "
            f"Jacobian is singular everywhere. {_HIGHER_INDEX}"
        )
    return Equations(states, residuals, time, group[0].statement.line, guess=guess), stage


def _is_singular(jacobian: ca.SX) -> bool:
    symbols = column(ca.symvar(jacobian))
    function, random = ca.Function("jacobian", [symbols], [jacobian]), np.random.default_rng(0)
    for _ in range(_TRIALS):
        matrix = function(random.uniform(0.5, 1.5, symbols.numel())).full()
        sizes = np.abs(matrix)
        if not np.isfinite(matrix).all() or not (sizes.any(axis=0) & sizes.any(axis=1)).all():
            return False  # Such points lie too far from the model's own to tell.
        matrix /= sizes.max(axis=1, keepdims=True)
        if np.linalg.matrix_rank(matrix / np.abs(matrix).max(axis=0)) == len(matrix):
            return False
    return True


def _undefined(
    declared: Declarations, missing: set[int], equalities: list[_Equality]
) -> ModelError:
    state = next(state for state in declared.states if not missing.isdisjoint(state.hashes))
    entry = next(k for k, key in enumerate(state.hashes) if key in missing)
    name = repr(state.name) + f", entry {entry}," * (len(state.hashes) > 1)
    differential = {key for ode in declared.equations for key in keys_in(ode.states)}
    for equality in equalities:
        if not equality.unknowns and keys_in(equality.row.expression) & differential:
            return ModelError(
                f"State {name} at {state.line} has no equation that can be solved for it, while "
                f"{equality.statement.handle.name!r} at {equality.statement.line} holds only "
                f"states that have ODEs. {_HIGHER_INDEX}"
            )
    return ModelError(
        f"State {name} at {state.line} has no equation of its own: give it an ode, or an equality "
        "that defines it."
    )
