"""Turn every statement that holds something dynamic into constraints along trajectories."""

from __future__ import annotations

from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import casadi as ca

from sip_model.dynamics.constraint import AlongTrajectories
from sip_model.dynamics.simulator import Simulators
from sip_model.dynamics.system import Probe, positions
from sip_model.errors import ModelError
from sip_model.inputs.comparisons import Row
from sip_model.inputs.values import InputError, column, entries
from sip_model.modelling.declarations import (
    Declarations,
    Definition,
    Index,
    Statement,
    explicit,
)
from sip_model.reformulations.dynamics.algebraic import algebraic_equations
from sip_model.reformulations.dynamics.systems import Systems, signal
from sip_model.reformulations.dynamics.values import ControlValues, SimulatedValues
from sip_model.reformulations.dynamics.written_out import written_out
from sip_model.reformulations.stages.rewriting import (
    bounds_of,
    keys_in,
    new_statement,
    ranging_over,
    stacked,
    statements_of,
)
from transcriptions.problem import Domain, ForAll, Origin


def collocate(declared: Declarations) -> Declarations:
    """The equalities that define algebraic states lose their rows; bounds become constraints."""
    if not (declared.equations or declared.controls or declared.functionals):
        return declared
    blocks = algebraic_equations(declared)
    defining = {equation.row for stage in blocks.values() for equation in stage.equations}
    remaining = [_without(statement, defining) for statement in declared.constraints]
    declared = replace(declared, equations=(*declared.equations, *blocks))
    # Values are read from the equations as they were, which have all of the states.
    simpler = written_out(replace(declared, constraints=(*remaining, *_bounds(declared))), blocks)
    with _blaming("The dynamics can't be set up"):
        rewriter = _Rewriter(simpler, statements_of(simpler))
        definitions = (*declared.definitions, *_definitions(declared))
    constraints = [rewriter.rewritten(statement) for statement in simpler.constraints]
    goal = simpler.objective and rewriter.rewritten(simpler.objective)
    if goal and declared.nominal is not None:
        _check_nominal(declared, goal, declared.nominal)
    constraints += rewriter.implied()
    return replace(
        declared, constraints=tuple(constraints), objective=goal, definitions=definitions
    )


def _check_nominal(declared: Declarations, goal: Statement, values: Container[str]) -> None:
    if not isinstance(goal.kind, _Kind):
        return
    call = "maximize" if declared.maximize else "minimize"
    for index in goal.indices:
        if index is goal.kind.time:
            advice = f"Use integral, at or {call}_worst_case"
        elif index.name not in values:
            advice = f"Use {call}_worst_case, or give a nominal value with at={{{index.name!r}: …}}"
        else:
            continue
        raise ModelError(
            f"The objective in {call} at {goal.line}: it varies with the index {index.name!r} "
            f"through a state, a control or an integral. {advice}."
        )


@contextmanager
def _blaming(subject: str) -> Iterator[None]:
    """Unlike `values.blaming`, this names no line of the call, which is only that of the solve."""
    try:
        yield
    except InputError as error:
        raise ModelError(f"{subject}: {error}.") from None


@dataclass(frozen=True, eq=False)
class _Kind:
    """Makes the families of one statement. All kinds of a model share the list of `simulators`."""

    probes: tuple[Probe, ...]
    time: Index | None
    all_indices: ca.SX
    simulators: list[Simulators]

    def __call__(self, g: ca.SX, indices: ca.SX, domain: Domain, origin: Origin) -> ForAll:
        used = keys_in(g)
        if not (probes := tuple(probe for probe in self.probes if used & keys_in(probe.symbols))):
            return explicit(g, indices, domain, origin)
        if not self.simulators:
            self.simulators.append(Simulators(domain.x, domain.p, self.all_indices))
        scenario, axis = ca.SX.zeros(self.all_indices.numel()), None
        if indices.numel():
            g = ca.substitute(g, indices, domain.index)
            scenario[positions(indices, self.all_indices).tolist()] = domain.index
            # Only a time or an index that no system reads can depend on x.
            scenario = ca.substitute(scenario, domain.x, ca.SX.zeros(domain.x.numel()))
        if self.time is not None and probes[0].share is None:
            axis = int(positions(self.time.cells[0].u, domain.u)[0])
        return AlongTrajectories(g, domain, origin, self.simulators[0], probes, scenario, axis)


