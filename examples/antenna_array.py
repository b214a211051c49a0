"""Steer an unevenly spaced antenna array to 20°, with the lowest sidelobes.

Each of the 16 elements gets a complex weight. The gain is 1 in the beam's direction, and as many
decibels down as possible at every angle that is more than 12° from it.
"""

from importlib.util import find_spec

import casadi as ca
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
if find_spec("matplotlib"):
    sol.plot().savefig("antenna_array.png")
