"""Pick the back end for a solve."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

from sip_model.solvers.effort import curvature_seconds
from sip_model.solvers.in_time import solve_in_time
from sip_model.solvers.plugins import PluginSolver
from sip_model.solvers.sqp import solve_by_sqp
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit

Backend = Callable[[NLP, float | None], Answer]

# Dense linear algebra loses to IPOPT's sparse kind beyond these.
_MOST_DENSE_VARIABLES = 400
_MOST_DENSE_ENTRIES = 4_000_000
# IPOPT's time grows with its rows, of which SQP is given far more than it takes to get near.
_FEW_ROWS = 150
# An SQP run of so many iterations was under way. One that gains this share is worth another.
_UNDER_WAY, _WORTHWHILE, _MOST_RESTARTS = 50, 1e-3, 12


def backend(solver: Any, options: Mapping[str, Any]) -> Backend:
    """The solver that the user named, or IPOPT."""
    if solver is None or isinstance(solver, str):
        return PluginSolver(solver or "ipopt", options).solve
    from sip_model.solvers.outside import OutsideSolver

    return OutsideSolver(solver, options).solve_round


def sqp_then_ipopt(nlp: NLP, seconds: float | None) -> Answer:
    began = time.monotonic()
    size, rows = len(nlp.start), sum(len(sample.nodes) for sample in nlp.samples)
    is_small = size <= _MOST_DENSE_VARIABLES and size * rows <= _MOST_DENSE_ENTRIES
    families = nlp.problem.families
    entries = sum(len(s.nodes) * len(families[s.position].support) for s in nlp.samples)
    is_sparse = size > 50 and entries < 0.1 * size * rows
    is_smooth = not any(family.must_be_imposed for family in families)
    if nlp.is_discretization and is_small and is_smooth and not is_sparse:
        answer = _while_it_gains(nlp, seconds)
        if answer.exit is not Exit.FAILED:
            return answer
        if not nlp.is_warm and rows > 4 * _FEW_ROWS:
            answer = _from_few_nodes(nlp, rows // _FEW_ROWS, seconds and seconds / 4)
            if answer.exit is Exit.SOLVED:
                return answer
            seconds = seconds and max(seconds - (time.monotonic() - began), 1e-3)
    return PluginSolver("ipopt", {}).solve(nlp, seconds)


def _while_it_gains(nlp: NLP, seconds: float | None) -> Answer:
    """SQP, begun again where it gave up, which rids it of a penalty that a bad start drove up."""
    began, problem, level = time.monotonic(), nlp.problem, math.inf
    answer = latest = solve_in_time(solve_by_sqp, nlp, seconds, curvature_seconds)
    # On few rows IPOPT is as quick, and it copes with kinks.
    is_large = sum(len(sample.nodes) for sample in nlp.samples) > _FEW_ROWS
    for _ in range(_MOST_RESTARTS * is_large):
        if latest.exit is not Exit.FAILED or latest.iterations < _UNDER_WAY:
            break
        onward = copy(nlp)
        onward.start = answer.variables
        before, level = level, problem.finite.values(onward.start, problem.parameter_values)[0]
        if not abs(before - level) > _WORTHWHILE * abs(level):
            break
        latest = solve_by_sqp(onward, seconds and max(seconds - (time.monotonic() - began), 1e-3))
        answer = replace(latest, iterations=answer.iterations + latest.iterations)
    return answer


def _from_few_nodes(nlp: NLP, stride: int, seconds: float | None) -> Answer:
    """IPOPT gets past a bad start on some of the nodes, and SQP finishes on all of them."""
    rough, whole = copy(nlp), copy(nlp)
    rough.samples = [replace(sample, nodes=sample.nodes[::stride]) for sample in nlp.samples]
    answer = PluginSolver("ipopt", {}).solve(rough, seconds)
    whole.start = answer.variables[: len(nlp.start)]
    return solve_by_sqp(whole, seconds) if answer.exit is Exit.SOLVED else answer
