"""Send a Pyomo solver object elsewhere. Most don't pickle, so each goes as a recipe."""

from __future__ import annotations

import importlib
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.common.config import ConfigDict
from pyomo.common.fileutils import ExecutableData

from sip_model.solvers.pyomo_calls import options_on


@dataclass(frozen=True)
class _Recipe:
    """Unpickles as the solver itself."""

    make: Callable[[], Any]
    settings: dict[str, Any]
    options: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self.make, self.settings, self.options)


def portable(solver: Any) -> Any:
    """What pickles, and unpickles as a solver of the same kind with the same settings."""
    config = getattr(solver, "config", None)
    if not isinstance(config, ConfigDict):
        return solver
    kind = type(solver)
    names = [name for name in pyo.SolverFactory if pyo.SolverFactory.get_class(name) is kind]
    # The factory's classes are local to a function, and derive from the solver's own.
    make = partial(_from_factory, kind.__bases__[-1].__module__, names[0]) if names else kind
    settings = {name: _plain(value) for name, value in config.items() if name != "solver_options"}
    return _Recipe(make, {k: v for k, v in settings.items() if _pickles(v)}, options_on(solver))


def _plain(value: Any) -> Any:
    if isinstance(value, ExecutableData):
        return value.path()
    return value.value() if isinstance(value, ConfigDict) else value


def _pickles(value: Any) -> bool:
    """Streams don't, and are of no use where the solver is going."""
    try:
        pickle.dumps(value)
    except (TypeError, AttributeError, pickle.PicklingError):
        return False
    return True


def _from_factory(module: str, name: str) -> Any:
    importlib.import_module(module)  # which registers the name
    return pyo.SolverFactory(name)


def _rebuilt(make: Callable[[], Any], settings: dict[str, Any], options: dict[str, Any]) -> Any:
    solver = make()
    for name, value in settings.items():
        if name in solver.config and _plain(solver.config[name]) != value:
            solver.config[name] = value
    if "solver_options" in solver.config:
        solver.config.solver_options.set_value(options)
    else:
        solver.options = options
    return solver
