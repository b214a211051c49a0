"""Solve a nonlinear master with Bonmin. Its value is a bound only if the master is convex."""

from __future__ import annotations

import itertools
import math
import time
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from sip_model.solvers.masters.master import Master, Verdict
from sip_model.solvers.plugins import HORIZON
from transcriptions.expressions.batch import Array
from transcriptions.nlp.flat import Exit
from transcriptions.nlp.ipopt import QUIET_NLPSOL

_IPOPT = {
    "print_level": 0,
    "tol": 1e-9,
    "acceptable_tol": 1e-8,
    "bound_relax_factor": 1e-10,
    "max_iter": 500,
}
_BRANCHING = {"algorithm": "B-BB", "integer_tolerance": 1e-8, "nlp_failure_behavior": "stop"}
_NONCONVEX = {"nlp_failure_behavior": "fathom"}
# A nonconvex node may have several local solutions, so each is solved from more starts.
_RESTARTS = {
    "num_resolve_at_root": 5,
    "num_resolve_at_node": 1,
    "num_resolve_at_infeasibles": 1,
    "max_random_point_radius": 100.0,
}
_EXITS = {
    "SUCCESS": Exit.SOLVED,
    "INFEASIBLE": Exit.INFEASIBLE,
    "CONTINUOUS_UNBOUNDED": Exit.UNBOUNDED,
    "LIMIT_EXCEEDED": Exit.LIMIT,
    "Solve_Succeeded": Exit.SOLVED,
    "Solved_To_Acceptable_Level": Exit.SOLVED,
    "Infeasible_Problem_Detected": Exit.INFEASIBLE,
    "Diverging_Iterates": Exit.UNBOUNDED,
    "Maximum_WallTime_Exceeded": Exit.LIMIT,
}
# A row that is broken by less counts as met; IPOPT aims at a tenth of it.
_FEASIBLE = 1e-7
# How far above its optimum a barrier method may end, relative to the objective.
_BARRIER_GAP = 2e-8
# Bonmin's clock counts only the processor's time, so it gets a share of the seconds.
_CLOCK_SHARE = 0.7


def solve_convex(master: Master, accuracy: float, seconds: float) -> Verdict:
    """At a limit, the bound is that of the continuous relaxation."""
    ends_at = time.monotonic() + seconds
    verdict = relaxed = _with_bound(master, _Continuous(master, seconds).solve(master), 0.0)
    if master.is_integer.any() and relaxed.exit is not Exit.UNBOUNDED:
        verdict = _branch(master, accuracy, ends_at - time.monotonic(), {})
        verdict = _with_bound(master, verdict, accuracy)
    if verdict.exit is Exit.INFEASIBLE:
        return replace(verdict, bound=math.inf)
    return replace(verdict, bound=max(verdict.bound, relaxed.bound))


def solve_locally(master: Master, accuracy: float, may_restart: bool, seconds: float) -> Verdict:
    """A point that no step of one in a single integer improves, and no worse than the start."""
    ends_at, continuous = time.monotonic() + seconds, _Continuous(master, seconds)
    verdict = _branch(master, accuracy, seconds, _NONCONVEX | (_RESTARTS if may_restart else {}))
    points = [verdict.point, continuous.completed(master.rounded(master.start))]
    if not (known := [point for point in points if point is not None]):
        return verdict
    best = min(known, key=lambda point: master.values(point)[0])
    if verdict.exit in (Exit.UNBOUNDED, Exit.LIMIT):
        return replace(verdict, point=best)
    while (better := continuous.better_neighbour(best, accuracy, ends_at)) is not None:
        best = better
    ending = Exit.SOLVED if time.monotonic() < ends_at else Exit.LIMIT
    return replace(verdict, exit=ending, point=best)


