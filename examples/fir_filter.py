"""A low-pass filter with a short delay
====================================

Design a 41-tap filter with the deepest stopband. Linear phase would delay by 20 samples. Here the
passband must stay within 1% of a delay of only 12, in magnitude and phase together.
"""

import casadi as ca
import matplotlib.pyplot as plt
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

figure, ax = plt.subplots(layout="constrained")
ax.plot(np.fft.rfftfreq(4096), 20 * np.log10(abs(np.fft.rfft(sol.value(taps), 4096))))
ax.hlines(sol.objective, 0.15, 0.5, "C3", "--", label=f"{sol.objective:.1f} dB")
ax.set(xlabel="frequency (cycles a sample)", ylabel="gain (dB)", ylim=(-70, 5))
ax.legend()
figure.savefig("fir_filter.png")
