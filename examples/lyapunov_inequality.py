"""Stability of an uncertain system
================================

Show that two coupled masses stay stable, however fast the spring between them changes.
One matrix P with AᵀP + PA ⪯ −I for every stiffness makes zᵀPz fall along all motions. The P of
least trace also bounds the mean of ∫‖z‖² dt over all starts of unit length.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import sip_model as sm

m = sm.Model()
P = ca.tril2symm(ca.SX(ca.Sparsity.lower(4), m.variable("P", 10)))
k = m.index("stiffness", sm.Interval(0.8, 1.5))

# The state holds both positions and both speeds. A stiffer coupling is damped more, too.
coupling = np.array([[1, -1], [-1, 1]])
A = ca.blockcat(
    [
        [np.zeros((2, 2)), np.eye(2)],
        [-np.diag([1, 2]) - k * coupling, -0.6 * np.eye(2) - 0.2 * ca.sqrt(k) * coupling],
    ]
)

m.minimize(ca.trace(P))
m.subject_to(sm.psd(P), name="positive")
m.subject_to(sm.psd(-(A.T @ P + P @ A) - np.eye(4)), name="decay")

sol = m.solve()
print(sol)
print("P has the eigenvalues", np.linalg.eigvalsh(sol.value(P)).round(3))

figure, ax = plt.subplots(layout="constrained")
stiffness = np.linspace(0.5, 1.8, 261)
decay = sol.value(A.T @ P + P @ A, at={"stiffness": stiffness})
ax.plot(stiffness, np.linalg.eigvalsh(decay), "C0")
ax.hlines(-1, 0.8, 1.5, "C3", "--", label="limit")
ax.axvspan(0.8, 1.5, color="0.9", zorder=0, label="uncertain range")
ax.set(xlabel="stiffness", ylabel="eigenvalues of AᵀP + PA")
ax.legend()
figure.savefig("lyapunov_inequality.png")
