"""Gather equations, controls and integrals into systems, and expressions into their readings.

There is one system for each time, set of uncertain indices and level. A system of a higher level
reads integrals or instants of lower ones, as the second phase of a process reads the first.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from sip_model.dynamics.system import Probe, Signal, System, occurring
from sip_model.inputs.values import InputError, column
from sip_model.modelling.declarations import (
    Control,
    Declarations,
    Equations,
    Functional,
    Index,
    Recourse,
    State,
)
from sip_model.reformulations.stages.decision_rules import Polynomial
from sip_model.reformulations.stages.rewriting import in_order, keys_in

Source = Equations | Control | Functional


class _Key(NamedTuple):
    """A `time` of None stands for algebraic states that don't vary."""

    time: Index | None
    indices: frozenset[Index]
    level: int


@dataclass(frozen=True, eq=False)
class Resolved:
    """An expression in what the `probes` read. It varies with `indices`, `time` among them."""

    expression: ca.SX
    probes: tuple[Probe, ...]
    indices: tuple[Index, ...]
    time: Index | None


class Systems:
    """For the `roots`, which are all the expressions that will be resolved.

    `covered` are the hashes of the states in the systems made so far.
    """

    def __init__(self, declared: Declarations, roots: ca.SX) -> None:
        self._declared = declared = _with_rules(declared)
        self._owners = declared.owners()
        named: list[Control | Functional] = [*declared.controls, *declared.functionals]
        self._sources: dict[int, Source] = {key: own for own in named for key in own.hashes}
        self._sources |= {key: own for own in declared.equations for key in keys_in(own.states)}
        self._keys: dict[Source, _Key | None] = {}
        self._systems: dict[_Key, System] = {}
        self._probes: dict[tuple[System, str], Probe] = {}
        self.covered: set[int] = set()
        for source in (*declared.equations, *self._sources_in(roots)):
            self._key(source)

    def resolve(self, expression: ca.SX) -> Resolved:
        sources = self._sources_in(expression)
        indices = self._indices_in(expression).union(*(self._key(s).indices for s in sources))
        varying = [self._key(source) for source in sources if _varies(source)]
        time = _one_time(varying)
        expression = self._with_readings(expression)
        probes = self._probes_in(expression)
        if time is not None:
            uncertain = frozenset().union(*(key.indices for key in varying))
            system = self._system(_Key(time, uncertain, max(key.level for key in varying)))
            probes, indices = (Probe(system, None, system.point), *probes), indices | {time}
        return Resolved(expression, probes, in_order(self._declared, indices), time)

    def _sources_in(self, expression: ca.SX) -> list[Source]:
        keys = [symbol.element_hash() for symbol in ca.symvar(expression)]
        for key in keys:
            if key not in self._owners:
                raise InputError("it holds a symbol that was declared after the solve")
            if key not in self._sources and isinstance(
                owner := self._owners[key], Recourse | State
            ):
                raise InputError(
                    f"it needs {owner.name!r} along a trajectory or under an integral, where "
                    "recourse of order None, and states that depend on it, are not supported: "
                    "give it an order, or use a control"
                )
        return list(dict.fromkeys(self._sources[key] for key in keys if key in self._sources))

    def _indices_in(self, expression: ca.SX) -> frozenset[Index]:
        owners = (self._owners[key] for key in keys_in(expression))
        return frozenset(owner for owner in owners if isinstance(owner, Index))

    def _key(self, source: Source) -> _Key:
        """Of the least system that can give it."""
        if source not in self._keys:
            self._keys[source] = None
            self._keys[source] = self._new_key(source)
        if (key := self._keys[source]) is None:
            raise InputError(
                f"what is declared at {source.line} depends on its own trajectory through at or "
                "integral: use a variable in its place, and require with subject_to that the two "
                "are equal"
            )
        return key

    def _new_key(self, source: Source) -> _Key:
        coupled, earlier, indices = [source], [], frozenset[Index]()
        for own in coupled:
            self._check_initial(own)
            indices |= self._indices_in(_body(own))
            for other in self._sources_in(_body(own)):
                is_own = isinstance(other, Equations) and other is own
                if not _varies(other) and not is_own:
                    earlier.append(self._key(other))
                elif other.time is not source.time:
                    raise InputError(
                        f"what is declared at {own.line} mixes two times: read what varies with "
                        f"{other.time.name if other.time else ''!r} by at or integral"
                    )
                elif other not in coupled:
                    coupled.append(other)
        if any(source.time in key.indices for key in earlier):
            raise InputError(
                f"what is declared at {source.line} holds an integral or an instant that itself "
                "varies with its time, as in a double integral, which is not supported"
            )
        indices = indices.union(*(key.indices for key in earlier)) - {source.time}
        for index in indices:
            if index.moves:
                raise InputError(
                    f"what is declared at {source.line} holds the index {index.name!r}, whose set "
                    "depends on the variables: write it as center + radius * v, with v in a "
                    "fixed set"
                )
        level = max((key.level + 1 for key in earlier), default=0)
        return _Key(source.time, frozenset(indices), level)

    def _check_initial(self, source: Source) -> None:
        initial = source.initial if isinstance(source, Equations) else None
        if initial is not None and any(map(_varies, self._sources_in(initial))):
            raise InputError(
                f"the initial value of the ode at {source.line} holds a state that varies "
                "with time: say when, with at"
            )

    def _with_readings(self, expression: ca.SX, inside: Equations | None = None) -> ca.SX:
        """With probes in place of integrals, instants, and algebraic states that don't vary."""
        fixed = [s for s in self._sources_in(expression) if not _varies(s) and s is not inside]
        old = column([s.states if isinstance(s, Equations) else s.flat for s in fixed])
        return ca.substitute(expression, old, column([self._reading(s) for s in fixed]))

    def _reading(self, source: Source) -> ca.SX:
        system = self._system(self._key(source))
        if isinstance(source, Functional) and source.share is not None:
            probe, inner = self._probe(system, source.share), self._with_readings(source.expression)
            instant = system.start * (1 - source.share) + system.end * source.share
            old, new = ca.vertcat(system.point, system.time), ca.vertcat(probe.symbols, instant)
            return ca.substitute(inner, old, new)
        own = source.states if isinstance(source, Equations) else source.flat
        return ca.substitute(own, system.point, self._probe(system, ca.SX(1)).symbols)

    def _probe(self, system: System, share: ca.SX) -> Probe:
        place = repr(float(share)) if share.is_constant() else f"node {share.element_hash()}"
        if (system, place) not in self._probes:
            symbols = ca.SX.sym(f"{system.name}@{len(self._probes)}", system.point.numel())
            self._probes[system, place] = Probe(system, share, symbols)
        return self._probes[system, place]

    def _probes_in(self, expression: ca.SX) -> tuple[Probe, ...]:
        used = keys_in(expression)
        return tuple(probe for probe in self._probes.values() if used & keys_in(probe.symbols))

    def _system(self, key: _Key) -> System:
        if key not in self._systems:
            self._systems[key] = self._new_system(key)
        return self._systems[key]

    def _new_system(self, key: _Key) -> System:
        declared, time = self._declared, key.time
        blocks = [own for own in declared.equations if _lies_within(self._key(own), key)]
        blocks = [own for own in blocks if time is not None or self._key(own) == key]
        self.covered.update(key for own in blocks for key in keys_in(own.states))
        odes = [own for own in blocks if own.initial is not None]
        algebraic = [own for own in blocks if own.initial is None]
        integrals = [
            f for f in declared.functionals if f.share is None and self._keys.get(f) == key
        ]
        totals = column([integral.flat for integral in integrals])
        rates = column([own.right for own in odes] + [f.expression for f in integrals])
        initial = column([own.initial for own in odes] + [ca.SX.zeros(totals.numel())])
        rates, initial = self._with_readings(rates), self._with_readings(initial)
        equations = column([self._with_readings(own.right, own) for own in algebraic])
        start, end = (ca.SX(0), ca.SX(1)) if time is None else time.ends
        everything = ca.vertcat(rates, initial, equations, start, end)
        return System(
            name="the start" if time is None else time.name,
            time=ca.SX.sym("no time") if time is None else time.symbol,
            start=start,
            end=end,
            states=ca.vertcat(column([own.states for own in odes]), totals),
            rates=rates,
            initial=initial,
            integral_count=totals.numel(),
            algebraic=column([own.states for own in algebraic]),
            equations=equations,
            guess=np.concatenate([[], *(own.guess for own in algebraic)]),
            controls=tuple(signal(own) for own in declared.controls if own.time is time),
            design=occurring(column([own.flat for own in declared.variables]), everything),
            probes=self._probes_in(everything),
            parameters=occurring(column([own.flat for own in declared.parameters]), everything),
            indices=column([own.symbol for own in declared.indices if own in key.indices]),
        )


