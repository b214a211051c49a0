"""The model that users write and solve."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import fields, replace
from typing import Any

import casadi as ca
import numpy as np

from sip_model.driver.final_check import check_point
from sip_model.driver.history import Round
from sip_model.driver.settings import Certify, Settings, require
from sip_model.driver.starts import Start
from sip_model.errors import ModelError, explains_options, require_known, user_line
from sip_model.export import NLP
from sip_model.inputs.values import blaming, is_count
from sip_model.modelling.declarations import Declarations
from sip_model.modelling.emptiness import seems_empty
from sip_model.modelling.points import as_point
from sip_model.modelling.second_stage import SecondStage
from sip_model.modelling.trajectories import Trajectories
from sip_model.reformulations.chain import reformulated
from sip_model.reformulations.freeze import freeze
from sip_model.results.check import Check
from sip_model.results.display import Rows, html_table, shortened, text_table
from sip_model.results.rules import with_coefficients
from sip_model.results.solution import Solution
from sip_model.strategies.methods import Method, named_method
from sip_model.strategies.multistart import solve_from_many
from sip_model.strategies.solve import first_nlp
from sip_model.strategies.tasks import Task, run_all
from transcriptions.expressions.batch import Array
from transcriptions.problem import Problem

WarmStart = Solution | Mapping[str, Any] | None


class Model(Trajectories, SecondStage):
    """A semi-infinite program: minimize f(x) subject to g(x, y) ≤ 0 for every y in a set.

    It starts empty. Declare symbols, write CasADi expressions of them, and call `solve`.
    """

    @explains_options
    def solve(
        self,
        method: Method = "auto",
        *,
        tol: float = 1e-6,
        gap: float | None = None,
        certify: Certify = "auto",
        strict: bool = False,
        max_rounds: int = 200,
        time_limit: float | None = None,
        solver: Any = None,
        solver_options: Mapping[str, Any] | None = None,
        warm_start: WarmStart = None,
        starts: int = 1,
        executor: Executor | None = None,
        seed: int = 0,
        verbose: bool = False,
        callback: Callable[[Round], object] | None = None,
    ) -> Solution:
        """Solve the model, and return a `Solution` whatever the outcome. The model is unchanged.

        Args:
            method: a keyword, or an object with a method's options, such as `Entropy(rho=100)`.
            tol: the largest violation that counts as feasible.
            gap: seek the global optimum, until `Solution.gap` is at most this.
            certify: "auto" tries to prove feasibility within a small budget, True insists on a
                proof, and False only searches.
            strict: tighten the inequalities until they are proven to hold with no tolerance.
            max_rounds: the most NLPs to solve from one start.
            time_limit: in seconds, for all starts together.
            solver: a CasADi NLP plugin by name, or a Pyomo solver object. The default is IPOPT,
                before which "auto" tries an SQP method of its own.
            solver_options: passed to that solver.
            warm_start: an earlier solution, or values by variable name.
            starts: how many starts to try: the usual one, and others spread over the bounds.
            executor: runs the starts in parallel.
            seed: of the search and of the starts.
            verbose: print a line a round, or a progress bar for many starts.
            callback: called with each `Round`. If it returns a true value, the solve stops.
        """
        settings = Settings(
            tol=tol,
            gap=gap,
            certify=certify,
            strict=strict,
            max_rounds=max_rounds,
            time_limit=time_limit,
            solver=solver,
            solver_options=solver_options,
            seed=seed,
            verbose=verbose,
            callback=callback,
        )
        require("starts", starts, is_count(starts), "a positive int")
        problem = self._problem_for(method)
        task = _task(self._reformulated, problem, method, warm_start, settings, executor)
        if starts == 1:
            best, others = task.run(), []
        else:
            best, *others = solve_from_many(task, starts, executor)
        solution = Solution(self._reformulated, best, tol, others)
        if verbose:
            print(solution)
        return solution

    def sweep(
        self,
        parameter: ca.SX | str,
        values: Iterable[Any],
        method: Method = "auto",
        *,
        warm_start: WarmStart = None,
        executor: Executor | None = None,
        **options: Any,
    ) -> list[Solution]:
        """Solve once for each of a parameter's `values`, with the options of `solve` but `starts`.

        Returns a list of `Solution` objects. The solves are independent, so they give the same on
        an `executor`. The model is unchanged.
        """
        require_known("sweep", options, [field.name for field in fields(Settings)])
        is_listing = isinstance(values, Iterable) and not isinstance(values, ca.SX | ca.DM | str)
        require("values", values, is_listing, "a list, after the parameter")
        settings = Settings(**options)
        with blaming("sweep"):
            problems = [
                self._problem_for(method, self._parameter_value(parameter, value))
                for value in values
            ]
        tasks = [
            _task(self._reformulated, problem, method, warm_start, settings, executor)
            for problem in problems
        ]
        results = run_all(tasks, executor, settings.verbose) if tasks else []
        return [Solution(self._reformulated, result, settings.tol) for result in results]

    def transcribe(self, method: Method = "auto") -> NLP:
        """The first round's `NLP` of `method`, unsolved, for export."""
        problem = self._problem_for(method)
        return NLP(first_nlp(problem, method, Start(problem.start)).flatten())

    @explains_options
    def check(
        self, values: Mapping[str, Any], *, tol: float = 1e-6, certify: Certify = "auto"
    ) -> Check:
        """Judge any point as the end of a solve does, and return a `Check`.

        Args:
            values: a dict of every variable's value by name. Recourse of order 0, 1 or 2 takes a
                `Rule`, or a constant.
            tol: the largest violation that counts as feasible.
            certify: as in `solve`.
        """
        settings, problem = Settings(tol=tol, certify=certify), self._problem()
        with blaming("check"):
            values = with_coefficients(self._reformulated, problem, values)
            x = as_point(problem, values, partial=False)
        with np.errstate(all="ignore"):
            point, proof = check_point(problem, x, (), settings, None)
            return Check(self._reformulated, point, proof, tol, needs_proof=certify is True)

    def _problem_for(self, method: Method, changes: dict[str, Array] | None = None) -> Problem:
        """A method that can't take the moving sets which conditions become gets them as written."""
        problem = self._problem(changes)
        is_split = any(family.domain.moves for family in problem.families) and not any(
            index.moves for index in self._declared.indices
        )
        if is_split and method != "auto" and named_method(method).misfit(problem):
            return self._problem(changes, may_split_sets=False)
        return problem

    def _problem(
        self, changes: dict[str, Array] | None = None, may_split_sets: bool = True
    ) -> Problem:
        """The model at its parameter values. What was compiled lasts until the next declaration."""
        declared, values = self._declared, self._values | (changes or {})
        for parameter in declared.parameters:
            if parameter.name not in values:
                raise ModelError(
                    f"Parameter {parameter.name!r} at {parameter.line} has no value: "
                    "give it value=..., or call set_value."
                )
        if self._frozen is None or self._frozen[0] != (declared, may_split_sets):
            simpler = reformulated(declared, may_split_sets)
            is_fixed = all(variable.is_auxiliary for variable in simpler.variables)
            if is_fixed and not (declared.states or declared.recourse):
                raise ModelError(
                    f"The model at {user_line()} has no variable: add one with variable."
                )
            self._frozen = (declared, may_split_sets), simpler, freeze(simpler)
        if not declared.parameters:
            return self._frozen[2]
        p = np.concatenate([values[parameter.name] for parameter in declared.parameters])
        problem = replace(self._frozen[2], parameter_values=p)
        for index in declared.indices:
            if index.is_symbolic and not index.moves and seems_empty(index.cells, problem.p, p):
                raise ModelError(
                    f"Index {index.name!r} at {index.line}: its set is empty at the current "
                    f"values of the parameters, {np.array2string(p, threshold=8)}."
                )
        return problem

    @property
    def _reformulated(self) -> Declarations:
        """What the latest `_problem` was made from."""
        assert self._frozen is not None
        return self._frozen[1]

    def _title(self) -> str:
        declared = self._declared
        statements = [*declared.constraints, *filter(None, [declared.objective])]
        indices = [index for statement in statements for index in statement.indices]
        kind = "GSIP" if any(index.moves for index in indices) else "SIP" if indices else "NLP"
        if declared.objective is None:
            return f"Model ({kind}): find a feasible point"
        goal = "the worst case" if declared.objective.indices else "the objective"
        return f"Model ({kind}): {'maximize' if declared.maximize else 'minimize'} {goal}"

    def _rows(self) -> Rows:
        def size(shape: tuple[int, int]) -> str:
            return (
                "" if shape == (1, 1) else f"[{', '.join(map(str, shape[: 1 + (shape[1] > 1)]))}]"
            )

        declared = self._declared
        groups = [
            [("variable", v.name + size(v.shape)) for v in declared.variables],
            [("parameter", p.name + size(p.shape)) for p in declared.parameters],
            [("index", f"{i.name}{size(i.shape)} in {i.description}") for i in declared.indices],
            [("control", f"{u.name}{size(u.shape)} of {u.time.name}") for u in declared.controls],
            [("state", z.name + size(z.shape)) for z in declared.states],
            [("recourse", u.name + size(u.shape)) for u in declared.recourse],
            [
                (
                    "constraint",
                    c.handle.name + size(c.shape) + " for all " * bool(c.indices) + names,
                )
                for c in declared.constraints
                for names in [", ".join(index.name for index in c.indices)]
            ],
        ]
        return [row for group in groups for row in shortened(group)]

    def __repr__(self) -> str:
        return text_table(self._title(), self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._title(), self._rows())


def _task(
    declared: Declarations,
    problem: Problem,
    method: Method,
    warm_start: WarmStart,
    settings: Settings,
    executor: Executor | None,
) -> Task:
    if executor is not None:
        require("executor", executor, hasattr(executor, "submit"), "a concurrent.futures.Executor")
        require("callback", settings.callback, settings.callback is None, "None with an executor")
    with blaming("warm_start"):
        if isinstance(warm_start, Solution):
            start = warm_start._as_start(problem)
        elif warm_start is not None:
            values = with_coefficients(declared, problem, warm_start)
            start = Start(as_point(problem, values, partial=True))
        else:
            start = Start(problem.start)
    return Task(problem, method, start, settings)
