"""Design a 41-tap low-pass filter that delays by only 12 samples, with the deepest stopband.

A filter with linear phase would delay by 20. Here the complex response must stay within 1% of a
pure delay in the passband, in magnitude and phase together.
"""

from importlib.util import find_spec

import casadi as ca
import numpy as np

import sip_model as sm

m = sm.Model()
taps = m.variable("taps", 41)
passband = m.index("f_pass", sm.Interval(0, 0.10))
stopband = m.index("f_stop", sm.Interval(0.15, 0.5))


def delay(samples, f):
    return np.exp(-2 * np.pi * sm.j * samples * f)


def response(f):
    return delay(np.arange(41), f).T @ taps


m.subject_to(abs(response(passband) - delay(12, passband)) <= 0.01, name="passband error")
m.minimize_worst_case(20 * ca.log10(abs(response(stopband))))

sol = m.solve()
print(sol)
print(f"The stopband is {-sol.objective:.1f} dB down at every frequency.")
if find_spec("matplotlib"):
    sol.plot().savefig("fir_filter.png")
