"""Bound the largest eigenvalue of a matrix that depends on the index.

On a box, the matrix of the entries' Taylor polynomials is a convex combination of its Bernstein
coefficients. The largest eigenvalue is convex, so the largest of theirs bounds it, however many
eigenvalues coincide. For a matrix that is affine in the index, they are its values at the corners.
"""

from __future__ import annotations

import math
from functools import cache, reduce

import casadi as ca
import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof import scalars, tails
from sip_model.worst_case.proof.bounding import Bounded, Bounder
from sip_model.worst_case.proof.boxes import Boxes
from sip_model.worst_case.proof.branching import Branching
from sip_model.worst_case.proof.graph import Graph, Value
from sip_model.worst_case.proof.multipliers import solve_linear
from sip_model.worst_case.proof.polynomials import nonlinearity
from sip_model.worst_case.proof.reading import read
from sip_model.worst_case.proof.region import Region
from sip_model.worst_case.proof.tape import Enclosures
from sip_model.worst_case.proof.taylor import FLOOR, INFLATION, Basis, Model, basis_for
from sip_model.worst_case.proof.witnesses import Witnesses
from sip_model.worst_case.proof.work import OutOfWork, Work
from transcriptions.expressions.batch import Array
from transcriptions.problem import ForAll
from transcriptions.problem.for_all import Allowance, Enclosure

# Each takes an eigendecomposition on every box. Terms of higher degree are bounded by their size.
_MOST_COEFFICIENTS = 1024
_MOST_DECOMPOSITIONS = 8192


def eigenvalue_enclosure(
    largest: ForAll, g: ca.SX, v: ca.SX, x: Array, p: Array, tol: float, work: Allowance
) -> Enclosure:
    """`largest` is the maximum over unit `v` of `g`, whose terms have the degrees 2 and 0 in v."""
    assert isinstance(work, Work)
    data = [[scalars.of(value) for value in array.tolist()] for array in (x, p)]
    if (region := Region(largest.domain, data, work)).is_empty:
        return Enclosure(-np.inf)
    graph = region.graph.branch()
    nodes = list(map(graph.node_of, _entries(graph, region, g, v)))
    if unknown := graph.unknown_below(nodes):
        return Enclosure(obstacle=f"{unknown} has no interval enclosure")
    witnesses = Witnesses(largest, x, p, tol, work)
    bounder = _EigenvalueBounder(graph, nodes, v.numel(), region)
    branching = Branching(bounder, region.box, tol, witnesses, work)
    obstacle = "a violation by an eigenvalue can't be ruled out"
    try:
        while not branching.is_done and not len(witnesses.points):
            branching.step()
    except OutOfWork as limit:
        obstacle = str(limit)
    return Enclosure(branching.bound, obstacle, witnesses.points)


def _entries(graph: Graph, region: Region, g: ca.SX, v: ca.SX) -> list[Value]:
    """The lower triangle of the Q with g = vᵀQv on the sphere, from values of g alone."""
    domain = region.domain
    # What holds no v is read once.
    rest, symbols, parts = ca.extract_parametric(g, ca.vertcat(domain.x, domain.p, domain.u))
    given = [domain.x, domain.p, domain.u]
    known = read(graph, ca.Function("parts", given, [ca.vcat([ca.SX(0), *parts])]), region.inputs)
    form = ca.Function("form", [*given, ca.vcat([ca.SX.sym("unused"), *symbols]), v], [rest])

    @cache
    def at(*ones: int) -> Value:
        direction = [scalars.of(float(k in ones)) for k in range(v.numel())]
        return read(graph, form, [*region.inputs, known, direction])[0]

    def entry(i: int, j: int) -> Value:
        if i == j:
            return at(i)
        twice = graph.subtract(graph.add(at(i, j), at()), graph.add(at(i), at(j)))
        return graph.multiply(scalars.of(0.5), twice)

    return [entry(i, j) for i, j in np.transpose(np.tril_indices(v.numel())).tolist()]


