"""Nodes that follow a kink of g as x moves it.

On a ridge such as that of min(a, b), a fixed node's row falls away on both sides of the current x.
The NLP then has a false minimum between every two nodes, however the true peak slopes.
"""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import KINKS
from transcriptions.nlp.builder import NLP
from transcriptions.problem import ForAll, Iterate, Problem

_MOST_RIDGES = 10
# The share of the set around a ridge that is cleared of nodes.
_CLEARED = 0.1


def follow_ridges(nlp: NLP, position: int, nodes: Array) -> Array:
    """Add a row for each peak on a moving kink, and return the nodes that aren't in its way."""
    problem, x = nlp.problem, nlp.iterate.x
    family = problem.families[position]
    domain = family.domain
    for k, (peak, axis, drift) in enumerate(_ridges(problem, nlp.iterate, position)):
        support, u = family.support.tolist(), ca.SX(peak)
        moved = peak[axis] + ca.dot(drift, problem.x[support] - x[support])
        u[axis] = ca.fmin(ca.fmax(moved, domain.lower[axis]), domain.upper[axis])
        row = ca.substitute(family.closed_form, domain.u, u)
        nlp.constrain(f"{family.origin.label}_ridge_{position}_{k}", row)
        if len(nodes):
            nodes = nodes[(np.abs(nodes - peak) > _CLEARED * np.ptp(nodes, axis=0)).any(axis=1)]
    return nodes


def may_have_been_stopped(problem: Problem, before: Iterate, after: Iterate) -> bool:
    """Whether a ridge went far enough to run into a fixed node."""
    has_moved = (np.abs(after.x - before.x) > 1e-4 * np.maximum(np.abs(after.x), 1.0)).any()
    positions = range(len(problem.families))
    return bool(has_moved) and any(True for k in positions for _ in _ridges(problem, after, k))


def _ridges(
    problem: Problem, iterate: Iterate, position: int
) -> Iterator[tuple[Array, int, Array]]:
    family = problem.families[position]
    if (
        family.closed_form is not None
        and family.has(KINKS, of_index=False)
        and not family.domain.row_count
        and family.domain.points is None
    ):
        for peak in iterate.peaks[position].points[:_MOST_RIDGES]:
            if (found := _drift(family, iterate.x, problem.parameter_values, peak)) is not None:
                yield peak, *found


def _drift(family: ForAll, x: Array, p: Array, peak: Array) -> tuple[int, Array] | None:
    """The axis across the kink, and how fast x moves the kink along it, from the slopes' jumps."""
    domain, dim = family.domain, len(peak)

    def jumps(distance: float) -> tuple[Array, Array]:
        offsets = np.diag(
            distance * np.minimum(domain.upper - domain.lower, np.maximum(abs(peak), 1))
        )
        sides = np.clip(np.vstack([peak + offsets, peak - offsets]), domain.lower, domain.upper)
        by_u = family.index_model(x, p, sides, np.zeros((2 * dim, 0)))[1]
        by_x = family.linearize(x, p, sides)[1]
        return (by_u[:dim] - by_u[dim:]).diagonal(), by_x[:dim] - by_x[dim:]

    (of_u, of_x), (wider, _) = jumps(1e-6), jumps(1e-5)
    axis = int(np.nan_to_num(of_u).argmin())
    # The change of slope grows with the distance across a smooth peak, but not across a kink.
    if not of_u[axis] < min(0.5 * wider[axis], -1e-9):
        return None
    drift = -of_x[axis] / of_u[axis]
    return (axis, drift) if 1e-4 < np.abs(drift).max(initial=0.0) < np.inf else None
