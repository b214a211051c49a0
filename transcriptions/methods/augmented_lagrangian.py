"""The smooth augmented Lagrangian of Liu and Wang, "An augmented Lagrangian algorithm for solving
semiinfinite programming".

    minimize f(x) + λ·Φ + ρ/2·Φ²,   Φ = r·Σ wᵢ·φ(cᵢ(x)/r),

where r·φ(c/r) tends to max(c, 0) with r. The NLP has the rows cᵢ(x) ≤ r·tᵢ (see `penalties`), and
Φ/r as a variable, since squaring the sum would make the Hessian dense. Each tᵢ is split into a
bounded exponent and an excess, so that nothing overflows and no formula has branches.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer
from transcriptions.options import Options, require_between, require_choice, require_count
from transcriptions.problem import Iterate, Problem, Step
from transcriptions.protocol import Outcome, Update, needs_fixed_nodes
from transcriptions.toolkit.lifting import hyperbola, lifted_hyperbola, sparse_sum
from transcriptions.toolkit.penalties import (
    Progress,
    Terms,
    is_negligible,
    may_sharpen,
    read_terms,
    usual_stride,
)

# Beyond this exponent, φ is within 5e-9 of a straight line.
_FAR = 20.0


def _split(nlp: NLP, t: Array, knee: float, most: float) -> tuple[ca.SX, ca.SX]:
    exponent = nlp.variable("exponent", len(t), lower=-_FAR, upper=most, start=np.minimum(t, knee))
    return exponent, nlp.variable("excess", len(t), lower=0, start=t - knee)


def _lifted_softplus(nlp: NLP, t: Array) -> tuple[ca.SX, ca.SX]:
    exponent, excess = _split(nlp, t, _FAR, _FAR)
    return exponent + excess, ca.log(1 + ca.exp(exponent)) + excess


def _lifted_exp_log(nlp: NLP, t: Array) -> tuple[ca.SX, ca.SX]:
    exponent, excess = _split(nlp, t, 0.0, 0.0)
    # The logarithm is concave, so without this term it would pay to have both parts at once.
    overlap = -exponent * excess / (1 + excess)
    return exponent + excess, 2 * ca.exp(exponent) + excess + ca.log(1 + excess) + overlap


def _lifted_exp_linear(nlp: NLP, t: Array) -> tuple[ca.SX, ca.SX]:
    exponent, excess = _split(nlp, t, 0.0, 1.0)
    return exponent + excess, ca.exp(exponent) + excess


def _exp_linear(t: Array) -> Array:
    return np.exp(np.minimum(t, 0)) + np.maximum(t, 0)


def _exp_log(t: Array) -> Array:
    return 2 * np.exp(np.minimum(t, 0)) + np.maximum(t, 0) + np.log1p(np.maximum(t, 0))


@dataclass(frozen=True)
class _Phi:
    """`lifted` adds variables, and returns t and a column whose least value is φ(t)."""

    values: Callable[[Array], Array]
    lifted: Callable[[NLP, Array], tuple[ca.SX, ca.SX]]


_PHI = {
    "softplus": _Phi(lambda t: np.logaddexp(t, 0), _lifted_softplus),
    "exp_log": _Phi(_exp_log, _lifted_exp_log),
    "exp_linear": _Phi(_exp_linear, _lifted_exp_linear),
    "sqrt": _Phi(hyperbola, lifted_hyperbola),
}


@dataclass(frozen=True)
class _State:
    multiplier: float
    rho: float
    r: float
    epsilon: float
    progress: Progress = Progress()


@dataclass(frozen=True)
class AugmentedLagrangian(Options):
    """Treat the smoothed mean violation Φ as one equality, with a multiplier and a penalty.

    Attributes:
        phi: the smoothing of max(t, 0). The paper's φ₁ to φ₄ are "softplus", ln(1 + eᵗ);
            "exp_log", 2eᵗ and from 0 on t + ln(1 + t) + 2; "exp_linear", eᵗ and from 0 on t + 1;
            and "sqrt", (t + √(t² + 4))/2.
        r: the first width of the smoothing (r₀).
        r_shrink: its factor each round.
        epsilon: the first mean violation that leaves ρ as it is (ε₀).
        epsilon_shrink: its factor each round.
        rho: the first penalty (ρ₀).
        rho_growth: its factor after a round whose mean violation is above ε.
        multiplier: the first λ (λ₀). Each round adds ρ·Φ to it.
        max_multiplier: the limit of those updates; by default min(1/√r, 1/√ε).
        reduction: add the curvature of the moving active points. False gives the paper's form.
        stride: how many times a round applies each factor. By default twice, unless you have
            changed a factor.
    """

    phi: Literal["softplus", "exp_log", "exp_linear", "sqrt"] = "softplus"
    r: float = 1e-3
    r_shrink: float = 0.1
    epsilon: float = 1e-4
    epsilon_shrink: float = 0.1
    rho: float = 1e4
    rho_growth: float = 10.0
    multiplier: float = 10.0
    max_multiplier: float | None = None
    reduction: bool = True
    stride: int | None = None

    name: ClassVar[str] = "augmented_lagrangian"

    def __post_init__(self) -> None:
        require_choice(self, "reduction", True, False)
        if self.stride is not None:
            require_count(self, "stride")
        require_choice(self, "phi", *_PHI)
        require_between(self, "r", "epsilon", "rho", "multiplier")
        require_between(self, "r_shrink", "epsilon_shrink", below=1)
        require_between(self, "rho_growth", above=1)
        if self.max_multiplier is not None:
            require_between(self, "max_multiplier")

    def misfit(self, problem: Problem) -> str | None:
        return needs_fixed_nodes(problem)

    def start(self, problem: Problem, iterate: Iterate) -> _State:
        return _State(self.multiplier, self.rho, self.r, self.epsilon)

    def build(self, problem: Problem, iterate: Iterate, state: _State) -> NLP:
        nlp = NLP(problem, iterate, keep_finite=False, step_radius=state.progress.step_radius)
        multiplier = nlp.parameter("multiplier", state.multiplier)
        rho, r = nlp.parameter("rho", state.rho), nlp.parameter("r", state.r)
        terms, phi = Terms(problem, iterate), _PHI[self.phi]
        if not len(terms):
            return nlp
        start = np.minimum(terms.values, max(state.progress.violation, state.r)) / state.r
        t, smoothed = phi.lifted(nlp, start)
        terms.impose(nlp, r * t)
        shares = terms.weights * phi.values(start)
        total = nlp.variable("violation", start=shares.sum())
        summed = sparse_sum(nlp, "violation", smoothed * terms.weights, shares)
        nlp.constrain("violation", summed - total, lower=0)
        nlp.objective = nlp.objective + (multiplier + rho / 2 * r * total) * r * total
        if self.reduction:
            nlp.add_curvature()
        return nlp

    def read(self, nlp: NLP, answer: Answer, state: _State) -> Step:
        step = read_terms(nlp, answer)
        return replace(step, figures={**step.figures, "epsilon": state.epsilon})

    def update(self, problem: Problem, outcome: Outcome, state: _State) -> Update[_State]:
        after, progress = outcome.after, state.progress.after(problem, outcome)
        stride = self.stride or usual_stride(self, "r_shrink", "epsilon_shrink", "rho_growth")
        raised = state.rho * self.rho_growth**stride
        if not outcome.accepted:
            return Update(replace(state, rho=raised, progress=progress), gives_up=progress.gives_up)
        terms = Terms(problem, outcome.before)
        values = terms.at(after.x)
        smoothed, unviolated = (
            state.r * float(terms.weights @ _PHI[self.phi].values(c / state.r))
            for c in (values, np.minimum(values, 0))
        )
        surcharge = (state.multiplier + state.rho / 2 * unviolated) * unviolated
        if outcome.is_optimal and is_negligible(after, surcharge):
            return Update(state, converged=True)

        r, epsilon = state.r, state.epsilon
        if may_sharpen(outcome, r):
            r, epsilon = r * self.r_shrink**stride, epsilon * self.epsilon_shrink**stride
        most = self.max_multiplier or max(r, epsilon) ** -0.5
        multiplier = min(state.multiplier + state.rho * smoothed, most)
        is_within = terms.weights @ np.maximum(values, 0) <= state.epsilon
        rho = state.rho if is_within else raised
        state = _State(multiplier, rho, r, epsilon, progress)
        return Update(state, gives_up=progress.gives_up)
