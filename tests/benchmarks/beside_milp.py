"""Fits with whole coefficients, beside a hand-written exchange loop over SciPy's `milp`."""

from functools import partial

import integer_problems
import numpy as np
from measuring import figure, median_seconds, print_header, print_row
from peer_problems import TOL
from scipy.optimize import Bounds, LinearConstraint, milp

# The solver's absolute tolerances are too loose for errors in their own units.
MAGNIFIED = 1e3


def filter_table(taps, count):
    """At `count` points a band: the gain of each step, and the gain that is wanted."""
    w = np.r_[np.linspace(0, 1.2, count), np.linspace(1.6, np.pi, count)]
    orders = np.arange(taps)
    return np.where(orders == 0, 1, 2) / 2**7 * np.cos(orders * w[:, None]), 1.0 * (w <= 1.2)


def polynomial_table(bits, count):
    t = np.linspace(0, 0.5, count)
    return t[:, None] ** np.arange(len(bits)) / 2.0 ** np.array(bits), np.exp(t)


def filter_case(taps):
    build = partial(integer_problems.fixed_point_filter, taps)
    return build, "steps", partial(filter_table, taps), 2**7


def polynomial_case(*bits):
    build = partial(integer_problems.machine_polynomial, bits)
    return build, "c", partial(polynomial_table, bits), np.inf


CASES = {
    "9-tap filter": filter_case(5),
    "15-tap filter": filter_case(8),
    "cubic for exp": polynomial_case(15, 14, 12, 10),
}


def ours(build, name):
    sol = build().solve()
    return sol.value(name) if sol.success and sol.proven else None


def by_hand(table, bound):
    """On every 100th point of a 4,001-point scan, and then on its violated peaks too."""
    basis, target = table(4001)
    size, is_node = basis.shape[1], np.arange(len(target)) % 100 == 0
    while True:
        rows, sides = MAGNIFIED * basis[is_node], MAGNIFIED * target[is_node]
        both = np.column_stack([np.vstack([rows, -rows]), -np.ones(2 * len(rows))])
        *steps, level = milp(
            np.r_[np.zeros(size), 1],
            constraints=LinearConstraint(both, ub=np.r_[sides, -sides]),
            integrality=np.r_[np.ones(size), 0],
            bounds=Bounds(np.r_[np.full(size, -bound), 0], np.r_[np.full(size, bound), np.inf]),
            options={"mip_rel_gap": 1e-7},
        ).x
        errors = np.abs(basis @ np.round(steps) - target)
        is_peak = errors >= np.maximum(np.r_[errors[1:], 0], np.r_[0, errors[:-1]])
        if not (is_new := is_peak & ~is_node & (errors > level / MAGNIFIED + TOL / 2)).any():
            return np.round(steps)
        is_node |= is_new


def main():
    print_header("With integers", "worst error", "ours, ms", "by hand, ms", "ratio")
    for title, (build, name, table, bound) in CASES.items():
        calls = {"ours": partial(ours, build, name), "by hand": partial(by_hand, table, bound)}
        basis, target = table(100_001)
        errors = {
            who: np.inf if (steps := call()) is None else np.abs(basis @ steps - target).max()
            for who, call in calls.items()
        }
        best = min(errors.values())
        passing = {who: call if errors[who] <= best + TOL else None for who, call in calls.items()}
        mine, theirs = median_seconds(passing).values()
        times = figure(1e3 * mine, 0), figure(1e3 * theirs, 0), figure(theirs / mine, 2)
        print_row(title, f"{best:.5g}", *times)
