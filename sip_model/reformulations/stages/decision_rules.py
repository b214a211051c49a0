"""Recourse of order 0, 1 or 2 becomes a polynomial, whose coefficients are variables."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from sip_model.errors import ModelError
from sip_model.inputs.values import column
from sip_model.modelling.declarations import Declarations, Index, Recourse, Variable
from sip_model.reformulations.stages.geometry import frame
from sip_model.reformulations.stages.rewriting import Formula, bounds_of, indices_in, substituted

# Setting up a rule with more coefficients than this would take minutes.
_MOST_COEFFICIENTS = 50_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Polynomial(Formula):
    """constant + linear·e + quadratic·(eᵢ·eⱼ for i ≤ j), in e = (observed − center)/half_width.

    `coefficients` are those three variables, or as many as the order needs.
    """

    recourse: Recourse
    coefficients: tuple[Variable, ...]
    center: ca.SX
    half_width: ca.SX


def decision_rules(declared: Declarations) -> Declarations:
    """Scaling the indices to about ±1 keeps the coefficients alike in size."""
    rules = [
        _polynomial(declared, recourse, observed)
        for recourse in declared.recourse
        for observed in [observed_by(declared, recourse)]
        if recourse.order is not None or not observed.numel()
    ]
    if not rules:
        return declared
    bounds = [
        statement
        for rule in rules
        if rule.indices
        for statement in bounds_of(rule.recourse, range(rule.symbols.numel()))
    ]
    declared = replace(
        declared,
        variables=(*declared.variables, *(c for rule in rules for c in rule.coefficients)),
        constraints=(*declared.constraints, *bounds),
        definitions=(*declared.definitions, *rules),
    )
    symbols, expressions = zip(*((rule.symbols, rule.expression) for rule in rules), strict=True)
    return substituted(declared, ca.vcat(symbols), ca.vcat(expressions))


def observed_by(declared: Declarations, recourse: Recourse) -> ca.SX:
    if recourse.observes is not None:
        return recourse.observes
    return column([index.symbol for index in declared.indices])


def _polynomial(declared: Declarations, recourse: Recourse, observed: ca.SX) -> Polynomial:
    order = recourse.order if recourse.order and observed.numel() else 0
    observed = observed if order else ca.SX(0, 1)
    indices = indices_in(declared, observed)
    center, half_width = _frame(declared, observed, indices)
    dim, size = center.numel(), len(recourse.start)
    if (count := size * (1, dim + 1, (dim + 1) * (dim + 2) // 2)[order]) > _MOST_COEFFICIENTS:
        raise ModelError(
            f"Recourse {recourse.name!r} at {recourse.line}: its rule has {count:,} coefficients, "
            f"and the limit is {_MOST_COEFFICIENTS:,}. Lower its order, or let it observe less."
        )
    e = (observed - center) / half_width
    monomials = [ca.SX(1), e][: order + 1]
    if order == 2:
        first, second = np.triu_indices(dim)
        monomials.append(e[first.tolist()] * e[second.tolist()])
    coefficients = [
        _coefficients(recourse, degree, terms.numel(), is_bounded=not order)
        for degree, terms in enumerate(monomials)
    ]
    products = zip(coefficients, monomials, strict=True)
    return Polynomial(
        recourse.flat,
        sum(ca.mtimes(variable.symbol, terms) for variable, terms in products),
        indices,
        recourse=recourse,
        coefficients=tuple(coefficients),
        center=center,
        half_width=half_width,
    )


def _frame(
    declared: Declarations, observed: ca.SX, indices: tuple[Index, ...]
) -> tuple[ca.SX, ca.SX]:
    """A set that moves is taken as it is at the start, so that the rule stays linear."""
    if not observed.numel():
        return observed, observed
    frames, y = [frame(index) for index in indices], column([index.symbol for index in indices])
    spread = ca.mtimes(ca.fabs(ca.jacobian(observed, y)), column([f[1] for f in frames]))
    both = ca.substitute(
        ca.densify(ca.horzcat(observed, spread)), y, column([f[0] for f in frames])
    )
    if any(index.moves for index in indices):
        x = column([variable.flat for variable in declared.variables])
        both = ca.substitute(both, x, ca.SX(np.concatenate([v.start for v in declared.variables])))
    return both[:, 0], ca.if_else(both[:, 1] > 0, both[:, 1], 1.0)


def _coefficients(recourse: Recourse, degree: int, count: int, is_bounded: bool) -> Variable:
    name = f"{recourse.name}.{('constant', 'linear', 'quadratic')[degree]}"
    symbol = ca.SX.sym(name, len(recourse.start), count)
    free = np.full(symbol.numel(), np.inf)
    lower, upper = (recourse.lower, recourse.upper) if is_bounded else (-free, free)
    start = np.zeros(len(free)) if degree else recourse.start
    return Variable(name, symbol, recourse.line, lower, upper, start)
