"""Read a `casadi.Opti` into a model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sip_model.inputs.comparisons import comparison_rows
from sip_model.inputs.mx import expanded, name_of
from sip_model.inputs.semidefinite import Semidefinite
from sip_model.inputs.values import InputError, as_numbers, blaming
from sip_model.model import Model
from sip_model.modelling.declarations import Variable
from sip_model.modelling.integrality import with_integers
from sip_model.opti.model import OptiModel
from sip_model.sets import IndexSet
from transcriptions.expressions.batch import Array

_RANGES = (ca.OPTI_INEQUALITY, ca.OPTI_DOUBLE_INEQUALITY)
_EQUALITIES = (ca.OPTI_EQUALITY, ca.OPTI_GENERIC_EQUALITY)


class _Written(NamedTuple):
    """lower ≤ body ≤ upper, in the Opti's own canonical form."""

    name: str
    kind: int
    lower: ca.SX
    body: ca.SX
    upper: ca.SX


class _Limits:
    """The lower and upper bound of each entry of a variable, by its hash."""

    def __init__(self, variables: tuple[Variable, ...]) -> None:
        self._of = {key: (-np.inf, np.inf) for variable in variables for key in variable.hashes}

    def absorb(self, written: _Written) -> bool:
        """Take over a constraint that only keeps variables between numbers, and leaves room."""
        _, kind, lower, body, upper = written
        keys = [entry.element_hash() for entry in body.nonzeros()]
        is_plain = kind in _RANGES and lower.is_constant() and upper.is_constant()
        if not is_plain or len(set(keys)) < len(keys) or any(key not in self._of for key in keys):
            return False
        ends = (as_numbers(end, body.shape, "its limit") for end in (lower, upper))
        narrowed = {
            key: (max(low, self._of[key][0]), min(high, self._of[key][1]))
            for key, low, high in zip(keys, *ends, strict=True)
        }
        if any(low > high for low, high in narrowed.values()):
            return False
        self._of.update(narrowed)
        return True

    def applied_to(self, variable: Variable) -> Variable:
        lower, upper = np.array([self._of[key] for key in variable.hashes]).T
        start = np.clip(variable.start, lower, upper)
        bounded = replace(variable, lower=lower, upper=upper, start=start)
        return with_integers(bounded, bool(variable.integers))


def from_opti(opti: ca.Opti, for_all: Iterable[tuple[ca.MX, IndexSet]] = ()) -> Model:
    """The `Model` of a `casadi.Opti`, in which some of its parameters range over sets.

    `for_all` is a list of pairs (parameter, `IndexSet`), and each parameter becomes an index.
    An objective that holds one becomes its worst case. The Opti is left as it was, and the model
    and its solutions take the Opti's own symbols and expressions.
    """
    with blaming("from_opti"):
        if not isinstance(opti, ca.Opti):
            raise InputError(f"it takes a casadi.Opti, not {type(opti).__name__}")
        source = opti.advanced
        pairs = _pairs(source, for_all)
    model = OptiModel()
    _declare_variables(model, source)
    _declare_parameters(model, source, {s.name() for p, _ in pairs for s in p.primitives()})
    for parameter, index_set in pairs:
        _declare_index(model, parameter, index_set)
    goal, constraints = _read(source, model._declared.aliases)
    limits = _Limits(model._declared.variables)
    for written in constraints:
        with blaming(f"Constraint {written.name!r} of the Opti"):
            if not limits.absorb(written):
                _add(model, written)
    scales = _scales(source, model._declared.aliases)
    model._redeclare(tuple(_sized(limits.applied_to(v), scales) for v in model._declared.variables))
    if any(ca.depends_on(goal, index.symbol) for index in model._declared.indices):
        model.minimize_worst_case(goal)
    elif not goal.is_zero():
        model.minimize(goal)
    return model


def _of_type(source: ca.OptiAdvanced, kind: int) -> list[ca.MX]:
    return [s for s in source.symvar() if s.nnz() and source.get_meta(s).type == kind]


def _pairs(source: ca.OptiAdvanced, for_all: Any) -> list[tuple[ca.MX, IndexSet]]:
    items = for_all.items() if isinstance(for_all, Mapping) else for_all
    is_listing = isinstance(items, Iterable) and not isinstance(items, ca.MX)
    pairs: list[Any] = list(items) if is_listing else [items]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError("for_all must be a list of pairs, as in for_all=[(p, Interval(0, 1))]")
    free = set(map(hash, _of_type(source, ca.OPTI_PAR)))
    for parameter, _ in pairs:
        is_symbol = isinstance(parameter, ca.MX) and parameter.is_valid_input()
        keys = list(map(hash, parameter.primitives())) if is_symbol else []
        if not keys or len(free.intersection(keys)) < len(keys):
            raise InputError(
                f"for_all takes whole parameters of this Opti, each once, and not {parameter}"
            )
        free.difference_update(keys)
    return pairs


