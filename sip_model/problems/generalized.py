"""Problems whose sets move with x, from Tezel Özturan's paper on the filter trust region method.

The paper doesn't give the polyhedra of its problems 3 and 4, so those two instances are our own.
"""

from __future__ import annotations

from functools import partial

import casadi as ca
import numpy as np

from sip_model.model import Model
from sip_model.problems.catalogue import Entry
from sip_model.sets import Ball, Ellipsoid, IndexSet, Polytope, Region

# A stone with seven faces, as normal·y ≤ offset.
_NORMALS = np.array(
    [[-1, 0, 0], [0, -1, 0], [0, 0, -1], [1, 0.2, 0.1], [0.1, 1, 0.3], [-0.1, 0.2, 1], [1, 1, 1]]
)
_OFFSETS = np.array([0, 0, 0, 4, 5, 3, 7.5])


def _inside_container(m: Model, body: IndexSet) -> None:
    y = m.index("y", body)
    m.subject_to([y[0] + y[1] ** 2 >= 0, y[0] / 4 + y[1] <= 0.75, y[1] >= -1], name="container")


def largest_disc(m: Model) -> None:
    x = m.variable("x", 3, lb=[-np.inf, -np.inf, 0.01], init=[1, 0, 0.3])
    m.maximize(np.pi * x[2] ** 2)
    _inside_container(m, Ball(x[:2], x[2]))


def largest_ellipse(m: Model) -> None:
    x = m.variable("x", 4, lb=[-np.inf, -np.inf, 0.01, 0.01], init=[1, 0, 0.3, 0.3])
    m.maximize(np.pi * x[2] * x[3])
    _inside_container(m, Ellipsoid(x[:2], ca.diag(x[2:])))


def largest_ellipsoid(m: Model) -> None:
    """x is the centre and the three half axes."""
    x = m.variable("x", 6, lb=0.01, init=[1.5, 1.5, 1.5, 1, 1, 1])
    m.maximize(4 / 3 * np.pi * x[3] * x[4] * x[5])
    y = m.index("y", Ellipsoid(x[:3], ca.diag(x[3:])))
    m.subject_to(_NORMALS @ y <= _OFFSETS, name="stone")


def largest_diamond(m: Model) -> None:
    """Eight facets below an octagonal girdle, eight above it, and a flat table.

    x is the girdle's centre and inner radius, the slopes of the lower and the upper facets, and
    the share of the upper pyramid's height at which the table cuts it.
    """
    x = m.variable(
        "x", 7, lb=[0, 0, 0, 0.1, 0.8, 0.6, 0.4], ub=[5, 5, 5, 5, 0.95, 0.75, 0.5], init=1
    )
    center, radius, lower, upper, table = x[:3], x[3], x[4], x[5], x[6]
    m.maximize(8 * np.tan(np.pi / 8) * radius**3 * (lower + upper * (1 - (1 - table) ** 3)) / 3)
    angles = np.pi / 4 * np.arange(8)
    outward, ones = ca.DM(np.column_stack([np.cos(angles), np.sin(angles)]).round(15)), np.ones(8)
    facets = ca.blockcat([[lower * outward, -ones], [upper * outward, ones], [ca.DM(1, 2), 1]])
    heights = radius * ca.vertcat(lower * ones, upper * ones, upper * table)
    y = m.index("y", Polytope(facets, heights + facets @ center))
    m.subject_to(_NORMALS @ y <= _OFFSETS, name="stone")


def portfolio(m: Model, count: int) -> None:
    """x is the share of each asset, and then the return that is certain."""
    x = m.variable("x", count + 1, lb=[*[0] * count, -np.inf], init=[*[1 / count] * count, 0])
    shares, certain = x[:count], x[count]
    expected = 1.15 + 0.05 * np.arange(1, count + 1) / count
    returns = m.index("y", Ball(expected, 1.5 * (1 + ca.sumsqr(shares - 1 / count))))
    m.maximize(certain)
    m.subject_to(ca.sum1(shares) == 1, name="budget")
    m.subject_to(ca.dot(returns, shares) >= certain, name="return")


def degenerate_upper(m: Model) -> None:
    x = m.variable("x", 2, init=-1)
    m.minimize(ca.sumsqr(x))
    m.subject_to(x[1] <= m.index("y", Region(1, lambda y: [x[0] <= 0, y >= -x[0]])), name="g")


def degenerate_lower(m: Model) -> None:
    x = m.variable("x", 2, init=1)
    m.minimize(ca.sumsqr(x))
    y = m.index("y", Region(2, lambda y: [y <= x]))
    m.subject_to(-ca.sumsqr(y - x) <= 0, name="g")


def degenerate_both(m: Model) -> None:
    x = m.variable("x", 3, init=0.5)
    m.minimize(ca.sumsqr(x))
    y = m.index("y", Region(2, lambda y: [y[0] + y[1] >= -x[0], y[1] >= -x[1], ca.sumsqr(y) <= 1]))
    m.subject_to((y[0] - x[0]) ** 2 / 2 + (y[1] - x[1]) ** 2 + x[2] >= 0, name="g")


_PAPER = "Tezel Özturan, problem "
_PORTFOLIOS = {10: 0.7033395375, 50: 0.963840384, 100: 1.025932191, 150: 1.053534211}

PROBLEMS = {
    "largest_disc": Entry(largest_disc, _PAPER + "1", 1.860647345),
    "largest_ellipse": Entry(largest_ellipse, _PAPER + "2", 3.483815662),
    "largest_ellipsoid": Entry(largest_ellipsoid, f"our own instance of {_PAPER}3", 16.42715741),
    "largest_diamond": Entry(largest_diamond, f"our own instance of {_PAPER}4", 8.445722153),
    **{
        f"portfolio_{count}": Entry(partial(portfolio, count=count), _PAPER + "5", reference)
        for count, reference in _PORTFOLIOS.items()
    },
    "degenerate_upper": Entry(degenerate_upper, _PAPER + "6", 0.0),
    "degenerate_lower": Entry(degenerate_lower, _PAPER + "7", 0.0),
    "degenerate_both": Entry(degenerate_both, _PAPER + "8", 0.0),
}
