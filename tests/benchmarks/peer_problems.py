"""The benchmark's problems, written once for every tool.

`lib` is the module that gives sin and its kin, so the same lines serve CasADi, Pyomo and NumPy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, pi

import numpy as np

TOL = 1e-6


@dataclass(frozen=True)
class Case:
    """min objective(x) subject to each g(x, y, lib) <= 0 for every y between low and high."""

    start: list[float]
    objective: Callable
    constraints: list[Callable]
    reference: float
    low: tuple[float, ...] = (0.0,)
    high: tuple[float, ...] = (1.0,)
    lower: float | list[float] = -inf
    upper: float | list[float] = inf

    @property
    def bounds(self):
        return [np.broadcast_to(side, len(self.start)) for side in (self.lower, self.upper)]


def grid(case, count):
    """`count` points an axis, one a column."""
    axes = [np.linspace(low, high, count) for low, high in zip(case.low, case.high, strict=True)]
    return np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)


def passes(case, x):
    """By NumPy on a very fine grid, with none of the tools' own code."""
    if x is None:
        return False
    if not (case.objective(list(x), np) - case.reference) / max(1, abs(case.reference)) <= TOL:
        return False
    # The coarse grid only makes a refusal quick.
    grids = (grid(case, count) for count in ((4001, 400_001) if len(case.low) == 1 else (1501,)))
    return all(np.max(g(list(x), at, np)) <= TOL for at in grids for g in case.constraints)


def horner(coefficients, t):
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * t + coefficient
    return total


def minimax(error, start, reference, **where):
    """The last entry of x bounds |error|."""
    sides = [
        lambda x, y, lib: error(x, y, lib) - x[-1],
        lambda x, y, lib: -error(x, y, lib) - x[-1],
    ]
    return Case(start, lambda x, lib: x[-1], sides, reference, **where)


def tangent(n, reference):
    return Case(
        [0] * n,
        lambda x, lib: sum(x[i] / (i + 1) for i in range(n)),
        [lambda x, y, lib: lib.tan(y[0]) - horner(x, y[0])],
        reference,
    )


def pid_cost(x, lib):
    p, i, d = x
    return (i * (122 + 17 * p + 6 * d - 5 * i + p * d) + 180 * d - 36 * p + 1224) / (
        i * (408 + 56 * p - 50 * i + 60 * d + 10 * p * d - 2 * p**2)
    )


def pid_margin(x, y, lib):
    w = y[0]
    lead, a, b = x[2] * w - x[1] / w, 6 - 5 * w**2, 8 * w - w**3
    size = a**2 + b**2
    return (lead * a - x[0] * b) / size - 3.33 * (1 + (x[0] * a + lead * b) / size) ** 2 + 1


def rim(x, y, lib):
    return x[0] + x[2] * lib.cos(y[0]), x[1] + x[2] * lib.sin(y[0])


def under_wave(x, y, lib):
    across, up = rim(x, y, lib)
    return 0.3 * lib.sin(pi * across) - up


def beyond_ellipse(x, y, lib):
    across, up = rim(x, y, lib)
    return across**2 + 0.3 * up**2 - 1


def half_circle_cost(x, lib):
    gap = x[0] - x[1]
    return (x[0] + x[1] - 2) ** 2 + gap**2 + 7.5 * (gap - (getattr(lib, "fabs", abs))(gap)) ** 2


def quadratic_in_two(x, y):
    return x[0] + y[0] * (x[1] + x[3] * y[0] + x[4] * y[1]) + y[1] * (x[2] + x[5] * y[1])


SMALL = {
    "chebyshev_sine": minimax(
        lambda x, y, lib: lib.sin(pi * y[0]) - horner(x[:3], y[0]), [1, 5, -3, 3], 0.02800479802
    ),
    "disc_centering": Case(
        [0.5] * 3, lambda x, lib: -x[2], [under_wave, beyond_ellipse], -0.7769670483, high=(2 * pi,)
    ),
    "coope_watson_6": Case(
        [1, 2],
        lambda x, lib: (
            horner([x[0] - 13, -2, 5, -1], x[1]) ** 2 + horner([x[0] - 29, -14, 1, 1], x[1]) ** 2
        ),
        [lambda x, y, lib: x[0] ** 2 + 2 * x[1] * y[0] ** 2 + lib.exp(x[0] + x[1]) - lib.exp(y[0])],
        97.15885244,
    ),
    "tangent_3": tangent(3, 0.6490420933),
    "tangent_6": tangent(6, 0.6160851515),
    "pid_control": Case(
        [50] * 3, pid_cost, [pid_margin], 0.1746273732, (1e-6,), (30.0,), [0, 0.1, 0], 100
    ),
    "half_circle": Case(
        [0.5, 0.5],
        half_circle_cost,
        [lambda x, y, lib: x[0] * lib.cos(y[0]) + x[1] * lib.sin(y[0]) - 1],
        0.3431457505,
        high=(pi,),
    ),
    "tfi1": Case(
        [1, 1, 1],
        lambda x, lib: x[0] ** 2 + x[1] ** 2 + x[2] ** 2,
        [
            lambda x, y, lib: (
                x[0] + x[1] * lib.exp(x[2] * y[0]) + lib.exp(2 * y[0]) - 2 * lib.sin(4 * y[0])
            )
        ],
        5.33468728,
    ),
    "oet1": minimax(
        lambda x, y, lib: y[0] ** 2 - x[0] * y[0] - x[1] * lib.exp(y[0]),
        [0] * 3,
        0.5382453174,
        high=(2.0,),
    ),
    "oet3": minimax(lambda x, y, lib: lib.sin(y[0]) - horner(x[:3], y[0]), [0] * 4, 0.004505069765),
    "pt": Case(
        [0, 0],
        lambda x, lib: x[0],
        [lambda x, y, lib: (2 * y[0] ** 2 - 1) * x[1] + y[0] * (1 - y[0]) * (1 - x[1]) - x[0]],
        0.1783945857,
    ),
    "ksip": Case(
        [2] * 20,
        lambda x, lib: sum((x[i] ** 2 / 2 + x[i]) / (i + 1) for i in range(20)),
        [lambda x, y, lib: lib.sin(y[0]) - horner(x, y[0])],
        0.5757979273,
    ),
}

LARGER = {
    "fourier_30": minimax(
        lambda x, y, lib: (
            lib.cos(30 * y[0])
            + 3 * lib.cos(y[0])
            - sum(x[k] * lib.cos(k * y[0]) for k in range(30))
        ),
        [0] * 31,
        1.0,
        high=(pi,),
    ),
    "watson_8 (2-D)": Case(
        [0] * 6,
        lambda x, lib: x[0] + x[1] / 2 + x[2] / 2 + x[3] / 3 + x[4] / 4 + x[5] / 3,
        [lambda x, y, lib: lib.exp(y[0] ** 2 + y[1] ** 2) - quadratic_in_two(x, y)],
        2.435643488,
        (0.0, 0.0),
        (1.0, 1.0),
    ),
    "reemtsen (2-D)": minimax(
        lambda x, y, lib: lib.log(y[0] + y[1]) * lib.sin(y[0]) - quadratic_in_two(x, y),
        [0] * 7,
        0.02806315049,
        low=(0.0, 1.0),
        high=(1.0, 2.5),
    ),
}
