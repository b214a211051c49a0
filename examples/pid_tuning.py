"""A PID controller with a stability margin
========================================

Tune a PID controller whose Nyquist curve must stay outside a parabola at every frequency.
This is example 1 of Lin, Loxton, Teo, Wu and Yu, "A new exact penalty method for semi-infinite
programming problems".
"""

from importlib.util import find_spec

import numpy as np

import sip_model as sm

m = sm.Model()
kp = m.variable("kp", lb=0, ub=100, init=50)
ki = m.variable("ki", lb=0.1, ub=100, init=50)
kd = m.variable("kd", lb=0, ub=100, init=50)
w = m.index("w", sm.Interval(1e-6, 30))

# The integral of the squared error after a step.
m.minimize(
    (ki * (122 + 17 * kp + 6 * kd - 5 * ki + kp * kd) + 180 * kd - 36 * kp + 1224)
    / (ki * (408 + 56 * kp - 50 * ki + 60 * kd + 10 * kp * kd - 2 * kp**2))
)

s = sm.j * w
controller = kp + ki / s + kd * s
plant = 1 / ((s + 3) * (s**2 + 2 * s + 2))
T = 1 + controller * plant  # the return difference
margin = m.subject_to(T.imag <= 3.33 * T.real**2 - 1, name="stability margin")

sol = m.solve()
print(sol)
tightest = sol.worst_case(margin).point[0]
print(f"The margin is tight at {tightest:.3f} rad/s.")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(layout="constrained")
    across = np.linspace(-0.8, 0.8, 101)
    ax.fill_between(across, 3.33 * across**2 - 1, 1.2, color="0.9", label="forbidden")
    curve = sol.value(T, at={"w": np.geomspace(2, 30, 400)})
    touch = sol.value(T, at={"w": tightest})
    ax.plot(curve.real, curve.imag, label="T = 1 + controller · plant")
    ax.plot(touch.real, touch.imag, "C3o", label=f"{tightest:.2f} rad/s")
    ax.set(xlabel="real part", ylabel="imaginary part", xlim=(-1.2, 1.2), ylim=(-2.5, 0.5))
    ax.legend(loc="lower left")
    figure.savefig("pid_tuning.png")
