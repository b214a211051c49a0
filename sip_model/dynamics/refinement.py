"""Estimate each element's error from its defect, and refine the mesh until all are small."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sip_model.dynamics.pulses import pulse_edges
from sip_model.dynamics.simulator import Simulator, Simulators, subdivided
from sip_model.dynamics.stepper import NEWTON_TOLERANCE
from sip_model.dynamics.system import System
from sip_model.dynamics.trajectory import Trajectory
from sip_model.worst_case.natural_sizes import power_of_two
from transcriptions.expressions.batch import Array

# The error allowed between the nodes, relative to a state's size. At the edges it is far smaller.
ACCURACY = 3e-8
# What Newton's method leaves undone looks like an error, so no mesh can show less than this.
_FINEST = 3 * NEWTON_TOLERANCE
# A state that grows is measured against its size so far, but not below this share of its largest.
_EARLY = 1e-2
# Rounding moves a defect by less than this share of its terms.
_NOISE = 1e-14
_MOST_PARTS = 8
_MOST_RESIZINGS = 3
_MOST_ELEMENTS = 30_000
# About ten seconds of simulation.
_MOST_WORK = 600_000
_MOST_PASSES = 400
# An element shorter than this share of its distance from the start can't be told from a point.
_SHORTEST = 1e-12
# A mesh this many times finer than it needs to be is dropped for a new one.
_BLOATED = 4


@dataclass(frozen=True)
class Trouble:
    """Why a trajectory isn't known. It `is_fatal` if there is none beyond `share`."""

    clause: str
    share: float = 0.0
    is_fatal: bool = False


@dataclass(frozen=True, eq=False)
class _Estimate:
    """For the solved elements: each state's error, and the length over the fastest time scale."""

    errors: Array
    stiffness: Array


def settle(
    simulators: Simulators,
    system: System,
    run: tuple[Array, Array, Array],
    *,
    demand: Array | float = np.inf,
    accuracy: float = ACCURACY,
    seeks_pulses: bool = False,
) -> Trouble | None:
    """Refine the meshes of a system, and of those it reads, for the `run` (x, p, scenario).

    Each state's error ends below its `demand`, and below `accuracy` times its size.
    """
    for each in system.lineage:
        simulator, own = simulators.of(each), demand if each is system else np.inf
        trouble = _adapt(simulator, run, own, accuracy)
        if seeks_pulses and trouble is None and len(cuts := _pulse_cuts(simulator.run(*run))):
            simulator.use(np.union1d(simulator.edges, cuts))
            trouble = _adapt(simulator, run, own, accuracy)
        if trouble is not None:
            return trouble
    return None


def _pulse_cuts(trajectory: Trajectory) -> Array:
    def arguments(shares: Array) -> list[Array]:
        return [trajectory.constants[None], trajectory.at(shares), shares[:, None]]

    if trajectory.derived.get(pulse_edges):
        return np.zeros(0)
    trajectory.derived[pulse_edges] = True
    return pulse_edges(trajectory.system.exact, arguments, trajectory.grid.edges)


def _adapt(
    simulator: Simulator, run: tuple[Array, Array, Array], demand: Array | float, accuracy: float
) -> Trouble | None:
    if not simulator.system.unknown_count:
        return None
    work, asked = 0, (_adapt, accuracy, np.asarray(demand).tobytes())
    if asked in simulator.run(*run).derived:
        return None
    for _ in range(_MOST_PASSES):
        trajectory = _sized_run(simulator, run)
        excess = _excess(trajectory, demand, accuracy)
        if not (excess > 1).any():
            trajectory.derived[asked] = True
            return None
        cuts, stuck = _cuts(trajectory, excess)
        edges = np.union1d(simulator.edges, cuts)
        work += len(edges)
        if stuck is not None or len(edges) == len(simulator.edges):
            return _dead_end(trajectory, stuck or 0.0)
        if len(edges) > _MOST_ELEMENTS or work > _MOST_WORK:
            break
        simulator.use(edges)
    return Trouble("rests on a trajectory that varies too fast for any mesh to follow")


