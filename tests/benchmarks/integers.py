"""Solves with integers, and the two global solvers that could close a gap.

Run it as `python tests/benchmarks/integers.py`. MAiNGO takes part if `maingopy` is installed.
The seconds are the processor's, those of child processes included.
"""

import math
import operator
import os
import time
from importlib.util import find_spec
from unittest import mock

import casadi as ca
import integer_problems
import numpy as np

import sip_model as sm
from sip_model.relaxation.solving import MasterSolver
from sip_model.solvers.masters.master import Verdict
from transcriptions.expressions.instructions import NAMES, interpret
from transcriptions.nlp.flat import Exit

GAP, TIME_LIMIT = 1e-4, 20
PUBLISHED = ["pid_control", "cosine_wells"]
# MAiNGO wants bounds on every variable.
WIDEST = 1e4


def timed(model, **options):
    began = sum(os.times()[:4])
    try:
        sol = model.solve(time_limit=TIME_LIMIT, **options)
    except Exception as error:
        return f"{type(error).__name__}: {error}"[:100]
    seconds = sum(os.times()[:4]) - began
    return (
        f"{sol.status:<11}{sol.objective:14.8g}  gap {sol.gap:7.1e}  "
        f"{len(sol.history):3d} rounds {seconds:6.2f} s"
    )


def solve_with_maingo(solver, flat, master, accuracy, ends_at):
    """In place of `MasterSolver._solve_globally`."""
    import maingopy as mg

    operations = {
        **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
        **{name: getattr(mg, name) for name in ("exp", "log", "sqrt", "sin", "cos", "fabs", "inv")},
        **{"div": operator.truediv, "sq": mg.sqr, "twice": lambda a: 2.0 * a},
        **{"fmax": mg.max, "fmin": mg.min, "pow": mg.pow, "constpow": mg.pow},
    }

    class Model(mg.MAiNGOmodel):
        def get_variables(self):
            bounds = np.clip([master.lower, master.upper], -WIDEST, WIDEST).T
            kinds = [mg.VT_INTEGER if whole else mg.VT_CONTINUOUS for whole in master.is_integer]
            return [
                mg.OptimizationVariable(mg.Bounds(*b), k)
                for b, k in zip(bounds, kinds, strict=True)
            ]

        def evaluate(self, x):
            def apply(code, *operands):
                return operations[NAMES[code]](*operands)

            objective, *rows = interpret(master.function, [x], float, apply, None)
            limits = list(
                zip(map(mg.FFVar(0).__add__, rows), master.row_lower, master.row_upper, strict=True)
            )
            result = mg.EvaluationContainer()
            result.objective = objective
            result.ineq = [row - high for row, low, high in limits if low < high]
            result.eq = [row - high for row, low, high in limits if low == high]
            return result

    model = Model()
    maingo = mg.MAiNGO(model)
    options = {"loggingDestination": 0, "writeResultFile": 0, "epsilonA": max(accuracy, 1e-9)}
    options |= {"epsilonR": 1e-9, "deltaIneq": 1e-7, "deltaEq": 1e-7}
    options |= {"maxTime": math.ceil(ends_at - time.monotonic())}
    for name, value in options.items():
        maingo.set_option(name, value)
    status = maingo.solve()
    if status == mg.INFEASIBLE:
        return Verdict(Exit.INFEASIBLE, bound=math.inf)
    has_point = status in (mg.GLOBALLY_OPTIMAL, mg.FEASIBLE_POINT)
    point = master.rounded(np.array(maingo.get_solution_point())) if has_point else None
    ending = Exit.SOLVED if status == mg.GLOBALLY_OPTIMAL else Exit.LIMIT
    return Verdict(ending, point, maingo.get_final_LBD())


def main():
    print(f"With integers, CasADi {ca.__version__}")
    for build in integer_problems.INTEGER:
        print(f"{build.__name__:26}{timed(build())}", flush=True)
    print(f"\nWith gap={GAP:g}")
    builders = {name: lambda name=name: sm.problems.load(name) for name in PUBLISHED}
    own = [*integer_problems.NONCONVEX, integer_problems.batch_vessels, integer_problems.whole_box]
    for name, build in (builders | {build.__name__: build for build in own}).items():
        print(f"{name:26}SCIP    {timed(build(), gap=GAP)}", flush=True)
        if find_spec("maingopy"):
            with mock.patch.object(MasterSolver, "_solve_globally", solve_with_maingo):
                print(f"{'':26}MAiNGO  {timed(build(), gap=GAP)}", flush=True)


if __name__ == "__main__":
    main()
