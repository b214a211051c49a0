"""Sort the keywords of a Pyomo or PyROS `solve` call into those of `Model.solve`."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.contrib.pyros import ObjectiveType, PyROS

from sip_model.errors import ModelError
from sip_model.model import Model
from sip_model.pyomo.components import members_of, nominal_value
from transcriptions.methods.exchange import Exchange

_OUR_OPTIONS = inspect.signature(Model.solve).parameters
_RENAMED = {
    "tee": "verbose",
    "timelimit": "time_limit",
    "max_iter": "max_rounds",
    "robust_feasibility_tolerance": "tol",
    "load_solution": "load_solutions",
}
_FRONT_END = {
    "first_stage_variables",
    "second_stage_variables",
    "decision_rule_order",
    "uncertain_params",
    "uncertainty_set",
    "objective_focus",
    "nominal_uncertain_param_vals",
    "global_solver",
    "solve_master_globally",
    "separation_priority_order",
    "p_robustness",
    "load_solutions",
    "logfile",
}
# These steer PyROS's own algorithm or its files, and don't change the problem.
_WITHOUT_EFFECT = {
    "local_solver",
    "backup_local_solvers",
    "backup_global_solvers",
    "bypass_local_separation",
    "bypass_global_separation",
    "progress_logger",
    "subproblem_file_directory",
    "subproblem_format_options",
    "keepfiles",
    "symbolic_solver_labels",
    "report_timing",
    # Every solve starts from the variables' values, and fills the suffixes that the model has.
    "warmstart",
    "suffixes",
}


def sort_keywords(*layers: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The front end's keywords and those of `Model.solve`. A later layer overrides an earlier."""
    ours = set(_OUR_OPTIONS) - {"self"}
    front_end: dict[str, Any] = {}
    options: dict[str, Any] = {}
    for layer in layers:
        for written, value in layer.items():
            name = _RENAMED.get(written, written)
            if value is None or (written == "max_iter" and value == -1):
                continue
            if name not in ours | _FRONT_END | _WITHOUT_EFFECT:
                raise ModelError(
                    f"Unknown option {written!r}. The options are PyROS's, tee, load_solutions, "
                    f"logfile, warmstart, and those of Model.solve: {', '.join(sorted(ours))}."
                )
            (options if name in ours else front_end)[name] = value
    return front_end, options


def pyros_config(
    keywords: Mapping[str, Any], options: Mapping[str, Any], is_worst_case: bool
) -> ConfigDict:
    """A PyROS call's settings, under PyROS's names and in its forms, with its defaults."""
    given = {**keywords, **options}
    settings = {
        name: given.get(_RENAMED.get(name, name), default) for name, default in PyROS.CONFIG.items()
    }
    for name in ("first_stage_variables", "second_stage_variables", "uncertain_params"):
        settings[name] = members_of(settings[name], name)
    settings["objective_focus"] = ObjectiveType["worst_case" if is_worst_case else "nominal"]
    settings["robust_feasibility_tolerance"] = options.get("tol", _OUR_OPTIONS["tol"].default)
    nominal = list(settings["nominal_uncertain_param_vals"])
    with suppress(ModelError):  # we need no value of a parameter that no objective holds
        nominal = nominal or [nominal_value(q, "") for q in settings["uncertain_params"]]
    settings["nominal_uncertain_param_vals"] = nominal
    # PyROS's own container would reject our sets, and solvers that we don't need to be there.
    config = ConfigDict()
    for name, value in settings.items():
        config.declare(name, ConfigValue()).set_value(value)
    return config


def asks_for_gap(keywords: Mapping[str, Any], options: Mapping[str, Any]) -> bool:
    """Whether `solve_master_globally` stands for a gap that the call doesn't state itself."""
    method = options.get("method", "auto")
    can_close = isinstance(method, Exchange) or method in ("auto", "exchange")
    return bool(keywords.get("solve_master_globally")) and can_close and "gap" not in options


def global_solver_options(
    keywords: Mapping[str, Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    """What is left of `solve_master_globally` without a gap: the global solver does each round."""
    solver = keywords.get("global_solver")
    if (
        solver is None
        or not keywords.get("solve_master_globally")
        or {"solver", "gap"} & {*options}
    ):
        return {}
    solver = pyo.SolverFactory(solver) if isinstance(solver, str) else solver
    if options.get("method", "auto") in ("auto", "exchange"):
        return {"solver": solver, "method": Exchange(reduction=False)}
    return {"solver": solver}


def refuse_unsupported(block: Any, keywords: Mapping[str, Any]) -> None:
    """Refuse what would make PyROS solve another problem than the one we solve."""
    if keywords.get("p_robustness"):
        raise ModelError("p_robustness is not supported: write its limit as a constraint.")
    priorities = list(keywords.get("separation_priority_order", {}).items())
    for suffix in block.component_objects(pyo.Suffix, active=True):
        if suffix.local_name == "pyros_separation_priority":
            priorities += suffix.items()
    for component, priority in priorities:
        if priority is None:
            raise ModelError(
                f"{str(component)!r} has the separation priority None, which is not supported: "
                "write it with the nominal values in place of the parameters."
            )
