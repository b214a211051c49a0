"""For the check of optimality, bound each norm that is at its kink by a variable of its own.

A sum of k such norms has a product of k balls as its set of subgradients, which gradients of the
whole sum explore far too slowly. With vᵀr ≤ w for all ‖v‖ ≤ 1, and w in place of ‖r‖, each ball is
a for-all constraint, and gets its own active points. An absolute value is a norm of one entry.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from sip_model.sets import Ball
from sip_model.worst_case.search import Point, Search
from transcriptions.expressions.batch import Array, Single, dense
from transcriptions.expressions.norms import components
from transcriptions.expressions.operations import ROOTS
from transcriptions.expressions.terms import Term, Terms, below
from transcriptions.problem import Explicit, ForAll, Measure, Origin, Problem, Restatement, Step

_NORMS = frozenset({ca.OP_FABS, *ROOTS})
# A norm is at its kink if this relative change of x could take it there.
_NEAR = 1e-4


class _Norm(NamedTuple):
    """`term` is ‖entries‖·`unit`, and `value` is ‖entries‖."""

    term: Term
    entries: ca.SX
    unit: float
    value: float


def with_kinks_bounded(point: Point, step: Step) -> tuple[Search, Point, Step] | None:
    """The same point of a problem that has the bounds as more variables, after the others.

    None if there is no such norm, or if raising one of them would help somewhere.
    """
    problem = point.problem
    kinked = [f for f in problem.families if isinstance(f, Explicit) and f.has(_NORMS, False)]
    terms = Terms(ca.vcat([ca.SX(0, 1), *(family.domain.u for family in kinked)]))
    finite = terms.read(problem.finite.stacked)
    rows: dict[ForAll, Term] = {family: terms.read(family.g)[0] for family in kinked}
    if not (norms := _norms_at_kinks(terms, [*finite, *rows.values()], point)):
        return None

    w, count = ca.SX.sym("bound", len(norms)), len(point.x)
    x = ca.vertcat(problem.x, w)
    bounds = {norm.term: terms.read(norm.unit * w[k])[0] for k, norm in enumerate(norms)}

    def bounded(roots: list[Term]) -> ca.SX:
        return terms.write(terms.rewrite(roots, lambda term: bounds.get(term, term)))

    families = [
        Explicit(bounded([rows[f]]), replace(f.domain, x=x), f.origin)
        if f in rows
        else _widened(f, x)
        for f in problem.families
    ]
    balls = [_ball(norm.entries, w[k], x, problem.p) for k, norm in enumerate(norms)]
    stacked, free = bounded(finite), np.full(len(norms), np.inf)
    at = np.append(point.x, [norm.value for norm in norms])
    wider = Problem(
        replace(problem.finite, x=x, objective=stacked[0], rows=stacked[1:, :]),
        (*families, *balls),
        np.append(problem.lower, -free),
        np.append(problem.upper, free),
        at,
        problem.parameter_values,
        problem.variables,
        integers=problem.integers,
    )
    none = [Measure(np.zeros((0, ball.domain.dim)), np.zeros(0)) for ball in balls]
    search = Search(wider, 0)
    there = search.at(at, [*point.seeds, *(measure.points for measure in none)])
    if not _only_hurts(there, len(families), count):
        return None
    return search, there, replace(step, x=at, masses=(*step.masses, *none))


def _norms_at_kinks(terms: Terms, roots: list[Term], point: Point) -> list[_Norm]:
    """Those that hold no index."""
    problem, found = point.problem, []
    for term in below(roots):
        if term.code not in _NORMS or term.varies:
            continue
        operands = terms.write(term.arguments)
        parts = components(operands) if term.code == ca.OP_SQRT else [operands]
        if parts is not None and ca.depends_on(entries := ca.vcat(parts), problem.x):
            found.append((term, entries))
    if not found:
        return []
    sizes = np.maximum(np.abs(point.x), 1.0)
    squares = ca.vcat([ca.sumsqr(entries) for _, entries in found])
    slopes = [ca.mmax(ca.fabs(ca.jacobian(entries, problem.x)) @ sizes) for _, entries in found]
    numbers = Single([problem.x, problem.p], dense(ca.vertcat(ca.sqrt(squares), *slopes)))
    values, units = numbers(point.x, problem.parameter_values).reshape(2, -1)
    return [
        _Norm(term, entries / unit, unit, value / unit)
        for (term, entries), value, unit in zip(found, values, units, strict=True)
        if value < _NEAR * unit < np.inf
    ]


def _widened(family: ForAll, x: ca.SX) -> ForAll:
    of_x, of_u = np.ones(family.domain.x.numel()), np.ones(family.domain.dim)
    change = Restatement(replace(family.domain, x=x), 0 * of_x, of_x, 0 * of_u, of_u)
    return family.restated(change, family.origin)


def _ball(entries: ca.SX, bound: ca.SX, x: ca.SX, p: ca.SX) -> Explicit:
    size = entries.numel()
    (cell,) = Ball(np.zeros(size), 1)._cells(ca.SX.sym("v", size))
    return Explicit(ca.dot(cell.u, entries) - bound, cell.domain(x, p), Origin("norm", -1))


def _only_hurts(point: Point, family_count: int, first: int) -> bool:
    """Whether raising a variable from `first` on lowers no row, and changes no equality."""
    problem, p = point.problem, point.problem.parameter_values
    jacobian: Array = problem.finite.gradients(point.x, p)[:, first:]
    slopes = [jacobian, -jacobian[1:][problem.finite.is_equality]]
    for family, peaks in zip(problem.families[:family_count], point.peaks, strict=False):
        if (is_new := family.support >= first).any() and len(peaks.points):
            slopes.append(family.linearize(point.x, p, peaks.points)[1][:, is_new])
    return all((part >= 0).all() for part in slopes)
