"""vᵀQ(x, t)v ≤ 0 for all t and all unit v, which says that Q is negative semidefinite.

A node is still a pair (t, v), so a matrix that is linear in x gives linear rows. But the worst v is
an eigenvector, and so the search and the proof range over t alone.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from sip_model.inputs.values import column
from sip_model.kinds.quadratic_form import QuadraticForm, find_quadratic_form
from sip_model.kinds.wrapper import Wrapper
from sip_model.worst_case.proof.eigenvalues import eigenvalue_enclosure
from sip_model.worst_case.search import Search
from transcriptions.expressions.batch import Array
from transcriptions.problem import (
    Explicit,
    FinitePart,
    ForAll,
    Origin,
    Peaks,
    Problem,
    Restatement,
    Scope,
)
from transcriptions.problem.for_all import Allowance, Enclosure, Inquiry

# Eigenvalues this close, as a share of the matrix's size, have no eigenvectors of their own.
_SAME_EIGENVALUE = 1e-9
# The curvature between closer eigenvalues than this makes a Newton step ill-conditioned.
_MET = 1e-3
# An eigenvalue with less room than this multiple of the violation may be violated next.
_WINDOW = 20.0
_MOST_PLACES = 30
_MOST_FIRST_NODES = 400


class MatrixInequality(Wrapper):
    def __init__(self, form: QuadraticForm) -> None:
        super().__init__(form.family, form.family)
        self.form, self.largest = form, LargestEigenvalue(form)

    def restated(self, change: Restatement, origin: Origin) -> ForAll:
        return as_matrix_inequality(self.written.restated(change, origin))

    def impose(self, scope: Scope, nodes: Array) -> ca.SX:
        """Nodes with the same t share their matrix."""
        form = self.form
        if not len(nodes):
            return ca.SX(0, 1)
        places, owners = np.unique(form.places_of(nodes), axis=0, return_inverse=True)
        v, rows = nodes[:, form.is_direction], ca.SX.zeros(len(nodes))
        products = (v[:, :, None] * v[:, None, :]).reshape(len(nodes), -1)
        for k, place in enumerate(places):
            matrix, constant = form.entries.function(scope.x, scope.p, place)
            own = np.flatnonzero(owners.ravel() == k)
            rows[own.tolist()] = ca.sparsify(ca.DM(products[own])) @ ca.vec(matrix) + constant
        return rows

    def index_model(
        self, x: Array, p: Array, points: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        """With no curvature between eigenvalues that have all but met.

        Its inverse, which says how fast v turns, grows without limit there. The nodes on the
        diagonals of the eigenspace do that job instead.
        """
        form, count = self.form, len(points)
        values, slopes, hessians = super().index_model(x, p, points, multipliers)
        eigenvalues, vectors = _spectra(form.matrices(x, p, form.places_of(points))[0])
        terms = np.abs(self.linearize(x, p, points)[1]) @ np.abs(x[self.support])
        sizes = np.fmax(terms, np.ptp(eigenvalues, axis=1))
        has_met = eigenvalues[:, :1] - eigenvalues <= _MET * sizes[:, None]
        axes = np.zeros((count, form.size, self.domain.dim))
        axes[:, :, form.is_direction] = vectors * has_met[:, :, None]
        projectors = np.eye(self.domain.dim) - axes.transpose(0, 2, 1) @ axes
        hessians = projectors @ hessians.reshape(projectors.shape) @ projectors
        return values, slopes, hessians.reshape(count, -1)

    def find_peaks(self, x: Array, p: Array, inquiry: Inquiry) -> Peaks:
        form = self.form
        if (key := (self, p.tobytes())) not in inquiry.memory:
            inquiry.memory[key] = Search(self._alone(x, p), inquiry.seed)
        seeds = np.unique(form.places_of(inquiry.seeds), axis=0)
        found = inquiry.memory[key].at(x, [seeds], thorough=inquiry.thorough).peaks[0]
        places = found.points[:_MOST_PLACES]
        matrices, constants = form.matrices(x, p, places)
        eigenvalues, vectors = _spectra(matrices)
        owners, directions, heights = _near_top(eigenvalues, vectors, constants, inquiry.tol)
        multipliers = np.insert(found.multipliers[owners], form.sphere_row, heights, axis=1)
        values = heights + constants[owners]
        order = np.argsort(-np.nan_to_num(values, nan=np.inf), kind="stable")
        points = form.joined(places[owners], directions)
        return replace(
            found, points=points[order], values=values[order], multipliers=multipliers[order]
        )

    def first_nodes(self, x: Array, p: Array) -> Array:
        """At a few t, enough v to hold every entry of the matrix."""
        frame = _frame(self.form.size)
        count = max(_MOST_FIRST_NODES // len(frame), 2)
        places = Search(self._alone(x, p), 0).spread(self.form.outer, x, min(count, 21))[:count]
        return self.form.joined(places.repeat(len(frame), 0), np.tile(frame, (len(places), 1)))

    def enclose(self, x: Array, p: Array, tol: float, work: Allowance, hints: Array) -> Enclosure:
        form = self.form
        found = eigenvalue_enclosure(self.largest, form.family.g, form.v, x, p, tol, work)
        if found.counterexamples is None:
            return found
        return replace(found, counterexamples=self.largest.worst(x, p, found.counterexamples)[0])

    def _alone(self, x: Array, p: Array) -> Problem:
        """A problem with nothing but the largest eigenvalue, for the search."""
        finite = FinitePart(self.domain.x, self.domain.p, ca.SX(0), column([]), ())
        return Problem(finite, (self.largest,), x, x, x, p, ())


class LargestEigenvalue(ForAll):
    """max over v of the form, as a function of t. It is only searched and bounded."""

    def __init__(self, form: QuadraticForm) -> None:
        super().__init__(form.outer, form.family.origin)
        self._form = form

    def evaluate(self, x: Array, p: Array, points: Array) -> Array:
        matrices, constants = self._form.matrices(x, p, points)
        is_defined = np.isfinite(matrices).all(axis=(1, 2))
        values = np.full(len(points), np.nan)
        values[is_defined] = np.linalg.eigvalsh(matrices[is_defined])[:, -1]
        return values + constants

    def impose(self, scope: Scope, nodes: Array) -> ca.SX:
        raise NotImplementedError("the matrix inequality imposes itself, at pairs (t, v)")

    def worst(self, x: Array, p: Array, places: Array) -> tuple[Array, Array]:
        """The point (t, v) for each t, and the multiplier of the sphere there."""
        eigenvalues, vectors = _spectra(self._form.matrices(x, p, places)[0])
        return self._form.joined(places, vectors[:, 0]), eigenvalues[:, 0]

    def index_model(
        self, x: Array, p: Array, points: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        """The form's own derivatives in t, and the curvature that comes from v following t."""
        form = self._form
        pairs, eigenvalues = self.worst(x, p, points)
        multipliers = np.insert(multipliers, form.sphere_row, eigenvalues, axis=1)
        values, slopes, hessians = form.family.index_model(x, p, pairs, multipliers)
        hessians = hessians.reshape(len(points), pairs.shape[1], -1)
        t, v = ~form.is_direction, form.is_direction
        gaps = np.nan_to_num(-hessians[:, v][:, :, v], posinf=0.0, neginf=0.0)
        mixed = hessians[:, t][:, :, v]
        turning = mixed @ np.linalg.pinv(gaps, _SAME_EIGENVALUE, True) @ mixed.transpose(0, 2, 1)
        return values, slopes[:, t], (hessians[:, t][:, :, t] + turning).reshape(len(points), -1)

    def has(self, operations: frozenset[int], of_index: bool) -> bool:
        return self._form.family.has(operations, of_index)

    @cached_property
    def support(self) -> Array:
        return self._form.family.support

    @cached_property
    def cost(self) -> float:
        return self._form.family.cost + 10 * self._form.size**3