def _numbers(assignments: list[ca.MX]) -> dict[int, Array]:
    """By each symbol's hash, from the comparisons `value == symbol` that the Opti lists."""
    found = {}
    for assignment in assignments:
        if assignment.is_op(ca.OP_EQ):
            value, symbol = sorted([assignment.dep(0), assignment.dep(1)], key=ca.MX.is_symbolic)
            found[hash(symbol)] = np.array(
                ca.project(ca.evalf(value), symbol.sparsity()).nonzeros()
            )
    return found


def _shaped(symbol: ca.MX, nonzeros: Array) -> Array:
    return nonzeros.reshape(symbol.shape if symbol.is_dense() else (-1, 1), order="F")


def _declare_variables(model: OptiModel, source: ca.OptiAdvanced) -> None:
    starts = _numbers(source.initial())
    for symbol in _of_type(source, ca.OPTI_VAR):
        start = _shaped(symbol, starts[hash(symbol)])
        is_integer = source.get_meta(symbol).domain == ca.OPTI_DOMAIN_INTEGER
        own = model.variable(symbol.name(), start.shape, init=start, integer=is_integer)
        model._alias(symbol, own)


def _scales(source: ca.OptiAdvanced, aliases: Mapping[str, ca.SX]) -> dict[int, float]:
    """What `set_linear_scale` has set, by the hash of each entry."""
    try:
        baked = source.baked_copy()
    except RuntimeError:  # the Opti couldn't be solved as it is, as with a matrix inequality
        return {}
    entries = [
        entry for symbol in ca.symvar(baked.x) for entry in aliases[symbol.name()].nonzeros()
    ]
    scales = np.abs(baked.x_linear_scale.full().ravel()).tolist()
    pairs = zip(entries, scales, strict=True)
    return {entry.element_hash(): scale for entry, scale in pairs if scale not in (0, 1)}


def _sized(variable: Variable, scales: Mapping[int, float]) -> Variable:
    sizes = {k: scales[key] for k, key in enumerate(variable.hashes) if key in scales}
    return replace(variable, sizes=sizes)


def _declare_parameters(model: OptiModel, source: ca.OptiAdvanced, indices: set[str]) -> None:
    values = _numbers(source.value_parameters())
    used = set(map(hash, ca.symvar(ca.veccat(source.objective(), *source.constraints()))))
    for symbol in _of_type(source, ca.OPTI_PAR):
        value = _shaped(symbol, values[hash(symbol)])
        is_set = not np.isnan(value).any()
        # A model needs a value for each parameter, but an Opti only for those that it uses.
        if symbol.name() not in indices and (is_set or hash(symbol) in used):
            own = model.parameter(symbol.name(), value.shape, value if is_set else None)
            model._alias(symbol, own)


def _declare_index(model: OptiModel, parameter: ca.MX, index_set: IndexSet) -> None:
    index = model.index(name_of(parameter), index_set)
    if index.numel() != parameter.nnz():
        with blaming("from_opti"):
            raise InputError(
                f"the parameter {name_of(parameter)!r} has {parameter.nnz()} entries, "
                f"but the points of its set have {index.numel()}"
            )
    model._alias(parameter, index)


def _read(source: ca.OptiAdvanced, aliases: Mapping[str, ca.SX]) -> tuple[ca.SX, list[_Written]]:
    """All is expanded at once, so that what the constraints share stays shared."""
    metas = [source.get_meta_con(constraint) for constraint in source.constraints()]
    goal = source.objective()
    parts = {f"Constraint 'c{k}'": [m.lb, m.canon, m.ub] for k, m in enumerate(metas)}
    parts["The objective"] = [ca.MX(0) if goal.is_empty() else goal]
    try:
        *flat, goal = expanded([part for group in parts.values() for part in group], aliases)
    except InputError:
        for subject, group in parts.items():
            with blaming(f"{subject} of the Opti"):
                expanded(group, aliases)
        raise
    return goal, [_Written(f"c{k}", m.type, *flat[3 * k : 3 * k + 3]) for k, m in enumerate(metas)]


def _add(model: OptiModel, written: _Written) -> None:
    name, kind, lower, body, upper = written
    if kind == ca.OPTI_PSD:
        model.subject_to(Semidefinite(body), name)
    elif kind in _EQUALITIES:
        model._require(name, body, comparison_rows(body == upper))
    else:
        rows = comparison_rows(lower <= body) + comparison_rows(body <= upper)
        model._require(name, body, rows)
