"""A set as a polyhedron, if naming the kinks of its rows makes it one.

The budget set Σ|uᵢ| ≤ Γ, say, is the shadow of {(u, s) : Σsᵢ ≤ Γ, −s ≤ u ≤ s}.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import is_affine
from transcriptions.nlp.flat import FlatNLP
from transcriptions.nlp.subexpressions import with_named_subexpressions
from transcriptions.numerics.lp import Polyhedron
from transcriptions.problem import Domain, Problem


def polyhedron_of(problem: Problem, domain: Domain, x: Array) -> Polyhedron | None:
    """Its first coordinates are u, and its first rows are the domain's."""
    p, key = problem.parameter_values, ("polyhedron", domain)
    stamp = b"" if domain.faces else p.tobytes() + (x.tobytes() if domain.moves else b"")
    known, polyhedron = problem.cache.get(key, (None, None))
    if known != stamp:
        cache = problem.cache.setdefault(("named kinks", domain), {})
        polyhedron = _of_faces(domain) if domain.faces else _of_rows(domain, x, p, cache)
        problem.cache[key] = stamp, polyhedron
    found: Polyhedron | None = polyhedron
    return found


def _of_faces(domain: Domain) -> Polyhedron:
    from scipy.sparse import csr_matrix

    assert domain.faces is not None
    matrix, none = csr_matrix(domain.faces.matrix), np.zeros(domain.row_count, dtype=bool)
    return Polyhedron(matrix, domain.faces.limits, none, domain.lower, domain.upper)


def _of_rows(domain: Domain, x: Array, p: Array, cache: dict[Any, Any]) -> Polyhedron | None:
    is_inequality = np.arange(domain.row_count) < domain.inequality_count
    plain = FlatNLP(
        variables=domain.u,
        parameters=ca.vertcat(domain.x, domain.p),
        objective=ca.SX(0),
        rows=ca.densify(domain.rows),
        start=np.zeros(domain.dim),
        lower=domain.lower,
        upper=domain.upper,
        row_lower=np.where(is_inequality, -np.inf, 0.0),
        row_upper=np.zeros(domain.row_count),
        parameter_values=np.concatenate([x, p]),
        user_blocks=(),
        method_blocks=(),
        row_names=(),
    )
    flat = plain if domain.is_polyhedral else with_named_subexpressions(plain, cache)
    if not domain.is_polyhedral and not is_affine(flat.rows, flat.variables):
        return None
    slopes = domain.normals.T if flat is plain else ca.jacobian(flat.rows, flat.variables)
    outputs = [flat.rows, slopes]
    at_origin = ca.Function("polyhedron", [flat.variables, flat.parameters], outputs)
    offsets, matrix = at_origin(0, flat.parameter_values)
    is_equality = flat.row_lower == 0
    return Polyhedron(
        matrix.sparse().tocsr(), -offsets.full().ravel(), is_equality, flat.lower, flat.upper
    )
