"""Find the parabola closest to sin(πt) on [0, 1] by every method, changing only the keyword."""

import casadi as ca

import sip_model as sm

m = sm.Model()
c = m.variable("c", 3, init=[0, 3, -3])
t = m.index("t", sm.Interval(0, 1))
m.minimize_worst_case(ca.fabs(ca.sin(ca.pi * t) - (c[0] + c[1] * t + c[2] * t**2)))

sol = m.solve(method="entropy")
print(sol)
sol.plot_convergence().savefig("chebyshev_convergence.png")

table = sm.compare(m)
print(table)
table.plot().savefig("chebyshev_methods.png")
