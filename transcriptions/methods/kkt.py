"""Replace each lower level by its KKT conditions, with smoothed complementarity.

For each tracked peak the NLP gains u, γ and slacks s, and the rows

    g(x, u) ≤ 0,   ∇ᵤ(g − γ·v) = 0,   v + s = 0,   ψ_τ(γ, s) = 0.

Both smoothed NCP functions vanish exactly where γ > 0, s > 0 and γ·s = τ². The conditions find
the global maximum only if the lower level is concave, so every round starts again from the peaks
that the search has found, and the search has the last word.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.lower_level.conditions import (
    ACTIVE,
    NCP,
    LowerLevel,
    Maximizer,
    maximizers_at,
    vanishing_set,
    with_maximizers,
)
from transcriptions.lower_level.reduction import nearest
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer
from transcriptions.options import Options, require_between, require_choice
from transcriptions.problem import Iterate, Problem, Step
from transcriptions.protocol import Outcome, Update, needs_closed_forms

NOT_CONCAVE = (
    "the lower level of {!r} is not concave: the search keeps finding a higher point than the "
    "KKT points, and tracking it didn't help"
)
_NO_KKT_POINT = (
    "its NLPs can't be solved: a lower level is not concave, or its set is empty or has no "
    "interior near the solution"
)
# Below this, τ² is lost in rounding.
_LEAST_TAU = 1e-8
_MOST_SURPRISES = 12
_MOST_FAILURES = 4
_FIRST_RADIUS, _LEAST_RADIUS = 2.0, 0.01
# Multipliers above these shares of the objective, or of a peak's weight, are more than a barrier's.
_FORCE, _BEARING = 1e-4, 1e-3


def smoothed_ncp(kind: NCP, a: ca.SX, b: ca.SX, tau: ca.SX) -> ca.SX:
    if kind == "min":
        return (a + b - ca.sqrt((a - b) ** 2 + 4 * tau**2)) / 2
    return a + b - ca.sqrt(a**2 + b**2 + 2 * tau**2)


def add_maximizers(nlp: NLP, maximizers: list[Maximizer], kind: NCP, tau_value: float) -> None:
    """Add each maximizer's variables and rows. The rows g ≤ 0 come first, in their order."""
    problem, tau = nlp.problem, nlp.parameter("tau", tau_value)
    later = []
    for k, maximizer in enumerate(maximizers):
        family = problem.families[maximizer.position]
        if family.domain.points is not None:
            nlp.constrain(f"{family.origin.label}_{k}", nlp.at_nodes(family, maximizer.point[None]))
            continue
        level = LowerLevel.of(problem, maximizer.position)
        count, start = level.inequality_count, maximizer.multipliers.copy()
        rows = level.conditions(
            nlp.start, problem.parameter_values, maximizer.point[None], start[None]
        )[2]
        start[:count], room = _on_central_path(start[:count], -rows[0, :count], tau_value)
        u = nlp.variable(f"index_{k}", len(maximizer.point), start=maximizer.point)
        multipliers = nlp.variable(f"gamma_{k}", level.row_count, start=start)
        slacks = nlp.variable(f"slack_{k}", count, start=room)
        g, stationarity, v, _ = level.conditions.function(problem.x, problem.p, u, multipliers)
        nlp.constrain(f"{family.origin.label}_{k}", g)
        membership = v + ca.vertcat(slacks, ca.SX.zeros(level.row_count - count))
        conditions = [stationarity, membership]
        if count:
            conditions.append(smoothed_ncp(kind, multipliers[:count], slacks, tau))
        later.append((f"lower_level_{k}", ca.vcat(conditions)))
    for name, rows in later:
        nlp.constrain(name, rows, lower=0.0)
    nlp.keep_sparse = True


def _on_central_path(multipliers: Array, slacks: Array, tau: float) -> tuple[Array, Array]:
    """The pairs with the same difference whose product is τ²."""
    difference = multipliers - np.maximum(slacks, 0)
    larger = (np.abs(difference) + np.hypot(difference, 2 * tau)) / 2
    smaller = tau**2 / larger
    return np.where(difference > 0, larger, smaller), np.where(difference > 0, smaller, larger)


