"""Solve a linear master with HiGHS, and check the bound of a continuous one by weak duality."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from sip_model.solvers.masters.linear import LinearProgram
from sip_model.solvers.masters.master import Master, Verdict
from transcriptions.expressions.batch import Array
from transcriptions.nlp.flat import Exit

# Its defaults are too loose for the small errors of an approximation.
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": 1e-8,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_EXITS = {
    "Optimal": Exit.SOLVED,
    "Infeasible": Exit.INFEASIBLE,
    "Unbounded": Exit.UNBOUNDED,
    "Primal infeasible or unbounded": Exit.UNBOUNDED,
    "Time limit reached": Exit.LIMIT,
}
# Presolve can lose all points of a badly scaled program, so a short search without it checks.
_UNREDUCED, _SECOND_LOOK = {"presolve": "off"}, {"presolve": "off", "mip_max_nodes": 200}
# Relative to its terms, a sum this small is zero but for rounding.
_ROUNDING = 1e-14
# Dense factorizations stay below a second up to this much work.
_MOST_DENSE_WORK = 1e9


def solve_linear(master: Master, accuracy: float, seconds: float) -> Verdict:
    """Until the bound is within `accuracy` of the objective."""
    program = LinearProgram.of(master)
    if not program.is_defined:
        return Verdict(Exit.FAILED, message="a constraint is undefined at one of its nodes")
    if master.is_integer.any():
        verdict, _ = _run(program, accuracy / program.unit, seconds)
    else:
        verdict = _solve_continuous(program, seconds)
    if verdict.exit is Exit.UNBOUNDED:
        # HiGHS says so too if only the dual is infeasible.
        aimless, _ = _run(replace(program, cost=0 * program.cost), 0.0, seconds)
        verdict = aimless if aimless.exit is Exit.INFEASIBLE else verdict
    z = verdict.point
    point = None if z is None else master.rounded(program.center + program.sizes * z)
    return replace(verdict, point=point, bound=program.offset + program.unit * verdict.bound)


def _run(program: LinearProgram, accuracy: float, seconds: float) -> tuple[Verdict, Array]:
    """The verdict in the program's own units, and the multipliers of its rows."""
    ends_at, found = time.monotonic() + seconds, _call(program, {"mip_abs_gap": accuracy}, seconds)
    if found[0].exit is not Exit.INFEASIBLE:
        return found
    aimless = replace(program, cost=0 * program.cost)
    if _call(aimless, _SECOND_LOOK, ends_at - time.monotonic())[0].point is None:
        return found
    return _call(program, _UNREDUCED | {"mip_abs_gap": accuracy}, ends_at - time.monotonic())


def _call(program: LinearProgram, more: dict[str, Any], seconds: float) -> tuple[Verdict, Array]:
    matrix, size = ca.DM(sparse.csc_matrix(program.matrix)), len(program.cost)
    options: dict[str, Any] = {
        "error_on_fail": False,
        "highs": _OPTIONS | more | {"time_limit": max(seconds, 1e-3)},
    }
    if has_integers := program.is_integer.any():
        options["discrete"] = program.is_integer.tolist()
    structure = {"a": matrix.sparsity(), "h": ca.Sparsity(size, size)}
    solver = ca.conic("master", "highs", structure, options)
    try:
        result = solver(
            g=program.cost,
            a=matrix,
            lbx=program.lower,
            ubx=program.upper,
            lba=program.row_lower,
            uba=program.row_upper,
        )
    except RuntimeError as error:
        return Verdict(Exit.FAILED, message=str(error).splitlines()[-1]), np.zeros(0)
    stats = solver.stats()
    ending = _EXITS.get(stats["return_status"], Exit.FAILED)
    has_ended_well = ending in (Exit.SOLVED, Exit.LIMIT)
    bound = stats["mip_dual_bound"] if has_integers and has_ended_well else -math.inf
    has_point = has_ended_well and stats["primal_solution_status"] == "Feasible"
    verdict = Verdict(
        ending,
        result["x"].full().ravel() if has_point or ending is Exit.SOLVED else None,
        math.inf if ending is Exit.INFEASIBLE else bound if bound < math.inf else -math.inf,
        f"HiGHS ended with {stats['return_status']!r}",
        max(stats["simplex_iteration_count"], 0),
    )
    return verdict, result["lam_a"].full().ravel()


