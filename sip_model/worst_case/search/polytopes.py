"""Sample a large dense polytope along rays from its center, where projecting would take minutes."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.expressions.clock import require_time
from transcriptions.numerics.lp import Polyhedron
from transcriptions.numerics.qp import solve_qps
from transcriptions.problem.faces import Faces

# A ray that meets no face ends this many times farther out than the farthest that does.
_OPEN_REACH = 1e3
_CENTERS: WeakKeyDictionary[Faces, Array] = WeakKeyDictionary()


def along_rays(faces: Faces, count: int, random: np.random.Generator) -> Array:
    """The center, and points of which half are on the boundary; none if the set seems empty."""
    if faces not in _CENTERS:
        _CENTERS[faces] = _center(faces)
    if not len(center := _CENTERS[faces]):
        return center
    rays = random.standard_normal((count - 1, center.shape[1]))
    rays /= np.abs(faces.matrix / faces.lengths[:, None]).max(axis=0) + 1e-9
    room = np.maximum(-faces.values(center), 1e-300)
    pace = (rays @ faces.matrix.T / room).max(axis=1)
    lengths = 1 / np.where(pace > 0, pace, pace[pace > 0].min(initial=1.0) / _OPEN_REACH)
    shares = np.minimum(2 * random.random(count - 1), 1 - 1e-12)
    return np.vstack([center, center + (shares * lengths)[:, None] * rays])


def _center(faces: Faces) -> Array:
    """As one row: a point deep inside, or any point of a set that has no interior."""
    from scipy.sparse import csr_matrix

    count, dim = faces.matrix.shape
    distances = faces.limits / faces.lengths
    extent = np.median(np.abs(distances)) or np.abs(distances).max() or 1.0
    # The shortest (v, τ) with normals·v − τ·distances ≤ −1 and τ ≥ 1 has the widest margin at v/τ.
    rows = np.column_stack([faces.matrix / faces.lengths[:, None], -distances / extent])
    free, ones = np.full(dim + 1, np.inf), np.ones(count)
    qp = np.eye(dim + 1), np.zeros(dim + 1), rows, -np.inf * ones, -ones, np.r_[-free[1:], 1], free
    require_time(1e-9 * count * dim**2)
    (shortest,), _, _ = solve_qps(*(array[None] for array in qp))
    center = extent * shortest[None, :-1] / max(shortest[-1], 1.0)
    if (faces.values(center) < 0).all():
        return center
    polyhedron = Polyhedron(csr_matrix(faces.matrix), faces.limits, ones < 0, -free[1:], free[1:])
    vertex = polyhedron.maximize(np.zeros(dim))
    return np.zeros((0, dim)) if vertex is None else vertex.point[None]