def _with_bound(master: Master, verdict: Verdict, accuracy: float) -> Verdict:
    if verdict.exit is not Exit.SOLVED or verdict.point is None:
        return verdict
    objective = master.values(verdict.point)[0]
    return replace(verdict, bound=objective - accuracy - _BARRIER_GAP * max(abs(objective), 1.0))


def _branch(master: Master, accuracy: float, seconds: float, more: dict[str, Any]) -> Verdict:
    own = _IPOPT | _BRANCHING | more | {"allowable_gap": accuracy, "cutoff_decr": accuracy}
    own["time_limit"] = min(max(_CLOCK_SHARE * seconds, 1e-3), 1e9)
    options = {"discrete": master.is_integer.tolist(), "bonmin": own}
    verdict = _call(_solver(master, "bonmin", options), master, "Bonmin")
    return (
        verdict if verdict.point is None else replace(verdict, point=master.rounded(verdict.point))
    )


def _solver(master: Master, plugin: str, options: dict[str, Any]) -> ca.Function:
    variables, stacked = master.symbolic()
    problem = {"x": variables, "f": stacked[0], "g": stacked[1:, 0]}
    return ca.nlpsol("master", plugin, problem, {**QUIET_NLPSOL, **options})


def _call(solver: ca.Function, master: Master, name: str) -> Verdict:
    try:
        result = solver(
            x0=master.start,
            lbx=master.lower,
            ubx=master.upper,
            lbg=master.row_lower,
            ubg=master.row_upper,
        )
    except RuntimeError as error:
        return Verdict(Exit.FAILED, message=f"{name} raised: {str(error).splitlines()[-1]}")
    status, point = solver.stats()["return_status"], result["x"].full().ravel()
    ending, message = _EXITS.get(status, Exit.FAILED), f"{name} ended with {status}"
    if ending is Exit.SOLVED and np.abs(point).max() > HORIZON:
        ending = Exit.UNBOUNDED
    has_point = ending is Exit.SOLVED or (ending is Exit.LIMIT and _is_feasible(master, point))
    return Verdict(ending, point if has_point else None, message=message)


def _is_feasible(master: Master, point: Array) -> bool:
    values = master.values(point)
    excess = np.maximum(master.row_lower - values[1:], values[1:] - master.row_upper)
    is_inside = ((master.lower <= point) & (point <= master.upper)).all()
    return bool(is_inside and np.isfinite(values[0]) and (excess <= _FEASIBLE).all())


class _Continuous:
    """IPOPT on the master, with its integers either relaxed or fixed."""

    def __init__(self, master: Master, seconds: float) -> None:
        own = _IPOPT | {"max_wall_time": min(max(seconds, 1e-3), 1e9), "bound_relax_factor": 0.0}
        own["compl_inf_tol"] = max(_BARRIER_GAP / (1 + len(master.row_lower)), 1e-13)
        self._master = master
        self._solver = _solver(master, "ipopt", {f"ipopt.{k}": v for k, v in own.items()})

    def solve(self, master: Master) -> Verdict:
        return _call(self._solver, master, "IPOPT")

    def completed(self, point: Array) -> Array | None:
        """The point's integers with locally best values for the rest, if there are any."""
        master = self._master
        if master.is_integer.all():
            return point if _is_feasible(master, point) else None
        lower, upper = (np.where(master.is_integer, point, b) for b in (master.lower, master.upper))
        return self.solve(replace(master, start=point, lower=lower, upper=upper)).point

    def better_neighbour(self, point: Array, accuracy: float, ends_at: float) -> Array | None:
        master = self._master
        to_beat = master.values(point)[0] - accuracy
        for position, step in itertools.product(np.flatnonzero(master.is_integer), (1.0, -1.0)):
            trial = point.copy()
            trial[position] += step
            is_inside = master.lower[position] <= trial[position] <= master.upper[position]
            if is_inside and time.monotonic() < ends_at:
                found = self.completed(trial)
                if found is not None and master.values(found)[0] < to_beat:
                    return found
        return None