def outdone(problem: Problem, outcome: Outcome, allowance: float) -> list[int]:
    """The families whose search found more than `allowance` above every point of the NLP's."""
    after, found = outcome.after, []
    assert after.step is not None
    for position, (family, masses) in enumerate(
        zip(problem.families, after.step.masses, strict=True)
    ):
        if not len(masses.points):
            continue
        values = family.evaluate(after.x, problem.parameter_values, masses.points)
        rows = 2 * family.domain.dim + family.domain.row_count
        lead = after.peaks[position].top - values.max(initial=0.0)
        if lead > after.tol + rows * allowance:
            found.append(position)
    return found


@dataclass(frozen=True, eq=False)
class _State:
    tau: float
    maximizers: list[Maximizer]
    # Fixed sets whose lower level has proved not to be concave: their nodes stay in the NLP.
    guarded: frozenset[int] = frozenset()
    surprises: int = 0
    failures: int = 0
    radius: float = _FIRST_RADIUS


@dataclass(frozen=True)
class KKT(Options):
    """Track each lower level's peaks by their KKT conditions, and take τ to zero.

    Attributes:
        ncp: the complementarity function ψ.
        tau: the first smoothing τ.
        tau_factor: its factor after each good round.
    """

    ncp: NCP = "fischer_burmeister"
    tau: float = 1e-2
    tau_factor: float = 0.1

    name: ClassVar[str] = "kkt"

    def __post_init__(self) -> None:
        require_choice(self, "ncp", "fischer_burmeister", "min")
        require_between(self, "tau")
        require_between(self, "tau_factor", below=1)

    def misfit(self, problem: Problem) -> str | None:
        for family in problem.families:
            if family.origin.is_equality and family.domain.moves:
                return f"{family.origin.label!r} is an equality on a set that moves with x"
        return needs_closed_forms(problem)

    def start(self, problem: Problem, iterate: Iterate) -> _State:
        has_no_peak_to_track = frozenset(
            position
            for position, family in enumerate(problem.families)
            if family.origin.is_equality or family.domain.points is not None
        )
        # A warm start goes on from the smoothing that it ended with.
        last = iterate.step.figures.get("tau", np.inf) if iterate.step else np.inf
        return _State(
            min(self.tau, last), _maximizers(problem, iterate, -np.inf), has_no_peak_to_track
        )

    def build(self, problem: Problem, iterate: Iterate, state: _State) -> NLP:
        nlp = NLP(problem, iterate, step_radius=state.radius)
        # A start from real lower-level solutions converges quickly, or not at all.
        nlp.is_warm, nlp.max_iterations = True, 200
        for position in sorted(state.guarded):
            nlp.sample(position, iterate.nodes[position])
        add_maximizers(nlp, state.maximizers, self.ncp, state.tau)
        return nlp

    def read(self, nlp: NLP, answer: Answer, state: _State) -> Step:
        step, multipliers = nlp.read(answer), list(nlp.own_multipliers(answer).values())
        count = len(state.maximizers)
        points = [step.values[f"index_{k}"] for k in range(count)]
        weights = np.array([of_g[0] for of_g in multipliers[:count]])
        forces = np.array([np.abs(of_rows).max() for of_rows in multipliers[count:]])
        for k, of_rows in enumerate(multipliers[count:]):
            points[k] = _bearing_point(
                nlp, state.maximizers[k], step.x, points[k], weights[k], of_rows
            )
        return replace(
            step,
            masses=with_maximizers(step.masses, state.maximizers, points, weights),
            values={**step.values, "forces": forces},
        )

    def update(self, problem: Problem, outcome: Outcome, state: _State) -> Update[_State]:
        obstacles = _obstacles(problem, outcome, state.maximizers)
        if outcome.is_optimal and not obstacles:
            return Update(state, converged=True, doubt=vanishing_set(problem, outcome.after))
        surprising = outdone(problem, outcome, 2 * state.tau**2)
        guarded = state.guarded | {k for k in surprising if not problem.families[k].domain.moves}
        is_clean = outcome.solved and outcome.accepted and not outcome.on_box
        is_progress = outcome.after.violation < outcome.before.violation / 2
        surprises = state.surprises + (bool(surprising) and not (is_clean and is_progress))
        if surprises > _MOST_SURPRISES:
            label = problem.families[surprising[0]].origin.label
            return Update(state, gives_up=NOT_CONCAVE.format(label))

        if (failures := state.failures + (not outcome.solved)) > _MOST_FAILURES:
            return Update(state, gives_up=_NO_KKT_POINT)

        # A rejected trial teaches a moving set nothing, so only a shorter step can help.
        is_repeat = not outcome.accepted and guarded == state.guarded
        radius = max(state.radius / 4, _LEAST_RADIUS) if is_repeat else state.radius
        tau, floor = state.tau, -np.inf
        if is_clean:
            tau = max(tau * self.tau_factor, _LEAST_TAU)
        elif not outcome.solved:
            # More smoothing and fewer peaks make the next NLP easier.
            tau, floor = min(tau / self.tau_factor**0.5, 10 * self.tau), -outcome.after.tol
        here = outcome.after if outcome.accepted else outcome.before
        maximizers = _maximizers(problem, here, floor)
        for obstacle in obstacles:
            own = [maximizer for maximizer in maximizers if maximizer.position == obstacle.position]
            if own:
                twin = own[nearest(obstacle.point[None], np.array([t.point for t in own]))[0]]
                maximizers = [t for t in maximizers if t is not twin or t.value > -here.tol]
        return Update(_State(tau, maximizers, guarded, surprises, failures, radius))


