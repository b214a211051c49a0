"""Design a 41-tap low-pass filter with the deepest stopband that a 1% passband ripple allows."""

import casadi as ca
import numpy as np

import sip_model as sm

m = sm.Model()
a = m.variable("a", 21)
passband = m.index("f_pass", sm.Interval(0, 0.10))
stopband = m.index("f_stop", sm.Interval(0.15, 0.5))


def gain(f):
    return ca.dot(a, ca.cos(2 * np.pi * np.arange(21) * f))


m.subject_to(ca.fabs(gain(passband) - 1) <= 0.01, name="passband ripple")
m.minimize_worst_case(ca.fabs(gain(stopband)))

sol = m.solve()
print(sol)
print(f"The stopband is {-20 * np.log10(sol.objective):.1f} dB down at every frequency.")
sol.plot().savefig("fir_filter.png")
