"""Two-stage Pyomo models with the arguments that PyROS takes, and a large flowsheet."""

import casadi as ca
import pyomo.environ as pyo
from pyomo.contrib import pyros

import sip_model as sm


def quick_start():
    """The quadratic problem of "Getting Started with PyROS" in Pyomo's manual."""
    m = pyo.ConcreteModel()
    m.q = pyo.Param([0, 1], initialize=1, mutable=True)
    m.x, m.z = pyo.Var(bounds=(-100, 100)), pyo.Var(bounds=(-100, 100))
    m.y = pyo.Var([0, 1], bounds=(-100, 100))
    m.cost = pyo.Objective(expr=m.x**2 - m.y[0] * m.z + m.y[1])
    m.rows = pyo.ConstraintList()
    m.rows.add(m.x * m.y[0] >= 150 * (m.q[0] + 1) ** 2)
    m.rows.add(m.x + m.y[1] ** 2 <= 600)
    m.rows.add(m.x * m.z - m.q[1] * m.y[0] == 2)
    m.rows.add(m.y[0] ** 2 - 2 * m.y[1] == 15)
    return m, ([m.x], [m.z], [m.q], pyros.BoxSet([(0.9, 1.1)] * 2))


def tracking():
    """A drain follows a curved inflow, and a tank whose outflow is cubic takes the rest."""
    m = pyo.ConcreteModel()
    m.q = pyo.Param(initialize=0.2, mutable=True)
    m.pump, m.drain = pyo.Var(bounds=(0, 10), initialize=2), pyo.Var(bounds=(0, 10), initialize=1)
    m.level = pyo.Var(bounds=(-2, 2), initialize=0)
    m.cost = pyo.Objective(expr=m.pump + 5 * m.level**2 + 0.1 * m.drain**2)
    m.balance = pyo.Constraint(expr=m.level + m.level**3 == pyo.exp(m.q) - m.drain)
    m.capacity = pyo.Constraint(expr=m.drain <= m.pump)
    return m, ([m.pump], [m.drain], [m.q], pyros.BoxSet([(-1, 1)]))


def reactor():
    """A second-order reaction in a tank, whose heater is set once the feed is known."""
    m = pyo.ConcreteModel()
    m.q = pyo.Param(["feed", "activity"], initialize=1, mutable=True)
    m.volume, m.heat = (
        pyo.Var(bounds=(1, 50), initialize=10),
        pyo.Var(bounds=(0, 1), initialize=0.5),
    )
    m.left = pyo.Var(bounds=(0, 0.3), initialize=0.3)
    m.temperature = pyo.Var(bounds=(0, 1.2), initialize=0.8)
    m.cost = pyo.Objective(expr=m.volume + 3 * m.heat**2 + 5 * m.left)
    made = m.q["feed"] - m.left
    rate = m.q["activity"] * pyo.exp(m.temperature) * m.left**2
    m.mass = pyo.Constraint(expr=made == m.volume * rate)
    m.energy = pyo.Constraint(expr=m.temperature == m.heat + 0.5 * made)
    return m, ([m.volume], [m.heat], [m.q], pyros.BoxSet([(0.8, 1.2), (0.9, 1.1)]))


def flowsheet(tanks=100, recycle=0.0):
    """A → B → C in a train of cooled tanks of five sizes, each with three bounded states."""
    m = sm.Model()
    volume = m.variable("volume", 5, lb=0.1, ub=50, init=2)
    feed, activity = (m.index(name, sm.Interval(0.8, 1.2)) for name in ("feed", "activity"))
    a = m.state("a", tanks, lb=0, ub=2000, init=500)
    b = m.state("b", tanks, lb=0, ub=2000, init=100)
    kelvin = m.state("kelvin", tanks, lb=280, ub=365, init=340)
    inlet = (1 - recycle) * 1000 * feed + recycle * a[-1], recycle * b[-1], 340
    for k in range(tanks):
        size, warmth = volume[5 * k // tanks], 1 / 340 - 1 / kelvin[k]
        first = size * 0.00125 * activity * ca.exp(4000 * warmth) * a[k] ** 1.2
        second = size * 0.001 * ca.exp(6000 * warmth) * b[k]
        cooling = 0.05 * (kelvin[k] - 335)
        m.subject_to(a[k] == inlet[0] - first)
        m.subject_to(b[k] == inlet[1] + first - second)
        m.subject_to(kelvin[k] == inlet[2] + 0.1 * first + 0.05 * second - cooling)
        inlet = a[k], b[k], kelvin[k]
    m.subject_to(a[-1] <= 250)
    m.minimize(ca.sumsqr(volume))
    return m