def as_matrix_inequality(family: ForAll) -> ForAll:
    """`family` itself, if it has another form."""
    if isinstance(family, Explicit) and (form := find_quadratic_form(family)) is not None:
        return MatrixInequality(form)
    return family


def _spectra(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues from the largest down, NaN if undefined, and the eigenvectors as rows."""
    is_defined = np.isfinite(matrices).all(axis=(1, 2))
    eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(matrices, posinf=0.0, neginf=0.0))
    eigenvalues[~is_defined] = np.nan
    vectors = vectors.transpose(0, 2, 1)[:, ::-1]
    # v and −v are the same node, and the driver follows a peak by its position.
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=2)[..., None], axis=2)
    return eigenvalues[:, ::-1], vectors * np.sign(largest)


def _frame(size: int) -> Array:
    """The axes, and the two diagonals between each pair of them."""
    axes = np.eye(size)
    pairs = itertools.combinations(axes, 2)
    return np.array([*axes, *((a + sign * b) / 2**0.5 for a, b in pairs for sign in (1, -1))])


def _near_top(
    eigenvalues: Array, vectors: Array, constants: Array, tol: float
) -> tuple[Array, Array, Array]:
    """For each v worth a node: the position of its t, v itself, and vᵀQv.

    An optimum usually has several zero eigenvalues. One row for each would leave x free to tilt
    the matrix between them, so the diagonals of their eigenspace are worst points too.
    """
    owners, directions, heights = [np.zeros(0, int)], [vectors[:0, 0]], [np.zeros(0)]
    window = max(_WINDOW * np.max(eigenvalues[:, 0] + constants, initial=0.0), tol)
    for place, (values, basis) in enumerate(zip(eigenvalues, vectors, strict=True)):
        count = max(int(np.count_nonzero(values + constants[place] >= -window)), 1)
        frame = _frame(count)
        owners.append(np.full(len(frame), place))
        directions.append(frame @ basis[:count])
        heights.append(frame**2 @ values[:count])
    return np.concatenate(owners), np.vstack(directions), np.concatenate(heights)
