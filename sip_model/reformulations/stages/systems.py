"""Gather implicit states and free recourse into systems, and give their constraints a kind."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from sip_model.errors import ModelError
from sip_model.inputs.comparisons import Row
from sip_model.inputs.values import column
from sip_model.modelling.declarations import Declarations, Index, Recourse, Statement, explicit
from sip_model.reformulations.stages.decision_rules import observed_by
from sip_model.reformulations.stages.geometry import is_convex, landmarks
from sip_model.reformulations.stages.matching import Unknown
from sip_model.reformulations.stages.nominal import pinned
from sip_model.reformulations.stages.rewriting import (
    in_order,
    indices_in,
    keys_in,
    new_statement,
    ranging_over,
    stacked,
    statements_of,
    with_statements,
)
from sip_model.reformulations.stages.system_values import SystemValues
from sip_model.states.branch import Branch
from sip_model.states.equations import Equations
from sip_model.states.free_recourse import FreeRecourse
from sip_model.states.implicit import Existence, Implicit
from sip_model.states.setting import Setting
from sip_model.states.system import Controls, System
from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain, ForAll, Origin

# The unknowns of a diagonal block, and the residuals that define them.
ImplicitStage = tuple[list[Unknown], ca.SX]


@dataclass(eq=False)
class _Group:
    """What is tied together by equations or by `members`, which are positions of statements."""

    stages: list[ImplicitStage] = field(default_factory=list)
    free: list[Unknown] = field(default_factory=list)
    members: list[int] = field(default_factory=list)

    @property
    def states(self) -> list[Unknown]:
        return [unknown for unknowns, _ in self.stages for unknown in unknowns]

    @property
    def residuals(self) -> ca.SX:
        return column([residuals for _, residuals in self.stages])


class _Kinds:
    """The kinds of one system. Their families share a `Setting` for each domain."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._states = keys_in(system.states)
        self._settings: dict[Domain, Setting] = {}

    def implicit(self, g: ca.SX, indices: ca.SX, domain: Domain, origin: Origin) -> ForAll:
        if not self._states & keys_in(g):
            return explicit(g, indices, domain, origin)
        setting = self._setting(domain)
        setting.rows.append((setting.states.charted(g), origin))
        return Implicit(len(setting.rows) - 1, setting, origin)

    def existence(self, g: ca.SX, indices: ca.SX, domain: Domain, origin: Origin) -> ForAll:
        return Existence(self._setting(domain), origin)

    def free(self, g: ca.SX, indices: ca.SX, domain: Domain, origin: Origin) -> ForAll:
        return FreeRecourse(self._setting(domain), origin)

    def _setting(self, domain: Domain) -> Setting:
        return self._settings.setdefault(domain, Setting(self._system, domain))


def with_systems(
    declared: Declarations, stages: Sequence[ImplicitStage], free: Sequence[Unknown]
) -> Declarations:
    """All statements of a system range over all of its indices, and so share their solves."""
    statements, definitions = statements_of(declared), []
    added: list[Statement] = []
    for group in _groups(statements, stages, free):
        own = [statements[k] for k in group.members]
        held = [*indices_in(declared, group.residuals), *(i for s in own for i in s.indices)]
        indices = in_order(declared, held)
        _require_full_view(declared, group, indices)
        goal = declared.objective if declared.objective in own else None
        system = _system(declared, group, indices, [s for s in own if s is not goal], goal)
        kinds, first = _Kinds(system), (group.free or group.states)[0].owner
        joint = new_statement(first.name, first.line, [Row(ca.SX(0), 0)])
        joint = replace(joint, kind=kinds.free if group.free else kinds.existence)
        position = len(declared.constraints) + len(added)
        for k, statement in zip(group.members, own, strict=True):
            if not group.free:
                statement = replace(statement, kind=kinds.implicit)
            elif statement is goal:
                statement = replace(statement, rows=joint.rows, kind=kinds.free)
            else:
                statement = replace(statement, rows=(), merged_into=position)
            statements[k] = ranging_over(declared, statement, indices)
        if group.stages or system.constraints.numel():
            added.append(joint := ranging_over(declared, joint, indices))
            if goal is not None and declared.nominal:
                # The nominal point need not be in the set, but the objective needs its states.
                added.append(pinned(joint, declared.nominal))
        definitions += _ways_back(declared, group, system, indices)
    declared = with_statements(declared, statements)
    return replace(
        declared,
        constraints=(*declared.constraints, *added),
        definitions=(*declared.definitions, *definitions),
    )


