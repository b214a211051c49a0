"""A path round obstacles
======================

Steer round two obstacles at all times, and see what checking only a grid of times does.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import sip_model as sm

OBSTACLES = [((3.2, 0.25), 0.8), ((6.9, -0.25), 0.8)]


def plan(times):
    """The path from (0, 0) to (10, 0) that bends least, and the model that it solves."""
    m = sm.Model()
    c = m.variable("c", 6, init=[0, -1, 0, 0, 0, 0])
    t = m.index("t", times)
    waves = np.pi * np.arange(1, 7)
    position = ca.vertcat(10 * t, ca.dot(c, ca.sin(waves * t)))
    m.minimize(ca.sumsqr(waves**2 * c) / 1e3)
    for center, radius in OBSTACLES:
        m.subject_to(ca.norm_2(position - center) >= radius)
    return m, m.solve(), position


always, safe, safe_position = plan(sm.Interval(0, 1))
_, gridded, gridded_position = plan(sm.Finite(np.linspace(0, 1, 9)))
print(safe)
print("The gridded path, checked at all times:", always.check({"c": gridded.value("c")}))

figure, ax = plt.subplots(figsize=(8, 2.7), layout="constrained")
for center, radius in OBSTACLES:
    ax.add_patch(plt.Circle(center, radius, color="lightgray"))
times = {"t": np.linspace(0, 1, 401)}
path = gridded.value(gridded_position, at=times)
ax.plot(*path.T, "C3--o", markevery=50, label="checked at 9 times: cuts through")
ax.plot(*safe.value(safe_position, at=times).T, "C0", linewidth=2, label="for all t: proven clear")
ax.set(aspect="equal", ylim=(-1.6, 1.5))
ax.legend(loc="lower center", ncols=2, frameon=False, borderaxespad=0)
figure.savefig("obstacle_avoidance.png", dpi=110)
