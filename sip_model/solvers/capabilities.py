"""What each of CasADi's NLP plugins can do for us, and why the others are refused."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from sip_model.errors import ModelError
from sip_model.solvers.muting import muted
from transcriptions.nlp.flat import Exit
from transcriptions.nlp.ipopt import QUIET_IPOPT, QUIET_NLPSOL
from transcriptions.options import suggestion


@dataclass(frozen=True)
class Plugin:
    """A supported plugin. All of them take bounds and nonlinear rows, and return multipliers.

    Attributes:
        options: those that make it quiet and accurate enough for the final check.
        exits: what its return statuses mean, other than success and failure.
        clock: its option for a time limit in seconds, if it has one.
        is_interior_point: whether its iterates stay strictly within the bounds.
        prints: whether it writes through CasADi's streams whatever its options say.
        solves_qps: whether it has the option `qpsol`.
        takes_derivatives: whether it accepts our own `jac_g` and `hess_lag`.
    """

    name: str
    options: Mapping[str, Any]
    exits: Mapping[str, Exit] = field(default_factory=dict)
    clock: str | None = None
    is_interior_point: bool = False
    prints: bool = False
    solves_qps: bool = False
    takes_derivatives: bool = False


_SQP = {
    **QUIET_NLPSOL,
    "print_header": False,
    "print_iteration": False,
    "qpsol": "qrqp",
    "qpsol_options.error_on_fail": False,
    "tol_pr": 1e-9,
    "tol_du": 1e-8,
}
_SUPPORTED = [
    Plugin(
        "ipopt",
        QUIET_IPOPT,
        exits={
            "Infeasible_Problem_Detected": Exit.INFEASIBLE,
            "Diverging_Iterates": Exit.UNBOUNDED,
            "Maximum_Iterations_Exceeded": Exit.LIMIT,
            "Maximum_WallTime_Exceeded": Exit.LIMIT,
            "Maximum_CpuTime_Exceeded": Exit.LIMIT,
        },
        clock="ipopt.max_wall_time",
        is_interior_point=True,
        takes_derivatives=True,
    ),
    Plugin(
        "sqpmethod",
        {**_SQP, "print_status": False, "convexify_strategy": "eigen-reflect"},
        exits={"Maximum_Iterations_Exceeded": Exit.LIMIT},
        solves_qps=True,
    ),
    Plugin(
        "qrsqp",
        _SQP,
        exits={"Maximum_Iterations_Exceeded": Exit.LIMIT},
        prints=True,
        solves_qps=True,
    ),
    Plugin("sleqp", {**QUIET_NLPSOL, "print_level": 0}, clock="max_wall_time", prints=True),
    Plugin("uno", {**QUIET_NLPSOL, "uno.logger": "SILENT"}, clock="uno.time_limit"),
]
PLUGINS = {plugin.name: plugin for plugin in _SUPPORTED}

_NO_QP_LOG = {"print_header": False, "print_iter": False, "print_info": False}
# The `qpsol_options` that silence each `qpsol`, as far as any do.
QUIET_QP: Mapping[str, Mapping[str, Any]] = {
    "qrqp": _NO_QP_LOG,
    "ipqp": _NO_QP_LOG,
    "qpoases": {"printLevel": "none"},
    "osqp": {"osqp.verbose": False},
    "highs": {"highs.output_flag": False},
}

_REFUSED = {
    "bonmin": "it returns no multipliers, which the methods need",
    "fatrop": "it is made for the stages of optimal control, and fails on sampled constraints",
    "blocksqp": "it needs the HSL library MA27, which CasADi's wheel lacks",
    "feasiblesqpmethod": "it needs a feasible start, which a round with new nodes never has",
    "scpgen": "it takes only lifted MX expressions",
    "ccopt": "it is made for complementarity constraints",
    **dict.fromkeys(
        ("alpaqa", "ampl", "conopt", "knitro", "madnlp", "snopt", "worhp"),
        "it needs software beyond CasADi's wheel, or options of its own, and we can't test it",
    ),
}


def plugin_named(name: str) -> Plugin:
    choices = f"Use {', '.join(map(repr, PLUGINS))}, or a Pyomo solver object."
    if name in _REFUSED:
        raise ModelError(f"solver={name!r} is not supported: {_REFUSED[name]}. {choices}")
    if name not in PLUGINS:
        hint = suggestion(name, list(PLUGINS))
        raise ModelError(f"solver={name!r} is not an NLP plugin of CasADi.{hint} {choices}")
    if name != "ipopt":
        with muted():
            if not ca.has_nlpsol(name):
                raise ModelError(
                    f"solver={name!r} is not an NLP plugin that CasADi {ca.__version__} can load "
                    "here: try pip install --upgrade casadi, or leave out solver= to use IPOPT."
                )
    return PLUGINS[name]
