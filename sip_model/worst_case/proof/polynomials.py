"""Upper bounds of one Taylor model on each box of a batch; infinite where nothing is known."""

from __future__ import annotations

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.parabolas import coupled_maximum
from sip_model.worst_case.proof.taylor import FLOOR, INFLATION, Basis, Model
from sip_model.worst_case.proof.work import Work
from transcriptions.expressions.batch import Array


def linear_maximum(basis: Basis, model: Model) -> Array:
    """The bound that takes each monomial at its largest."""
    return _total(basis, model, _term_tops(basis, model))


def maximum(basis: Basis, model: Model) -> Array:
    """The bound that also pairs each coordinate with its square, which is exact at a 1-D peak."""
    tops = _term_tops(basis, model)
    if basis.order > 1:
        linear = slice(1, 1 + basis.dim)
        slopes, bends = tops[linear], np.minimum(model.terms[0, np.diagonal(basis.quadratic)], 0.0)
        crests = slopes * (slopes / (-4 * bends))
        tops[linear] = np.where(slopes < -2 * bends, crests, slopes + bends)
    return _total(basis, model, tops)


def concave_maximum(basis: Basis, model: Model, tol: float, work: Work) -> Array:
    """The bound that takes the quadratic part as a whole, where that might get down to `tol`."""
    bounds = np.full(model.terms.shape[2], np.inf)
    if basis.order < 2:
        return bounds
    dim, tops = basis.dim, _term_tops(basis, model)
    tops[(basis.degrees == 1) | (basis.degrees == 2)] = 0.0
    rest = _total(basis, model, tops)
    which = np.flatnonzero(rest <= tol)
    if not len(which):
        return bounds
    work.spend(1e5 * dim + 60 * len(which) * dim**2)
    terms = model.terms[0][:, which]
    slopes = terms[1 : 1 + dim].T
    # Halving is exact but for underflow, which the floor in `rest` covers.
    matrix = terms[basis.quadratic].transpose(2, 0, 1) * (0.5 + 0.5 * np.eye(dim))
    peak = _climb(slopes, matrix)
    heights = ((slopes + (matrix @ peak[:, :, None])[:, :, 0]) * peak).sum(axis=1)
    hopeful = rest[which] + heights <= tol
    if hopeful.any():
        which, slopes, matrix, peak = (part[hopeful] for part in (which, slopes, matrix, peak))
        work.spend(1e6 + len(which) * dim * (2500 + 300 * dim))
        cube = np.array([-np.ones_like(peak), np.ones_like(peak)])
        top = coupled_maximum(iv.point(slopes), iv.point(matrix), cube, peak)
        bounds[which] = np.nextafter(rest[which] + top, np.inf)
    return bounds


def nonlinearity(basis: Basis, models: Model) -> Array:
    """Each coordinate's share in the distance of each model from its linear part."""
    higher = slice(1 + basis.dim, None)
    return basis.shares[:, higher] @ np.abs(models.terms[:, higher]) + models.slack


def _climb(slopes: Array, matrix: Array) -> Array:
    """Near a maximizer of slopes·e + eᵀ·matrix·e on the cube, by coordinate ascent."""
    peak = np.zeros_like(slopes)
    for _ in range(6):
        for k in range(slopes.shape[1]):
            peak[:, k] = 0.0
            slope, bend = slopes[:, k] + 2 * (matrix[:, k] * peak).sum(axis=1), matrix[:, k, k]
            is_inside = np.abs(slope) < -2 * bend
            peak[:, k] = np.where(is_inside, -0.5 * slope / bend, np.copysign(1.0, slope))
    return peak


def _term_tops(basis: Basis, model: Model) -> Array:
    terms = model.terms[0]
    tops = np.where(basis.is_even[:, None], np.maximum(terms, 0.0), np.abs(terms))
    tops[0] = terms[0]
    return tops


def _total(basis: Basis, model: Model, tops: Array) -> Array:
    rounding = (basis.size + 8) * iv.EPSILON * np.abs(model.terms[0]).sum(axis=0)
    bounds = tops.sum(axis=0) + ((rounding + model.slack[0].sum(axis=0)) * INFLATION + FLOOR)
    return np.where(np.isfinite(bounds), bounds, np.inf)
