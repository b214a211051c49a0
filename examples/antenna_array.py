"""An antenna array with low sidelobes
===================================

Each of 16 unevenly spaced elements gets a complex weight. The gain is 1 at 20°, and as many
decibels down as possible at every angle that is more than 12° from there.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import sip_model as sm

places = 0.5 * np.arange(16) + np.random.default_rng(0).uniform(-0.1, 0.1, 16)  # in wavelengths

m = sm.Model()
weights = sm.Complex(m.variable("real", 16), m.variable("imag", 16))
aside = m.index("degrees", sm.Union(sm.Interval(-90, 8), sm.Interval(32, 90)))


def gain(degrees):
    return np.exp(2 * np.pi * sm.j * places * ca.sin(degrees * np.pi / 180)).T @ weights


m.subject_to(gain(20) == 1, name="beam")
m.minimize_worst_case(20 * ca.log10(abs(gain(aside))))

sol = m.solve()
print(sol)
print(f"No sidelobe is above {sol.objective:.1f} dB.")
print("The weights' magnitudes are", np.abs(sol.value(weights)).round(3))

figure, ax = plt.subplots(layout="constrained")
angles = np.linspace(-90, 90, 1441)
ax.plot(angles, 20 * np.log10(abs(sol.value(gain(aside), at={"degrees": angles}))))
ax.hlines([sol.objective] * 2, [-90, 32], [8, 90], "C3", "--", label=f"{sol.objective:.1f} dB")
ax.set(xlabel="direction (degrees)", ylabel="gain (dB)", ylim=(-60, 5))
ax.legend()
figure.savefig("antenna_array.png")
