"""sip-model and what users would write instead. Each goes from a `Case` to a point x."""

import logging
import os
import sys

import casadi as ca
import numpy as np
from peer_problems import TOL, grid
from scipy.optimize import Bounds, minimize

import sip_model as sm


def sip_model(case, certify, method="auto"):
    m = sm.Model()
    x = m.variable("x", len(case.start), case.lower, case.upper, case.start)
    y = m.index("y", sm.Box(case.low, case.high))
    entries, index = ca.vertsplit(x), ca.vertsplit(y)
    m.minimize(case.objective(entries, ca))
    for g in case.constraints:
        m.subject_to(g(entries, index, ca) <= 0)
    sol = m.solve(method, certify=certify)
    return sol.value(x) if sol.success and (sol.proven or not certify) else None


def symbolic(case):
    x, y = ca.SX.sym("x", len(case.start)), ca.SX.sym("y", len(case.low))
    entries, index = ca.vertsplit(x), ca.vertsplit(y)
    return x, y, case.objective(entries, ca), [g(entries, index, ca) for g in case.constraints]


def slsqp_for(case):
    """The constraints as a function, and a solve from a start on some nodes."""
    x, y, f, gs = symbolic(case)
    g = ca.vertcat(*gs)
    objective = ca.Function("f", [x], [f, ca.gradient(f, x)])
    values, slopes = ca.Function("g", [x, y], [g]), ca.Function("dg", [x, y], [ca.jacobian(g, x).T])

    def cost(z):
        value, gradient = objective(z)
        return float(value), gradient.full().ravel()

    def solve(start, nodes):
        matrix = ca.DM(nodes)
        rows = {
            "type": "ineq",
            "fun": lambda z: -values(z, matrix).full().ravel("F"),
            "jac": lambda z: -slopes(z, matrix).full().T,
        }
        return minimize(
            cost,
            np.array(start, float),
            jac=True,
            method="SLSQP",
            bounds=Bounds(*case.bounds),
            constraints=rows,
            options={"ftol": 1e-10, "maxiter": 300},
        ).x

    return values, solve


def slsqp_on_grid(case, count):
    return slsqp_for(case)[1](case.start, grid(case, count))


def exchange_by_hand(case):
    """SLSQP on 41 nodes, then on the refined peaks of a 1,001-point scan too, until none is left.

    In two dimensions the nodes are 7 by 7 and the scan 101 by 101.
    """
    values, solve = slsqp_for(case)
    dim, point = len(case.low), case.start
    count = 1001 if dim == 1 else 101
    nodes, scan = grid(case, 41 if dim == 1 else 7), grid(case, count)
    scan_matrix = ca.DM(scan)
    for _ in range(100):
        point = solve(point, nodes)
        heights = values(point, scan_matrix).full()
        peaks = np.hstack([refined_peaks(scan, row.reshape([count] * dim)) for row in heights])
        tops = values(point, peaks).full().max(axis=0)
        if max(tops.max(), heights.max()) <= TOL / 2:
            return point
        nodes = np.hstack([nodes, peaks[:, tops > 0]])
    return None


def refined_peaks(scan, heights):
    """The scan's local maxima, each moved to the top of a parabola along every axis."""
    padded = np.pad(heights, 1, constant_values=-np.inf)
    inner, is_top, shifts = (slice(1, -1),) * heights.ndim, True, []
    for axis in range(heights.ndim):
        left, right = (np.roll(padded, by, axis)[inner] for by in (1, -1))
        is_top = is_top & (heights >= left) & (heights > right)
        with np.errstate(all="ignore"):
            shifts.append(np.nan_to_num((right - left) / (4 * heights - 2 * left - 2 * right)))
    steps = np.ptp(scan, axis=1)[:, None] / (len(heights) - 1)
    return scan[:, is_top.ravel()] + steps * np.array([shift[is_top] for shift in shifts])


def ipopt_on_grid(case, count):
    x, y, f, gs = symbolic(case)
    rows = ca.vec(ca.Function("g", [x, y], [ca.vertcat(*gs)])(x, grid(case, count)))
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = ca.nlpsol("grid", "ipopt", {"x": x, "f": f, "g": rows}, options)
    lower, upper = case.bounds
    return solver(x0=case.start, lbx=lower, ubx=upper, ubg=0)["x"].full().ravel()


def pyros(case):
    """With POUNCE and SCIP. It needs bounds, so free variables get ±100."""
    import pyomo.environ as pyo
    import pyomo_pounce  # noqa: F401
    from pyomo.contrib.pyros import BoxSet, ObjectiveType

    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    logging.disable(logging.CRITICAL)
    lower, upper = (np.clip(side, -100, 100).tolist() for side in case.bounds)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(case.start)),
        bounds=lambda _, i: (lower[i], upper[i]),
        initialize=lambda _, i: case.start[i],
    )
    middle = (np.add(case.low, case.high) / 2).tolist()
    m.y = pyo.Param(range(len(middle)), mutable=True, initialize=dict(enumerate(middle)))
    x, y = list(m.x.values()), list(m.y.values())
    m.cost = pyo.Objective(expr=case.objective(x, pyo))
    m.rows = pyo.Constraint(
        range(len(case.constraints)), rule=lambda _, k: case.constraints[k](x, y, pyo) <= 0
    )
    result = pyo.SolverFactory("pyros").solve(
        m,
        first_stage_variables=x,
        second_stage_variables=[],
        uncertain_params=y,
        uncertainty_set=BoxSet(list(zip(case.low, case.high, strict=True))),
        local_solver=pyo.SolverFactory("pounce"),
        global_solver=pyo.SolverFactory("scip_direct"),
        objective_focus=ObjectiveType.nominal,
        robust_feasibility_tolerance=TOL,
    )
    is_robust = "robust_" in str(result.pyros_termination_condition)
    return np.array([variable.value for variable in x], float) if is_robust else None