def _with_rules(declared: Declarations) -> Declarations:
    """With each decision rule written out in the equations and the integrals."""
    if not (rules := [own for own in declared.definitions if isinstance(own, Polynomial)]):
        return declared
    old, new = column([rule.symbols for rule in rules]), column([rule.expression for rule in rules])

    def written(expression: ca.SX | None) -> ca.SX:
        return None if expression is None else ca.substitute(expression, old, new)

    equations = [
        replace(own, right=written(own.right), initial=written(own.initial))
        for own in declared.equations
    ]
    functionals = [replace(own, expression=written(own.expression)) for own in declared.functionals]
    return replace(declared, equations=tuple(equations), functionals=functionals)


def signal(control: Control) -> Signal:
    return Signal(control.flat, control.values.symbol, control.pieces, control.order)


def _varies(source: Source) -> bool:
    return not isinstance(source, Functional) and source.time is not None


def _body(source: Source) -> ca.SX:
    if isinstance(source, Equations):
        return source.right if source.initial is None else ca.vertcat(source.right, source.initial)
    return source.expression if isinstance(source, Functional) else ca.SX(0, 1)


def _lies_within(key: _Key, other: _Key) -> bool:
    return key.time is other.time and key.indices <= other.indices and key.level <= other.level


def _one_time(keys: list[_Key]) -> Index | None:
    times = {key.time for key in keys}
    if len(times) > 1:
        first, second, *_ = sorted(repr(time.name) for time in times if time is not None)
        raise InputError(
            f"it holds what varies with {first} and what varies with {second}: read one of them "
            "by at or integral"
        )
    return times.pop() if times else None
