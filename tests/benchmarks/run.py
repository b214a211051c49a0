"""Time sip-model beside its peers, on large models, on re-solves and on import.

    python tests/benchmarks/run.py [peers] [pyros] [scale] [resolve] [import]

A time runs from building the model to the answer, and counts only if the answer passes a check.
"""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial

import casadi as ca
import numpy as np
import peers
import scale_cases
from peer_problems import LARGER, SMALL
from scipy.stats import gmean

import sip_model as sm

REPEATS = 15
PYROS_SECONDS = 60
GRID_SECONDS = 5


def passes(case, x):
    """By NumPy on a very fine grid, with none of the tools' own code."""
    if x is None:
        return False
    points = peers.grid(case, 400_001 if len(case.low) == 1 else 1501)
    violation = max(np.max(g(list(x), points, np)) for g in case.constraints)
    excess = (case.objective(list(x), np) - case.reference) / max(1, abs(case.reference))
    return violation <= peers.TOL and excess <= peers.TOL


def seconds(call):
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def median_times(case, solvers):
    """The solvers take turns, so that a busy moment slows them all alike."""
    times = {name: [] for name, solve in solvers.items() if solve and passes(case, solve())}
    for _ in range(REPEATS):
        for name, taken in times.items():
            if sum(taken) < 3:
                taken.append(seconds(solvers[name]))
    return {name: np.median(times.get(name, np.nan)) for name in solvers}


def coarsest_grid(case):
    """Finding it is not charged to the peer."""
    count, taken = 3, 0.0
    while taken < GRID_SECONDS:
        began = time.perf_counter()
        x = peers.ipopt_on_grid(case, count)
        taken = time.perf_counter() - began
        if passes(case, x):
            return partial(peers.ipopt_on_grid, case, count)
        count = count + 1 if count < 8 else round(1.3 * count)
    return None


def in_child(function, *arguments, timeout=None):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(timeout)
        except multiprocessing.TimeoutError:
            return np.nan


def pyros_seconds(name):
    case = SMALL[name]
    try:
        peers.pyros(SMALL["pt"])  # Imports and plugins load here.
        began = time.perf_counter()
        x = peers.pyros(case)
    except Exception:
        return np.nan
    taken = time.perf_counter() - began
    return taken if passes(case, x) else np.nan


def compare_with_peers(with_pyros):
    columns = ["ours", "ours, proven", "by hand", "grid", "PyROS"]
    print(f"| milliseconds | {' | '.join(columns)} |\n|{' --- |' * 6}")
    table = {}
    for name, case in (SMALL | LARGER).items():
        solvers = [
            partial(peers.sip_model, case, False),
            partial(peers.sip_model, case, "auto"),
            partial(peers.exchange_by_hand, case),
            coarsest_grid(case),
            None,
        ]
        table[name] = row = median_times(case, dict(zip(columns, solvers, strict=True)))
        if with_pyros and name in SMALL:
            row["PyROS"] = in_child(pyros_seconds, name, timeout=PYROS_SECONDS)
        cells = ["–" if np.isnan(taken) else f"{1e3 * taken:,.1f}" for taken in row.values()]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    for peer, ours in [("by hand", "ours"), ("grid", "ours"), ("PyROS", "ours, proven")]:
        pairs = np.array([[table[name][peer], table[name][ours]] for name in SMALL])
        if len(pairs := pairs[~np.isnan(pairs).any(axis=1)]):
            theirs, mine = 1e3 * gmean(pairs)
            print(
                f"{peer} over {ours}: {theirs / mine:.2f} ({theirs:.1f} ms and {mine:.1f} ms, "
                f"geometric means of the {len(pairs)} small problems that both solved)"
            )


def scale_row(build, size):
    began = time.perf_counter()
    model, check = build(size)
    sol = model.solve()
    taken = time.perf_counter() - began
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    verdict = "passes" if sol.success and check(sol) else "FAILS"
    proven = "yes" if sol.proven else "no"
    return f"| {build.__name__} | {size} | {taken:.2f} | {megabytes:.0f} | {verdict} | {proven} |"


def measure_scale():
    print(f"| case | size | seconds | peak MB | independent check | proven |\n|{' --- |' * 6}")
    for build, sizes in scale_cases.CASES.items():
        for size in sizes:
            print(in_child(scale_row, build, size), flush=True)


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


def resolve_ratio(build, method, certify):
    ratios, began = [], time.perf_counter()
    while len(ratios) < REPEATS and time.perf_counter() - began < 3:
        model, parameter, value = build()
        first = model.solve(method, certify=certify)
        model.set_value(parameter, value)
        second = model.solve(method, certify=certify, warm_start=first)
        ratios.append(
            first.seconds / second.seconds if first.success and second.success else np.nan
        )
    return np.median(ratios)


def measure_resolves():
    print(f"| first solve over re-solve | method | certify=False | default |\n|{' --- |' * 4}")
    for name, build, method in RESOLVES:
        cells = [f"{resolve_ratio(build, method, certify):.1f}" for certify in (False, "auto")]
        print(f"| {name} | {method} | {' | '.join(cells)} |", flush=True)


def measure_import():
    """With compiled bytecode, as after any ordinary installation."""
    script = (
        "import casadi, numpy; from time import perf_counter as now; began = now();"
        "import sip_model; imported = now(); sip_model.Model();"
        "print(imported - began, now() - began)"
    )
    with tempfile.TemporaryDirectory() as folder:
        settings = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        run = partial(
            subprocess.check_output, [sys.executable, "-c", script], env=os.environ | settings
        )
        bare, used = np.median([[float(word) for word in run().split()] for _ in range(9)], axis=0)
    print(f"import sip_model adds {bare:.3f} s to CasADi and NumPy, {used:.3f} s with a Model")


if __name__ == "__main__":
    parts = sys.argv[1:] or ["peers", "pyros", "scale", "resolve", "import"]
    # First, because a child process inherits its parent's peak memory.
    if "scale" in parts:
        measure_scale()
    if "peers" in parts or "pyros" in parts:
        compare_with_peers("pyros" in parts)
    if "resolve" in parts:
        measure_resolves()
    if "import" in parts:
        measure_import()
