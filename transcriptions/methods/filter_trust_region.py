"""The filter trust region method of Tezel Özturan, "Solving generalized semi-infinite programming
problems with a trust region method", on the system T(z) = 0 of `semismooth`.

One round runs the paper's algorithm from the peaks that the search has found, with multipliers
from least squares. Only a zero of T counts: a stationary point of ½‖T‖² is a failed round.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.lower_level.conditions import (
    NCP,
    Maximizer,
    estimate_weights,
    maximizers_at,
    vanishing_set,
    with_maximizers,
)
from transcriptions.methods.kkt import NOT_CONCAVE, add_maximizers, outdone
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit
from transcriptions.options import Options, require_between, require_choice, require_count
from transcriptions.problem import Iterate, Problem, Step
from transcriptions.protocol import Outcome, Update, needs_closed_forms
from transcriptions.toolkit.semismooth import System

# The steps solve a dense system.
MOST_UNKNOWNS = 3_000
_MOST_SETBACKS = 15
_NO_ZERO = (
    "it found no zero of T that is a minimum: the start is too far away, or a lower level is not "
    "concave"
)
_EXPORT_TAU = 1e-5


@dataclass(frozen=True, eq=False)
class _Zero(Answer):
    """An answer with ‖T‖, and with the maximizers' weights and points."""

    residual: float = np.inf
    weights: Array | None = None
    points: list[Array] | None = None


@dataclass(frozen=True, eq=False)
class _State:
    maximizers: list[Maximizer]
    setbacks: int = 0