def _groups(
    statements: Sequence[Statement], stages: Sequence[ImplicitStage], free: Sequence[Unknown]
) -> list[_Group]:
    leaders = {unknown.key: unknown.key for unknown in (*free, *(u for s in stages for u in s[0]))}
    if not leaders:
        return []

    def leader(key: int) -> int:
        while leaders[key] != key:
            leaders[key] = key = leaders[leaders[key]]
        return key

    uses = [keys_in(stacked(statement.rows)) & leaders.keys() for statement in statements]
    for keys in (*uses, *(keys_in(residuals) & leaders.keys() for _, residuals in stages)):
        tops = [leader(key) for key in keys]
        leaders.update(dict.fromkeys(tops, tops[0]) if tops else {})
    groups: dict[int, _Group] = {}
    for stage in stages:
        groups.setdefault(leader(stage[0][0].key), _Group()).stages.append(stage)
    for unknown in free:
        groups.setdefault(leader(unknown.key), _Group()).free.append(unknown)
    for position, keys in enumerate(uses):
        if keys:
            groups[leader(min(keys))].members.append(position)
    return list(groups.values())


def _require_full_view(declared: Declarations, group: _Group, indices: Sequence[Index]) -> None:
    for owner in {unknown.owner for unknown in group.free}:
        assert isinstance(owner, Recourse)
        observed = ca.densify(observed_by(declared, owner)).nonzeros()
        seen = {entry.element_hash() for entry in observed}
        if hidden := [index for index in indices if not seen.issuperset(index.hashes)]:
            raise ModelError(
                f"Recourse {owner.name!r} at {owner.line}: with order=None it must observe every "
                f"index of its constraints, but it doesn't observe {hidden[0].name!r}. Give it a "
                "decision rule of order 1 or 2."
            )


def _system(
    declared: Declarations,
    group: _Group,
    indices: Sequence[Index],
    constraints: Sequence[Statement],
    goal: Statement | None,
) -> System:
    lower, upper = _bounds(group.free)
    starts = np.array([v.start for v in group.free])
    controls = Controls(column([v.symbol for v in group.free]), lower, upper, starts)
    rows = [
        sign * row.expression
        for statement in constraints
        for row in statement.rows
        for sign in (1, -1)[: 1 + row.is_equality]
    ]
    return System(
        name=(group.free or group.states)[0].owner.name,
        indices=column([index.symbol for index in indices]),
        branch=_branch(declared, group, indices, controls) if group.stages else None,
        controls=controls,
        constraints=column(rows),
        objectives=stacked(goal.rows if goal else []),
    )


def _bounds(unknowns: Sequence[Unknown]) -> tuple[Array, Array]:
    lower = np.array([unknown.owner.lower[unknown.entry] for unknown in unknowns])
    return lower, np.array([unknown.owner.upper[unknown.entry] for unknown in unknowns])


def _branch(
    declared: Declarations, group: _Group, indices: Sequence[Index], controls: Controls
) -> Branch:
    states, residuals = column([unknown.symbol for unknown in group.states]), group.residuals
    own = keys_in(states)
    arguments = column([s for s in ca.symvar(residuals) if s.element_hash() not in own])
    varying = column([*(index.symbol for index in indices), controls.symbols])
    places = ca.vcat([*map(landmarks, indices), ca.repmat(ca.SX(controls.start), 1, 3)])
    places = ca.hcat(
        [ca.substitute(arguments, varying, places[:, k]) for k in range(3 if indices else 1)]
    )
    design = ca.symvar(places)
    starts = {k: s for v in declared.variables for k, s in zip(v.hashes, v.start, strict=True)}
    return Branch(
        equations=Equations(residuals, arguments, states),
        start=np.array([unknown.start for unknown in group.states]),
        design=column(design),
        usual=column([ca.SX(starts.get(symbol.element_hash(), symbol)) for symbol in design]),
        landmarks=places,
        is_convex=all(map(is_convex, indices)),
        bounds=_bounds(group.states),
    )


def _ways_back(
    declared: Declarations, group: _Group, system: System, indices: tuple[Index, ...]
) -> list[SystemValues]:
    """One for each set of indices on which some of the unknowns depend."""
    needs = {unknown.key: set(indices) for unknown in group.free}
    for unknowns, residuals in group.stages:
        upstream = [needs.get(key, set()) for key in keys_in(residuals)]
        own = set(indices_in(declared, residuals)).union(*upstream)
        needs.update({unknown.key: own for unknown in unknowns})
    positions: dict[tuple[Index, ...], list[int]] = {}
    for k, unknown in enumerate([*group.free, *group.states]):
        positions.setdefault(in_order(declared, needs[unknown.key]), []).append(k)
    return [SystemValues(system, indices, needed, own) for needed, own in positions.items()]
