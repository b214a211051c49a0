"""Climb by IPOPT, whose work grows with the nonzeros and not with dim³.

The kinks of a concave g and of a convex set, such as those of a 1-norm, get variables of their own.
The lower level is then smooth, and a climb that converges has reached a true peak.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sip_model.solvers.plugins import quiet_options, raise_if_interrupted
from sip_model.worst_case.search.climb import Summits
from transcriptions.expressions.batch import Array, Single
from transcriptions.expressions.operations import is_affine
from transcriptions.nlp.flat import FlatNLP
from transcriptions.nlp.subexpressions import with_named_subexpressions
from transcriptions.problem import Domain, ForAll
from transcriptions.problem.projection import project

_OPTIONS = {
    # The check prints a warning where a set has more equalities than dimensions.
    "inputs_check": False,
    "ipopt.tol": 1e-11,
    "ipopt.acceptable_tol": 1e-8,
    # Large multipliers must not excuse a large gap.
    "ipopt.s_max": 1e20,
    "ipopt.max_iter": 300,
    "ipopt.mu_init": 1e-3,
}


class SparseClimber:
    """One family's lower level, in coordinates v = u / scale."""

    def __init__(self, family: ForAll) -> None:
        self._family, domain = family, family.domain
        data, g = ca.vertcat(domain.x, domain.p), family.closed_form
        assert g is not None
        # Each weight becomes one symbol, whose sign tells which way its kink bends.
        stacked, symbols, weights = ca.extract_parametric(ca.vertcat(-g, domain.rows), data)
        self._weights = Single([domain.x, domain.p], ca.densify(ca.vertcat(data, *weights)))
        self._v, scale = ca.SX.sym("v", domain.dim), ca.SX.sym("scale", domain.dim)
        self._stacked = ca.densify(ca.substitute(stacked, domain.u, scale * self._v))
        self._parameters = ca.vertcat(data, *symbols, scale)
        self._cache: dict[Any, Any] = {}
        self._solver: _Solver | None = None

    def is_linear(self, x: Array, p: Array) -> bool:
        """Whether the lower level is a linear program once its kinks are named."""
        ones = np.ones(self._family.domain.dim)
        return self._solver_for(self._flat(x, p, ones, ones)).is_linear

    def climb(self, x: Array, p: Array, starts: Array, samples: Array) -> Summits:
        """`samples` show the size of the set. A summit is `smooth` if its climb converged."""
        family, domain = self._family, self._family.domain
        scale, climbs = _extent(domain, samples), []
        for start in starts:
            flat = self._flat(x, p, start, scale)
            climbs.append(self._solver_for(flat).solve(flat))
        ends, multipliers, has_converged = map(np.array, zip(*climbs, strict=True))
        points = np.nan_to_num(ends[:, : domain.dim]) * scale
        # An interior-point solver stops just short of the bounds, which adds up over many of them.
        snapped = points
        for bound in (domain.lower, domain.upper):
            snapped = np.where(np.abs(points - bound) < 1e-8 * scale, bound, snapped)
        points, inside = project(domain, x, p, np.vstack([snapped, points]))
        values, first = (family.evaluate(x, p, a) for a in (points, starts))
        as_snapped, as_found = np.where(inside, values, -np.inf).reshape(2, -1)
        chosen = np.arange(len(starts)) + len(starts) * (as_found > as_snapped + 1e-10)
        points, inside, values = points[chosen], inside[chosen], values[chosen]
        better = inside & (values >= first - 1e-9)
        return Summits(
            np.where(better[:, None], points, starts),
            np.where(better, values, first),
            multipliers[:, : domain.row_count] * better[:, None],
            has_converged & inside & ~np.isnan(values),
        )

    def _flat(self, x: Array, p: Array, start: Array, scale: Array) -> FlatNLP:
        domain = self._family.domain
        objective, rows = ca.vertsplit(self._stacked, [0, 1, 1 + domain.row_count])
        flat = FlatNLP(
            variables=self._v,
            parameters=self._parameters,
            objective=objective,
            rows=rows,
            start=start / scale,
            lower=domain.lower / scale,
            upper=domain.upper / scale,
            row_lower=np.where(np.arange(domain.row_count) < domain.inequality_count, -np.inf, 0.0),
            row_upper=np.zeros(domain.row_count),
            parameter_values=np.concatenate([self._weights(x, p), scale]),
            user_blocks=(),
            method_blocks=(),
            row_names=(),
        )
        return with_named_subexpressions(flat, self._cache, roots=True)

    def _solver_for(self, flat: FlatNLP) -> _Solver:
        # The variables are the same object for as long as the same kinks are named.
        if self._solver is None or self._solver.flat.variables is not flat.variables:
            self._solver = _Solver(flat)
        return self._solver


