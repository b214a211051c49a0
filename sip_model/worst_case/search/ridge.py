"""Climb along a kink of any form, which the batched QP steps can't do."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sip_model.worst_case.search.climb import Summits
from transcriptions.expressions.batch import Array
from transcriptions.problem import ForAll
from transcriptions.problem.projection import project


def follow_ridges(family: ForAll, x: Array, p: Array, rough: Summits, scales: Array) -> Summits:
    ends = [_follow(family, x, p, *pair) for pair in zip(rough.points, scales, strict=True)]
    points, inside = project(family.domain, x, p, np.nan_to_num(ends))
    heights = family.evaluate(x, p, points)
    better = inside & (heights > rough.values)
    return replace(
        rough,
        points=np.where(better[:, None], points, rough.points),
        values=np.where(better, heights, rough.values),
    )


def _follow(family: ForAll, x: Array, p: Array, start: Array, scale: Array) -> Array:
    """SLSQP's quasi-Newton matrix learns the direction of a kink, which a Hessian can't show."""
    from scipy.optimize import minimize

    domain = family.domain
    no_multipliers = np.zeros((1, domain.row_count))

    def at(step: Array) -> Array:
        return np.clip(start + scale * step, domain.lower, domain.upper)[None]

    def descent(step: Array) -> tuple[float, Array]:
        value, slope, _ = family.index_model(x, p, at(step), no_multipliers)
        return -value[0], -np.nan_to_num(slope[0] * scale, posinf=1e8, neginf=-1e8)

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
    constraints = [rows(kind, part) for kind, part in parts if part.stop > part.start]
    # As rows, since older SciPy prints a warning when SLSQP oversteps a bound by a rounding error.
    room = np.concatenate([(start - domain.lower) / scale, (domain.upper - start) / scale])
    if (is_bound := np.isfinite(room)).any():
        inward = np.vstack([np.eye(domain.dim), -np.eye(domain.dim)])[is_bound]
        constraints.append(
            {"type": "ineq", "fun": lambda d: room[is_bound] + inward @ d, "jac": lambda _: inward}
        )
    result = minimize(
        descent,
        np.zeros(domain.dim),
        jac=True,
        method="SLSQP",
        constraints=constraints,
        options={"ftol": 1e-15, "maxiter": max(100, 20 * domain.dim)},
    )
    return start + scale * result.x
