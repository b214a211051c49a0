"""What a solve returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sip_model.driver.history import Round
from sip_model.driver.solve import Result
from sip_model.driver.starts import Start
from sip_model.errors import ModelError
from sip_model.export import NLP
from sip_model.modelling.declarations import Constraint, Declarations
from sip_model.modelling.inputs import InputError, blaming
from sip_model.modelling.points import as_point
from sip_model.results.active import Active, active_points
from sip_model.results.check import Check
from sip_model.results.display import Rows
from sip_model.results.evaluation import shaped
from sip_model.status import Status
from transcriptions.problem import Problem


class Solution(Check):
    """The outcome of `Model.solve`, with the best point found, whatever the status."""

    def __init__(
        self, declared: Declarations, result: Result, tol: float, others: Sequence[Result] = ()
    ) -> None:
        super().__init__(declared, result.best.point, result.best.proof, tol)
        self._result, self._others = result, tuple(others)

    @property
    def status(self) -> Status:
        return self._result.status

    @property
    def success(self) -> bool:
        """The method converged, and the final check found no violation above tol."""
        return self.status is Status.optimal and self.feasible

    @property
    def message(self) -> str:
        """Why the solve ended, how sure that is, and what to try."""
        return self._result.message

    @property
    def method(self) -> str:
        """The name of the method that ran last."""
        return self._result.method

    @property
    def history(self) -> tuple[Round, ...]:
        return self._result.history

    @property
    def seconds(self) -> float:
        return self._result.seconds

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
        """The last round's NLP, for export."""
        if self._result.nlp is None:
            raise ModelError("The solve ended before its first NLP: use Model.transcribe.")
        return NLP(self._result.nlp.flatten())

    def active(self, constraint: Constraint | str) -> Active:
        """The points at which a for-all constraint is tight, with their multipliers."""
        with blaming("active"):
            position, statement = self._find(constraint)
            if not statement.indices:
                raise InputError(f"{statement.handle.name!r} holds no index: use dual")
        families = self._point.problem.families
        own = [k for k, family in enumerate(families) if family.origin.constraint == position]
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
        return shaped(duals, statement.shape)

    def _as_start(self, problem: Problem) -> Start:
        """Variables carry over by name; peaks and multipliers too, if the structure is the same."""
        point, known = self._point, {block.name for block in problem.variables}
        if point.problem.finite is problem.finite and np.isfinite(point.x).all():
            return Start(point.x, tuple(point.seeds), self._result.best.step)
        blocks = [block for block in point.problem.variables if block.name in known]
        if not blocks:
            raise InputError("it shares no variable name with this model")
        values = {block.name: shaped(point.x[block.entries], block.shape) for block in blocks}
        return Start(as_point(problem, values, partial=True))

    def _title(self) -> str:
        return f"{self.status}: {self.message}"

    def _facts(self) -> Rows:
        rounds = f"{len(self.history)} round{'s' * (len(self.history) != 1)}"
        return [*super()._facts(), ("method", f"{self.method}, {rounds}, {self.seconds:.3g} s")]
