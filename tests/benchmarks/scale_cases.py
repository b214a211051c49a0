"""Large models. Each function takes a size, and returns the model and a check of its solution."""

import casadi as ca
import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import linprog, minimize
from scipy.signal import remez

import sip_model as sm


def minimax(size):
    """|t| by a polynomial with `size` Chebyshev coefficients."""
    m = sm.Model()
    c, t = m.variable("c", size), m.index("t", sm.Interval(-1, 1))
    basis = [ca.SX(1), t]
    while len(basis) < size:
        basis.append(2 * t * basis[-1] - basis[-2])
    m.minimize_worst_case(ca.fabs(ca.fabs(t) - ca.dot(c, ca.vcat(basis))))

    def passes(sol):
        points = np.cos(np.linspace(0, np.pi, 400_001))
        error = np.abs(points) - np.polynomial.chebyshev.chebval(points, sol.value(c))
        # By de la Vallée Poussin, this many alternations prove that no polynomial does better.
        signs = np.sign(error[np.abs(error) >= sol.objective - 2e-6])
        return (
            np.abs(error).max() <= sol.objective + 1e-6 and np.count_nonzero(np.diff(signs)) >= size
        )

    return m, passes


def fir(size):
    """An equiripple low-pass filter with `size` taps."""
    half, edges = size // 2, [0, 0.2, 0.2 + 2.5 / size, 0.5]
    m = sm.Model()
    a, ripple = m.variable("a", half + 1), m.variable("ripple")
    m.minimize(ripple)
    for name, band, gain in [("pass", edges[:2], 1), ("stop", edges[2:], 0)]:
        f = m.index(name, sm.Interval(*band))
        m.subject_to(
            ca.fabs(ca.dot(a, ca.cos(2 * np.pi * np.arange(half + 1) * f)) - gain) <= ripple
        )

    def passes(sol):
        ours = np.concatenate([sol.value(a)[:0:-1] / 2, sol.value(a)[:1], sol.value(a)[1:] / 2])
        theirs = remez(size, edges, [1, 0], grid_density=256, maxiter=100)
        frequencies = np.fft.rfftfreq(1 << 20)
        in_band = (frequencies <= edges[1]) | (frequencies >= edges[2])
        mine, other = (np.abs(np.fft.rfft(taps, 1 << 20)) for taps in (ours, theirs))
        error = np.abs(mine - (frequencies <= edges[1]))[in_band].max()
        return error <= sol.objective + 1e-6 and np.abs(mine - other)[in_band].max() <= 1e-5

    return m, passes


def portfolio(size):
    """The robust portfolio GSIP with `size` assets."""
    m = sm.Model()
    x, certain = m.variable("x", size, lb=0, init=1 / size), m.variable("certain")
    mean = 1.15 + 0.05 * np.arange(1, size + 1) / size
    y = m.index("y", sm.Ball(mean, 1.5 * (1 + ca.sumsqr(x - 1 / size))))
    m.maximize(certain)
    m.subject_to([ca.sum1(x) == 1, ca.dot(y, x) >= certain])

    def worst(shares):
        return mean @ shares - 1.5 * (1 + np.sum((shares - 1 / size) ** 2)) * np.linalg.norm(shares)

    def passes(sol):
        # The optimality conditions make the shares a clipped linear function of the mean.
        def shares(z):
            raw = np.maximum(z[0] + z[1] * np.linspace(-1, 1, size), 0)
            return raw / raw.sum()

        tight = {"xatol": 1e-10, "fatol": 1e-14}
        best = -minimize(
            lambda z: -worst(shares(z)), [1, 0.5], method="Nelder-Mead", options=tight
        ).fun
        return worst(sol.value(x)) >= sol.objective - 1e-6 and sol.objective >= best - 1e-6

    return m, passes