@dataclass(frozen=True)
class FilterTrustRegion(Options):
    """Solve the optimality conditions of both levels by regularized Gauss–Newton steps.

    Attributes:
        ncp: the complementarity function ψ.
        radius: the first h in (WᵀW + I/h)·d = −WᵀT.
        tolerance: the ‖T‖ that counts as zero (ε).
        acceptance: the share of the predicted decrease that makes a step good (ρ₀).
        filter_margin: by how much a point must beat the filter (γ_θ).
        max_iterations: the most steps in one round.
    """

    ncp: NCP = "fischer_burmeister"
    radius: float = 10.0
    tolerance: float = 1e-9
    acceptance: float = 0.1
    filter_margin: float = 1e-3
    max_iterations: int = 200

    name: ClassVar[str] = "filter_trust_region"

    def __post_init__(self) -> None:
        require_choice(self, "ncp", "fischer_burmeister", "min")
        require_between(self, "radius", "tolerance")
        require_between(self, "acceptance", below=1)
        require_between(self, "filter_margin", below=0.5)
        require_count(self, "max_iterations")

    def misfit(self, problem: Problem) -> str | None:
        for family in problem.families:
            if family.origin.is_equality:
                return f"{family.origin.label!r} is an equality, whose lower level has no peak"
        size = len(problem.start) + sum(family.domain.dim for family in problem.families)
        if size > MOST_UNKNOWNS:
            return f"its dense steps take at most {MOST_UNKNOWNS:,} variables and index entries"
        return needs_closed_forms(problem)

    def start(self, problem: Problem, iterate: Iterate) -> _State:
        return _State(_maximizers(problem, iterate, -np.inf))

    def build(self, problem: Problem, iterate: Iterate, state: _State) -> NLP:
        """T = 0 says that z is a KKT point of this NLP, which is the one to export."""
        nlp = NLP(problem, iterate)
        add_maximizers(nlp, state.maximizers, self.ncp, _EXPORT_TAU)
        nlp.solver = partial(self._solve, state)
        return nlp

    def read(self, nlp: NLP, answer: Answer, state: _State) -> Step:
        assert (
            isinstance(answer, _Zero) and answer.points is not None and answer.weights is not None
        )
        masses = with_maximizers(nlp.no_masses(), state.maximizers, answer.points, answer.weights)
        return Step(answer.variables, masses, answer.multipliers, {"residual": answer.residual})

    def update(self, problem: Problem, outcome: Outcome, state: _State) -> Update[_State]:
        if outcome.is_optimal:
            return Update(state, converged=True, doubt=vanishing_set(problem, outcome.after))
        surprising = outdone(problem, outcome, 0.0) if outcome.solved else []
        setbacks = state.setbacks + (
            1 - (outcome.on_box and outcome.accepted) if outcome.solved else 3
        )
        if setbacks > _MOST_SETBACKS:
            if surprising:
                return Update(
                    state, gives_up=NOT_CONCAVE.format(problem.families[surprising[0]].origin.label)
                )
            return Update(state, gives_up=_NO_ZERO)
        here = outcome.after if outcome.accepted else outcome.before
        # A low peak may have ceased to exist where the solution is, so leave those out in turns.
        return Update(
            _State(_maximizers(problem, here, -here.tol if setbacks % 2 else -np.inf), setbacks)
        )

    def _solve(self, state: _State, nlp: NLP, seconds: float | None) -> _Zero:
        deadline = time.monotonic() + (np.inf if seconds is None else seconds)
        system = System(nlp, state.maximizers, self.ncp)
        weights, duals = estimate_weights(nlp.problem, nlp.start, state.maximizers)
        scale = max(1.0, np.abs(weights).max(initial=0.0), np.abs(duals).max(initial=0.0))
        tolerance = min(self.tolerance * scale, 0.01 * nlp.iterate.tol)
        best, steps = (system.start(weights, duals), np.inf), 0
        for start in _starts(system, weights, duals, scale, state.setbacks):
            z, norm, count = self._descend(system, start, tolerance, deadline)
            steps += count
            best = min(best, (z, norm), key=lambda pair: pair[1])
            if norm <= 100 * tolerance:
                break
        x, weights, duals, points = system.split(best[0])
        message = ""
        if best[1] > 100 * tolerance:
            message = "a dip in the merit function, not a zero of T"
        elif (downhill := system.way_down(best[0])) is not None:
            message = "a saddle or a maximum"
            x = x + (-1) ** state.setbacks * downhill * np.maximum(np.abs(x), 1.0)
        ending = Exit.FAILED if message else Exit.SOLVED
        return _Zero(ending, x, duals, message, steps, best[1], weights, points)

    def _descend(
        self, system: System, z: Array, tolerance: float, deadline: float
    ) -> tuple[Array, float, int]:
        """The paper's algorithm. Returns the point with the least ‖T‖, that norm, and the steps."""
        residual, radius = system.residual(z), self.radius
        best, least = z, float(np.nan_to_num(np.linalg.norm(residual), nan=np.inf))
        entries: list[Array] = []
        steps = since_progress = 0
        while least > tolerance and steps < self.max_iterations and since_progress < 30:
            jacobian = system.jacobian(z)
            gradient, normal = jacobian.T @ residual, jacobian.T @ jacobian
            is_stationary = not np.linalg.norm(gradient) > 1e-9 * np.linalg.norm(residual)
            if is_stationary or time.monotonic() > deadline:
                break
            while True:
                shift = max(1 / radius, 1e-15 * normal.diagonal().max())
                step = np.linalg.solve(normal + shift * np.eye(len(z)), -gradient)
                trial = system.residual(z + step)
                model = residual + jacobian @ step
                merit = residual @ residual
                is_good = merit - trial @ trial >= self.acceptance * (merit - model @ model)
                measures = system.measures(trial)
                # An empty filter accepts anything, so a ceiling keeps the point within reach.
                is_near = np.linalg.norm(trial) <= 10 * least
                if is_good or (is_near and self._passes(measures, entries)):
                    break
                if (radius := radius / 2) < 1e-14:
                    return best, least, steps
            if not is_good:
                entries.append(measures)
            radius = min(2 * radius, 1e15) if is_good else radius / 2
            z, residual, steps = z + step, trial, steps + 1
            norm = float(np.linalg.norm(residual))
            since_progress = 0 if norm < 0.95 * least else since_progress + 1
            if norm < least:
                best, least = z, norm
        return best, least, steps

    def _passes(self, measures: Array, entries: list[Array]) -> bool:
        """The filter: against each entry, one of the four measures must be clearly smaller."""
        size = np.linalg.norm(measures)
        return all(
            (measures <= entry - self.filter_margin * min(np.linalg.norm(entry), size)).any()
            for entry in entries
        )


def _starts(
    system: System, weights: Array, duals: Array, scale: float, seed: int
) -> Iterator[Array]:
    """Far from a solution the estimates say little, and ‖T‖ may have a dip close to them."""
    yield system.start(weights, duals)
    yield system.start(np.ones(len(weights)), duals)
    random = np.random.default_rng(seed)
    for _ in range(3):
        z = system.start(scale * 10 ** random.uniform(-1, 1, len(weights)), duals)
        x = system.split(z)[0]
        x += 0.1 * seed * np.maximum(np.abs(x), 1.0) * random.standard_normal(len(x))
        yield z


def _maximizers(problem: Problem, iterate: Iterate, floor: float) -> list[Maximizer]:
    positions = range(len(problem.families))
    return [maximizer for k in positions for maximizer in maximizers_at(problem, iterate, k, floor)]
