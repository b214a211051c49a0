"""Export to an outside solver
===========================

Write the last round's NLP to a file, let SCIP solve it, and check SCIP's point for every t.
It needs the ``global`` extra.
"""

import tempfile
from pathlib import Path

import casadi as ca
import pyscipopt

import sip_model as sm

m = sm.Model()
x = m.variable("x", 2)
t = m.index("t", sm.Interval(0, 1))
m.minimize(x[0] + x[1] / 2)
m.subject_to(x[0] + x[1] * t >= ca.exp(t), name="above")
sol = m.solve(method="exchange")

scip = pyscipopt.Model()
scip.hideOutput()
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "line.nl")
    sol.nlp.write(path)
    scip.readProblem(str(path))
scip.optimize()

point = sol.nlp.read({v.name: scip.getVal(v) for v in scip.getVars()})
print(f"our objective {sol.objective:.6f}, SCIP's {scip.getObjVal():.6f}")
print(f"SCIP's x = {point['x']} is feasible for every t: {m.check(point).feasible}")
sol.plot().savefig("export_to_outside_solver.png")
