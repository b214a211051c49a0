"""Climbs that the batched QP steps can't do: along a kink, and in very many dimensions."""

from __future__ import annotations

import casadi as ca
import numpy as np

from sip_model.search.climb import Summits
from sip_model.solvers.plugins import quiet_options, raise_if_interrupted
from transcriptions.batch import Array
from transcriptions.problem import Family
from transcriptions.projection import project


def follow_ridge(family: Family, x: Array, p: Array, start: Array, scale: Array) -> Array:
    """SLSQP's quasi-Newton matrix learns the direction of a kink, which a Hessian can't show."""
    from scipy.optimize import Bounds, minimize

    domain = family.domain
    no_multipliers = np.zeros((1, domain.row_count))

    def at(step: Array) -> Array:
        return np.clip(start + scale * step, domain.lower, domain.upper)[None]

    def descent(step: Array) -> tuple[float, Array]:
        value, slope, _ = family.index_derivatives(x, p, at(step), no_multipliers)
        return -value[0, 0], -np.nan_to_num(slope[0] * scale, posinf=1e8, neginf=-1e8)

    def rows(kind: str, part: slice) -> dict[str, object]:
        def evaluated(step: Array) -> list[Array]:
            return domain.row_slopes(x, p, at(step))

        return {
            "type": kind,
            "fun": lambda step: -evaluated(step)[0][0, part],
            "jac": lambda step: -evaluated(step)[1].reshape(-1, domain.dim)[part] * scale,
        }

    split = domain.inequality_count
    parts = [("ineq", slice(0, split)), ("eq", slice(split, domain.row_count))]
    result = minimize(
        descent,
        np.zeros(domain.dim),
        jac=True,
        method="SLSQP",
        bounds=Bounds((domain.lower - start) / scale, (domain.upper - start) / scale),
        constraints=[rows(kind, part) for kind, part in parts if part.stop > part.start],
        options={"ftol": 1e-15, "maxiter": 100},
    )
    return start + scale * result.x


def sparse_climber(family: Family) -> ca.Function:
    """IPOPT on the lower level, whose work grows with the nonzeros and not with dim³."""
    domain = family.domain
    lower_level = {
        "x": domain.u,
        "p": ca.vertcat(domain.x, domain.p),
        "f": -family.g,
        "g": ca.densify(domain.rows),
    }
    options = {"ipopt.tol": 1e-11, "ipopt.max_iter": 200, "ipopt.mu_init": 1e-3}
    return ca.nlpsol("lower_level", "ipopt", lower_level, quiet_options("ipopt") | options)


def climb_sparsely(
    climber: ca.Function, family: Family, x: Array, p: Array, starts: Array
) -> Summits:
    domain = family.domain
    row_lower = np.where(np.arange(domain.row_count) < domain.inequality_count, -np.inf, 0.0)
    limits = {"lbx": domain.lower, "ubx": domain.upper, "lbg": row_lower, "ubg": 0}
    ends, multipliers = [], []
    for start in starts:
        result = climber(x0=start, p=np.concatenate([x, p]), **limits)
        raise_if_interrupted(climber)
        ends.append(result["x"].full().ravel())
        multipliers.append(result["lam_g"].full().ravel())
    # An interior-point solver stops just short of the bounds, which adds up over many of them.
    points = np.array(ends)
    for bound in (domain.lower, domain.upper):
        points = np.where(np.abs(points - bound) < 1e-8, bound, points)
    points, inside = project(domain, x, p, points)
    values, first = (family.values(x, p, a)[0][:, 0] for a in (points, starts))
    better = inside & (values >= first - 1e-9)
    return Summits(
        np.where(better[:, None], points, starts),
        np.where(better, values, first),
        np.array(multipliers) * better[:, None],
        np.ones(len(starts), dtype=bool),
    )
