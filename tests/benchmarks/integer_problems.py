"""Models with integers, and nonconvex ones with bounded variables. The instances are our own."""

import casadi as ca
import numpy as np

import sip_model as sm


def fixed_point_filter(taps=11, bits=7):
    m = sm.Model()
    steps = m.variable("steps", taps, lb=-(2**bits), ub=2**bits, integer=True)
    orders = np.arange(taps)
    weights = np.where(orders == 0, 1, 2) / 2**bits * steps
    bands = m.index("passband", sm.Interval(0, 1.2)), m.index("stopband", sm.Interval(1.6, np.pi))
    passed, stopped = (ca.dot(weights, ca.cos(orders * w)) for w in bands)
    m.minimize_worst_case(ca.fabs(ca.vertcat(passed - 1, stopped)))
    return m


def machine_polynomial(bits=(22, 20, 16, 12, 10)):
    """exp on [0, ½], with coefficients that have so many binary places."""
    m = sm.Model()
    c, t = m.variable("c", len(bits), integer=True), m.index("t", sm.Interval(0, 0.5))
    terms = (c[k] / 2**places * t**k for k, places in enumerate(bits))
    m.minimize_worst_case(ca.fabs(sum(terms) - ca.exp(t)))
    return m


def robust_knapsack(items=20):
    random = np.random.default_rng(1)
    weights = random.integers(5, 30, items)
    m = sm.Model()
    take = m.variable("take", items, lb=0, ub=1, integer=True)
    error = m.index("error", sm.Ball(np.zeros(items), 1))
    spreads = weights * random.uniform(0.1, 0.5, items)
    m.subject_to(ca.dot(weights + spreads * error, take) <= 0.55 * weights.sum())
    m.maximize(ca.dot(weights + random.integers(1, 10, items), take))
    return m


def lamps(count=25):
    random = np.random.default_rng(2)
    m = sm.Model()
    on = m.variable("on", count, lb=0, ub=1, integer=True)
    spot = m.index("spot", sm.Box([0, 0], [1, 1]))
    light = [0.1 / (0.1 + ca.sumsqr(spot - place)) for place in random.random((count, 2))]
    m.subject_to(ca.dot(on, ca.vcat(light)) >= 1.2)
    m.minimize(ca.dot(random.integers(10, 20, count), on))
    return m


def batch_vessels():
    """How many vessels of two kinds, and how large, for a demand that varies."""
    m = sm.Model()
    count = m.variable("count", 2, lb=0, ub=8, init=2, integer=True)
    litres = m.variable("litres", 2, lb=250, ub=4000, init=1000)
    season = m.index("season", sm.Interval(0, 2 * np.pi))
    rates = ca.vertcat(1 + 0.3 * ca.cos(season), 0.9 + 0.2 * ca.sin(2 * season))
    m.subject_to(ca.dot(count * litres, rates) >= 9000 + 2500 * ca.sin(season))
    m.minimize(ca.dot(count, [9000, 7000] + 40 * litres**0.9))
    return m


def whole_box():
    m = sm.Model()
    x = m.variable("x", 2, lb=1, ub=40, integer=True)
    y = m.index("y", sm.Region(2, lambda y: [y <= x, -y <= x], lb=-40, ub=40))
    m.subject_to((y[0] / 31.4) ** 2 + (y[1] / 17.7) ** 2 + 0.001 * y[0] * y[1] <= 1)
    m.maximize(x[0] * x[1])
    return m


def steep_step():
    """A logistic function whose exponential reaches 1e104 within the bounds."""
    m = sm.Model()
    x, y = m.variable("x", lb=0, ub=6, init=3), m.index("y", sm.Interval(2, 6))
    m.subject_to(y**2 / (1 + ca.exp(-40 * (x - y))) + x - y <= 2)
    m.minimize(10 - x)
    return m


def two_discs():
    """The largest pair of discs under half an ellipse."""
    m = sm.Model()
    across = m.variable("across", 2, lb=-1, ub=1, init=[-0.3, 0.3])
    height, radius = m.variable("height", 2, lb=0, ub=2), m.variable("radius", 2, lb=0, ub=1)
    angle = m.index("angle", sm.Interval(0, np.pi))
    rim = ca.cos(angle), 1.8 * ca.sin(angle)
    m.subject_to(radius**2 <= (rim[0] - across) ** 2 + (rim[1] - height) ** 2)
    m.subject_to([radius <= height, across**2 + (height / 1.8) ** 2 <= 1, radius[1] <= radius[0]])
    m.subject_to(ca.sum1(radius) ** 2 <= ca.diff(across) ** 2 + ca.diff(height) ** 2)
    m.maximize(ca.sumsqr(radius))
    return m


def narrow_well():
    m = sm.Model()
    x, t = m.variable("x", 2, lb=-10, ub=10), m.index("t", sm.Interval(0, np.pi))
    m.subject_to(x[0] * ca.cos(t) + x[1] * ca.sin(t) <= 9)
    m.minimize(ca.sumsqr(x) / 100 - 2 * ca.exp(-1e4 * ca.sumsqr(x - [7.3, -6.1])))
    return m


def pooling():
    """The first problem of Haverly (1978), with an uncertain share of sulphur in one crude."""
    m = sm.Model()
    share = m.variable("share", lb=0, ub=1)
    pooled = m.variable("pooled", 2, lb=0, ub=[100, 200])
    direct = m.variable("direct", 2, lb=0, ub=[100, 200])
    sulphur = share * m.index("sulphur", sm.Interval(2.8, 3.2)) + (1 - share)
    m.subject_to(pooled + direct <= [100, 200])
    m.subject_to(sulphur * pooled + 2 * direct <= [2.5, 1.5] * (pooled + direct))
    cost = (6 * share + 16 * (1 - share)) * ca.sum1(pooled) + 10 * ca.sum1(direct)
    m.maximize(ca.dot(ca.DM([9, 15]), pooled + direct) - cost)
    return m


def rectangle_under_parabola():
    m = sm.Model()
    low = m.variable("low", 2, lb=-1, ub=[7, 1], init=[0, -1])
    high = m.variable("high", 2, lb=-1, ub=[7, 1], init=[3, 0])
    y = m.index("y", sm.Region(2, lambda y: [low <= y, y <= high], lb=-2, ub=[8, 2]))
    m.subject_to([low <= high, y[0] >= -(y[1] ** 2), y[0] / 4 + y[1] <= 0.75, y[1] >= -1])
    m.maximize((high[0] - low[0]) * (high[1] - low[1]))
    return m


INTEGER = [fixed_point_filter, machine_polynomial, robust_knapsack, lamps, batch_vessels, whole_box]
NONCONVEX = [steep_step, two_discs, narrow_well, pooling, rectangle_under_parabola]
