"""The methods by keyword, and the order in which "auto" tries them."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

from sip_model.driver.nodes import CHEAP_NODES, COSTLY_NODES, USUAL_NODES
from sip_model.driver.run import Attempt
from sip_model.driver.settings import Settings
from sip_model.errors import MethodError, user_line
from sip_model.kinds.cholesky import Cholesky
from sip_model.solvers.choice import Backend, backend, sqp_then_ipopt
from sip_model.worst_case.search.ascent import DENSE_DIMENSIONS
from transcriptions import (
    KKT,
    AugmentedLagrangian,
    Entropy,
    ExactPenalty,
    Exchange,
    FilterTrustRegion,
    Grid,
    LowerOrder,
    ProjectedGradient,
)
from transcriptions.expressions.clock import OutOfTime, until
from transcriptions.expressions.operations import KINKS
from transcriptions.methods.disjunctive import Disjunctive
from transcriptions.methods.dual import Dual, dualized
from transcriptions.options import suggestion
from transcriptions.problem import ForAll, Problem
from transcriptions.protocol import Transcription

Method = str | Transcription[Any]

METHODS: dict[str, type[Any]] = {
    method.name: method
    for method in (
        Exchange,
        Grid,
        Entropy,
        LowerOrder,
        ExactPenalty,
        AugmentedLagrangian,
        ProjectedGradient,
        KKT,
        FilterTrustRegion,
    )
}


def fitting_methods(problem: Problem) -> list[str]:
    return [name for name, method in METHODS.items() if _misfit(method(), problem) is None]


def _misfit(method: Transcription[Any], problem: Problem) -> str | None:
    if problem.integers and not isinstance(method, Exchange | Grid):
        return f"it can't take integer variables, such as {problem.entry_name(problem.integers[0])}"
    return method.misfit(problem)


def attempts(
    problem: Problem, method: Method, settings: Settings, deadline: float | None = None
) -> list[Attempt]:
    """What to run, each only if those before it got stuck."""
    solver = backend(settings.solver, settings.solver_options or {})
    if isinstance(method, str) and method == "auto":
        is_free_to_choose = settings.solver is None and not settings.solver_options
        return _automatic(problem, solver, is_free_to_choose, deadline)
    chosen = named_method(method)
    if (reason := _misfit(chosen, problem)) is not None:
        others = ", ".join(map(repr, ["auto", *fitting_methods(problem)]))
        raise MethodError(
            f"The method {chosen.name!r} at {user_line()} doesn't fit this model: {reason}. "
            f"These do: {others}."
        )
    is_lifted = isinstance(chosen, Entropy | LowerOrder | ExactPenalty | AugmentedLagrangian)
    return [Attempt(chosen, solver, COSTLY_NODES if is_lifted else USUAL_NODES)]


def _automatic(
    problem: Problem, solver: Backend, is_free_to_choose: bool, deadline: float | None
) -> list[Attempt]:
    domains = [family.domain for family in problem.families]
    methods: list[Transcription[Any]] = [Exchange()]
    if any(domain.moves or domain.has_conditions for domain in domains):
        methods += [KKT(), Disjunctive()]
    elif domains:
        methods.append(Entropy())
    plan = [Attempt(method, solver) for method in methods]
    if is_free_to_choose:
        plan.insert(0, Attempt(Exchange(), sqp_then_ipopt, CHEAP_NODES))
        plan.insert(0, Attempt(Cholesky(), solver))
    with suppress(OutOfTime), until(math.inf if deadline is None else deadline):
        plan = _for_many_dimensions(problem, solver, plan)
    if fitting := [attempt for attempt in plan if attempt.method.misfit(problem) is None]:
        return fitting
    raise MethodError(f"No method fits the model at {user_line()}: {KKT().misfit(problem)}.")


def _for_many_dimensions(problem: Problem, solver: Backend, plan: list[Attempt]) -> list[Attempt]:
    high_dimensional = [family for family in problem.families if _is_high_dimensional(family)]
    if high_dimensional and not any(
        family.has(KINKS, of_index=True) for family in high_dimensional
    ):
        # Nodes can't cover such a set, while its KKT conditions, if it has any, stay sparse.
        plan = [Attempt(KKT(), solver), *(a for a in plan if not isinstance(a.method, KKT))]
    linear = [problem.families[position] for position in dualized(problem)]
    if linear and all(family in linear for family in high_dimensional):
        return [Attempt(Dual(), solver), *plan]
    return plan


def _is_high_dimensional(family: ForAll) -> bool:
    """Many indices, of which many can matter: that takes many variables too."""
    domain = family.domain
    return domain.points is None and min(domain.dim, len(family.support)) > DENSE_DIMENSIONS


def named_method(method: Any) -> Transcription[Any]:
    if isinstance(method, str):
        if method in METHODS:
            return METHODS[method]()
        known = ["auto", *METHODS]
        hint = suggestion(method, known)
        if method in ("ipopt", "sqpmethod"):
            hint = f" For that NLP solver, pass solver={method!r}."
        raise MethodError(
            f"The method {method!r} at {user_line()} is unknown.{hint} "
            f"The methods are {', '.join(map(repr, known))}."
        )
    if isinstance(method, type):
        raise MethodError(f"The method at {user_line()} is a class: write {method.__name__}().")
    if not isinstance(method, Transcription):
        raise MethodError(
            f"The method at {user_line()} must be a keyword, or an object with a name and the "
            f"hooks misfit, start, build, read and update; {method!r} is neither."
        )
    return method
