"""Fit the largest ellipse into a region with a curved side. The index set is the ellipse itself.

This is problem 2 of Tezel Özturan, "Solving generalized semi-infinite programming problems with a
trust region method".
"""

import casadi as ca

import sip_model as sm

m = sm.Model()
center = m.variable("center", 2, init=[1, 0])
axes = m.variable("axes", 2, lb=0.01, init=0.3)
y = m.index("y", sm.Ellipsoid(center, ca.diag(axes)))

m.maximize(ca.pi * axes[0] * axes[1])
walls = ca.vertcat(-y[0] - y[1] ** 2, y[0] / 4 + y[1] - 0.75, -y[1] - 1)
inside = m.subject_to(walls <= 0, name="inside")

sol = m.solve()
print(sol)
print("It touches the walls at", sol.active(inside).points.round(3).tolist())
sol.plot().savefig("design_centring.png")
