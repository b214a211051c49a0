"""The closest parabola, by every method
=====================================

Find the parabola closest to sin(πt) on [0, 1]. Its error reaches the same height at five points.
Every method solves the same model, and only the keyword changes.
"""

import casadi as ca

import sip_model as sm

m = sm.Model()
c = m.variable("c", 3, init=[0, 3, -3])
t = m.index("t", sm.Interval(0, 1))
m.minimize_worst_case(ca.fabs(ca.sin(ca.pi * t) - (c[0] + c[1] * t + c[2] * t**2)))

sol = m.solve()
print(sol)
sol.plot().savefig("chebyshev_error.png")

# %%
# All methods that fit, side by side:

table = sm.compare(m)
print(table)
table.plot().savefig("chebyshev_methods.png")
