"""Recognize g = vᵀQv on a sphere of unit vectors v, and read off the matrix Q."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from sip_model.inputs.cells import single
from sip_model.inputs.values import column
from transcriptions.expressions.batch import Array, Batch, Compiled
from transcriptions.expressions.instructions import interpret
from transcriptions.problem import Domain, Explicit, Factor, Shape

# The degrees of the terms that a polynomial in v may have. A 3 stands for anything else.
_Degrees = frozenset[int]
_CONSTANT, _OTHER = frozenset({0}), frozenset({3})


@dataclass(frozen=True, eq=False)
class QuadraticForm(Compiled):
    """The coordinates of `family` are v on its `sphere`, and t on the `outer` domain."""

    family: Explicit
    sphere: Factor

    @cached_property
    def is_direction(self) -> Array:
        """Which coordinates are v."""
        positions = np.arange(self.family.domain.dim)
        return (self.sphere.start <= positions) & (positions < self.sphere.stop)

    @property
    def size(self) -> int:
        return self.sphere.stop - self.sphere.start

    @property
    def v(self) -> ca.SX:
        return self.family.domain.u[self.sphere.start : self.sphere.stop]

    @cached_property
    def sphere_row(self) -> int:
        """Which of the domain's rows is ‖v‖² = 1."""
        rows = ca.vertsplit(self.family.domain.rows)
        return next(k for k, row in enumerate(rows) if ca.depends_on(row, self.v))

    @cached_property
    def outer(self) -> Domain:
        """With no t, it is a single point."""
        domain, sphere = self.family.domain, self.sphere
        indices = [y for y in ca.vertsplit(domain.index) if not ca.depends_on(y, self.v)]
        if self.is_direction.all():
            point = single(column(indices)).domain(domain.x, domain.p)
            return replace(point, conditions=domain.conditions)
        equalities = ca.vertsplit(domain.equalities)
        del equalities[self.sphere_row - domain.inequality_count]
        factors = [
            replace(f, start=f.start - shift, stop=f.stop - shift)
            for f in domain.factors
            if f != sphere
            for shift in [self.size * (f.start > sphere.start)]
        ]
        return replace(
            domain,
            u=domain.u[np.flatnonzero(~self.is_direction).tolist()],
            index=column(indices),
            lower=domain.lower[~self.is_direction],
            upper=domain.upper[~self.is_direction],
            equalities=column(equalities),
            factors=tuple(factors),
        )

    @cached_property
    def entries(self) -> Batch:
        """(x, p, t) → Q and c with g = vᵀQv + c."""
        g, v, outer = self.family.g, self.v, self.outer
        parts = ca.substitute([ca.hessian(g, v)[0] / 2, g], [v], [ca.SX.zeros(self.size)])
        return Batch([outer.x, outer.p], [outer.u], [ca.densify(part) for part in parts])

    def matrices(self, x: Array, p: Array, places: Array) -> tuple[Array, Array]:
        matrices, constants = self.entries.strict(x, p, places)
        return matrices.reshape(-1, self.size, self.size), constants[:, 0]

    def places_of(self, points: Array) -> Array:
        """The t of each point."""
        places = points[:, ~self.is_direction]
        return places if places.shape[1] else np.zeros((len(points), 1))

    def joined(self, places: Array, directions: Array) -> Array:
        points = np.empty((len(places), len(self.is_direction)))
        points[:, self.is_direction] = directions
        points[:, ~self.is_direction] = places[:, : len(self.is_direction) - self.size]
        return points


def find_quadratic_form(family: Explicit) -> QuadraticForm | None:
    """On the largest sphere for which g has only terms of degree 2 and 0."""
    spheres = [factor for factor in family.domain.factors if factor.shape is Shape.SPHERE]
    for sphere in sorted(spheres, key=lambda factor: factor.stop - factor.start)[::-1]:
        form = QuadraticForm(family, sphere)
        if _degrees(form) - _CONSTANT == {2}:
            return form
    return None


def _degrees(form: QuadraticForm) -> _Degrees:
    def apply(code: int, first: _Degrees, second: _Degrees | None = None) -> _Degrees:
        second = first if second is None else second
        if code in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE):
            return first | second
        if code in (ca.OP_MUL, ca.OP_SQ) or (code == ca.OP_DIV and second == _CONSTANT):
            return frozenset(min(a + b, 3) for a in first for b in second)
        return _CONSTANT if first == second == _CONSTANT else _OTHER

    def call(called: ca.Function, arguments: list[list[_Degrees]]) -> list[_Degrees]:
        is_constant = all(term == _CONSTANT for argument in arguments for term in argument)
        return [_CONSTANT if is_constant else _OTHER] * called.nnz_out()

    domain = form.family.domain
    function = ca.Function("degrees", [domain.x, domain.p, domain.u], [form.family.g])
    inputs = [[_CONSTANT] * symbols.numel() for symbols in (domain.x, domain.p)]
    inputs.append([frozenset({int(flag)}) for flag in form.is_direction])
    return interpret(function, inputs, lambda _: _CONSTANT, apply, call)[0]