class _EigenvalueBounder(Bounder):
    def __init__(self, graph: Graph, nodes: list[int], size: int, region: Region) -> None:
        super().__init__(graph, nodes[0], region, others=nodes)
        slots = np.zeros((size, size), dtype=np.intp)
        slots[np.tril_indices(size)] = [self.tape.slot_of[node] for node in nodes]
        self._slots, self._size = np.maximum(slots, slots.T).ravel(), size
        self._coefficient_count = 1

    def batch_sizes(self) -> tuple[int, int]:
        cheap, most = super().batch_sizes()
        limit = max(_MOST_DECOMPOSITIONS // min(2**self.tape.dim, _MOST_COEFFICIENTS), 2)
        return min(cheap, limit // 8), min(most, limit)

    def __call__(self, boxes: Boxes, tol: float) -> Bounded:
        tape, basis = self.tape, basis_for(self.tape.dim)
        self._work.spend(tape.cost(basis).of(boxes.size) + 1e6)
        center = iv.midpoint(boxes.sides)
        radius = iv.reach(boxes.sides, center)
        known = tape.enclosures(self._limits(boxes), basis, center, radius)
        is_undefined = np.asarray(np.isnan(known.ranges[:, self._slots]).any(axis=(0, 1)))

        entries = known.model_of(self._slots)
        tops, peaks = self._tops(basis, entries)
        scores = nonlinearity(basis, entries).sum(axis=0)
        if len(self._row_slots) and (which := np.flatnonzero(tops > tol)).size:
            relaxed = self._relaxed(basis, known, which)
            tops[which] = np.minimum(tops[which], self._tops(basis, relaxed)[0])
            # Corners outside the set count too, until the box is small in every direction.
            scores += np.abs(entries.terms[:, 1 : 1 + basis.dim]).sum(axis=0)
        tops[is_undefined] = np.inf
        if (far := np.flatnonzero(np.isinf(boxes.sides).any(axis=(0, 1)))).size:
            tops[far] = np.fmin(tops[far], self._far_tops(boxes.sides[..., far]))
        bounds = np.where(known.is_empty, -np.inf, np.minimum(boxes.bounds, tops))

        signs = known.ranges[:, tape.signs]
        is_open = np.vstack([np.zeros(boxes.size, dtype=bool), signs[0] < signs[1]])
        peaks = np.clip(center + radius * peaks, *boxes.sides)
        result = Boxes(boxes.sides, boxes.cases, bounds, scores)
        return Bounded(result, -np.inf, is_open.argmax(axis=0) - 1, is_undefined, peaks)

    def _tops(self, basis: Basis, entries: Model) -> tuple[Array, Array]:
        """A bound on each box, and the point of the cube near which it is reached."""
        size, count = self._size, entries.terms.shape[2]
        is_known = np.isfinite(entries.terms.sum(axis=(0, 1)) + entries.slack.sum(axis=(0, 1)))
        terms = np.where(is_known, entries.terms, 0.0)
        conversion, is_kept, places = _bernstein(basis, _degrees(basis, terms))
        self._work.spend(count * len(conversion) * (2000 + size**2 * (150 + basis.size)))
        coefficients = (conversion @ terms).transpose(2, 1, 0).reshape(count, -1, size, size)
        tops = largest_eigenvalues(coefficients)
        weights = np.where(is_kept, (basis.size + 2 * basis.dim + 4) * iv.EPSILON, 1.0)
        errors = weights @ np.abs(terms) + entries.slack.sum(axis=1)
        # No eigenvalue of a matrix exceeds its largest absolute row sum.
        error = errors.reshape(size, size, count).sum(axis=1).max(axis=0) * INFLATION + FLOOR
        bounds = np.nextafter(tops.max(axis=1) + error, np.inf)
        return np.where(is_known & (bounds < np.inf), bounds, np.inf), places[tops.argmax(axis=1)].T

    def _far_tops(self, sides: iv.Interval) -> Array:
        """On boxes with an unbounded side, from the range of each entry."""
        size, count = self._size, sides.shape[2]
        self._work.spend(tails.PASSES * self.tape.cost().of(int(np.isinf(sides).sum())))
        ranges = tails.tail_ranges(self.tape, self._slots, sides)
        # A lower entry on the diagonal raises no eigenvalue, so it may fall without bound.
        ranges[0, :: size + 1] = ranges[1, :: size + 1]
        is_known = np.isfinite(ranges).all(axis=(0, 1))
        ranges = np.where(is_known, ranges, 0.0)
        center = iv.midpoint(ranges)
        tops = largest_eigenvalues(center.T.reshape(count, size, size))
        error = iv.reach(ranges, center).reshape(size, size, count).sum(axis=1).max(axis=0)
        return np.where(is_known, np.nextafter(tops + (error * INFLATION + FLOOR), np.inf), np.inf)

    def _relaxed(self, basis: Basis, known: Enclosures, which: Array) -> Model:
        """The entries of Q − (γ·rows)·I, with γ ≥ 0 chosen for the top eigenvector of each box."""
        size, linear = self._size, slice(1, 1 + basis.dim)
        terms, slack = (part[..., which] for part in known.model_of(self._slots))
        rows, row_slack = (part[..., which] for part in known.model_of(self._row_slots))
        is_known = np.isfinite(row_slack.sum(axis=1, keepdims=True))
        rows = np.where(is_known, rows * self._row_signs[:, None, None], 0.0)
        row_slack = np.where(is_known, row_slack, 0.0)

        matrices = np.nan_to_num(terms, posinf=0.0, neginf=0.0).reshape(size, size, basis.size, -1)
        top = np.linalg.eigh(matrices[:, :, 0].transpose(2, 0, 1))[1][:, :, -1]
        slopes = np.einsum("bi,ijkb,bj->bk", top, matrices[:, :, linear], top)
        offsets = rows[:, 0] - nonlinearity(basis, Model(rows, row_slack)).sum(axis=1)
        guess = solve_linear(slopes, rows[:, linear].transpose(2, 0, 1), offsets.T, self._work)

        weights = np.vstack([np.ones(len(which)), -guess.multipliers.T])
        for k in range(0, size**2, size + 1):
            parts = np.vstack([terms[[k]], rows]), np.vstack([slack[[k]], row_slack])
            shifted = basis.combine(iv.point(weights[None]), Model(*(a[None] for a in parts)))
            terms[k], slack[k] = shifted.terms[0], shifted.slack[0]
        return Model(terms, slack)


def largest_eigenvalues(matrices: Array) -> Array:
    """Upper bounds that hold in exact arithmetic, for symmetric matrices on the last two axes.

    With λ the computed top, V·(Λ − λ)·Vᵀ is negative semidefinite whatever V is. What is left of
    A − λ·I is tiny, and is bounded by its row sums.
    """
    size = matrices.shape[-1]
    values, vectors = np.linalg.eigh(matrices)
    top = values[..., -1]
    gaps = np.minimum(values - top[..., None], 0.0)[..., None, :]
    shift = top[..., None, None] * np.eye(size)
    left = matrices - shift - (vectors * gaps) @ vectors.swapaxes(-1, -2)
    sizes = (
        np.abs(matrices) + np.abs(shift) + np.abs(vectors * gaps) @ np.abs(vectors).swapaxes(-1, -2)
    )
    errors = np.abs(left) + (size + 4) * iv.EPSILON * sizes
    error = np.maximum(errors, errors.swapaxes(-1, -2)).sum(axis=-1).max(axis=-1)
    return np.nextafter(top + (error * INFLATION + FLOOR), np.inf)


def _exponents(basis: Basis) -> Array:
    """One column a monomial."""
    return np.rint(basis.shares * basis.degrees).astype(int)


def _degrees(basis: Basis, terms: Array) -> tuple[int, ...]:
    """The degree in each coordinate that is worth keeping."""
    degrees = (_exponents(basis) * terms.any(axis=(0, 2))).max(axis=1)
    while np.prod(degrees + 1.0) > _MOST_COEFFICIENTS:
        degrees[degrees.argmax()] -= 1
    return tuple(degrees.tolist())


@cache
def _bernstein(basis: Basis, degrees: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The map from monomials to coefficients, which monomials it keeps, and where each one acts."""
    exponents = _exponents(basis)
    tables = [
        np.array([[_of_power(k, i, degree) for k in powers] for i in range(degree + 1)])
        for powers, degree in zip(exponents.tolist(), degrees, strict=True)
    ]
    conversion = reduce(lambda a, b: (a[:, None] * b).reshape(-1, basis.size), tables)
    axes = np.meshgrid(*(np.linspace(-1, 1, degree + 1) for degree in degrees), indexing="ij")
    places = np.stack(axes, axis=-1).reshape(-1, basis.dim)
    return conversion, np.asarray((exponents.T <= degrees).all(axis=1)), places


def _of_power(power: int, position: int, degree: int) -> float:
    """A Bernstein coefficient of e^power on [−1, 1]; 0 if the degree is too low for it."""
    if power > degree:
        return 0.0
    total = sum(
        (-1) ** (power - k) * math.comb(position, k) * math.comb(degree - position, power - k)
        for k in range(power + 1)
    )
    return total / math.comb(degree, power)