def is_bloated(simulator: Simulator, run: tuple[Array, Array, Array]) -> bool:
    """Whether an earlier, wilder x has left far more elements than this one needs."""
    fewest = len(simulator.system.knots) + 50
    if len(simulator.edges) < _BLOATED * fewest or not simulator.system.unknown_count:
        return False
    excess = _excess(simulator.run(*run), np.inf, ACCURACY)
    needed = (excess ** (1 / (simulator.scheme.degree + 1))).sum()
    return bool(len(simulator.edges) > _BLOATED * (needed + fewest))


def _sized_run(simulator: Simulator, run: tuple[Array, Array, Array]) -> Trajectory:
    """The trajectory, solved again if Newton's method took the states for much larger."""
    for _ in range(_MOST_RESIZINGS):
        seen = _seen_sizes(trajectory := simulator.run(*run))
        sizes = np.where(seen > 0, power_of_two(seen), simulator.sizes)
        has_shrunk, simulator.sizes = (sizes < simulator.sizes / 100).any(), sizes
        if not has_shrunk:
            return trajectory
        simulator.use(simulator.edges)
    return simulator.run(*run)


def _seen_sizes(trajectory: Trajectory) -> Array:
    """A state that is zero throughout may only be too small to see, which its equation shows."""
    system, count = trajectory.system, trajectory.solved_count
    sizes = trajectory.sizes[: system.unknown_count]
    if sizes.all() or not count:
        return sizes
    fields = trajectory.sample(
        system.field, trajectory.table[:count], trajectory.grid.nodes[:count]
    )
    return np.where(sizes > 0, sizes, np.abs(fields[0][:, 1:]).max(axis=(0, 1)))


def _excess(trajectory: Trajectory, demand: Array | float, accuracy: float) -> Array:
    """The error over what is allowed, for each element up to the first that failed."""
    count, size = trajectory.solved_count, trajectory.system.unknown_count
    failure = [] if trajectory.is_complete else [np.inf]
    if not count:
        return np.array(failure)
    sizes = np.maximum.accumulate(np.abs(trajectory.table[:count, :, :size]).max(axis=1))
    allowed = np.minimum(accuracy * np.maximum(sizes, _EARLY * sizes[-1]), demand)
    allowed = np.maximum(allowed, _FINEST * sizes[-1] + 1e-100)
    excess = (_estimate(trajectory).errors / allowed).max(axis=1)
    if trajectory.system.controls:
        # The layer needs its elements before the NLP makes the control jump there.
        excess[_hides_layer(trajectory)] += 2
    return np.append(np.nan_to_num(excess, nan=np.inf, posinf=np.inf), failure)


