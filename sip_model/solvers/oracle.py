"""An NLP's functions as a plugin takes them, in a form whose derivatives are cheap to build.

CasADi differentiates a dense NLP by one symbolic sweep over all its rows for each variable. So the
many dense rows of one constraint are differentiated at a single node, which is then mapped over
the nodes, and a dense curvature term stays a matrix. Both enter as parameters.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from transcriptions.expressions.operations import ROOTS
from transcriptions.nlp.builder import NLP, Sample
from transcriptions.nlp.flat import FlatNLP, fingerprint

# With fewer steps than this, about rows·columns², writing everything out builds in an instant.
_MANY_STEPS = 100_000
# With fewer nonzeros than this share, as a spline's rows have, the written-out form is sparser.
_DENSE = 0.3
# Nonzeros are counted this far from the start, which is often 0 and hides what it multiplies.
_NUDGE = 0.01


@dataclass(frozen=True, eq=False)
class MappedRows:
    """`node` is (x, p, u) → g. Its values at `count` nodes add to the rows from `first` on."""

    node: ca.Function
    first: int
    count: int


@dataclass(frozen=True, eq=False)
class Oracle:
    """`written` is (variables, parameters) → (objective, rows), without what is kept apart.

    The parameters go on with the nodes of the `mapped` rows, and then the center and the factor of
    a curvature term, whose `curvature_shape` has no rows if there is none.
    """

    written: ca.Function
    mapped: tuple[MappedRows, ...] = ()
    curvature_shape: tuple[int, int] = (0, 0)

    def matches(self, other: Oracle) -> bool:
        """Whether they can share a solver. The lengths differ often, and are quick to compare."""
        is_as_long = self.written.n_instructions() == other.written.n_instructions()
        return is_as_long and self._key == other._key

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        mapped = tuple((fingerprint(rows.node), rows.first, rows.count) for rows in self.mapped)
        return fingerprint(self.written), mapped, self.curvature_shape

    def solver(self, plugin: str, options: Mapping[str, Any]) -> ca.Function:
        if not self.mapped and not self.curvature_shape[0]:
            return ca.nlpsol("solver", plugin, self.written, dict(options))
        assembly = _Assembly(self.written)
        for rows in self.mapped:
            assembly.add_rows(rows)
        if self.curvature_shape[0]:
            assembly.add_curvature(*self.curvature_shape)
        return assembly.solver(plugin, options)


def oracle_of(nlp: NLP, may_keep_apart: bool) -> tuple[Oracle, FlatNLP]:
    """With the flat NLP that has its bounds, its start and its parameter values."""
    apart = heavy_samples(nlp) if may_keep_apart else []
    curvature, rest = nlp.curvature, copy.copy(nlp)
    if curvature is not None and may_keep_apart and _is_heavy_matrix(curvature.factor):
        rest.curvature = None
    flat = rest.flatten(without=apart)
    inputs, outputs = [flat.variables, flat.parameters], [flat.objective, flat.rows]
    oracle = Oracle(
        ca.Function("nlp", inputs, outputs, ["x", "p"], ["f", "g"]),
        tuple(MappedRows(_node(nlp, s), nlp.rows_of(s).start, len(s.nodes)) for s in apart),
    )
    values = [flat.parameter_values, *(sample.nodes.ravel() for sample in apart)]
    if curvature is not None and rest.curvature is None:
        rows, columns = curvature.factor.shape
        oracle = replace(oracle, curvature_shape=(rows, columns))
        values += [curvature.center, curvature.factor.ravel(order="F")]
    return oracle, replace(flat, parameter_values=np.concatenate(values))


def heavy_samples(nlp: NLP) -> list[Sample]:
    """Those worth mapping. Rows whose subexpressions are to be named must be written out."""
    if nlp.keep_sparse or nlp.problem.may_kink_in_x:
        return []
    return [sample for sample in nlp.samples if _is_heavy(nlp, sample)]


def _is_heavy(nlp: NLP, sample: Sample) -> bool:
    family, nodes = nlp.problem.families[sample.position], sample.nodes
    if len(nodes) * len(family.support) ** 2 < _MANY_STEPS or family.closed_form is None:
        return False
    if nlp.name_norms and family.has(ROOTS, of_index=False):
        return False
    some = nodes[:: max(len(nodes) // 8, 1)]
    x = np.clip(nlp.start + _NUDGE, nlp.lower, nlp.upper)
    slopes = family.linearize(x, nlp.problem.parameter_values, some)[1]
    return bool(np.count_nonzero(slopes) >= _DENSE * slopes.size)


def _is_heavy_matrix(factor: Any) -> bool:
    widths = np.count_nonzero(factor, axis=1)
    return bool(widths @ widths >= _MANY_STEPS and widths.sum() >= _DENSE * factor.size)


def _node(nlp: NLP, sample: Sample) -> ca.Function:
    family, cache = nlp.problem.families[sample.position], nlp.problem.cache
    if ("node", family) not in cache:
        inputs = [family.domain.x, family.domain.p, family.domain.u]
        cache["node", family] = ca.Function("node", inputs, [ca.densify(family.closed_form)])
    return cache["node", family]


class _Assembly:
    """The objective, the rows, their Jacobian and the Lagrangian's Hessian, as sums of parts."""

    def __init__(self, written: ca.Function) -> None:
        self.x, p = (ca.MX.sym(name, written.numel_in(name)) for name in ("x", "p"))
        self.weight, self.multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", written.numel_out(1))
        self.parameters = [p]
        self.objective, self.rows = written(self.x, p)
        self.jacobian = written.factory("jacobian", ["x", "p"], ["jac:g:x"])(self.x, p)
        hessian = written.factory(
            "hessian", ["x", "p", "lam:f", "lam:g"], ["triu:hess:gamma:x:x"], {"gamma": ["f", "g"]}
        )
        self.hessian = hessian(self.x, p, self.weight, self.multipliers)

    def add_rows(self, rows: MappedRows) -> None:
        x, p, u = rows.node.sx_in()
        g, multiplier = rows.node(x, p, u), ca.SX.sym("multiplier")
        gradient = ca.gradient(g, x)
        hessian = multiplier * ca.triu(ca.jacobian(gradient, x, {"symmetric": True}))
        slopes = ca.Function("slopes", [x, p, u], [gradient]).map(rows.count)
        bends = ca.Function("bends", [x, p, u, multiplier], [hessian])
        summed = bends.map(rows.count, [True, True, False, False], [True])

        nodes = self._parameter(u.numel(), rows.count)
        at = self.x[: x.numel(), 0], self.parameters[0][: p.numel(), 0], nodes
        values = rows.node.map(rows.count)(*at).T
        self.rows += _placed(values, rows.first, self.rows.shape)
        self.jacobian += _placed(slopes(*at).T, rows.first, self.jacobian.shape)
        if hessian.nnz():
            own = self.multipliers[rows.first : rows.first + rows.count].T
            self.hessian += _placed(summed(*at, own), 0, self.hessian.shape)

    def add_curvature(self, rows: int, columns: int) -> None:
        center, factor = self._parameter(columns, 1), self._parameter(rows, columns)
        self.objective += ca.sumsqr(factor @ (self.x[:columns] - center)) / 2
        self.hessian += _placed(self.weight * ca.triu(factor.T @ factor), 0, self.hessian.shape)

    def solver(self, plugin: str, options: Mapping[str, Any]) -> ca.Function:
        p = ca.veccat(*self.parameters)
        derivatives = {
            "jac_g": ca.Function("jac_g", [self.x, p], [self.rows, self.jacobian]),
            "hess_lag": ca.Function(
                "hess_lag", [self.x, p, self.weight, self.multipliers], [self.hessian]
            ),
        }
        nlp = {"x": self.x, "p": p, "f": self.objective, "g": self.rows}
        return ca.nlpsol("solver", plugin, nlp, {**options, **derivatives})

    def _parameter(self, rows: int, columns: int) -> ca.MX:
        self.parameters.append(ca.MX.sym("data", rows, columns))
        return self.parameters[-1]


def _placed(block: ca.MX, first: int, shape: tuple[int, int]) -> ca.MX:
    """A sparse matrix of this shape, with `block` at its left edge from the row `first` on."""
    below, right = shape[0] - first - block.size1(), shape[1] - block.size2()
    return ca.diagcat(ca.MX(first, 0), block, ca.MX(below, right))
