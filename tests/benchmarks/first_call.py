"""What a fresh process pays before it has its first answer."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import figure, print_header, print_row

REPEATS = 3
CASADI = "import casadi as ca, numpy as np"
SOLVE = """
m = sm.Model()
x, q = m.variable("x", 2, lb=0, ub=10), m.index("q", sm.Interval(0.25, 2))
m.minimize((x[0] - 4) ** 2 + (x[1] - 1) ** 2)
m.subject_to(x[0] * ca.sqrt(q) - q * x[1] <= 2)
assert m.solve().proven
"""
PYOMO = """
import logging, pyomo.environ as pyo, pyomo_pounce
from pyomo.contrib.pyros import BoxSet
logging.disable()
m = pyo.ConcreteModel()
m.x, m.q = pyo.Var([0, 1], bounds=(0, 10), initialize=0), pyo.Param(initialize=1.125, mutable=True)
m.cost = pyo.Objective(expr=(m.x[0] - 4) ** 2 + (m.x[1] - 1) ** 2)
m.row = pyo.Constraint(expr=m.x[0] * m.q**0.5 - m.q * m.x[1] <= 2)
solvers = pyo.SolverFactory("pounce"), pyo.SolverFactory("scip_direct")
"""
ROBUST_SOLVE = """
pyo.SolverFactory({!r}).solve(
    m, first_stage_variables=[m.x], second_stage_variables=[], uncertain_params=[m.q],
    uncertainty_set=BoxSet([(0.25, 2)]), local_solver=solvers[0], global_solver=solvers[1],
)
assert abs(pyo.value(m.cost) - 0.5318) < 1e-3
"""
# What is loaded beforehand, and what is timed.
STEPS = {
    "`import sip_model`, after CasADi and NumPy": (CASADI, "import sip_model"),
    "then a first model and its proven solve": (CASADI + ", sip_model as sm", SOLVE),
    "that model in Pyomo, first call of PyROS": (PYOMO, ROBUST_SOLVE.format("pyros")),
    "the same call of ours, with `import sip_model.pyomo`": (
        PYOMO,
        "import sip_model.pyomo" + ROBUST_SOLVE.format("sip"),
    ),
    "the same call of ours, after that import": (
        PYOMO + "import sip_model.pyomo",
        ROBUST_SOLVE.format("sip"),
    ),
}


def seconds_of(before, step, settings):
    lines = [
        "from measuring import clock",
        before,
        "began = clock()",
        step,
        "print(clock() - began)",
    ]
    command = [sys.executable, "-c", "\n".join(lines)]
    return float(subprocess.check_output(command, env=settings, cwd=Path(__file__).parent))


def main():
    """With compiled bytecode, as after any ordinary installation; the first run writes it."""
    print_header("In a fresh process", "milliseconds")
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
        settings = os.environ | {
            "PYTHONDONTWRITEBYTECODE": "",
            "PYTHONPYCACHEPREFIX": folder,
            "PATH": path,
        }
        for name, (before, step) in STEPS.items():
            times = [seconds_of(before, step, settings) for _ in range(1 + REPEATS)]
            print_row(name, figure(1e3 * np.median(times[1:]), 0))