class _Rewriter:
    def __init__(self, declared: Declarations, statements: list[Statement]) -> None:
        self._declared = declared
        sources = [own.flat for own in (*declared.controls, *declared.functionals)]
        sources += [own.states for own in declared.equations]
        self._dynamic = keys_in(column(sources))
        roots = [stacked(s.rows) for s in statements if self._is_dynamic(s)]
        self._systems = Systems(declared, column(roots))
        self._indices = column([s.symbol for s in declared.symbols if isinstance(s, Index)])
        self._simulators: list[Simulators] = []
        self._probes: list[Probe] = []

    def _is_dynamic(self, statement: Statement) -> bool:
        return not keys_in(stacked(statement.rows)).isdisjoint(self._dynamic)

    def rewritten(self, statement: Statement) -> Statement:
        if not self._is_dynamic(statement):
            return statement
        with _blaming(f"{statement.handle.name!r} at {statement.line}"):
            resolved = self._systems.resolve(stacked(statement.rows))
        pairs = zip(statement.rows, entries(resolved.expression), strict=True)
        rows = tuple(replace(row, expression=expression) for row, expression in pairs)
        statement = ranging_over(self._declared, replace(statement, rows=rows), resolved.indices)
        if not resolved.probes:
            return statement
        self._probes += resolved.probes
        kind = _Kind(resolved.probes, resolved.time, self._indices, self._simulators)
        return replace(statement, kind=kind)

    def implied(self) -> list[Statement]:
        """Every trajectory exists, time runs forwards, and each instant lies in its interval."""
        statements = []
        for own in self._declared.equations:
            if not keys_in(own.states) <= self._systems.covered:
                # No state is infinite, so this only fails where there is none.
                row = -ca.hypot(1, own.states[0])
                statements.append(self.rewritten(_implied("the trajectory", own.line, [row])))
        systems = dict.fromkeys(s for probe in self._probes for s in probe.system.lineage)
        probes = dict.fromkeys([*self._probes, *(p for system in systems for p in system.probes)])
        rows = [own.start - own.end for own in {s.name: s for s in systems}.values()]
        rows += [row for p in probes if p.share is not None for row in (-p.share, p.share - 1)]
        variables = column([variable.flat for variable in self._declared.variables])
        if rows := [row for row in rows if ca.depends_on(row, variables)]:
            statements.append(_implied("the order of times", "", rows))
        return statements


def _without(statement: Statement, rows: set[Row]) -> Statement:
    if rows.isdisjoint(statement.rows):
        return statement
    kept = tuple(row for row in statement.rows if row not in rows)
    return replace(statement, rows=kept, indices=statement.indices if kept else (), is_solved=True)


def _implied(name: str, line: str, expressions: list[ca.SX]) -> Statement:
    rows = [Row(expression, k) for k, expression in enumerate(expressions)]
    return new_statement(name, line, rows, (len(rows), 1))


def _bounds(declared: Declarations) -> Iterator[Statement]:
    """Apart for each time, so that no statement mixes two."""
    times = {key: own.time for own in declared.equations for key in keys_in(own.states)}
    for state in declared.states:
        owned = {k: times[key] for k, key in enumerate(state.hashes) if key in times}
        for time in dict.fromkeys(owned.values()):
            yield from bounds_of(state, [k for k in owned if owned[k] is time])


def _definitions(declared: Declarations) -> list[Definition]:
    """From systems of their own, which leave out the integrals."""
    systems = Systems(declared, ca.SX(0, 1))
    controls = [ControlValues(signal(own), own.time) for own in declared.controls]
    states = [
        SimulatedValues(own.states, systems.resolve(own.states)) for own in declared.equations
    ]
    return [*controls, *states]
