"""A state constraint between the knots
====================================

A mass at speed 1 must come back at speed -1 within a second, on the least energy, without passing
a wall at 1/9 (the problem of Bryson, Denham and Dreyfus). With the wall imposed at the control's
knots only, the solve succeeds and the mass goes through the wall between them. Imposed for every
t, it holds, and that is proven.
"""

import matplotlib.pyplot as plt
import numpy as np

import sip_model as sm

PIECES, WALL = 7, 1 / 9
times, knots = np.linspace(0, 1, 1001), np.linspace(0, 1, PIECES + 1)
figure, ax = plt.subplots(layout="constrained")

for where in ("at the knots", "for every t"):
    m = sm.Model()
    t = m.index("t", sm.Interval(0, 1))
    force = m.control("force", t, pieces=PIECES)
    position, speed = m.state("position"), m.state("speed")
    m.ode(position, speed, over=t, initial=0)
    m.ode(speed, force, over=t, initial=1)
    m.subject_to([m.at(position, t, 1) == 0, m.at(speed, t, 1) == -1])
    if where == "for every t":
        m.subject_to(position <= WALL)
    else:
        m.subject_to([m.at(position, t, knot) <= WALL for knot in knots])
    m.minimize(m.integral(force**2 / 2, t))
    sol = m.solve()

    path = sol.value(position, at={"t": times})
    print(
        f"{where}: {sol.status}, energy {sol.objective:.5f}, {path.max() - WALL:.1e} past the wall"
    )
    (line,) = ax.plot(times, path, label=where)
    ax.plot(knots, sol.value(position, at={"t": knots}), "o", color=line.get_color())

print("proven for every t:", sol.proven)
ax.axhline(WALL, color="black", linestyle="--", label="wall")
ax.set(xlabel="t", ylabel="position", xlim=(0.24, 0.76), ylim=(0.11, 0.1117))
ax.legend()
figure.savefig("state_constrained_control.png")
