"""A reactor and its cooler under uncertainty
==========================================

Size both when the feed and the catalyst's activity are uncertain. The balances define the
concentration and the temperature as states. The coolant's flow is recourse: it is set once the feed
is measured, by a rule that is linear in the feed. The data are our own.
"""

import casadi as ca

import sip_model as sm

m = sm.Model()
volume = m.variable("volume", lb=1, ub=40, init=10)  # m³
area = m.variable("area", lb=1, ub=200, init=60)  # m²
feed = m.index("feed", sm.Interval(8, 12))  # m³/h
activity = m.index("activity", sm.Interval(0.9, 1.1))
coolant = m.recourse("coolant", lb=2, ub=40, init=15, observes=[feed])  # t/h
c = m.state("c", lb=0, init=0.4)  # kmol/m³
T = m.state("T", ub=365, init=355)  # K

converted = volume * activity * 4 * ca.exp(4500 * (1 / 350 - 1 / T)) * c  # kmol/h
capacity_rate = 4.2 * coolant  # MJ/(h K)
removed = capacity_rate * (1 - ca.exp(-1.8 * area / capacity_rate)) * (T - 300)  # MJ/h
m.subject_to(feed * (4 - c) == converted, name="mass balance")
m.subject_to(4 * feed * (T - 340) == 90 * converted - removed, name="energy balance")
purity = m.subject_to(c <= 0.4, name="purity")
m.minimize(900 * volume**0.7 + 200 * area**0.6 + 60 * coolant, at={"feed": 10, "activity": 1})

sol = m.solve()
print(sol)
rule = sol.rule(coolant)
print(f"coolant = {rule.constant:.2f} + {rule.linear[0]:.2f} * feed")
print(f"The purity is tight at (feed, activity) = {sol.active(purity).points.round(2).tolist()}.")
sol.plot(purity).savefig("reactor_and_cooler.png")
