"""What a solve returns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from sip_model.driver.history import Round, relative_gap
from sip_model.driver.starts import Start
from sip_model.errors import ModelError
from sip_model.export import NLP
from sip_model.inputs.values import InputError, blaming
from sip_model.modelling.declarations import Constraint, Declarations, Statement
from sip_model.modelling.points import as_point
from sip_model.results.active import Active, active_points
from sip_model.results.check import Check
from sip_model.results.courses import Courses
from sip_model.results.display import Rows
from sip_model.results.eigenvalue_view import by_eigenvalue
from sip_model.results.evaluation import shaped
from sip_model.results.pinning import pinning_advice
from sip_model.results.reduced_costs import reduced_costs
from sip_model.results.views import ConstraintView
from sip_model.status import Status
from sip_model.strategies.solve import Result
from transcriptions.problem import Block, Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Solution(Check):
    """The outcome of `Model.solve`, with the best point found, whatever the status.

    It is true if it is a `success`. It has all members of a `Check` too, such as
    `Check.objective`, `Check.value` and `Check.proven`.
    """

    def __init__(
        self, declared: Declarations, result: Result, tol: float, others: Sequence[Result] = ()
    ) -> None:
        super().__init__(declared, result.best.point, result.best.proof, tol)
        self._result, self._others = result, tuple(others)

    @property
    def status(self) -> Status:
        """How the solve ended, as a `Status`, which compares equal to its name."""
        return self._result.status

    @property
    def success(self) -> bool:
        """The method converged, and the checks of feasibility and of optimality agree."""
        return self.status is Status.optimal and self.feasible

    @property
    def message(self) -> str:
        """Why the solve ended, how sure that is, and what to try."""
        with np.errstate(all="ignore"):
            return self._result.message + pinning_advice(self._declared, self._point, self._tol)

    @property
    def method(self) -> str:
        """The name of the method that ran last."""
        return self._result.method

    @property
    def history(self) -> tuple[Round, ...]:
        """A `Round` for each NLP that was solved, in order."""
        return self._result.history

    @property
    def seconds(self) -> float:
        """The wall-clock time of the solve."""
        return self._result.seconds

    @property
    def optimality_residual(self) -> float:
        """What the check of the first-order conditions left, relative to the objective.

        It is at most 1e-5, or ten times a larger tol, at an optimal point, and infinite if the
        solve didn't get as far as that check.
        """
        return self._result.best.residual

    @cached_property
    def bound(self) -> float | None:
        """No feasible point has a better objective than this; None where nothing is known.

        A linear model always has one, which is worked out when it is first read.
        """
        from sip_model.strategies.bounding.known_bound import known_bound

        bound = None if self._result.best.noise else known_bound(self._result, self._tol)
        return None if bound is None else (-1 if self._declared.maximize else 1) * bound + 0.0

    @property
    def gap(self) -> float:
        """``|objective − bound| / max(1, |objective|)``; ∞ without a bound or a feasible point."""
        if self.bound is None or not self.feasible:
            return np.inf
        return relative_gap(self.objective, self.bound)

    @property
    def strict_cost(self) -> float | None:
        """How much worse strict=True made the objective; None without a strict solution."""
        return self._result.strict_cost

    @property
    def local_solutions(self) -> tuple[Solution, ...]:
        """The distinct successes of all starts, the best first."""
        others = tuple(Solution(self._declared, result, self._tol) for result in self._others)
        for other in others:
            other._is_copy = self._is_copy
        return (self, *others) if self.success else others

    @property
    def nlp(self) -> NLP:
        """The last round's `NLP`, for export."""
        if self._result.nlp is None:
            raise ModelError("The solve ended before its first NLP: use Model.transcribe.")
        return NLP(self._result.nlp.flatten())

    def active(self, constraint: Constraint | str) -> Active:
        """The `Active` points of a for-all constraint, given by its handle or its name."""
        with blaming("active"):
            position, statement = self._find(constraint)
            if not statement.indices:
                raise InputError(f"{statement.handle.name!r} holds no index: use dual")
        own = self._families(position)
        dim = sum(index.shape[0] for index in statement.indices)
        with np.errstate(all="ignore"):
            return active_points(self._point, self._result.best.step, own, dim, self._tol)

    def dual(self, constraint: Constraint | str) -> Any:
        """A finite constraint's multiplier in its own shape, signed as by `casadi.Opti.dual`."""
        with blaming("dual"):
            position, statement = self._find(constraint)
            if statement.indices:
                raise InputError(f"{statement.handle.name!r} holds an index: use active")
        step, duals = self._result.best.step, np.zeros(statement.shape[0] * statement.shape[1])
        for row, origin in enumerate(self._point.problem.finite.origins):
            if origin.constraint == position:
                duals[origin.entry] += origin.dual_sign * (step.duals[row] if step else np.nan)
        # A constraint on states is a family, on a single point.
        for k in self._families(position):
            origin = self._point.problem.families[k].origin
            total = step.masses[k].weights.sum() if step else np.nan
            duals[origin.entry] += origin.dual_sign * total
        if statement.is_solved:
            duals[np.setdiff1d(range(len(duals)), [row.entry for row in statement.rows])] = np.nan
        return shaped(duals, statement.shape)

    def plot(self, constraint: Constraint | str | None = None, ax: Axes | None = None) -> Figure:
        """Each for-all constraint over its set, or just one, with its limit and active points.

        A curve for one index, contours for two, and slices through the worst point for more.
        With dynamics, the controls and the first states come first, over time, with their bounds
        and the points that touch them. `ax` can take one constraint. Needs the `plot` extra.
        """
        from sip_model.results.plots import MOST_PANELS, plot_constraints

        with blaming("plot"):
            statements = self._declared.constraints
            chosen = statements if constraint is None else (self._find(constraint)[1],)
            drawn = []
            if constraint is None and ax is None:
                courses = Courses(self._declared, self._point, self.active)
                drawn = list(islice(courses, MOST_PANELS))
                if len(drawn) < MOST_PANELS:
                    chosen = tuple(own for own in chosen if not courses.shows(own))
            views = [
                by_eigenvalue(self._view(statement))
                for statement in chosen
                if statement.indices and statement.rows
            ]
            return plot_constraints(views, ax, drawn)

    def plot_convergence(self, ax: Axes | None = None) -> Figure:
        """The violation and the objective's distance from its last value, round by round.

        With integers or a gap, it is the best feasible objective and the bound instead.
        """
        from sip_model.results.plots import plot_convergence, plot_sides

        if any(record.bound is not None for record in self.history):
            return plot_sides(self.history, ax)
        return plot_convergence(self.history, self.objective, self._tol, ax)

    def _view(self, statement: Statement) -> ConstraintView:
        position, handle = self._find(statement.handle)[0], statement.handle
        names = [
            name
            for index in statement.indices
            for name in Block(index.name, index.shape, 0).entry_names()
        ]
        return ConstraintView(
            name=handle.name,
            axis_names=names,
            point=self._point,
            families=self._families(position),
            # An objective is drawn as itself, and a constraint as its excess.
            limit=self.objective if statement.bounds_objective else 0.0,
            sign=-1.0 if statement.bounds_objective and self._declared.maximize else 1.0,
            worst=self.worst_case(handle).point,
            active=self.active(handle).points,
            is_objective=statement.bounds_objective,
            tol=self._tol,
        )

    def _families(self, position: int) -> list[int]:
        families = self._point.problem.families
        return [k for k, family in enumerate(families) if family.origin.constraint == position]

    def _reduced_costs(self) -> dict[str, Any]:
        """By variable name, the slope of the minimized objective in the bound that it sits on."""
        if (step := self._result.best.step) is None:
            return {}
        with np.errstate(all="ignore"):
            costs = reduced_costs(self._point, step)
        return {b.name: shaped(costs[b.entries], b.shape) for b in self._point.problem.variables}

    def _as_start(self, problem: Problem) -> Start:
        """Variables carry over by name; peaks and multipliers too, if the structure is the same."""
        point, known = self._point, {block.name for block in problem.variables}
        if point.problem.finite is problem.finite and np.isfinite(point.x).all():
            return self._result.as_start
        blocks = [block for block in point.problem.variables if block.name in known]
        if not blocks:
            raise InputError("it shares no variable name with this model")
        values = {block.name: shaped(point.x[block.entries], block.shape) for block in blocks}
        return Start(as_point(problem, values, partial=True))

    def __bool__(self) -> bool:
        return self.success

    def _title(self) -> str:
        return f"{self.status}: {self.message}"

    def _facts(self) -> Rows:
        rounds = f"{len(self.history)} round{'s' * (len(self.history) != 1)}"
        facts = list(super()._facts())
        if np.isfinite(self._result.bound) and self.bound is not None:
            facts.insert(1, ("bound", f"{self.bound:.9g}, a gap of {self.gap:.1e}"))
        return [*facts, ("method", f"{self.method}, {rounds}, {self.seconds:.3g} s")]
