"""A Pyomo model
=============

Mark a ``Param`` as an index, and find the lowest parabola above tan(t) on [0, 1].
"""

import pyomo.environ as pyo

import sip_model as sm
from sip_model.pyomo import mark_index

m = pyo.ConcreteModel()
m.x = pyo.Var(range(3))
m.t = pyo.Param(mutable=True)
mark_index(m.t, sm.Interval(0, 1))

m.area = pyo.Objective(expr=m.x[0] + m.x[1] / 2 + m.x[2] / 3)
m.above = pyo.Constraint(expr=m.x[0] + m.x[1] * m.t + m.x[2] * m.t**2 >= pyo.tan(m.t))

results = pyo.SolverFactory("sip").solve(m)
print(f"{results.solver.termination_condition}: area {pyo.value(m.area):.6f}")
print("x =", [round(x.value, 4) for x in m.x.values()])
results.sip_solution.plot().savefig("pyomo_model.png")
