"""Cells: the parts that an index set is a union of, in the coordinates that methods work in."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from sip_model.inputs.values import InputError, column
from transcriptions.expressions.batch import Array
from transcriptions.problem import Domain, Factor, Shape
from transcriptions.problem.faces import Faces

MOST_CELLS = 2_000
MOST_POINTS = 2_000_000


@dataclass(frozen=True, eq=False)
class Cell:
    """A `Domain` before the model's x and p are known; its fields mean the same."""

    u: ca.SX
    index: ca.SX
    lower: Array
    upper: Array
    factors: tuple[Factor, ...] = ()
    inequalities: tuple[ca.SX, ...] = ()
    equalities: tuple[ca.SX, ...] = ()
    conditions: tuple[ca.SX, ...] = ()
    points: Array | None = None
    faces: Faces | None = None

    @property
    def expressions(self) -> list[ca.SX]:
        """Those that may hold the model's symbols."""
        inequalities = () if self.faces else self.inequalities
        return [self.index, *inequalities, *self.equalities, *self.conditions]

    def domain(self, x: ca.SX, p: ca.SX) -> Domain:
        if not len(self.lower):
            # A single symbolic point still needs a coordinate for its one node.
            node = listed(ca.SX.sym("u"), np.zeros((1, 1)))
            return replace(node, index=self.index, conditions=self.conditions).domain(x, p)
        return Domain(
            x=x,
            p=p,
            u=self.u,
            index=self.index,
            lower=self.lower,
            upper=self.upper,
            inequalities=column(list(self.inequalities)),
            equalities=column(list(self.equalities)),
            conditions=column(list(self.conditions)),
            factors=self.factors,
            points=self.points,
            given_faces=self.faces,
        )


def shaped(shape: Shape, u: ca.SX, index: ca.SX, lower: Array, upper: Array) -> Cell:
    return Cell(u, index, lower, upper, (Factor(shape, 0, len(lower)),))


def listed(u: ca.SX, points: Array) -> Cell:
    return replace(shaped(Shape.BOX, u, u, points.min(axis=0), points.max(axis=0)), points=points)


def single(point: ca.SX) -> Cell:
    return Cell(ca.SX(0, 1), point, np.zeros(0), np.zeros(0))


def check_product_size(sets: Sequence[Sequence[Cell]]) -> None:
    count = 0
    for parts in itertools.product(*sets):
        points = math.prod(len(part.points) for part in parts if part.points is not None)
        all_listed = all(part.points is not None for part in parts)
        if all_listed and points > MOST_POINTS:
            raise InputError(f"its sets have {points:,} points, and the limit is {MOST_POINTS:,}")
        count += 1 if all_listed else points
        if count > MOST_CELLS:
            raise InputError(
                f"the product of its finite sets and unions has more than {MOST_CELLS:,} "
                "continuous parts, which is the limit"
            )


def product(sets: Sequence[Sequence[Cell]]) -> Iterator[Cell]:
    """The cells of the product of several sets."""
    for parts in itertools.product(*sets):
        lists = [part.points for part in parts if part.points is not None]
        if len(parts) == 1:
            yield parts[0]
        elif len(lists) == len(parts):
            choices = np.indices([len(points) for points in lists]).reshape(len(lists), -1)
            points = np.hstack([points[k] for points, k in zip(lists, choices, strict=True)])
            yield replace(_joined(parts), points=points)
        else:
            yield from map(_joined, itertools.product(*map(_unlisted, parts)))


def _unlisted(cell: Cell) -> list[Cell]:
    if cell.points is None:
        return [cell]
    return [
        replace(single(ca.substitute(cell.index, cell.u, ca.SX(point))), conditions=cell.conditions)
        for point in cell.points
    ]


def _joined(parts: Sequence[Cell]) -> Cell:
    offsets = list(itertools.accumulate((len(part.lower) for part in parts), initial=0))
    joined = Cell(
        ca.vcat([part.u for part in parts]),
        ca.vcat([part.index for part in parts]),
        np.concatenate([part.lower for part in parts]),
        np.concatenate([part.upper for part in parts]),
        tuple(
            Factor(factor.shape, factor.start + offset, factor.stop + offset)
            for part, offset in zip(parts, offsets, strict=False)
            for factor in part.factors
        ),
        tuple(row for part in parts for row in part.inequalities),
        tuple(row for part in parts for row in part.equalities),
        tuple(row for part in parts for row in part.conditions),
    )
    for part, offset in zip(parts, offsets, strict=False):
        if part.faces and len(part.inequalities) == len(joined.inequalities):
            margins = (0, 0), (offset, offsets[-1] - offset - len(part.lower))
            faces = replace(part.faces, matrix=np.pad(part.faces.matrix, margins), u=joined.u)
            return replace(joined, faces=faces)
    return joined
