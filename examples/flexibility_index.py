"""A flexibility index
===================

A pump feeds a plant through a pipe and a control valve. The flow and the head that the plant needs
may each deviate by a multiple of an expected amount. The flexibility index is the largest multiple
at which some setting of the valve always meets every limit. The data are our own.
"""

import matplotlib.pyplot as plt
import numpy as np

import sip_model as sm

m = sm.Model()
multiple = m.variable("multiple", lb=0, ub=3, init=0.5)
flow = m.index("flow", sm.Interval(10 - 3 * multiple, 10 + 3 * multiple))  # kg/s
head = m.index("head", sm.Interval(40 - 8 * multiple, 40 + 8 * multiple))  # m
opening = m.recourse("opening", lb=0.25, ub=1, order=None)
loss = m.state("loss")  # m, across the valve

m.subject_to(opening**2 * loss == 0.05 * flow**2)
delivered = 75 - 0.08 * flow**2 - 0.04 * flow**1.84 - loss
limits = m.subject_to([delivered >= head - 1, delivered <= head + 1])
m.maximize(multiple)

sol = m.solve()
print(sol)
critical = dict(
    zip(("flow", "head"), sol.worst_case(limits[0]).point.round(3).tolist(), strict=True)
)
print(f"The critical point is {critical}, where the opening is {sol.value(opening, critical):.3f}.")

figure, ax = plt.subplots(layout="constrained")
steps = sol.value(multiple) * np.linspace(-1, 1, 21)
flows, heads = np.meshgrid(10 + 3 * steps, 40 + 8 * steps)
settings = sol.value(opening, at={"flow": flows.ravel(), "head": heads.ravel()})
shades = ax.contourf(flows, heads, settings.reshape(flows.shape), levels=np.linspace(0.2, 1.05, 18))
figure.colorbar(shades, label="the valve's opening")
ax.plot(*critical.values(), "C3o", label="critical point")
ax.set(xlabel="flow (kg/s)", ylabel="head (m)", xlim=(6, 14), ylim=(29, 51))
ax.legend(loc="upper left")
figure.savefig("flexibility_index.png")
