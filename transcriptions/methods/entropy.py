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

from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer
from transcriptions.options import Options, require_between, require_choice
from transcriptions.problem import Iterate, Problem, Step
from transcriptions.protocol import Outcome, Update, needs_fixed_nodes
from transcriptions.toolkit.lifting import hyperbola, lifted_hyperbola, sparse_sum
from transcriptions.toolkit.penalties import Progress, is_accurate, is_negligible, may_sharpen

# A node this far below the others adds 2e-9 to the sum; a floor keeps its sᵢ from drifting.
_LOWEST_EXPONENT = -20.0
# In the lifted form, a round takes about as many iterations after this factor as after 10.
_RHO_GROWTH = 100.0


def entropy(values: Array, rho: float) -> float:
    """γ_ρ of the node values, shifted so that nothing overflows."""
    top = values.max()
    return float(top + np.log(np.mean(np.exp(rho * (values - top)))) / rho)


def node_values(problem: Problem, x: Array, nodes: tuple[Array, ...]) -> dict[int, Array]:
    """g at the nodes, by the position of each family that has some."""
    return {
        position: family.evaluate(x, problem.parameter_values, points)
        for position, (family, points) in enumerate(zip(problem.families, nodes, strict=True))
        if len(points)
    }


def entropies(problem: Problem, outcome: Outcome, rho: float) -> Array:
    """Each family's γ_ρ at the trial point, on the nodes that its NLP had."""
    values = node_values(problem, outcome.after.x, outcome.before.nodes).values()
    return np.array([entropy(at_nodes, rho) for at_nodes in values])


def surcharge(levels: Array, rho: float, penalty: float) -> float:
    """λ/2·Σ(√(z² + 1/ρ) + z) over the levels z, leaving out what is charged for violation."""
    unit = 0.5 * rho**-0.5
    return float(penalty * unit * hyperbola(np.minimum(levels, 0) / unit).sum())


def is_too_weak(levels: Array, rho: float, tol: float) -> bool:
    """Whether λ must rise. A level within the corner's width 1/√ρ fades as ρ grows, whatever λ."""
    return bool(levels.max(initial=0.0) > max(rho**-0.5, 0.1 * tol))


def bound_entropy(
    nlp: NLP, position: int, rho: ca.SX, level: ca.SX | float, exponents: Array
) -> None:
    """Add γ_ρ ≤ level for the family at `position`; `exponents` is the start of s."""
    count = len(exponents)
    start = np.clip(exponents, _LOWEST_EXPONENT, np.log(count))
    s = nlp.variable(
        f"exponent_{position}", count, lower=_LOWEST_EXPONENT, upper=np.log(count) + 1, start=start
    )
    nlp.sample(position, nlp.iterate.nodes[position], level + s / rho)
    name = f"entropy_{position}"
    nlp.constrain(name, sparse_sum(nlp, name, ca.exp(s) / count, np.exp(start) / count), upper=1)


def add_penalty(nlp: NLP, rho_value: float, penalty_value: float, rows: Array) -> ca.SX:
    """Add λ/2·(√(z² + 1/ρ) + z) to the objective, for each family's γ_ρ and for further z.

    Those begin at `rows`, and are returned for the caller to bound from below.
    """
    rho, penalty = nlp.parameter("rho", rho_value), nlp.parameter("penalty", penalty_value)
    values = node_values(nlp.problem, nlp.iterate.x, nlp.iterate.nodes)
    gammas = [entropy(at_nodes, rho_value) for at_nodes in values.values()]
    if not len(gammas) + len(rows):
        return ca.SX(0, 1)
    # In this unit the term is λ·unit·hyperbola(z/unit).
    unit = 1 / (2 * ca.sqrt(rho))
    t, smoothed = lifted_hyperbola(nlp, 2 * np.sqrt(rho_value) * np.concatenate([gammas, rows]))
    nlp.objective = nlp.objective + penalty * unit * ca.sum1(smoothed)
    for k, (position, at_nodes) in enumerate(values.items()):
        bound_entropy(nlp, position, rho, unit * t[k], rho_value * (at_nodes - gammas[k]))
    return unit * t[len(gammas) :, 0]


@dataclass(frozen=True)
class _State:
    rho: float
    penalty: float
    progress: Progress = Progress()


@dataclass(frozen=True)
class Entropy(Options):
    """Replace each for-all constraint by its entropy γ_ρ, and let ρ grow.

    Attributes:
        rho: the first ρ.
        rho_growth: its factor each round (σ). By default 100.
        form: "constraint" imposes γ_ρ ≤ 0. "penalty" minimizes the paper's
            G = f + λ/2·Σ(√(γ_ρ² + 1/ρ) + γ_ρ).
        penalty: the first λ.
        penalty_growth: its factor after a round that ends with some γ_ρ > 1/√ρ (σ′).
        reduction: add the curvature of the moving active points. False gives the paper's form.
    """

    rho: float = 100.0
    rho_growth: float | None = None
    form: Literal["constraint", "penalty"] = "constraint"
    penalty: float = 100.0
    penalty_growth: float = 10.0
    reduction: bool = True

    name: ClassVar[str] = "entropy"

    def __post_init__(self) -> None:
        require_choice(self, "reduction", True, False)
        require_between(self, "rho", "penalty")
        require_between(self, "penalty_growth", above=1)
        require_choice(self, "form", "constraint", "penalty")
        if self.rho_growth is not None:
            require_between(self, "rho_growth", above=1)

    def misfit(self, problem: Problem) -> str | None:
        return needs_fixed_nodes(problem)

    def start(self, problem: Problem, iterate: Iterate) -> _State:
        # A warm start goes on from the smoothing that it ended with.
        last = iterate.step.figures.get("rho", 0.0) if iterate.step else 0.0
        return _State(max(self.rho, last) if self.form == "constraint" else self.rho, self.penalty)

    def build(self, problem: Problem, iterate: Iterate, state: _State) -> NLP:
        nlp = NLP(problem, iterate, step_radius=state.progress.step_radius)
        if self.form == "penalty":
            add_penalty(nlp, state.rho, state.penalty, np.zeros(0))
        else:
            rho = nlp.parameter("rho", state.rho)
            for position, values in node_values(problem, iterate.x, iterate.nodes).items():
                shifted = values - max(entropy(values, state.rho), 0)
                bound_entropy(nlp, position, rho, 0.0, state.rho * shifted)
        if self.reduction:
            nlp.add_curvature()
        return nlp

    def read(self, nlp: NLP, answer: Answer, state: _State) -> Step:
        return nlp.read(answer)

    def update(self, problem: Problem, outcome: Outcome, state: _State) -> Update[_State]:
        rho, penalty, after = state.rho, state.penalty, outcome.after
        is_penalty = self.form == "penalty"
        levels = entropies(problem, outcome, rho) if is_penalty else np.zeros(0)
        if is_accurate(problem, outcome) and is_negligible(after, surcharge(levels, rho, penalty)):
            return Update(state, converged=True)
        progress = state.progress.after(problem, outcome)
        if not outcome.accepted or is_too_weak(levels, rho, after.tol):
            penalty *= self.penalty_growth
        if may_sharpen(outcome, rho**-0.5 if is_penalty else 1 / rho):
            rho *= self.rho_growth or _RHO_GROWTH
        return Update(_State(rho, penalty, progress), gives_up=progress.gives_up)
