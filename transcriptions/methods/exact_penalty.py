"""The exact penalty of Lin, Loxton, Teo, Wu and Yu, "A new exact penalty method for semi-infinite
programming problems".

    minimize F_σ(x, ε) = f(x) + ε^(−α)·G(x) + σ·ε^β  over x and 0 ≤ ε ≤ ε̄,   G = Σ wᵢ·max(cᵢ, 0)².

That is singular at ε = 0, where the method ends. The NLP has the rows cᵢ(x) ≤ ε^(α/2)·sᵢ and the
objective f + Σ wᵢ·sᵢ² + σ·ε^β, which is F_σ once s is minimized out: see `penalties`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import casadi as ca
import numpy as np

from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer
from transcriptions.options import MethodError, Options, require_between, require_choice
from transcriptions.problem import Iterate, Problem, Step
from transcriptions.protocol import Outcome, Update, needs_fixed_nodes
from transcriptions.toolkit.penalties import Progress, Terms, read_terms


@dataclass(frozen=True)
class _State:
    sigma: float
    progress: Progress = Progress()


@dataclass(frozen=True)
class ExactPenalty(Options):
    """Let the NLP choose how sharply violation is penalized, and raise the price of leniency.

    Attributes:
        alpha: the power of 1/ε that weighs the violation (α).
        beta: the power of ε that σ weighs (β), with 1 ≤ β ≤ α.
        sigma: the first σ (σ⁰).
        sigma_growth: its factor after a round that ends with ε > 0.
        max_sigma: the method gives up beyond this (σ_max).
        max_epsilon: the upper bound of the variable ε (ε̄).
        epsilon_tol: an ε below this counts as 0 (the paper's ρ).
        reduction: add the curvature of the moving active points. False gives the paper's form.
    """

    alpha: float = 2.0
    beta: float = 2.0
    sigma: float = 100.0
    sigma_growth: float = 10.0
    max_sigma: float = 1e30
    max_epsilon: float = 10.0
    epsilon_tol: float = 1e-6
    reduction: bool = True

    name: ClassVar[str] = "exact_penalty"

    def __post_init__(self) -> None:
        require_choice(self, "reduction", True, False)
        require_between(self, "alpha", "beta", "sigma", "max_sigma", "max_epsilon", "epsilon_tol")
        require_between(self, "sigma_growth", above=1)
        if not 1 <= self.beta <= self.alpha:
            raise MethodError(
                "ExactPenalty: the powers must satisfy 1 <= beta <= alpha, "
                f"not beta={self.beta!r} and alpha={self.alpha!r}."
            )
        if self.sigma > self.max_sigma:
            raise MethodError(
                f"ExactPenalty: sigma={self.sigma!r} must not exceed max_sigma={self.max_sigma!r}."
            )

    def misfit(self, problem: Problem) -> str | None:
        return needs_fixed_nodes(problem)

    def start(self, problem: Problem, iterate: Iterate) -> _State:
        return _State(self.sigma)

    def build(self, problem: Problem, iterate: Iterate, state: _State) -> NLP:
        nlp = NLP(problem, iterate, keep_finite=False, step_radius=state.progress.step_radius)
        sigma = nlp.parameter("sigma", state.sigma)
        terms = Terms(problem, iterate)
        violations = np.maximum(terms.values, 0)
        start = self._best_epsilon(terms.weights @ violations**2, state.sigma)
        # At ε = 0 the rows lose their slope in s, and the solver could not leave.
        start = min(max(start, (1e-4 / state.sigma) ** (1 / self.beta)), self.max_epsilon)
        epsilon = nlp.variable("epsilon", lower=0, upper=self.max_epsilon, start=start)
        nlp.objective = nlp.objective + sigma * _power(epsilon, self.beta)
        if len(terms):
            excess = nlp.variable(
                "excess", len(terms), start=violations / start ** (self.alpha / 2)
            )
            terms.impose(nlp, _power(epsilon, self.alpha / 2) * excess)
            nlp.objective = nlp.objective + terms.total(excess**2)
        if self.beta < 2:
            # Solvers relax a bound by about 1e-8, which σ would magnify. This row is to scale.
            nlp.constrain("epsilon", -sigma * epsilon)
        if self.reduction:
            nlp.add_curvature()
        return nlp

    def _best_epsilon(self, violation: float, sigma: float) -> float:
        """Lemma 1: the ε that minimizes F_σ where G is `violation`, if its bound allows."""
        return float(
            (self.alpha * violation / (sigma * self.beta)) ** (1 / (self.alpha + self.beta))
        )

    def read(self, nlp: NLP, answer: Answer, state: _State) -> Step:
        step = read_terms(nlp, answer)
        return replace(step, figures={**step.figures, "epsilon": float(step.values["epsilon"][0])})

    def update(self, problem: Problem, outcome: Outcome, state: _State) -> Update[_State]:
        after = outcome.after
        violation = Terms(problem, outcome.before).at(after.x).max(initial=0.0)
        epsilon = after.step.figures["epsilon"] if after.step else np.inf
        # A barrier keeps ε off its bound; where no node is violated, Lemma 1 says that it is 0.
        is_exact = violation <= (after.tol if epsilon < self.epsilon_tol else 0.02 * after.tol)
        if outcome.is_optimal and is_exact:
            return Update(state, converged=True)
        progress, sigma = state.progress.after(problem, outcome), state.sigma
        if not (is_exact and outcome.solved):
            if sigma >= self.max_sigma:
                return Update(state, gives_up=f"sigma reached max_sigma={self.max_sigma:g}")
            sigma = min(sigma * self.sigma_growth, self.max_sigma)
        return Update(replace(state, sigma=sigma, progress=progress), gives_up=progress.gives_up)


def _power(base: ca.SX, exponent: float) -> ca.SX:
    """Defined a little below 0 too, since solvers may relax a bound."""
    return base**exponent if float(exponent).is_integer() else ca.fabs(base) ** exponent
