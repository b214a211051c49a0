"""The smoothed lower-order penalty, after Lian, "On the smoothing of the lower order exact penalty
function for inequality constrained optimization".

    minimize f(x) + q·Σ wᵢ·p(cᵢ(x)),   p(u) = ε^v·P(u/ε),

    P(s) = 0 below 0,   (2v − 1)/(v + 2)·s^(v+2) up to 1,   s^v + s^(v−1) − 5/(v + 2) beyond.

The NLP has the rows cᵢ(x) ≤ ε·sᵢ and P(sᵢ) in its objective: see `penalties`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import casadi as ca
import numpy as np

from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer
from transcriptions.options import Options, require_between, require_choice, require_count
from transcriptions.problem import Iterate, Problem, Step
from transcriptions.protocol import Outcome, Update, needs_fixed_nodes
from transcriptions.toolkit.penalties import (
    Progress,
    Terms,
    is_accurate,
    may_sharpen,
    read_terms,
    usual_stride,
)


@dataclass(frozen=True)
class _State:
    q: float
    epsilon: float
    progress: Progress = Progress()


@dataclass(frozen=True)
class LowerOrder(Options):
    """Penalize each violation u by a smoothing of q·u^v; raise q and narrow the smoothing.

    Attributes:
        v: the order, between 0 and 1. Below ½ the paper's function dips under zero and would
            reward small violations, so the penalty starts from the bottom of that dip.
        q: the first weight of the penalty (q₀).
        q_growth: its factor each round (N).
        epsilon: the first width of the smoothing (ε₀).
        epsilon_shrink: its factor each round (η).
        reduction: add the curvature of the moving active points. False gives the paper's form.
        stride: how many times a round applies each factor. By default twice, unless you have
            changed a factor.
    """

    v: float = 2 / 3
    q: float = 100.0
    q_growth: float = 4.0
    epsilon: float = 0.01
    epsilon_shrink: float = 0.1
    reduction: bool = True
    stride: int | None = None

    name: ClassVar[str] = "lower_order"

    def __post_init__(self) -> None:
        require_choice(self, "reduction", True, False)
        if self.stride is not None:
            require_count(self, "stride")
        require_between(self, "v", "epsilon_shrink", below=1)
        require_between(self, "q", "epsilon")
        require_between(self, "q_growth", above=1)

    def misfit(self, problem: Problem) -> str | None:
        return needs_fixed_nodes(problem)

    def start(self, problem: Problem, iterate: Iterate) -> _State:
        return _State(self.q, self.epsilon)

    def build(self, problem: Problem, iterate: Iterate, state: _State) -> NLP:
        nlp = NLP(problem, iterate, keep_finite=False, step_radius=state.progress.step_radius)
        q, epsilon = nlp.parameter("q", state.q), nlp.parameter("epsilon", state.epsilon)
        terms = Terms(problem, iterate)
        if not len(terms):
            return nlp
        # P is concave far out, where a new node would pull too weakly: it starts nearer.
        start = np.minimum(terms.values, max(state.progress.violation, state.epsilon))
        least = 0.0 if self.v > 0.5 else (1 - self.v) / self.v
        excess = nlp.variable("excess", len(terms), lower=least, start=start / state.epsilon)
        terms.impose(nlp, epsilon * excess)
        nlp.objective = nlp.objective + q * epsilon**self.v * terms.total(self._shape(excess))
        if self.reduction:
            nlp.add_curvature()
        return nlp

    def _shape(self, s: ca.SX) -> ca.SX:
        """P(s) − min P, where it rises. Each branch is clamped to its range, so none gives NaN."""
        v = self.v

        def outer(s: ca.SX | float) -> ca.SX:
            return s**v + s ** (v - 1)

        if v <= 0.5:
            return outer(s) - outer((1 - v) / v)
        # Solvers may relax the bound s ≥ 0 a little.
        inner = ca.fmin(ca.fabs(s), 1) ** (v + 2)
        return (2 * v - 1) / (v + 2) * inner + (outer(ca.fmax(s, 1)) - 2)

    def read(self, nlp: NLP, answer: Answer, state: _State) -> Step:
        return read_terms(nlp, answer)

    def update(self, problem: Problem, outcome: Outcome, state: _State) -> Update[_State]:
        if is_accurate(problem, outcome):
            return Update(state, converged=True)
        progress = state.progress.after(problem, outcome)
        stride = self.stride or usual_stride(self, "q_growth", "epsilon_shrink")
        state = replace(state, q=state.q * self.q_growth**stride, progress=progress)
        if may_sharpen(outcome, state.epsilon):
            state = replace(state, epsilon=state.epsilon * self.epsilon_shrink**stride)
        return Update(state, gives_up=progress.gives_up)
