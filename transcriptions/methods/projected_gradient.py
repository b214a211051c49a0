"""Algorithm 3.1 of Xu, Wu and Ye, "Solving semi-infinite programs by smoothing projected gradient
method".

    minimize G(x) = f(x) + λ/2·Σ(√(z² + 1/ρ) + z)  over X,

where z is each family's entropy γ_ρ and each nonlinear finite row, and X holds the bounds and the
linear rows. `descent` minimizes G as it stands. The NLP is the same problem in the lifted form of
`entropy`, which other solvers can take.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array, Single
from transcriptions.expressions.operations import is_affine
from transcriptions.methods.entropy import add_penalty, entropies, is_too_weak, surcharge
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit
from transcriptions.numerics.descent import Descent, LineSearch, Polyhedron
from transcriptions.options import (
    MethodError,
    Options,
    require_between,
    require_choice,
    require_count,
)
from transcriptions.problem import Iterate, Problem, Step
from transcriptions.protocol import Outcome, Update, needs_closed_forms, needs_fixed_nodes
from transcriptions.toolkit.penalties import Progress, is_negligible, may_sharpen
from transcriptions.toolkit.stationarity import fitted_step

_MOST_STILL_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class _State:
    rho: float
    penalty: float
    is_linear: NDArray[np.bool_]
    basis: Array | None = None
    still: int = 0
    progress: Progress = Progress()


@dataclass(frozen=True, eq=False)
class _Reached(Answer):
    """Holds x alone. `basis` is that of the scaled steps, once they have been needed."""

    basis: Array | None = None


@dataclass(frozen=True)
class ProjectedGradient(Options):
    """Minimize the smoothed exact penalty by projected gradient steps, with no NLP solver.

    Attributes:
        rho: the first ρ (ρ₀).
        rho_growth: its factor each round (σ).
        penalty: the first λ (λ₀).
        penalty_growth: its factor after a round that ends with some γ_ρ > 1/√ρ (σ′).
        step_rule: "spectral" takes Barzilai–Borwein lengths, and "armijo" the paper's powers of β.
        max_steps: how many steps that rule may take in a round.
        rescale: whether to go on in coordinates scaled by BFGS when those steps aren't enough.
        beta: the factor that shortens a step (β).
        long_step: a length from which no longer step is tried (γ).
        sufficient_decrease: the share of the predicted decrease that a step must achieve (σ₁).
        longer_decrease: the share at which the next longer step is taken instead (σ₂).
        gradient_tol: a round ends when the projected gradient is below this over ρ (η̂).
        step_tol: a round that moves x no further than this has stood still (ϵ).
        reduction: add the curvature of the moving active points. False gives the paper's form.
    """

    rho: float = 100.0
    rho_growth: float = 10.0
    penalty: float = 100.0
    penalty_growth: float = 10.0
    step_rule: Literal["spectral", "armijo"] = "spectral"
    max_steps: int = 300
    rescale: bool = True
    beta: float = 0.5
    long_step: float = 0.5
    sufficient_decrease: float = 1e-6
    longer_decrease: float = 1e-6
    gradient_tol: float = 2.0
    step_tol: float = 1e-14
    reduction: bool = True

    name: ClassVar[str] = "projected_gradient"

    def __post_init__(self) -> None:
        require_choice(self, "reduction", True, False)
        require_between(self, "rho", "penalty", "step_tol")
        require_between(self, "rho_growth", "penalty_growth", "gradient_tol", above=1)
        require_between(self, "beta", "long_step", below=1)
        require_between(self, "sufficient_decrease", "longer_decrease", below=1)
        require_choice(self, "step_rule", "spectral", "armijo")
        require_choice(self, "rescale", True, False)
        require_count(self, "max_steps")
        if self.sufficient_decrease > self.longer_decrease:
            raise MethodError(
                f"ProjectedGradient: sufficient_decrease={self.sufficient_decrease!r} must not "
                f"exceed longer_decrease={self.longer_decrease!r}."
            )

    def misfit(self, problem: Problem) -> str | None:
        return needs_fixed_nodes(problem) or needs_closed_forms(problem)

    def start(self, problem: Problem, iterate: Iterate) -> _State:
        is_linear = [is_affine(row, problem.x) for row in ca.vertsplit(problem.finite.rows)]
        return _State(self.rho, self.penalty, np.array(is_linear, dtype=bool))

    def build(self, problem: Problem, iterate: Iterate, state: _State) -> NLP:
        nlp = NLP(problem, iterate, keep_finite=False, step_radius=state.progress.step_radius)
        finite = problem.finite
        rows, signs = _penalized_rows(problem, state)
        values = finite.values(iterate.x, problem.parameter_values)[1]
        levels = add_penalty(nlp, state.rho, state.penalty, signs * values[rows])
        if len(rows):
            nlp.constrain("finite", finite.rows[rows, 0] * signs - levels)
        if linear := np.flatnonzero(state.is_linear).tolist():
            floors = np.where(finite.is_equality[linear], 0.0, -np.inf)
            nlp.constrain("linear", finite.rows[linear, 0], lower=floors)
        if self.reduction:
            nlp.add_curvature()
        nlp.solver = partial(self._solve, state)
        return nlp

    def _solve(self, state: _State, nlp: NLP, seconds: float | None) -> Answer:
        region, none = _region(nlp, state), np.zeros(0)
        start = region.clip(nlp.start + region.step(nlp.start, np.zeros(len(nlp.start))))
        if not region.holds(start):
            return _Reached(Exit.INFEASIBLE, nlp.start, none, "the linear constraints conflict")
        search = LineSearch(
            self.beta, self.long_step, self.sufficient_decrease, self.longer_decrease
        )
        accuracy = self.gradient_tol / state.rho
        descent = Descent(_merit(nlp, state), region, start, search, accuracy, seconds)
        plain = descent.by_powers if self.step_rule == "armijo" else descent.by_spectral_steps
        basis = state.basis
        if not plain(self.max_steps) and self.rescale:
            if basis is None:
                basis = np.diag(np.maximum(np.abs(start), 1.0))
            # G itself is only within about 1/√ρ of the problem.
            basis = descent.by_scaled_steps(500 + 100 * len(start), basis, 1e-3 / state.rho)
        ending = Exit.LIMIT if descent.is_late else Exit.SOLVED
        return _Reached(ending, descent.x, none, "", descent.steps, basis)

    def read(self, nlp: NLP, answer: Answer, state: _State) -> Step:
        step, residual = fitted_step(nlp.problem, answer.variables, nlp.iterate.nodes)
        figures = {"rho": state.rho, "penalty": state.penalty, "residual": residual}
        basis = answer.basis if isinstance(answer, _Reached) else None
        return replace(step, figures=figures, values={} if basis is None else {"basis": basis})

    def update(self, problem: Problem, outcome: Outcome, state: _State) -> Update[_State]:
        before, after = outcome.before, outcome.after
        assert after.step is not None
        rho, penalty = state.rho, state.penalty
        rows, signs = _penalized_rows(problem, state)
        finite = signs * problem.finite.values(after.x, problem.parameter_values)[1][rows]
        levels = np.concatenate([entropies(problem, outcome, rho), finite])
        is_optimal = outcome.is_optimal and after.step.figures["residual"] <= after.tol
        if is_optimal and is_negligible(after, surcharge(levels, rho, penalty)):
            return Update(state, converged=True)
        progress = state.progress.after(problem, outcome, price=penalty)
        is_broken = not outcome.accepted or is_too_weak(levels, rho, after.tol)
        if is_broken:
            penalty *= self.penalty_growth
        if may_sharpen(outcome, rho**-0.5):
            rho *= self.rho_growth
        is_still = (
            not (is_broken or is_optimal) and np.linalg.norm(after.x - before.x) <= self.step_tol
        )
        still = state.still + 1 if is_still else 0
        reason = progress.gives_up
        if still >= _MOST_STILL_ROUNDS:
            reason = "its steps have come to rest at a point that isn't optimal within tol"
        basis = after.step.values.get("basis") if outcome.accepted else None
        return Update(
            _State(rho, penalty, state.is_linear, basis, still, progress), gives_up=reason
        )


def _penalized_rows(problem: Problem, state: _State) -> tuple[list[int], Array]:
    """The nonlinear finite rows with the sign 1, and the equalities among them again with −1."""
    once = np.flatnonzero(~state.is_linear).tolist()
    again = [row for row in once if problem.finite.is_equality[row]]
    return once + again, np.repeat([1.0, -1.0], [len(once), len(again)])


def _region(nlp: NLP, state: _State) -> Polyhedron:
    finite, x, p = nlp.problem.finite, nlp.start, nlp.problem.parameter_values
    matrix = finite.gradients(x, p)[1:][state.is_linear]
    limits = matrix @ x - finite.values(x, p)[1][state.is_linear]
    return Polyhedron(nlp.lower, nlp.upper, matrix, limits, finite.is_equality[state.is_linear])


def _merit(nlp: NLP, state: _State) -> Callable[[Array], tuple[float, Array]]:
    """x → G and its gradient."""
    problem, rho = nlp.problem, state.rho
    rows, signs = _penalized_rows(problem, state)
    levels = [problem.finite.rows[row] * sign for row, sign in zip(rows, signs, strict=True)]
    for family, nodes in zip(problem.families, nlp.iterate.nodes, strict=True):
        if len(nodes):
            values = ca.densify(nlp.at_nodes(family, nodes))
            top = ca.mmax(values)
            levels.append(top + ca.log(ca.sum1(ca.exp(rho * (values - top))) / len(nodes)) / rho)
    merit = problem.objective + (nlp.curvature.term(problem.x) if nlp.curvature else 0)
    for z in levels:
        # (√(z² + 1/ρ) + z)/2, without the cancellation below zero.
        corner = 1 / (2 * rho * (ca.sqrt(z**2 + 1 / rho) + ca.fabs(z)))
        merit += state.penalty * (ca.fmax(z, 0) + corner)
    stacked = ca.densify(ca.vertcat(merit, ca.gradient(merit, problem.x)))
    function = Single([problem.x, problem.p], stacked)

    def value_and_gradient(x: Array) -> tuple[float, Array]:
        result = function(x, problem.parameter_values)
        return float(result[0]), result[1:]

    return value_and_gradient
