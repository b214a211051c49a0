"""Ordinary NLPs from Lian's paper on the lower-order penalty."""

from __future__ import annotations

import casadi as ca

from sip_model.model import Model
from sip_model.problems.catalogue import Entry


def nearest_point(m: Model) -> None:
    x = m.variable("x", 2, lb=0, init=1)
    m.minimize(ca.sumsqr(x - [3, 2]))
    m.subject_to([ca.sumsqr(x) <= 5, x[0] + 2 * x[1] <= 4])


def rosen_suzuki_variant(m: Model) -> None:
    x = m.variable("x", 4)

    def quadratic(squares: list[float], linear: list[float]) -> ca.SX:
        return ca.dot(squares * x + linear, x)

    m.minimize(quadratic([1, 1, 2, 1], [-5, -5, -21, 7]))
    m.subject_to(quadratic([2, 1, 1, 0], [2, 1, 0, 1]) <= 5)
    m.subject_to(quadratic([1, 1, 1, 1], [1, -1, 1, -1]) <= 8)
    m.subject_to(quadratic([1, 2, 1, 2], [-1, 0, 0, -1]) <= 10)


def cosine_wells(m: Model) -> None:
    x = m.variable("x", 2, lb=0, ub=2, init=0)
    m.minimize(ca.sum1(x**2 - ca.cos(17 * x)) + 3)
    m.subject_to([ca.sumsqr(x - [2, 0]) <= 1.6**2, ca.sumsqr(x - [0, 3]) <= 2.7**2])


def network_flow(m: Model) -> None:
    x = m.variable("x", 6, lb=0, ub=[12, 18, 5, 12, 1, 16], init=0)
    m.minimize(ca.dot(x, [0, 10, 2, 1, 3, 4]))
    m.subject_to([x[0] + x[1] == 10, x[2] + x[3] + x[4] == x[0], x[4] + x[5] == x[1] + x[2]])
    m.subject_to([10 * x[0] - 2 * x[2] + 3 * x[3] - 2 * x[4] <= 16, x[0] + 4 * x[2] + x[4] <= 10])


PROBLEMS = {
    "nearest_point": Entry(nearest_point, "Lian, example 3.1", 2.0),
    "rosen_suzuki_variant": Entry(rosen_suzuki_variant, "Lian, example 3.2", -44.23383667),
    "cosine_wells": Entry(cosine_wells, "Lian, example 3.3", 1.837547747, is_multimodal=True),
    "network_flow": Entry(network_flow, "Lian, example 3.4", 117.0),
}
