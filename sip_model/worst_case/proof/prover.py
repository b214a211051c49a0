"""Prove all the constraints of a problem at one point, within one budget."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from sip_model.worst_case.proof import scalars
from sip_model.worst_case.proof.attempt import Attempt
from sip_model.worst_case.proof.finite import bound_excess, row_excess
from sip_model.worst_case.proof.graph import Value
from sip_model.worst_case.proof.reading import INSTRUCTION_COST
from sip_model.worst_case.proof.region import Region
from sip_model.worst_case.proof.work import DEFAULT_WORK, EXHAUSTIVE_WORK, OutOfWork, Work
from transcriptions.expressions.batch import Array
from transcriptions.problem import Problem

# The least that a family costs besides its instructions.
_FAMILY_COST = 3e5
# A row that may be undefined and is this large has a denominator within rounding of zero.
_AT_A_POLE = 1e12
# The budget grows by a few passes for each family, and on an interval by a few thousand boxes for
# each instruction, since a longer expression has more peaks. The cap keeps a failure short.
_FAMILY_SHARE = 1e7
_INSTRUCTION_SHARE = 4e5
_MOST_INSTRUCTIONS_SHARE = 1e10


@dataclass(frozen=True)
class Proof:
    """What interval arithmetic established at a point.

    `bound` is at least the largest value of any constraint or variable bound, and infinite if
    unknown. `counterexamples` maps a family's position to points u of its domain, one a row, at
    which g evaluates above the tolerance or to NaN. `reason` is a clause that says why `proven`
    is false. It `is_adverse` if it stopped on signs of a pole, a domain error or endless growth,
    and not merely for want of work or of an enclosure; the point is then no success.
    """

    proven: bool
    bound: float
    counterexamples: Mapping[int, Array]
    reason: str
    is_adverse: bool = False


class _Finding(NamedTuple):
    """A part's share in the bound, and why it is not proven, if it isn't."""

    bound: float
    reason: str = ""
    is_adverse: bool = False


def prove(
    problem: Problem,
    x: Array,
    tol: float,
    *,
    exhaustive: bool = False,
    deadline: float | None = None,
    hints: Sequence[Array] = (),
    equality_tol: float | None = None,
) -> Proof:
    """Try to show that no constraint exceeds `tol` at `x`, anywhere on its index set.

    Args:
        exhaustive: allow 40 times the default work.
        deadline: a `time.monotonic` value at which to give up.
        hints: each family's known local maximizers. They can speed a proof, but are not trusted.
        equality_tol: if given, the threshold for equalities, which then stay out of `bound`, and
            for the families of a worst-case objective, which always do.
    """
    x, p = np.asarray(x, dtype=float), problem.parameter_values
    if not np.isfinite(x).all():
        return Proof(False, np.inf, {}, "the point is not finite")
    work = Work(
        (EXHAUSTIVE_WORK if exhaustive else DEFAULT_WORK) + _share_for_size(problem), deadline
    )
    data = [[scalars.of(value) for value in array.tolist()] for array in (x, p)]
    with np.errstate(all="ignore"):
        findings = [_variable_bounds(problem, x, tol)]
        if problem.finite.origins:
            findings.append(_finite_rows(problem, x, data[1], tol, equality_tol, work))
        if refusal := _refusal(problem, work):
            return Proof(False, np.inf, {}, refusal)

        attempts, is_counted = [], []
        for family in problem.families:
            is_objective = family.origin.bounds_objective
            is_apart = equality_tol is not None and (is_objective or family.origin.is_equality)
            threshold = equality_tol if is_apart and equality_tol is not None else tol
            attempts.append(Attempt(family, x, p, threshold, work))
            is_counted.append(not (is_objective or is_apart))
        _take_turns(attempts, hints, data, work)
        for attempt in attempts:
            if deadline is None or time.monotonic() < deadline:
                attempt.explain(problem)

        points = [attempt.witnesses.points for attempt in attempts]
        counterexamples = {k: found for k, found in enumerate(points) if len(found)}
        failures = [a for a in attempts if not a.is_proven]
        failures.sort(key=lambda a: (not a.is_adverse, not len(a.witnesses.points)))
        reasons = [finding.reason for finding in findings if finding.reason]
        reasons += [attempt.reason for attempt in failures[:1]]
    bounds = [finding.bound for finding in findings]
    bounds += [a.bound for a, counts in zip(attempts, is_counted, strict=True) if counts]
    is_adverse = any(f.is_adverse for f in findings) or any(a.is_adverse for a in attempts)
    reason = reasons[0] if reasons else ""
    return Proof(not reasons, float(max(bounds)), counterexamples, reason, is_adverse)


def _share_for_size(problem: Problem) -> float:
    lines = [f for f in problem.families if f.domain.dim == 1 and f.closed_form is not None]
    for_length = _INSTRUCTION_SHARE * sum(family.cost for family in lines)
    return _FAMILY_SHARE * len(problem.families) + min(for_length, _MOST_INSTRUCTIONS_SHARE)


def _refusal(problem: Problem, work: Work) -> str:
    """Why not to start, if merely reading the families would take all the work there is."""
    needed = 0.0
    for family in problem.families:
        # The cost of another kind is that of solving something, which says nothing on reading it.
        length = 0.0 if family.closed_form is None else family.cost
        try:
            work.require(needed := needed + _FAMILY_COST + INSTRUCTION_COST * length)
        except OutOfWork as limit:
            return f"for {family.origin.label!r}, {limit}"
    return ""


def _take_turns(
    attempts: list[Attempt], hints: Sequence[Array], data: Sequence[Sequence[Value]], work: Work
) -> None:
    region_of = cache(lambda domain: Region(domain, data, work))
    turns: deque[Iterator[None]] = deque(
        attempt.steps(region_of, hints[k] if k < len(hints) else np.zeros((0, 0)))
        for k, attempt in enumerate(attempts)
    )
    while turns:
        steps = turns.popleft()
        for _ in steps:
            turns.append(steps)
            break


def _variable_bounds(problem: Problem, x: Array, tol: float) -> _Finding:
    excess = bound_excess(problem, x)
    bound = float(excess.max(initial=-np.inf))
    if bound <= tol:
        return _Finding(bound)
    names = [name for block in problem.variables for name in block.entry_names()]
    return _Finding(bound, f"{names[excess.argmax()]} is outside its bounds by {bound:.3g}")


def _finite_rows(
    problem: Problem,
    x: Array,
    parameters: Sequence[Value],
    tol: float,
    equality_tol: float | None,
    work: Work,
) -> _Finding:
    finite = problem.finite
    try:
        excess, unknown_in = row_excess(finite, x, parameters, work)
    except OutOfWork as limit:
        return _Finding(np.inf, f"for the constraints with no index, {limit}")
    thresholds, counted = np.full(len(excess), tol), excess
    if equality_tol is not None:
        thresholds[finite.is_equality], counted = equality_tol, excess[~finite.is_equality]
    bound = float(np.fmin(counted.max(initial=-np.inf), np.inf))
    if (excess <= thresholds).all():
        return _Finding(bound)
    values = finite.values(x, problem.parameter_values)[1]
    for row in np.flatnonzero(np.isnan(excess) & ~(np.abs(values) < _AT_A_POLE)).tolist():
        label = finite.origins[row].label
        return _Finding(bound, f"{label!r} has a pole or a domain error at the point", True)
    row = int((excess - thresholds).argmax())
    if unknown := unknown_in(row):
        obstacle = f"{unknown} has no interval enclosure"
    elif np.isnan(excess[row]):
        obstacle = "a pole or a domain error can't be ruled out"
    else:
        obstacle = f"a violation of {excess[row]:.3g} can't be ruled out"
    return _Finding(bound, f"for {finite.origins[row].label!r}, {obstacle}")
