"""`SolverFactory("sip")`."""

from __future__ import annotations

import time
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import pyomo.environ as pyo
from pyomo.common.collections import Bunch

from sip_model.driver.history import log_header, log_line
from sip_model.model import Model
from sip_model.pyomo.arguments import (
    asks_for_gap,
    global_solver_options,
    pyros_config,
    refuse_unsupported,
    sort_keywords,
)
from sip_model.pyomo.conversion import Conversion
from sip_model.pyomo.loading import hand_over
from sip_model.pyomo.results import report
from sip_model.pyomo.stages import Stages
from sip_model.relaxation.solving import NoBoundError
from sip_model.results.solution import Solution

# What global solvers are usually run to, and PyROS's own tolerance.
_GLOBAL_GAP = 1e-4
# The solve that follows a refused gap gets the time that is left, but at least this share.
_LEAST_SHARE = 0.01
_STAGE_KEYWORDS = "first_stage_variables", "second_stage_variables", "decision_rule_order"


@pyo.SolverFactory.register("sip", doc="Semi-infinite and two-stage robust programs (sip-model)")
class SipSolver:
    """`options` holds defaults for the keywords of `solve`."""

    name = "sip"

    def __init__(self, options: Mapping[str, Any] | None = None, **keywords: Any) -> None:
        self.options = Bunch(**{**(options or {}), **keywords})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in metadata.version("sip-model").split(".")[:3])

    def solve(
        self,
        model: Any,
        first_stage_variables: Any = None,
        second_stage_variables: Any = None,
        uncertain_params: Any = None,
        uncertainty_set: Any = None,
        local_solver: Any = None,
        global_solver: Any = None,
        *,
        options: Mapping[str, Any] | None = None,
        **keywords: Any,
    ) -> Any:
        """Solve a model with indices from `mark_index`, or with PyROS's arguments.

        `keywords` are those of `Model.solve`, PyROS's options, `tee`, `logfile`, `warmstart` and
        `load_solutions`. The variables, and suffixes named `dual` and `rc`, get their values if
        the solve succeeds. The results have the whole `Solution` as `sip_solution`.
        """
        started = time.perf_counter()
        named = {
            "first_stage_variables": first_stage_variables,
            "second_stage_variables": second_stage_variables,
            "uncertain_params": uncertain_params,
            "uncertainty_set": uncertainty_set,
            "local_solver": local_solver,
            "global_solver": global_solver,
        }
        given, ours = sort_keywords(self.options, options or {}, named, keywords)
        conversion = Conversion(
            model,
            given.get("uncertain_params"),
            given.get("uncertainty_set"),
            given.get("objective_focus"),
            given.get("nominal_uncertain_param_vals"),
            Stages(*map(given.get, _STAGE_KEYWORDS)),
        )
        refuse_unsupported(model, given)
        solution, is_global, remark = _solve(conversion.model, given, ours)
        seconds = time.perf_counter() - started
        results = report(model, conversion, solution, seconds=seconds, is_global=is_global)
        results.solver.message += remark
        if "uncertain_params" in given:
            vars(results).update(config=pyros_config(given, ours, bool(conversion.is_worst_case)))
        hand_over(model, conversion, solution, results, given.get("load_solutions", True))
        return results


def _solve(
    model: Model, given: Mapping[str, Any], options: dict[str, Any]
) -> tuple[Solution, bool, str]:
    """The solution, whether it had a gap to close, and why not if PyROS's option asked for one."""
    logfile, remark, began = given.get("logfile"), "", time.monotonic()
    if asks_for_gap(given, options):
        try:
            return _logged_solve(model, options | {"gap": _GLOBAL_GAP}, logfile), True, ""
        except NoBoundError as error:
            remark = f" solve_master_globally gave no bound: {error}"
        if (limit := options.get("time_limit")) is not None:
            left = limit - (time.monotonic() - began)
            options = options | {"time_limit": max(left, _LEAST_SHARE * limit)}
    options = options | global_solver_options(given, options)
    return _logged_solve(model, options, logfile), "gap" in options, remark


def _logged_solve(model: Model, options: Mapping[str, Any], logfile: Any) -> Solution:
    """The file is opened first, so that a bad path costs no solve, and emptied only afterwards."""
    if logfile is None:
        return model.solve(**options)
    with Path(logfile).open("a", encoding="utf-8"):
        solution = model.solve(**options)
    history = solution.history
    lines = [*map(log_header, history[:1]), *map(log_line, history), f"{solution}\n"]
    Path(logfile).write_text("\n".join(lines), encoding="utf-8")
    return solution
