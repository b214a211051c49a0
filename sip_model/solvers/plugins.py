"""Solve an NLP with IPOPT, or with any other NLP plugin of CasADi."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from sip_model.errors import ModelError
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit, FlatNLP, fingerprint
from transcriptions.problem.sizes import objective_factor

# No solution is sought beyond this size: a feasible point out there counts as unbounded.
HORIZON = 1e12
_KEPT_SOLVERS = 6

_NO_SQP_LOG = {"print_header": False, "print_iteration": False}
_NO_QP_LOG = {"print_header": False, "print_iter": False, "print_info": False}
_QUIET: dict[str, dict[str, Any]] = {
    "ipopt": {
        "no_nlp_grad": True,
        "ipopt.print_level": 0,
        "ipopt.sb": "yes",
        "ipopt.bound_relax_factor": 0.0,
    },
    "sqpmethod": {
        **_NO_SQP_LOG,
        "print_status": False,
        "qpsol": "qrqp",
        "qpsol_options": {**_NO_QP_LOG, "error_on_fail": False},
        "convexify_strategy": "eigen-reflect",
        "tol_pr": 1e-9,
        "tol_du": 1e-8,
    },
    "qrsqp": {**_NO_SQP_LOG, "qpsol_options": {**_NO_QP_LOG, "error_on_fail": False}},
    "fatrop": {"fatrop.print_level": 0, "fatrop.tol": 1e-9},
}
_IPOPT_EXITS = {
    "Infeasible_Problem_Detected": Exit.INFEASIBLE,
    "Diverging_Iterates": Exit.UNBOUNDED,
    "Maximum_Iterations_Exceeded": Exit.LIMIT,
    "Maximum_WallTime_Exceeded": Exit.LIMIT,
    "Maximum_CpuTime_Exceeded": Exit.LIMIT,
}


def quiet_options(plugin: str) -> dict[str, Any]:
    shared = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
    return {**shared, "calc_lam_p": False, **_QUIET.get(plugin, {})}


def raise_if_interrupted(solver: ca.Function) -> None:
    """IPOPT swallows Ctrl-C and returns with this status."""
    if solver.stats().get("return_status") == "NonIpopt_Exception_Thrown":
        raise KeyboardInterrupt


def is_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C inside a call of CasADi comes out as some other error, with the interrupt beneath."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt) or "KeyboardInterrupt" in str(error):
            return True
        error = error.__context__
    return False


class PluginSolver:
    """`options` are those of `casadi.nlpsol`; IPOPT's own may also go without their prefix."""

    def __init__(self, plugin: str, options: Mapping[str, Any]) -> None:
        if plugin != "ipopt" and not ca.has_nlpsol(plugin):
            raise ModelError(
                f"solver={plugin!r} is not an NLP plugin that CasADi can load: "
                "try 'ipopt' or 'sqpmethod', or pass a Pyomo solver object."
            )
        self._plugin = plugin
        self._options = _dotted(plugin, options)

    def solve(self, nlp: NLP, seconds: float | None) -> Answer:
        flat = nlp.flatten()
        options = quiet_options(self._plugin)
        if self._plugin == "ipopt":
            options |= _ipopt_options(nlp, len(flat.row_lower), seconds)
        solver = self._solver(flat, options | self._options, nlp.problem.cache)
        try:
            result = solver(
                x0=flat.start,
                p=flat.parameter_values,
                lbx=flat.lower,
                ubx=flat.upper,
                lbg=flat.row_lower,
                ubg=flat.row_upper,
            )
        except RuntimeError as error:
            if is_interrupt(error):
                raise
            message = str(error).splitlines()[-1]
            return Answer(Exit.FAILED, flat.start, np.zeros(len(flat.row_lower)), message)
        raise_if_interrupted(solver)
        stats = solver.stats()
        message = str(stats.get("return_status", ""))
        return Answer(
            Exit.SOLVED if stats["success"] else _IPOPT_EXITS.get(message, Exit.FAILED),
            result["x"].full().ravel(),
            result["lam_g"].full().ravel(),
            message,
            max(int(stats.get("iter_count", 0)), 0),
        )

    def _solver(self, flat: FlatNLP, options: dict[str, Any], cache: dict[Any, Any]) -> ca.Function:
        """Building the derivatives is the costly part, so equal expressions share a solver."""
        oracle = ca.Function(
            "nlp",
            [flat.variables, flat.parameters],
            [flat.objective, flat.rows],
            ["x", "p"],
            ["f", "g"],
        )
        key = fingerprint(oracle), self._plugin, repr(options)
        solvers = cache.setdefault(("solvers", threading.get_ident()), {})
        if key not in solvers:
            try:
                solver = ca.nlpsol("solver", self._plugin, oracle, options)
            except RuntimeError as error:
                if is_interrupt(error):
                    raise
                cause = " ".join(line for line in str(error).splitlines()[1:4] if line.strip())
                raise ModelError(
                    f"The solver {self._plugin!r} can't be set up; check solver_options. {cause}"
                ) from None
            if len(solvers) >= _KEPT_SOLVERS:
                del solvers[next(iter(solvers))]
            solvers[key] = solver
        return solvers[key]


def _dotted(plugin: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Spell the plugin's own options one way, so that they replace ours one by one."""
    dotted: dict[str, Any] = {}
    for name, value in options.items():
        if name == plugin and isinstance(value, Mapping):
            dotted |= {f"{plugin}.{inner}": item for inner, item in value.items()}
        elif plugin == "ipopt" and "." not in name and name not in ca.nlpsol_options(plugin):
            dotted[name if name in quiet_options(plugin) else f"ipopt.{name}"] = value
        else:
            dotted[name] = value
    return dotted


def _ipopt_options(nlp: NLP, rows: int, seconds: float | None) -> dict[str, Any]:
    accuracy = max(min(1e-3 * nlp.iterate.tol, 1e-9), 1e-13)
    # Each row leaves this much of a gap in the objective, and there may be very many rows.
    gap = max(accuracy / 10 ** max(len(str(rows)) - 2, 0), 1e-13)
    options: dict[str, Any] = {
        "tol": accuracy,
        "compl_inf_tol": gap,
        "constr_viol_tol": 10 * accuracy,
        "acceptable_tol": 100 * accuracy,
        "acceptable_constr_viol_tol": 100 * accuracy,
        "acceptable_iter": 8,
        "max_iter": nlp.max_iterations,
        "diverging_iterates_tol": 100 * HORIZON,
    }
    if (factor := objective_factor(nlp.problem, nlp.start)) > 1:
        # IPOPT itself only ever scales an objective down.
        options |= {"obj_scaling_factor": factor, "compl_inf_tol": gap / factor}
    if nlp.is_warm:
        # A large barrier would push the iterates away from a good start.
        options |= {"mu_init": 1e-5, "bound_push": 1e-6, "bound_frac": 1e-6}
        options |= {"bound_mult_init_method": "mu-based"}
    if seconds is not None:
        # Rounded up to one of a few values, or no solver could be used twice.
        options["max_wall_time"] = 2 ** (math.ceil(4 * math.log2(max(seconds, 1e-3))) / 4)
    return {f"ipopt.{name}": value for name, value in options.items()}