def _extent(domain: Domain, points: Array) -> Array:
    """A length for each axis that holds all over the set; 1 where the set has no such length."""
    extent, width = np.ptp(points, axis=0), domain.upper - domain.lower
    extent = np.where(np.isinf(width) & (extent > 1e7), 1.0, extent)
    extent = np.minimum(np.maximum(extent, 1e-6 * extent.max()), width)
    return np.where(extent > 0, extent, 1.0)


class _Solver:
    def __init__(self, flat: FlatNLP) -> None:
        self.flat = flat

    @cached_property
    def is_linear(self) -> bool:
        flat = self.flat
        return is_affine(ca.vertcat(flat.objective, flat.rows), flat.variables)

    @cached_property
    def _ipopt(self) -> ca.Function:
        flat = self.flat
        nlp = {"x": flat.variables, "p": flat.parameters, "f": flat.objective, "g": flat.rows}
        return ca.nlpsol("lower_level", "ipopt", nlp, quiet_options("ipopt") | _OPTIONS)

    def solve(self, flat: FlatNLP) -> tuple[Array, Array, bool]:
        """The last point, the rows' multipliers, and whether IPOPT converged.

        An infinite slope at a bound, as that of y^0.3, stops IPOPT short of it. So variables that
        press on a bound are held just inside it, and let go if they then pull away.
        """
        point, multipliers, pressures = self._run(flat)
        sides, was_held = np.zeros(len(point)), np.zeros(len(point), dtype=bool)
        for _ in range(5):
            pulls_away = sides * pressures < -1e-8
            gaps = np.where(pressures < 0, point - flat.lower, flat.upper - point)
            presses = ~was_held & (np.abs(pressures) > 0.1) & (gaps < 1e-6)
            presses &= self._ipopt.stats()["return_status"] != "Solve_Succeeded"
            if not (presses | pulls_away).any():
                break
            sides = np.where(presses, np.sign(pressures), sides * ~pulls_away)
            was_held |= presses
            bound = np.where(sides < 0, flat.lower, flat.upper)
            edge = bound - sides * np.maximum(np.abs(np.spacing(bound)), 1e-100)
            lower, upper = (np.where(sides != 0, edge, free) for free in (flat.lower, flat.upper))
            held = replace(flat, start=point, lower=lower, upper=upper)
            point, multipliers, pressures = self._run(held)
        is_peak = self._ipopt.stats()["success"] and not (sides * pressures < -1e-8).any()
        return point, multipliers, is_peak

    def _run(self, flat: FlatNLP) -> tuple[Array, ...]:
        limits = {"lbx": flat.lower, "ubx": flat.upper, "lbg": flat.row_lower, "ubg": 0}
        # IPOPT scales by the slopes at the start, and a vast one would loosen its tolerances.
        margin = 1e-3 * np.minimum(flat.upper - flat.lower, 1.0)
        start = np.clip(flat.start, flat.lower + margin, flat.upper - margin)
        result = self._ipopt(x0=start, p=flat.parameter_values, **limits)
        raise_if_interrupted(self._ipopt)
        return tuple(result[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
