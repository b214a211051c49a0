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
from transcriptions.expressions.clock import require_time, seconds_left
from transcriptions.expressions.operations import is_affine
from transcriptions.nlp.flat import FlatNLP
from transcriptions.nlp.subexpressions import with_named_subexpressions
from transcriptions.problem import Domain, ForAll
from transcriptions.problem.faces import Faces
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
# An interior-point solver stops this near to a bound, which adds up over many of them.
_SNAP = 1e-8
# A variable presses on a bound this near with this force, and pulls away with the least one.
_TOUCHING, _PRESSING, _PULLING = 1e-6, 0.1, 1e-8
# How often variables are held at bounds or let go.
_MOST_HOLDS = 5
# IPOPT scales by the slopes at the start, and a huge one at a bound would loosen its tolerances.
_START_MARGIN = 1e-3


class SparseClimber:
    """One family's lower level, in coordinates v = u / scale."""

    def __init__(self, family: ForAll) -> None:
        self._family, domain = family, family.domain
        data, g = ca.vertcat(domain.x, domain.p), family.closed_form
        assert g is not None
        # Each weight becomes one symbol, whose sign tells which way its kink bends.
        stacked, symbols, weights = ca.extract_parametric(ca.vertcat(-g, domain.written_rows), data)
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
        snapped = points
        for bound in (domain.lower, domain.upper):
            snapped = np.where(np.abs(points - bound) < _SNAP * scale, bound, snapped)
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
        count = domain.written_rows.numel()
        objective, rows = ca.vertsplit(self._stacked, [0, 1, 1 + count])
        flat = FlatNLP(
            variables=self._v,
            parameters=self._parameters,
            objective=objective,
            rows=rows,
            start=start / scale,
            lower=domain.lower / scale,
            upper=domain.upper / scale,
            row_lower=np.where(np.arange(count) < domain.inequality_count, -np.inf, 0.0),
            row_upper=np.zeros(count),
            parameter_values=np.concatenate([self._weights(x, p), scale]),
            user_blocks=(),
            method_blocks=(),
            row_names=(),
        )
        return with_named_subexpressions(flat, self._cache, roots=True)

    def _solver_for(self, flat: FlatNLP) -> _Solver:
        # The variables are the same object for as long as the same kinks are named.
        if self._solver is None or self._solver.flat.variables is not flat.variables:
            self._solver = _Solver(flat, self._family.domain)
        return self._solver


def _extent(domain: Domain, points: Array) -> Array:
    """A length for each axis that holds all over the set; 1 where the set has no such length."""
    extent, width = np.ptp(points, axis=0), domain.upper - domain.lower
    extent = np.where(np.isinf(width) & (extent > 1e7), 1.0, extent)
    extent = np.minimum(np.maximum(extent, 1e-6 * extent.max()), width)
    return np.where(extent > 0, extent, 1.0)


def _with_faces(flat: FlatNLP, faces: Faces) -> dict[str, ca.MX]:
    """As a matrix product the faces cost nothing to differentiate."""
    variables, parameters = (ca.MX.sym("z", s.numel()) for s in (flat.variables, flat.parameters))
    rest = ca.Function("rest", [flat.variables, flat.parameters], [flat.objective, flat.rows])
    objective, rows = rest(variables, parameters)
    dim = faces.matrix.shape[1]
    u = parameters[-dim:] * variables[:dim]
    of_faces = ca.mtimes(ca.sparsify(ca.DM(faces.matrix)), u) - faces.limits
    return {"x": variables, "p": parameters, "f": objective, "g": ca.vertcat(of_faces, rows)}


class _Alarm(ca.Callback):
    """Stops IPOPT at the deadline, which unlike its own time limit may change between solves."""

    def __init__(self) -> None:
        super().__init__()
        self.construct("alarm", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: list[ca.DM]) -> list[bool]:
        return [seconds_left() < 0]


class _Solver:
    """The rows of the domain's `faces`, if it has any, come before those of `flat`."""

    def __init__(self, flat: FlatNLP, domain: Domain) -> None:
        self.flat, self._domain, self._faces = flat, domain, domain.faces
        self._alarm = _Alarm()

    @cached_property
    def is_linear(self) -> bool:
        flat = self.flat
        return is_affine(ca.vertcat(flat.objective, flat.rows), flat.variables)

    @cached_property
    def _ipopt(self) -> ca.Function:
        flat = self.flat
        require_time(self._domain.jacobian_seconds)
        nlp = {"x": flat.variables, "p": flat.parameters, "f": flat.objective, "g": flat.rows}
        options = quiet_options("ipopt") | _OPTIONS | {"iteration_callback": self._alarm}
        if self._faces:
            nlp = _with_faces(flat, self._faces)
            options["ipopt.jac_d_constant"] = "no" if flat.rows.numel() else "yes"
        return ca.nlpsol("lower_level", "ipopt", nlp, options)

    def solve(self, flat: FlatNLP) -> tuple[Array, Array, bool]:
        """The last point, the rows' multipliers, and whether IPOPT converged.

        An infinite slope at a bound, as that of y^0.3, stops IPOPT short of it. So variables that
        press on a bound are held just inside it, and let go if they then pull away.
        """
        point, multipliers, pressures = self._run(flat)
        sides, was_held = np.zeros(len(point)), np.zeros(len(point), dtype=bool)
        for _ in range(_MOST_HOLDS):
            pulls_away = sides * pressures < -_PULLING
            gaps = np.where(pressures < 0, point - flat.lower, flat.upper - point)
            presses = ~was_held & (np.abs(pressures) > _PRESSING) & (gaps < _TOUCHING)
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
        is_peak = self._ipopt.stats()["success"] and not (sides * pressures < -_PULLING).any()
        return point, multipliers, is_peak

    def _run(self, flat: FlatNLP) -> tuple[Array, ...]:
        floors = np.r_[
            np.full(len(self._faces.limits) if self._faces else 0, -np.inf), flat.row_lower
        ]
        limits = {"lbx": flat.lower, "ubx": flat.upper, "lbg": floors, "ubg": 0}
        margin = _START_MARGIN * np.minimum(flat.upper - flat.lower, 1.0)
        start = np.clip(flat.start, flat.lower + margin, flat.upper - margin)
        result = self._ipopt(x0=start, p=flat.parameter_values, **limits)
        raise_if_interrupted(self._ipopt)
        require_time()
        return tuple(result[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
