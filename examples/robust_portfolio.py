"""A robust portfolio
==================

Get the highest certain return, when the uncertainty grows as the shares become uneven.
This is problem 5 of Tezel Özturan, "Solving generalized semi-infinite programming problems with a
trust region method".
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import sip_model as sm

count = 100
expected = 1.15 + 0.05 * np.arange(1, count + 1) / count

m = sm.Model()
shares = m.variable("shares", count, lb=0, init=1 / count)
caution = 1.5 * (1 + ca.sumsqr(shares - 1 / count))
returns = m.index("returns", sm.Ball(expected, caution))

m.subject_to(ca.sum1(shares) == 1, name="budget")
certain = m.maximize_worst_case(ca.dot(returns, shares))

sol = m.solve()
print(sol)

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.plot(expected, label="expected")
above.plot(sol.worst_case(certain).point, "C3", label="in the worst case")
above.set(ylabel="return")
above.legend()
below.bar(range(count), 100 * sol.value(shares))
below.set(xlabel="asset", ylabel="share (%)")
figure.savefig("robust_portfolio.png")