def _estimate(trajectory: Trajectory) -> _Estimate:
    """The defect between the nodes, damped as the equations' stiff modes would damp it.

    This is the filter (I − γhJ)⁻¹ of Hairer and Wanner, "Solving Ordinary Differential Equations
    II", section IV.8.
    """
    if _Estimate in trajectory.derived:
        return trajectory.derived[_Estimate]
    system, grid, count = trajectory.system, trajectory.grid, trajectory.solved_count
    scheme, states, size = grid.scheme, system.state_count, system.unknown_count
    # The defect is largest at an element's start. The other places see what isn't smooth.
    places = np.array([0.0, *((scheme.nodes[1:-1] + scheme.nodes[2:]) / 2)[[0, -1]]])
    basis, rises = scheme.basis(places), trajectory.rises[:count]
    points, shares = trajectory.table[:count, :1] + basis @ rises, grid.inside(places)[:count]
    fields = trajectory.sample(system.field, points, shares)[0]
    slopes = trajectory.sample(system.field_slopes, points[:, 1:2], shares[:, 1:2])[1]

    is_rate = np.arange(size) < states
    factors = np.where(is_rate, grid.lengths[:count, None], 1.0)
    slopes = np.nan_to_num(slopes.reshape(count, size, -1), posinf=0, neginf=0) * factors[..., None]
    defects = is_rate * (basis @ scheme.slopes @ rises[..., :size]) - factors[:, None] * fields
    # An integrand may be singular at an edge, as log t is at 0.
    defects[:, 0] = np.where(np.isfinite(defects[:, 0]), defects[:, 0], 10 * defects[:, 1])
    inputs = np.abs(trajectory.constants[: slopes.shape[2] - points.shape[2]])
    operands = np.hstack([np.abs(points).max(axis=1), np.tile(inputs, (count, 1))])
    noise = _NOISE * (np.abs(slopes) @ operands[..., None]).swapaxes(1, 2)
    defects = defects - np.clip(defects, -noise, noise)

    # On a unit element, a defect of 1 at the start adds up to an error of about this.
    gamma = 0.7 / scheme.degree**2
    matrices = np.diag(is_rate / gamma) - slopes[..., :size]
    try:
        errors = np.abs(np.linalg.solve(matrices, defects.swapaxes(1, 2))).max(axis=2)
    except np.linalg.LinAlgError:
        errors = np.abs(np.linalg.pinv(matrices) @ defects.swapaxes(1, 2)).max(axis=2)
    if states < size:
        # Algebraic states that pass a singular point have left their branch.
        signs = np.linalg.slogdet(slopes[:, states:, states:size])[0]
        errors[signs != signs[0]] = np.inf
    stiffness = -np.diagonal(slopes, axis1=1, axis2=2)[:, :states].min(axis=1, initial=0.0)
    return trajectory.derived.setdefault(_Estimate, _Estimate(errors, stiffness))


def _hides_layer(trajectory: Trajectory) -> Array:
    """A control's jump excites the stiff modes, which then die out within a thin layer."""
    stiffness = _estimate(trajectory).stiffness
    starts = trajectory.grid.edges[: len(stiffness)]
    return (stiffness > 2 * _MOST_PARTS) & np.isin(starts, trajectory.system.knots[:-1])


def _cuts(trajectory: Trajectory, excess: Array) -> tuple[Array, float | None]:
    """New edges, and the share at which the first bad element is too short to cut, if it is."""
    grid, count = trajectory.grid, len(excess)
    edges, lengths = grid.edges[: count + 1], grid.lengths[:count]
    is_bad = excess > 1
    can_cut = lengths > _SHORTEST * np.maximum(edges[1:], _SHORTEST**1.5)
    if not can_cut[first := int(is_bad.argmax())]:
        return edges[:0], float(edges[first])
    parts = np.clip(np.ceil((2 * excess) ** (1 / (grid.scheme.degree + 1))), 2, _MOST_PARTS)
    parts = np.where(is_bad & can_cut, parts, 1).astype(np.intp)
    graded = []
    if trajectory.solved_count:
        stiffness = _estimate(trajectory).stiffness
        for k in np.flatnonzero(_hides_layer(trajectory) & (parts[: len(stiffness)] > 1)):
            halvings = min(int(np.log2(stiffness[k])) + 1, 30)
            graded.append(edges[k] + lengths[k] * 0.5 ** np.arange(1, halvings + 1))
            parts[k] = 1
    # The edges of an event's tiny element move with x, so they don't join the mesh.
    return np.concatenate([np.setdiff1d(subdivided(edges, parts), edges), *graded]), None


def _dead_end(trajectory: Trajectory, share: float) -> Trouble:
    system = trajectory.system
    if system.state_count < system.unknown_count:
        cause = "the solution blows up there, or the algebraic equations lose theirs"
    elif system.state_count > system.integral_count:
        cause = "the solution blows up there, or its equation is undefined"
    else:
        cause = "an integrand is undefined there, or its integral infinite"
    place = f"{system.name} = {trajectory.time(share):.6g}"
    return Trouble(f"has no trajectory beyond {place}: {cause}", share, is_fatal=True)
