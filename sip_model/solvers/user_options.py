"""A user's `solver_options` for a plugin: spelt one way, checked, and laid over ours."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

import casadi as ca

from sip_model.errors import ModelError
from sip_model.solvers.capabilities import QUIET_QP, Plugin
from sip_model.solvers.muting import muted
from transcriptions.options import suggestion

_OPTION_FILE = "ipopt.option_file_name"
# IPOPT has no way to list its options, so a misspelling is compared with the usual ones.
_USUAL_IPOPT_OPTIONS = """acceptable_iter acceptable_tol bound_push bound_relax_factor compl_inf_tol
    constr_viol_tol dual_inf_tol hessian_approximation linear_solver max_cpu_time max_iter
    max_wall_time mu_init mu_strategy nlp_scaling_method option_file_name output_file print_level
    tol warm_start_init_point""".split()  # noqa: SIM905


class UserOptions:
    """They are those of `casadi.nlpsol`; IPOPT's own may also go without their prefix."""

    def __init__(self, plugin: Plugin, options: Mapping[str, Any]) -> None:
        self._plugin = plugin
        self.given = {self._prefixed(name): value for name, value in _dotted(plugin, options)}
        self._in_file = _names_in_option_file(self.given.get(_OPTION_FILE))
        if self.given:
            self._check()

    def over(self, ours: Mapping[str, Any]) -> dict[str, Any]:
        """The plugin's options and `ours`, where the user has said nothing."""
        options = {**self._plugin.options, **ours}
        if self._plugin.solves_qps:
            quiet = QUIET_QP.get(str(self.given.get("qpsol", options["qpsol"])), {})
            options |= {f"qpsol_options.{name}": value for name, value in quiet.items()}
        return {k: value for k, value in options.items() if k not in self._in_file} | self.given

    @property
    def ask_for_output(self) -> bool:
        return any(
            re.search("print|verbose|log|output_flag", name) and value not in (0, "no", "none")
            for name, value in self.given.items()
        ) or bool(self._in_file)

    def _prefixed(self, name: str) -> str:
        is_bare = self._plugin.name == "ipopt" and "." not in name
        return f"ipopt.{name}" if is_bare and not _nlpsol_has(name) else name

    def _check(self) -> None:
        """Try the options on a tiny NLP, where the solver's complaints can be caught unprinted."""
        # The others only fit the real NLP, or would run a compiler.
        tried = {
            name: value
            for name, value in self.given.items()
            if "." in name or isinstance(value, str | Real)
            if not name.startswith("jit")
        }
        defaults = {k: value for k, value in self.over({}).items() if k not in self.given}
        if (complaint := _complaint(self._plugin, defaults | tried)) is None:
            return
        choice = {"qpsol": tried["qpsol"]} if "qpsol" in tried else {}
        for name in [*choice, *tried]:
            if (
                own := _complaint(self._plugin, defaults | choice | {name: tried[name]})
            ) is not None:
                raise ModelError(
                    f"The solver {self._plugin.name!r} refuses {name}={tried[name]!r} in "
                    f"solver_options: {own}{self._hint(name, own)}"
                )
        raise ModelError(f"The solver {self._plugin.name!r} refuses solver_options: {complaint}")

    def _hint(self, name: str, complaint: str) -> str:
        if "No such IPOPT option" in complaint:
            return suggestion(name.removeprefix("ipopt."), [*_USUAL_IPOPT_OPTIONS, "expand", "jit"])
        if "Unknown option" in complaint:
            return suggestion(name, list(ca.nlpsol_options(self._plugin.name)))
        return ""


def cause_of(error: Exception) -> str:
    """CasADi's message, without its source locations and its list of options."""
    text = str(error).partition("Did you mean")[0]
    lines = [re.sub(r"^.*\.[ch]pp:\d+:", "", line).strip() for line in text.splitlines()]
    kept = [line for line in lines if line and not line.startswith(("Error ", "Assertion "))]
    return " ".join(kept[:3]).rstrip(".") + "."


def _dotted(plugin: Plugin, options: Mapping[str, Any], prefix: str = "") -> list[tuple[str, Any]]:
    """Nested options one by one, so that each replaces only its namesake among ours."""
    pairs = []
    for name, value in options.items():
        if not isinstance(name, str):
            raise ModelError(f"The keys of solver_options must be strings, not {name!r}.")
        if isinstance(value, Mapping) and (prefix or name in (plugin.name, "qpsol_options")):
            pairs += _dotted(plugin, value, f"{prefix}{name}.")
        else:
            pairs.append((prefix + name, str(value) if isinstance(value, Path) else value))
    return pairs


def _names_in_option_file(path: Any) -> set[str]:
    """IPOPT keeps an option that was set before it read the file, and prints a warning."""
    if not path:
        return set()
    try:
        text = Path(path).read_text(errors="replace")
    except (OSError, TypeError) as error:
        raise ModelError(
            f"The option_file_name in solver_options can't be read: {error}."
        ) from None
    return {f"ipopt.{name}" for name in re.sub("#.*", "", text).split()[::2]}


def _tiny_solver(plugin: str, options: Mapping[str, Any]) -> ca.Function:
    x = ca.SX.sym("x")
    return ca.nlpsol("trial", plugin, {"x": x, "f": x**2, "g": x}, dict(options))


@cache
def _nlpsol_has(name: str) -> bool:
    return bool(_tiny_solver("ipopt", {_OPTION_FILE: ""}).has_option(name))


def _complaint(plugin: Plugin, options: Mapping[str, Any]) -> str | None:
    with muted() as printed:
        try:
            solver = _tiny_solver(plugin.name, {**options, "error_on_fail": False})
            solver(x0=0, lbg=-1, ubg=1)
        except (RuntimeError, NotImplementedError) as error:
            advice = " ".join(printed.getvalue().replace("#", "").split())
            return advice if advice.startswith("Setting") else cause_of(error)
    if solver.stats().get("return_status") == "Invalid_Option":
        return "it is not available in this build."
    return None
