"""The verdict on a point."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sip_model.inputs.values import InputError, blaming
from sip_model.modelling.declarations import Constraint, Declarations, Statement
from sip_model.pickling import pack, unpack
from sip_model.results.display import Rows, brief, html_table, shortened, text_table
from sip_model.results.evaluation import evaluate_at, shaped
from sip_model.results.rules import Rule, read_rule
from sip_model.worst_case.search import Point
from transcriptions.expressions.batch import Array

if TYPE_CHECKING:
    from sip_model.worst_case.proof import Proof


@dataclass(frozen=True, eq=False)
class WorstCase:
    """Where a constraint comes closest to being violated, or is violated most.

    Attributes:
        point: the index; several stand side by side, in the order of their declaration. It has no
            entries for a finite constraint, or if the set is empty.
        value: left side minus right for <=, the reverse for >=, and the absolute difference for
            ==, so a positive value is a violation. For a worst-case objective, its value.
        entry: which entry of a vector or matrix constraint it is, counted column by column.
    """

    point: Array
    value: float
    entry: int = 0


class Check:
    """The verdict on a point, from `Model.check`. It is true if the point is `feasible`."""

    def __init__(
        self,
        declared: Declarations,
        point: Point,
        proof: Proof | None,
        tol: float,
        needs_proof: bool = False,
    ) -> None:
        self._declared, self._point, self._proof, self._tol = declared, point.tight, proof, tol
        self._is_copy, self._needs_proof = False, needs_proof

    @property
    def objective(self) -> float:
        """The model's own objective at the point."""
        return (-1 if self._declared.maximize else 1) * self._point.objective + 0.0

    @property
    def max_violation(self) -> float:
        """The most that any bound or constraint is violated by; infinite where one is undefined."""
        return self._point.violation

    @property
    def feasible(self) -> bool:
        """Whether `max_violation` is at most tol, by a proof or by an undisputed search.

        After `check(certify=True)`, only a proof counts.
        """
        return self.proven or (self.max_violation <= self._tol and not self._doubt)

    @property
    def _doubt(self) -> str:
        if self._proof is not None and (self._proof.is_adverse or self._needs_proof):
            return self._proof.reason
        return self._point.doubt

    @property
    def proven(self) -> bool:
        """Whether interval arithmetic bounded every constraint by tol over its whole set."""
        return self.max_violation <= self._tol and self._proof is not None and self._proof.proven

    @property
    def violation_bound(self) -> float:
        """The proven upper bound on the violation; infinite if there is none."""
        return np.inf if self._proof is None else max(float(self._proof.bound), 0.0)

    def value(self, expression: Any, at: Mapping[str, Any] | None = None) -> Any:
        """An expression, or a symbol by its name, as a float, a 1-D or a 2-D array.

        If it holds indices, `at` gives their values by name, one point a row, and the result gains
        a first axis for the points.
        """
        with blaming("value"):
            return evaluate_at(self._declared, self._point, expression, at or {}, self._is_copy)

    def rule(self, recourse: Any) -> Rule:
        """The `Rule` of recourse of order 0, 1 or 2, given by its symbol or its name."""
        with blaming("rule"):
            return read_rule(self._declared, self._point.problem, self._point.x, recourse)

    def worst_case(self, constraint: Constraint | str) -> WorstCase:
        """The `WorstCase` of a constraint, given by its handle or its name."""
        with blaming("worst_case"):
            position, statement = self._find(constraint)
        point, problem = self._point, self._point.problem
        worst = WorstCase(np.zeros(0), -np.inf)
        origins = problem.origins
        own = [k for k, origin in enumerate(origins) if origin.constraint == position]
        if own and point.excess[k := max(own, key=point.excess.__getitem__)] > -np.inf:
            index, value = np.zeros(0), float(point.excess[k])
            if (family := k - len(point.rows)) >= 0:
                chart, top = problem.families[family].domain.chart, point.peaks[family].points[:1]
                index = chart(point.x, problem.parameter_values, top)[0][0]
            worst = WorstCase(index, value, origins[k].entry)
        return replace(worst, value=self.objective) if self._is_objective(statement) else worst

    def _is_objective(self, statement: Statement) -> bool:
        return statement.bounds_objective or statement is self._declared.objective

    def _find(self, constraint: Constraint | str) -> tuple[int, Statement]:
        """Its position as `Origin.constraint` counts, and how it was written.

        Constraints that share free recourse are judged as one.
        """
        if not isinstance(constraint, Constraint | str):
            raise InputError("pass one handle from subject_to, or one constraint's name")
        statements = list(enumerate([*self._declared.constraints, self._declared.objective]))
        for position, statement in statements:
            if statement is not None and constraint in (statement.handle, statement.handle.name):
                joint = statement.merged_into
                return (
                    (position, statement)
                    if joint is None
                    else (joint, self._declared.constraints[joint])
                )
        name = constraint if isinstance(constraint, str) else constraint.name
        known = ", ".join(repr(s.handle.name) for _, s in statements[:12] if s is not None)
        raise InputError(
            f"{name!r} is not a constraint of the model as it was solved: it has {known}"
        )

    def __bool__(self) -> bool:
        return self.feasible

    def _title(self) -> str:
        if self.feasible:
            return "Feasible."
        if self.max_violation <= self._tol:
            return f"Not known to be feasible: {self._doubt}."
        return f"Not feasible: {self._point.describe_worst()}."

    def _facts(self) -> Rows:
        if self.proven:
            basis = f"proven on the whole set (bound {self.violation_bound:.1e})"
        elif self._proof is None or not self.feasible:
            basis = "checked by search"
        else:
            basis = f"checked by search, not proven: {self._proof.reason}"
        return [
            ("objective", f"{self.objective:.9g}"),
            ("violation", f"{self.max_violation:.1e}, {basis}"),
        ]

    def _rows(self) -> Rows:
        blocks, x = self._point.problem.variables, self._point.x
        values = [(b.name, brief(shaped(x[b.entries], b.shape))) for b in blocks]
        return [*self._facts(), *shortened(values)]

    def __repr__(self) -> str:
        return text_table(self._title(), self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._title(), self._rows())

    def __getstate__(self) -> tuple[bytes, str]:
        return pack({**self.__dict__, "_is_copy": True})

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        self.__dict__.update(unpack(state))
