"""A filter with fixed-point coefficients
======================================

The coefficients of a 21-tap filter must be multiples of 2⁻⁶. Choosing them as integers gives less
ripple than rounding the best continuous design does, and the bound shows that none gives less.
"""

import casadi as ca
import numpy as np
from matplotlib import pyplot

import sip_model as sm

TAPS, STEP, PASS_EDGE, STOP_EDGE = np.arange(11), 2.0**-6, 0.15, 0.22
WEIGHTS = STEP * np.where(TAPS == 0, 1, 2)


def design(integer):
    m = sm.Model()
    steps = m.variable("steps", len(TAPS), lb=-64, ub=63, integer=integer)
    passband = m.index("f_pass", sm.Interval(0, PASS_EDGE))
    stopband = m.index("f_stop", sm.Interval(STOP_EDGE, 0.5))
    gains = [ca.dot(WEIGHTS * steps, ca.cos(2 * np.pi * TAPS * f)) for f in (passband, stopband)]
    m.minimize_worst_case(ca.fabs(ca.vertcat(gains[0] - 1, gains[1])))
    return m


m = design(integer=True)
best, continuous = m.solve(), design(integer=False).solve()
rounded = m.check({"steps": np.round(continuous.value("steps"))})
print(best)

frequencies = np.linspace(0, 0.5, 1000)
waves = WEIGHTS * np.cos(2 * np.pi * np.outer(frequencies, TAPS))
figure, ax = pyplot.subplots(layout="constrained")
for name, point in {"continuous": continuous, "rounded": rounded, "fixed-point": best}.items():
    print(f"The {name} design has a ripple of {point.objective:.4f}.")
    ax.plot(frequencies, waves @ point.value("steps"), label=f"{name}: {point.objective:.4f}")
ax.set(xlabel="frequency (cycles a sample)", ylabel="gain")
ax.legend(title="ripple")
figure.savefig("fixed_point_filter.png")
