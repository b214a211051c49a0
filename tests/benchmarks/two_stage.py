"""Two-stage models beside PyROS, on the same Pyomo call, and flowsheets with 300 states.

The joint benchmark takes linear rules only. Run this file for all orders and for the flowsheets.
"""

import logging
import os
import resource
import sys
from functools import partial

import numpy as np
import pyomo.environ as pyo
import two_stage_models
from measuring import figure, in_child, median_seconds, print_header, print_row, timed

import sip_model.pyomo  # noqa: F401

MODELS = ["quick_start", "tracking", "reactor"]
# PyROS stops at a relative violation of 1e-4.
AGREEMENT = 1e-3


def solve(solver, name, order, **options):
    model, arguments = getattr(two_stage_models, name)()
    results = pyo.SolverFactory(solver).solve(
        model, *arguments, objective_focus="worst_case", decision_rule_order=order, **options
    )
    is_solved = results.pyros_termination_condition.name in ("robust_feasible", "robust_optimal")
    return results.final_objective_value if is_solved else np.nan


def by_pyros(name, order):
    """The objective and the seconds, with SCIP for the worst cases.

    POUNCE solves the masters. If that fails, SCIP does, and only that second run is timed.
    """
    import pyomo_pounce  # noqa: F401

    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    logging.disable(logging.CRITICAL)
    local, worldwide = pyo.SolverFactory("pounce"), pyo.SolverFactory("scip_direct")
    call = partial(solve, "pyros", name, order, local_solver=local, global_solver=worldwide)
    found = timed(call)
    return found if np.isfinite(found[0]) else timed(partial(call, solve_master_globally=True))


def solve_flowsheet(recycle):
    sol, seconds = timed(lambda: two_stage_models.flowsheet(recycle=recycle).solve())
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return sol.status, figure(seconds), figure(megabytes, 0)


def flowsheets():
    print_header("300 states", "status", "seconds", "MB")
    for name, recycle in (("100 blocks of 3", 0.0), ("one block, by a recycle", 0.2)):
        print_row(name, *in_child(solve_flowsheet, recycle))


def main(orders=(1,), patience=15):
    print_header("model", "order", "objective", "ours, ms", "PyROS, ms", "ratio")
    ratios = []
    for name in MODELS:
        for order in orders:
            objective = solve("sip", name, order)
            ours = median_seconds({"": partial(solve, "sip", name, order)})[""]
            found, theirs = np.broadcast_to(in_child(by_pyros, name, order, timeout=patience), 2)
            theirs = theirs if np.isclose(found, objective, rtol=AGREEMENT) else np.nan
            ratios.append(theirs / ours)
            times = map(figure, (1e3 * ours, 1e3 * theirs, ratios[-1]))
            print_row(name, order, f"{objective:.7g}", *times)
    print(f"\nThe geometric mean of the ratios is {np.exp(np.nanmean(np.log(ratios))):.1f}.")


if __name__ == "__main__":
    flowsheets()
    main(orders=range(3), patience=60)
