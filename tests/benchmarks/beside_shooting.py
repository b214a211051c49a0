"""Optimal control with a path constraint, beside multiple shooting written by hand in CasADi."""

from functools import partial

import casadi as ca
import numpy as np
from dynamics import van_der_pol
from measuring import figure, median_seconds, print_header, print_row
from peer_problems import TOL
from scipy.integrate import solve_ivp

PIECES = (10, 50)
HORIZON, FLOOR = 5, -0.4
MOST_STEPS = 256


def rates(z, u):
    """Of the two states and of the cost."""
    return [(1 - z[1] ** 2) * z[0] - z[1] + u, z[0], z[0] ** 2 + z[1] ** 2 + u**2]


def simulated_cost(controls):
    """By SciPy's integrator; infinite if the path breaks its bound."""
    z, times = [0, 1, 0], np.linspace(0, HORIZON / len(controls), 1001)
    for u in controls:
        piece = partial(lambda u, _, z: rates(z, u), u)
        path = solve_ivp(piece, times[[0, -1]], z, "DOP853", times, rtol=1e-11, atol=1e-12).y
        if path[0].min() < FLOOR - TOL:
            return np.inf
        z = path[:, -1]
    return z[2]


def ours(pieces, certify):
    sol = van_der_pol(pieces).solve(certify=certify)
    middles = (np.arange(pieces) + 0.5) * HORIZON / pieces
    is_good = sol.success and (sol.proven or not certify)
    return np.ravel(sol.value("u", at={"t": middles})) if is_good else None


def by_shooting(pieces, steps):
    """With `steps` of the classical Runge–Kutta method a piece, and the bound after each."""
    start, u, h = ca.SX.sym("z", 2), ca.SX.sym("u"), HORIZON / pieces / steps
    z, lows = ca.vertcat(start, 0), []
    for _ in range(steps):
        slopes = [ca.vcat(rates(z, u))]
        for share in (0.5, 0.5, 1):
            slopes.append(ca.vcat(rates(z + share * h * slopes[-1], u)))
        z = z + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        lows.append(z[0])
    piece = ca.Function("piece", [start, u], [z[:2], z[2], ca.vcat(lows)]).map(pieces)
    opti = ca.Opti()
    states, controls = opti.variable(2, pieces + 1), opti.variable(1, pieces)
    ends, costs, paths = piece(states[:, :-1], controls)
    opti.minimize(ca.sum2(costs))
    opti.subject_to([states[:, 0] == [0, 1], states[:, 1:] == ends, ca.vec(paths) >= FLOOR])
    opti.subject_to(opti.bounded(-0.3, controls, 1))
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return np.ravel(opti.solve().value(controls))


def main():
    """The peer gets the fewest steps that pass, found free of charge by doubling."""
    columns = "ours, ms", "ours, proven", "shooting", "its steps a piece"
    print_header("Van der Pol, pieces", "objective", *columns)
    for pieces in PIECES:
        calls = {way: partial(ours, pieces, way) for way in (False, "auto")}
        costs = {
            way: np.inf if (u := call()) is None else simulated_cost(u)
            for way, call in calls.items()
        }
        best = min(costs.values())
        allowed, steps = best * (1 + TOL), 4
        while steps <= MOST_STEPS and simulated_cost(by_shooting(pieces, steps)) > allowed:
            steps *= 2
        calls = {way: call if costs[way] <= allowed else None for way, call in calls.items()}
        calls["peer"] = partial(by_shooting, pieces, steps) if steps <= MOST_STEPS else None
        times = (figure(1e3 * taken, 0) for taken in median_seconds(calls).values())
        print_row(pieces, f"{best:.7f}", *times, steps if calls["peer"] else "–")
