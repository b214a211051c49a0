"""A first solve beside a warm one after a small change of a parameter."""

from functools import partial

import casadi as ca
import numpy as np
from measuring import REPEATS, clock, figure, print_header, print_row, timed
from peer_problems import SMALL

import sip_model as sm

SECONDS_EACH = 1


def tuned_filter(taps):
    m, half = sm.Model(), taps // 2
    a, limit = m.variable("a", half + 1), m.parameter("limit", value=0.01)
    passband = m.index("f", sm.Interval(0, 0.1))
    stopband = m.index("s", sm.Interval(0.1 + 2 / taps, 0.5))

    def gain(f):
        return ca.dot(a, ca.cos(2 * np.pi * np.arange(half + 1) * f))

    m.minimize_worst_case(ca.fabs(gain(stopband)))
    m.subject_to(ca.fabs(gain(passband) - 1) <= limit)
    return m, limit, 0.0101


def tuned_portfolio(size):
    m = sm.Model()
    x, caution = m.variable("x", size, lb=0, init=1 / size), m.parameter("caution", value=1.5)
    mean = 1.15 + 0.05 * np.arange(1, size + 1) / size
    y = m.index("y", sm.Ball(mean, caution * (1 + ca.sumsqr(x - 1 / size))))
    m.maximize_worst_case(ca.dot(y, x))
    m.subject_to(ca.sum1(x) == 1)
    return m, caution, 1.515


def tuned_small(name):
    """A benchmark problem with a parameter on the right side of its constraints."""
    case, m = SMALL[name], sm.Model()
    x = ca.vertsplit(m.variable("x", len(case.start), case.lower, case.upper, case.start))
    y, limit = m.index("y", sm.Box(case.low, case.high)), m.parameter("limit", value=0)
    m.minimize(case.objective(x, ca))
    m.subject_to([g(x, [y], ca) <= limit for g in case.constraints])
    return m, limit, 0.001


RESOLVES = [
    ("tangent_6", partial(tuned_small, "tangent_6"), "auto"),
    ("pid_control", partial(tuned_small, "pid_control"), "auto"),
    ("pid_control", partial(tuned_small, "pid_control"), "exchange"),
    ("pid_control", partial(tuned_small, "pid_control"), "entropy"),
    ("41-tap filter", partial(tuned_filter, 41), "auto"),
    ("401-tap filter", partial(tuned_filter, 401), "auto"),
    ("500 assets", partial(tuned_portfolio, 500), "auto"),
]


def ratio(build, method, certify):
    ratios, began = [], clock()
    while len(ratios) < REPEATS and clock() - began < SECONDS_EACH:
        model, parameter, value = build()
        first, cold = timed(partial(model.solve, method, certify=certify))
        model.set_value(parameter, value)
        second, warm = timed(partial(model.solve, method, certify=certify, warm_start=first))
        are_good = all(sol.success and (sol.proven or not certify) for sol in (first, second))
        ratios.append(cold / warm if are_good else np.nan)
    return np.median(ratios)


def main():
    print_header("First solve over re-solve", "method", "default", "`certify=False`")
    for name, build, method in RESOLVES:
        print_row(name, method, *(figure(ratio(build, method, way)) for way in ("auto", False)))