def trajectory(size):
    """A smooth path of `size` cubic B-spline coefficients that stays in a winding corridor."""
    spans, turns = size - 3, size / 50
    m = sm.Model()
    c, t = m.variable("c", size), m.index("t", sm.Interval(0, 1))
    distance = ca.fabs(spans * t - np.arange(-1, size - 1))
    y = ca.dot(c, ca.fmax(2 - distance, 0) ** 3 - 4 * ca.fmax(1 - distance, 0) ** 3) / 6
    m.minimize(1e3 * ca.sumsqr(ca.diff(c, 2)) / turns + ca.sumsqr(c) / size)
    m.subject_to((y - ca.sin(2 * np.pi * turns * t)) ** 2 <= 0.09, name="corridor")

    def passes(sol):
        points = np.linspace(0, 1, 400_001)
        path = BSpline(np.arange(-3, size + 1) / spans, sol.value(c), 3)(points)
        return (
            0.09 - 1e-5 <= ((path - np.sin(2 * np.pi * turns * points)) ** 2).max() <= 0.09 + 1e-6
        )

    return m, passes


def many_constraints(size):
    """`size` for-all constraints, each keeping a neighbouring pair of variables in a disc."""
    m = sm.Model()
    x, t = m.variable("x", size), m.index("t", sm.Interval(0, 2 * np.pi))
    radii, weights = 1 + 0.3 * np.sin(np.arange(size)), 1 + 0.3 * np.cos(2.0 * np.arange(size))
    m.maximize(ca.dot(weights, x) / size)
    for k in range(size):
        m.subject_to(x[k] * ca.cos(t) + x[(k + 1) % size] * ca.sin(t) <= radii[k])

    def passes(sol):
        z = ca.SX.sym("z", size)
        direct = {"x": z, "f": -ca.dot(weights, z) / size, "g": z**2 + ca.vertcat(z[1:], z[0]) ** 2}
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
        best = -float(ca.nlpsol("direct", "ipopt", direct, quiet)(ubg=radii**2)["f"])
        lengths = np.hypot(sol.value(x), np.roll(sol.value(x), -1))
        return (lengths <= radii + 1e-6).all() and abs(sol.objective - best) <= 2e-6

    return m, passes


def budget_portfolio(size):
    """`size` assets whose returns may fall by their spreads, but only √size of them in all."""
    ranks = np.arange(1, size + 1) / size
    mean, spread, budget = 1.15 + 0.05 * ranks, 0.2 * np.sqrt(ranks), size**0.5
    m = sm.Model()
    x = m.variable("x", size, lb=0, init=1 / size)
    z = m.index("z", sm.Region(size, lambda z: ca.norm_1(z) <= budget, lb=-1, ub=1))
    m.maximize_worst_case(ca.dot(mean + spread * z, x))
    m.subject_to(ca.sum1(x) == 1)

    def passes(sol):
        # By duality, the loss is the least budget·level + Σ excess with level + excess ≥ spread·x.
        ones = np.ones(size)
        best = -linprog(
            np.r_[-mean, ones, budget],
            np.c_[np.diag(spread), -np.eye(size), -ones],
            0 * ones,
            [np.r_[ones, 0 * ones, 0]],
            [1],
        ).fun
        losses = np.sort(spread * np.abs(sol.value(x)))[::-1]
        worst = mean @ sol.value(x) - losses @ np.clip(budget - np.arange(size), 0, 1)
        return worst >= sol.objective - 1e-6 and abs(sol.objective - best) <= 1e-6

    return m, passes


def dense_polytope(size):
    """A linear constraint on a polytope with `size` dimensions and three times as many faces."""
    random = np.random.default_rng(0)
    faces, limits = random.standard_normal((3 * size, size)), 1 + random.random(3 * size)
    weights = random.standard_normal(size)
    m = sm.Model()
    x, y = m.variable("x", init=1), m.index("y", sm.Polytope(faces, limits))
    m.maximize(x)
    m.subject_to(x * ca.dot(weights, y) <= 1)

    def passes(sol):
        top = -linprog(-weights, faces, limits, bounds=(None, None)).fun
        return abs(sol.value(x) * top - 1) <= 1e-6

    return m, passes


# Each with a usual size, and ten times that.
CASES = {
    minimax: (20, 200),
    fir: (41, 401),
    portfolio: (150, 1500),
    trajectory: (100, 1000),
    many_constraints: (100, 1000),
    budget_portfolio: (40, 400),
    dense_polytope: (30, 300),
}
