"""Send each master to the solver that can bound it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sip_model.errors import ModelError, user_line
from sip_model.relaxation.convexity import nonconvex_variables
from sip_model.relaxation.elementary import UnsupportedError, elementary
from sip_model.relaxation.nodes import Relaxation
from sip_model.solvers.child import Child, ChildError
from sip_model.solvers.masters import bonmin, scip
from sip_model.solvers.masters.highs import solve_linear
from sip_model.solvers.masters.master import Master, Verdict, solve_until
from transcriptions.nlp.flat import Exit, FlatNLP

# HiGHS can't be interrupted, so a master that takes longer moves to another process.
_LONGEST_HERE = 1.0
# How long a solver may take, past its limit, to hand over what it has.
_GRACE = 0.3
# Variables of our own, which follow from the others and so need no bounds.
_DERIVED = ("worst_case", "subexpression", "nominal_state")


class NoBoundError(ModelError):
    """A gap is asked for, and this model can't be bounded."""


class _MissingExtraError(NoBoundError, ImportError):
    pass


class MasterSolver:
    """HiGHS for linear masters and Bonmin for others, but SCIP if a bound needs it.

    `name` is that of the solver that ran last.
    """

    def __init__(self, relaxation: Relaxation, needs_bound: bool) -> None:
        self._relaxation, self._needs_bound = relaxation, needs_bound
        self._child, self._is_slow = Child(is_secluded=True), False
        self._limits: dict[int, tuple[float, float]] = {}
        self._is_wary = False
        self.name = ""

    def close(self) -> None:
        self._child.close()

    def become_wary(self) -> bool:
        """After a false bound, turn to SCIP at its most careful. False if that is no change."""
        was_wary, self._is_wary = self._is_wary, scip.is_installed()
        return self._is_wary and not was_wary

    def solve(
        self, flat: FlatNLP, accuracy: float, seconds: float, radius: float = math.inf
    ) -> Verdict:
        """Within a finite `radius` of the start, the bound is not the master's."""
        ends_at, master = time.monotonic() + seconds, Master.of(flat)
        if radius < math.inf:
            master = master.boxed(radius)
        verdict = self._solve(flat, master, accuracy, ends_at)
        is_bound = self._relaxation.is_valid and radius == math.inf
        return verdict if is_bound else replace(verdict, bound=-math.inf)

    def _solve(self, flat: FlatNLP, master: Master, accuracy: float, ends_at: float) -> Verdict:
        if self._is_wary:
            failure = Verdict(Exit.FAILED, message="a false bound could not be replaced")
            return self._try_globally(flat, master, accuracy, ends_at) or failure
        if master.is_linear():
            self.name = "HiGHS"
            return self._solve_linear(master, accuracy, ends_at)
        # Collocation makes masters far too large for the rules, and gives no bound anyway.
        is_convex = self._relaxation.is_valid and not nonconvex_variables(master)
        if self._needs_bound and not is_convex:
            return self._solve_globally(flat, master, accuracy, ends_at)
        # SCIP branches several times faster than Bonmin, and has a bound at any time.
        is_closed_in = np.isfinite(master.upper - master.lower).all()
        suits_scip = self._needs_bound and master.is_integer.any() and is_closed_in
        if suits_scip and (verdict := self._try_globally(flat, master, accuracy, ends_at)):
            return verdict
        self.name = "Bonmin" if master.is_integer.any() else "IPOPT"
        if is_convex:
            solve = partial(bonmin.solve_convex, master, accuracy)
        else:
            # Random values for the states of a collocation are no trajectory, and only cost time.
            is_exact = all(f.is_exact_at_nodes for f in self._relaxation.problem.families)
            solve = partial(bonmin.solve_locally, master, accuracy, is_exact)
        verdict = self._in_child(solve, ends_at)
        is_stuck = verdict.exit is Exit.FAILED or (
            verdict.exit is Exit.INFEASIBLE and not is_convex
        )
        if is_stuck and self._relaxation.is_valid:
            return self._try_globally(flat, master, accuracy, ends_at) or verdict
        return verdict

    def _solve_linear(self, master: Master, accuracy: float, ends_at: float) -> Verdict:
        if not self._is_slow:
            seconds = _left(ends_at)
            verdict = solve_linear(master, accuracy, min(seconds, _LONGEST_HERE))
            if verdict.exit not in (Exit.LIMIT, Exit.FAILED) or seconds <= 2 * _LONGEST_HERE:
                return verdict
            self._is_slow = verdict.exit is Exit.LIMIT
        return self._in_child(partial(solve_linear, master, accuracy), ends_at)

    def _in_child(self, solve: Callable[[float], Verdict], ends_at: float) -> Verdict:
        """Bonmin always prints and reads bonmin.opt, and none of the three heeds Ctrl-C."""
        try:
            return self._child.call(partial(solve_until, solve, ends_at), ends_at + _GRACE)
        except TimeoutError:
            return Verdict(Exit.LIMIT, message=f"{self.name} was stopped at the time limit")
        except ChildError as error:
            return Verdict(Exit.FAILED, message=f"{self.name} failed: {error}")

    def _try_globally(
        self, flat: FlatNLP, master: Master, accuracy: float, ends_at: float
    ) -> Verdict | None:
        """None if SCIP is missing, or can't take this master."""
        try:
            return self._solve_globally(flat, master, accuracy, ends_at)
        except NoBoundError:
            return None

    def _solve_globally(
        self, flat: FlatNLP, master: Master, accuracy: float, ends_at: float
    ) -> Verdict:
        master = self._with_bounds(flat, master)
        if not scip.is_installed():
            raise _MissingExtraError(
                f"gap at {user_line()} needs the global solver SCIP, since the model isn't known "
                f"to be convex. {scip.HOW_TO_INSTALL}"
            )
        try:
            rewritten = elementary(master, self._relaxation.has_optional_rows)
        except UnsupportedError as error:
            raise NoBoundError(
                f"gap at {user_line()} needs the global solver SCIP, which can't take this model: "
                f"{error}. Without gap, starts=N looks for the best of many local optima."
            ) from None
        self.name = "SCIP"
        verdict = self._in_child(
            partial(scip.solve_globally, rewritten, accuracy, self._is_wary), ends_at
        )
        point = None if verdict.point is None else verdict.point[: len(master.start)]
        others = tuple(other[: len(master.start)] for other in verdict.others)
        return replace(verdict, point=point, others=others)

    def _with_bounds(self, flat: FlatNLP, master: Master) -> Master:
        """Linear constraints may stand in for the bounds that a nonconvex variable must have."""
        lower, upper = master.lower.copy(), master.upper.copy()
        derived = [block.entries for block in flat.method_blocks if block.name in _DERIVED]
        for k in nonconvex_variables(master):
            if np.isfinite(upper[k] - lower[k]) or any(s.start <= k < s.stop for s in derived):
                continue
            low, high = self._implied_limits(k, name := _name(flat, k))
            lower[k], upper[k] = max(lower[k], low), min(upper[k], high)
            if not np.isfinite(upper[k] - lower[k]):
                missing = " and ".join(
                    ["lb"] * int(lower[k] == -np.inf) + ["ub"] * int(upper[k] == np.inf)
                )
                raise NoBoundError(
                    f"gap at {user_line()} needs bounds on {name}, since the model isn't "
                    f"known to be convex in it: give it a finite {missing}."
                )
        return replace(master, lower=lower, upper=upper)

    def _implied_limits(self, k: int, name: str) -> tuple[float, float]:
        if k >= len(self._relaxation.problem.start):
            return -math.inf, math.inf
        if k not in self._limits:
            # A decision rule's coefficient, such as flow.linear, is bounded through the rule alone.
            self._limits[k] = self._relaxation.limits(k, with_nodes="." in name)
        return self._limits[k]


def _left(ends_at: float) -> float:
    return max(ends_at - time.monotonic(), 0.0)


def _name(flat: FlatNLP, k: int) -> str:
    for block in (*flat.user_blocks, *flat.method_blocks):
        if block.entries.start <= k < block.entries.stop:
            is_own = block in flat.user_blocks
            return repr(block.entry_names()[k - block.start] if is_own else block.name)
    return repr(str(flat.variables[k]))