def _maximizers(problem: Problem, iterate: Iterate, floor: float) -> list[Maximizer]:
    return [
        maximizer
        for position, family in enumerate(problem.families)
        if not family.origin.is_equality and family.domain.points is None
        for maximizer in maximizers_at(problem, iterate, position, floor)
    ]


def _bearing_point(
    nlp: NLP, maximizer: Maximizer, x: Array, point: Array, weight: float, of_rows: Array
) -> Array:
    """Where a maximizer's weight acts on x: at its point, unless it lies on a flat stretch.

    There the rows ∇ᵤℒ = 0 bear a force μ too, and λ·∇ₓg(u) + μ·∇ᵤ∇ₓg(u) ≈ λ·∇ₓg(u + μ/λ).
    """
    force, problem = of_rows[: len(point)], nlp.problem
    if not np.abs(force).max() > _BEARING * weight > 0:
        return point
    level = LowerLevel.of(problem, maximizer.position)
    pair = np.array([point, point + force / weight])
    g, _, rows, _ = level.conditions(
        x, problem.parameter_values, pair, np.zeros((2, level.row_count))
    )
    rows[:, level.inequality_count :] = np.abs(rows[:, level.inequality_count :])
    is_level = abs(g[1, 0] - g[0, 0]) <= 0.1 * nlp.iterate.tol
    return pair[1] if is_level and (rows[1] <= 1e-9).all() else point


def _obstacles(problem: Problem, outcome: Outcome, maximizers: list[Maximizer]) -> list[Maximizer]:
    """Maximizers with room to spare that hold x back, just so that they go on existing.

    That happens where a set is about to become empty, or a peak to flatten out.
    """
    after, found = outcome.after, []
    assert after.step is not None
    for k, (maximizer, force) in enumerate(
        zip(maximizers, after.step.values["forces"], strict=True)
    ):
        point = after.step.values[f"index_{k}"]
        value = problem.families[maximizer.position].evaluate(
            after.x, problem.parameter_values, point[None]
        )
        if value[0] < -ACTIVE * after.tol and force > _FORCE * max(abs(after.objective), 1.0):
            found.append(replace(maximizer, point=point))
    return found if outcome.accepted else []