def _solve_continuous(program: LinearProgram, seconds: float) -> Verdict:
    verdict, multipliers = _run_turned(program, seconds)
    if verdict.point is None:
        return verdict
    candidates = [_refined(program, verdict.point, multipliers), multipliers]
    bounds = [_dual_bound(program, own) for own in candidates]
    if certain := [bound for bound, open_slopes in bounds if not open_slopes.any()]:
        return replace(verdict, bound=max(certain))
    bound, open_slopes = bounds[0]
    ceiling = float(program.cost @ verdict.point) + 1.0
    return replace(
        verdict, bound=min(bound + _least(program, open_slopes, ceiling, seconds), ceiling)
    )


def _run_turned(program: LinearProgram, seconds: float) -> tuple[Verdict, Array]:
    """In an orthogonal basis. There is a point only if it is optimal."""
    basis = _orthogonal_basis(program)
    cost = basis.T @ program.cost
    unit = float(np.abs(cost).max() / max(np.abs(program.cost).max(), 1e-300)) or 1.0
    turned = replace(program, cost=cost / unit, matrix=program.matrix @ basis)
    verdict, multipliers = _run(turned, 0.0, seconds)
    point = basis @ verdict.point if verdict.exit is Exit.SOLVED else None
    return replace(verdict, point=point), unit * multipliers


def _least(program: LinearProgram, slopes: Array, ceiling: float, seconds: float) -> float:
    """Of tiny slopes·z, over the feasible z whose cost is below the `ceiling`."""
    below = replace(
        program,
        cost=slopes / np.abs(slopes).max(),
        matrix=sparse.vstack([program.matrix, sparse.csr_matrix(program.cost)], format="csr"),
        row_lower=np.append(program.row_lower, -np.inf),
        row_upper=np.append(program.row_upper, ceiling),
    )
    point = _run_turned(below, seconds)[0].point
    return -math.inf if point is None else float(slopes @ point)


def _orthogonal_basis(program: LinearProgram) -> Any:
    """Directions for the free variables that do orthogonal things to the rows.

    In a basis as poor as the monomials, a solver's tolerances would hide the way down.
    """
    free = np.flatnonzero(np.isinf(program.lower) & np.isinf(program.upper))
    basis, rows = sparse.identity(len(program.cost), format="lil"), program.matrix.shape[0]
    if 1 < len(free) <= rows and rows * len(free) ** 2 <= _MOST_DENSE_WORK:
        _, strengths, directions = np.linalg.svd(program.matrix[:, free].toarray(), False)
        is_felt = strengths > _ROUNDING * strengths[0]
        lengths = np.where(is_felt, math.sqrt(rows) / np.where(is_felt, strengths, 1.0), 1.0)
        basis[np.ix_(free, free)] = directions.T * lengths
    return basis.tocsr()


def _refined(program: LinearProgram, point: Array, multipliers: Array) -> Array:
    """The same rows' multipliers, corrected so that they cancel the cost to the last digits."""
    rows = np.flatnonzero(multipliers)
    columns = np.flatnonzero((point > program.lower) & (point < program.upper))
    if not 0 < len(rows) ** 2 * len(columns) <= _MOST_DENSE_WORK:
        return multipliers
    normals, weights = program.matrix[rows][:, columns].toarray().T, multipliers[rows]
    for _ in range(2):
        residual = program.cost[columns] + normals @ weights
        weights = weights - np.linalg.lstsq(normals, residual, rcond=None)[0]
    refined = np.zeros_like(multipliers)
    refined[rows] = np.where(np.abs(weights) > 0.1 * _ROUNDING * np.abs(weights).max(), weights, 0)
    return refined


def _dual_bound(program: LinearProgram, multipliers: Array) -> tuple[float, Array]:
    """The Lagrangian's least value within the bounds, which is a bound for any multipliers.

    Its slopes towards an infinite bound are left out, and returned.
    """
    limits = np.where(multipliers > 0, program.row_upper, program.row_lower)
    is_usable = np.isfinite(limits)
    multipliers, limits = np.where(is_usable, multipliers, 0.0), np.where(is_usable, limits, 0.0)
    slopes = program.cost + program.matrix.T @ multipliers
    # An entry such as cos(π/2) is itself rounding, beside the others of its row.
    lengths = abs(program.matrix) @ np.ones(len(slopes))
    terms = np.abs(program.cost) + (program.matrix != 0).T @ (np.abs(multipliers) * lengths)
    slopes = np.where(np.abs(slopes) > _ROUNDING * terms, slopes, 0.0)
    ends = np.where(slopes > 0, program.lower, program.upper)
    is_open = np.isinf(ends)
    return float(slopes[~is_open] @ ends[~is_open] - multipliers @ limits), slopes * is_open
