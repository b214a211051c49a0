"""Solve an NLP with IPOPT, or with another of CasADi's plugins that `capabilities` lists."""

from __future__ import annotations

import math
import threading
import time
import weakref
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from sip_model.errors import ModelError
from sip_model.solvers.capabilities import PLUGINS, Plugin, plugin_named
from sip_model.solvers.child import Child, ChildError
from sip_model.solvers.effort import GRACE, may_outlast, writing_seconds
from sip_model.solvers.in_time import solve_in_time
from sip_model.solvers.muting import muted
from sip_model.solvers.norm_kinks import solve_past_kinks
from sip_model.solvers.oracle import Oracle, heavy_samples, oracle_of
from sip_model.solvers.redundancy import solve_without_spare_rows
from sip_model.solvers.user_options import UserOptions, cause_of
from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit, FlatNLP

# No solution is sought beyond this size: a feasible point out there counts as unbounded.
HORIZON = 1e12
_KEPT_SOLVERS = 6
# IPOPT takes this for infinity.
_NO_BOUND = 1e20
# The share of the time left that one call of a plugin gets. The next round goes on from there.
_CLOCK_SHARE = 0.95


def quiet_options(plugin: str) -> dict[str, Any]:
    return dict(PLUGINS[plugin].options)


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
        self._plugin = plugin_named(plugin)
        self._options = UserOptions(self._plugin, options)
        given = self._options.given
        # CasADi's own options, such as jit, are meant for functions that it builds itself.
        is_ours_to_build = all(name.startswith(f"{plugin}.") for name in given)
        self._may_keep_apart = self._plugin.takes_derivatives and is_ours_to_build
        self._is_muted = self._plugin.prints or "qpsol" in given
        self._is_muted &= not self._options.ask_for_output
        self._may_move = not any(isinstance(value, ca.Function) for value in given.values())

    def solve(self, nlp: NLP, seconds: float | None) -> Answer:
        solve = partial(solve_in_time, self._write_and_solve, estimate=self._writing_seconds)
        # Only an interior-point solver keeps a norm's variable off zero.
        if self._plugin.is_interior_point:
            return solve_past_kinks(solve, nlp, seconds)
        return solve(nlp, seconds)

    @cached_property
    def _child(self) -> Child:
        """It serves all rounds, since starting one takes longer than many of them do."""
        child = Child(quiet=not self._options.ask_for_output)
        weakref.finalize(self, child.close)
        return child

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_child"}

    def _writing_seconds(self, nlp: NLP) -> float:
        return writing_seconds(nlp, heavy_samples(nlp) if self._may_keep_apart else [])

    def _write_and_solve(self, nlp: NLP, seconds: float | None) -> Answer:
        deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        oracle, flat = oracle_of(nlp, self._may_keep_apart)
        return solve_without_spare_rows(nlp, flat, partial(self._solve, nlp, oracle, deadline))

    def _solve(self, nlp: NLP, oracle: Oracle, deadline: float, flat: FlatNLP) -> Answer:
        plugin, seconds = self._plugin, deadline - time.monotonic()
        if seconds <= 0:
            return _no_answer(flat, Exit.LIMIT, "no time was left")
        ours = _ipopt_options(nlp, len(flat.row_lower)) if plugin.name == "ipopt" else {}
        allowed = seconds + GRACE
        if plugin.clock is not None and seconds < math.inf:
            # The clock only starts once the solver is built, so some time is kept back for that.
            ours[plugin.clock] = rounded_down(_CLOCK_SHARE * seconds)
            allowed -= ours[plugin.clock]
        job = _Job(plugin, oracle, self._options.over(ours), _arguments(flat))
        if seconds < math.inf and self._may_move and may_outlast(allowed, oracle, plugin):
            try:
                return self._child.call(job.run, deadline + GRACE / 2)
            except TimeoutError:
                return _no_answer(flat, Exit.LIMIT, "the time ran out")
            except ChildError as error:
                return _no_answer(flat, Exit.FAILED, str(error))
        with muted() if self._is_muted else nullcontext():
            return job.run(nlp.problem.cache.setdefault(("solvers", threading.get_ident()), {}))


