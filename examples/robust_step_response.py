"""Robust tuning in the time domain
================================

Tune a PI controller for a plant of three lags, whose gain and main time constant are known only to
20 percent. For every such plant and at every instant, the step response may overshoot by 10 percent
at most, and the actuator stays below 2.5. The worst integral of the squared error is made least.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import sip_model as sm

m = sm.Model()
kp = m.variable("kp", lb=0, ub=10, init=0.5)
ki = m.variable("ki", lb=0, ub=5, init=0.1)
t = m.index("t", sm.Interval(0, 30))
gain = m.index("gain", sm.Interval(0.8, 1.2))
lag = m.index("lag", sm.Interval(1.6, 2.4))

valve, process, output, memory = (m.state(n) for n in ("valve", "process", "output", "memory"))
error = 1 - output
command = kp * error + ki * memory
m.ode(
    ca.vertcat(valve, process, output, memory),
    [(command - valve) / 0.5, (gain * valve - process) / lag, (process - output) / 0.5, error],
    over=t,
    initial=0,
)
overshoot = m.subject_to(output <= 1.1, name="overshoot")
m.subject_to(command <= 2.5, name="actuator")
m.minimize_worst_case(m.integral(error**2, t))

sol = m.solve()
print(sol)
print("the overshoot is reached at (t, gain, lag) =", sol.active(overshoot).points.round(3))

figure, ax = plt.subplots(layout="constrained")
times = np.linspace(0, 15, 301)
for plant in [(1.2, 1.6), (1.2, 2.4), (0.8, 1.6), (0.8, 2.4)]:
    at = {"t": times, "gain": np.full(301, plant[0]), "lag": np.full(301, plant[1])}
    ax.plot(times, sol.value(output, at=at), label="gain {}, lag {}".format(*plant))
ax.axhline(1.1, color="black", linestyle="--", label="limit")
ax.set(xlabel="t", ylabel="output")
ax.legend()
figure.savefig("robust_step_response.png")
