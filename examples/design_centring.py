"""Design centring
===============

Fit the largest ellipse into a region with a curved side. The index set is the ellipse itself.
This is problem 2 of Tezel Özturan, "Solving generalized semi-infinite programming problems with a
trust region method".
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Ellipse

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
touching = sol.active(inside).points
print("It touches the walls at", touching.round(3).tolist())

figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
height = np.linspace(-1, 1, 101)
ax.fill_betweenx(height, -(height**2), 3 - 4 * height, color="0.9", label="allowed")
ax.add_patch(Ellipse(sol.value(center), *(2 * sol.value(axes)), alpha=0.6, label="largest ellipse"))
ax.plot(*touching.T, "C3o", label="active points")
ax.set(aspect="equal", xlabel="y[0]", ylabel="y[1]", ylim=(-1.3, 1.5))
ax.legend()
figure.savefig("design_centring.png")