def rounded_down(seconds: float) -> float:
    """To one of a few values, or no solver could be used twice."""
    return float(2 ** (math.floor(16 * math.log2(seconds)) / 16))


@dataclass(frozen=True, eq=False)
class _Job:
    """One call of a plugin. It pickles."""

    plugin: Plugin
    oracle: Oracle
    options: dict[str, Any]
    arguments: dict[str, Array]

    def run(self, solvers: dict[Any, ca.Function] | None = None) -> Answer:
        solver = self._build() if solvers is None else self._kept_in(solvers)
        try:
            result = solver(**self.arguments)
        except RuntimeError as error:
            if is_interrupt(error):
                raise
            start, rows = self.arguments["x0"], len(self.arguments["lbg"])
            return Answer(Exit.FAILED, start, np.zeros(rows), str(error).splitlines()[-1])
        raise_if_interrupted(solver)
        stats = solver.stats()
        message = str(stats.get("return_status", ""))
        return Answer(
            Exit.SOLVED if stats["success"] else self.plugin.exits.get(message, Exit.FAILED),
            result["x"].full().ravel(),
            result["lam_g"].full().ravel(),
            message,
            max(int(stats.get("iter_count", 0)), 0),
        )

    def _kept_in(self, solvers: dict[Any, ca.Function]) -> ca.Function:
        """Building the derivatives is the costly part, so equal expressions share a solver."""
        settings = self.plugin.name, repr(self.options)
        for (oracle, own), solver in solvers.items():
            if own == settings and oracle.matches(self.oracle):
                return solver
        if len(solvers) >= _KEPT_SOLVERS:
            del solvers[next(iter(solvers))]
        solver = solvers[self.oracle, settings] = self._build()
        return solver

    def _build(self) -> ca.Function:
        try:
            return self.oracle.solver(self.plugin.name, self.options)
        except (RuntimeError, NotImplementedError) as error:
            if is_interrupt(error):
                raise
            raise ModelError(
                f"The solver {self.plugin.name!r} can't be set up; check solver_options. "
                f"{cause_of(error)}"
            ) from None


def _arguments(flat: FlatNLP) -> dict[str, Array]:
    # Uno prints a line for each row that has no bound at all.
    is_free = np.isinf(flat.row_lower) & np.isinf(flat.row_upper)
    return {
        "x0": flat.start,
        "p": flat.parameter_values,
        "lbx": flat.lower,
        "ubx": flat.upper,
        "lbg": flat.row_lower,
        "ubg": np.where(is_free, _NO_BOUND, flat.row_upper),
    }


def _no_answer(flat: FlatNLP, ending: Exit, message: str) -> Answer:
    return Answer(ending, flat.start, np.zeros(len(flat.row_lower)), message)


def _ipopt_options(nlp: NLP, rows: int) -> dict[str, Any]:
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
        # IPOPT refines a step, or asks for more memory, whenever it needs to.
        "min_refinement_steps": 0,
        "mumps_mem_percent": 100,
    }
    if nlp.name_norms:
        # Steps that break a norm's rows drive its variable to zero, and it takes long to recover.
        options["theta_max_fact"] = 30.0
    if any(family.is_lifted for family in nlp.problem.families):
        # With its default scaling and pivots, MUMPS miscounts the inertia of long chains of
        # equations, and IPOPT then creeps as if the problem were not convex.
        options |= {"mumps_permuting_scaling": 0, "mumps_scaling": 0, "mumps_pivtol": 1e-4}
    if nlp.is_warm:
        # A large barrier would push the iterates away from a good start.
        options |= {"mu_init": 1e-5, "bound_push": 1e-6, "bound_frac": 1e-6}
        options |= {"bound_mult_init_method": "mu-based"}
    return {f"ipopt.{name}": value for name, value in options.items()}
