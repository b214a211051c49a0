"""Entropy smoothing, after Xu, Wu and Ye, "Solving semi-infinite programs by smoothing projected
gradient method".

    γ_ρ(x) = ln(Σ wᵢ·exp(ρ·g(x, uᵢ))) / ρ,   with equal weights wᵢ that sum to 1,

lies between the largest node value and that value less ln(nodes)/ρ. An interior-point solver
diverges on this form, so the NLP states γ_ρ ≤ z as g(x, uᵢ) ≤ z + sᵢ/ρ and Σ wᵢ·exp(sᵢ) ≤ 1.
No exponent can then exceed ln(nodes), whatever ρ is.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Literal

import casadi as ca
import numpy as np

from transcriptions.batch import Array
from transcriptions.flat import Answer
from transcriptions.nlp import NLP
from transcriptions.options import require_between, require_choice
from transcriptions.problem import Problem
from transcriptions.protocol import Iterate, Outcome, Step, Update, needs_fixed_nodes

# A node this far below the others adds 2e-9 to the sum; a floor keeps its sᵢ from drifting.
_LOWEST_EXPONENT = -20.0
_LARGEST_RHO = 1e40


def entropy(values: Array, rho: float) -> float:
    """γ_ρ of the node values, shifted so that nothing overflows."""
    top = values.max()
    return float(top + np.log(np.mean(np.exp(rho * (values - top)))) / rho)


@dataclass(frozen=True)
class _State:
    rho: float
    penalty: float


@dataclass(frozen=True)
class Entropy:
    """Replace each for-all constraint by its entropy γ_ρ, and let ρ grow.

    Attributes:
        rho: the first ρ.
        rho_growth: its factor each round (σ).
        form: "constraint" imposes γ_ρ ≤ 0. "penalty" minimizes the paper's
            G = f + λ/2·Σ(√(γ_ρ² + 1/ρ) + γ_ρ).
        penalty: the first λ.
        penalty_growth: its factor after a round that ends with some γ_ρ > 0 (σ′).
    """

    rho: float = 10.0
    rho_growth: float = 4.0
    form: Literal["constraint", "penalty"] = "constraint"
    penalty: float = 100.0
    penalty_growth: float = 10.0

    name: ClassVar[str] = "entropy"

    def __post_init__(self) -> None:
        require_between(self, "rho", "penalty")
        require_between(self, "rho_growth", "penalty_growth", above=1)
        require_choice(self, "form", "constraint", "penalty")

    def misfit(self, problem: Problem) -> str | None:
        return needs_fixed_nodes(problem)

    def start(self, problem: Problem, iterate: Iterate) -> _State:
        return _State(self.rho, self.penalty)

    def build(self, problem: Problem, iterate: Iterate, state: _State) -> NLP:
        is_penalty = self.form == "penalty"
        nlp = NLP(problem, iterate, step_radius=0.5 if is_penalty else 10.0)
        rho = nlp.parameter("rho", state.rho)
        penalty = nlp.parameter("penalty", state.penalty) if is_penalty else None
        for position, nodes in enumerate(iterate.nodes):
            if not len(nodes):
                continue
            values = problem.families[position].values(iterate.x, problem.parameter_values, nodes)
            gamma = entropy(values[0][:, 0], state.rho)
            level: ca.SX | float = 0.0
            if penalty is not None:
                level = _penalized_level(nlp, position, gamma, state.rho, rho, penalty)
            exponents = nlp.variable(
                f"exponent_{position}",
                len(nodes),
                lower=_LOWEST_EXPONENT,
                upper=np.log(len(nodes)) + 1,
                start=state.rho * (values[0][:, 0] - (gamma if is_penalty else max(gamma, 0))),
            )
            nlp.sample(position, nodes, level + exponents / rho)
            nlp.constrain(f"entropy_{position}", ca.sum1(ca.exp(exponents)) / len(nodes), upper=1)
        nlp.add_curvature()
        return nlp

    def read(self, nlp: NLP, answer: Answer, state: _State) -> Step:
        return nlp.read(answer)

    def update(self, problem: Problem, outcome: Outcome, state: _State) -> Update[_State]:
        if outcome.is_optimal:
            return Update(state, converged=True)
        rho, penalty = state.rho, state.penalty
        if self.form == "penalty" and _some_entropy_is_positive(problem, outcome, rho):
            penalty *= self.penalty_growth
        if not (outcome.on_box and outcome.accepted):
            rho = max(rho, min(rho * self.rho_growth, _LARGEST_RHO))
        return Update(_State(rho, penalty))


def _penalized_level(
    nlp: NLP, position: int, gamma: float, rho_value: float, rho: ca.SX, penalty: ca.SX
) -> ca.SX:
    """Add one family's term of G to the objective, and return the z that bounds its γ_ρ.

    m = (√(z² + 1/ρ) + z)/2 is the positive root of z = m − 1/(4·ρ·m). With m as the variable the
    term is linear, where the square root has a corner that sharpens with ρ.
    """
    root = np.hypot(gamma, rho_value**-0.5)
    start = (root + gamma) / 2 if gamma > 0 else 1 / (2 * rho_value * (root - gamma))
    # In units of 1/√ρ, the variable is near 1 where the constraint is active.
    unit = 1 / ca.sqrt(rho)
    scaled = nlp.variable(f"excess_{position}", lower=0, start=start * np.sqrt(rho_value))
    nlp.objective = nlp.objective + penalty * unit * scaled
    return unit * (scaled - 1 / (4 * scaled))


def _some_entropy_is_positive(problem: Problem, outcome: Outcome, rho: float) -> bool:
    x, p = outcome.after.x, problem.parameter_values
    return any(
        len(nodes) and entropy(family.values(x, p, nodes)[0][:, 0], rho) > 0.1 * outcome.after.tol
        for family, nodes in zip(problem.families, outcome.before.nodes, strict=True)
    )
