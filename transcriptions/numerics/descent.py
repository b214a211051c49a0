"""Minimize a smooth function over a polyhedron by projected gradient steps."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from transcriptions.expressions.batch import Array
from transcriptions.numerics.qp import solve_qps
from transcriptions.numerics.rank import dependent_rows

# How many of the last values a spectral step may exceed all but one of.
_MEMORY = 10
_MOST_TRIALS = 100
_NOISE = 1e-15
# A quasi-Newton step is long enough once the slope has lost a tenth of its size.
_FLATTER = 0.9


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """lower ≤ x ≤ upper, and matrix·x ≤ limits, with equality in the marked rows."""

    lower: Array
    upper: Array
    matrix: Array
    limits: Array
    is_equality: NDArray[np.bool_]

    @cached_property
    def _is_repeated(self) -> NDArray[np.bool_]:
        """The equalities that follow from the others, on which the QP solver would fail."""
        is_repeated = self.is_equality.copy()
        is_repeated[self.is_equality] = dependent_rows(
            self.matrix[self.is_equality] * (self.lower < self.upper)
        )
        return is_repeated

    def holds(self, x: Array) -> bool:
        excess = self.matrix @ x - self.limits
        rounding = 1e-10 * (1 + np.abs(self.matrix) @ np.abs(x))
        return bool((np.where(self.is_equality, np.abs(excess), excess) <= rounding).all())

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def step(self, x: Array, wish: Array) -> Array:
        """The d nearest to `wish` with x + d inside."""
        if not len(self.limits):
            return self.clip(x + wish) - x
        return self.scaled_step(x, wish, np.eye(len(x)))

    def scaled_step(self, x: Array, wish: Array, basis: Array) -> Array:
        """The w nearest to `wish` with x + basis·w inside."""
        rows, room = np.vstack([basis, self.matrix @ basis]), self.limits - self.matrix @ x
        is_level = self.is_equality & ~self._is_repeated
        floors = np.concatenate([self.lower - x, np.where(is_level, room, -np.inf)])
        ceilings = np.concatenate([self.upper - x, np.where(self._is_repeated, np.inf, room)])
        reached = rows @ wish
        if ((floors <= reached) & (reached <= ceilings)).all():
            return wish
        # The QP solver's tolerances are absolute, so lengths are brought near 1.
        norms = np.linalg.norm(rows, axis=1) + 1e-300
        size = max(np.abs(wish).max(), (floors / norms).max(), -(ceilings / norms).min(), 1e-300)
        free = np.full(len(x), np.inf)
        limits = floors / norms / size, ceilings / norms / size
        arguments = np.eye(len(x)), -wish / size, rows / norms[:, None], *limits, -free, free
        return size * solve_qps(*(array[None] for array in arguments))[0][0]

    def reach(self, x: Array, direction: Array) -> float:
        """How many times `direction` can be added to x; it is known to fit once."""
        rates = np.concatenate(
            [direction, -direction, (self.matrix @ direction)[~self.is_equality]]
        )
        room = (self.limits - self.matrix @ x)[~self.is_equality]
        room = np.concatenate([self.upper - x, x - self.lower, room])
        rising = rates > 1e-12 * np.abs(direction).max()
        return float(max((room[rising] / rates[rising]).min(initial=np.inf), 1.0))


@dataclass(frozen=True)
class LineSearch:
    """The β, γ, σ₁ and σ₂ of Xu, Wu and Ye."""

    shrink: float
    long_step: float
    decrease: float
    longer_decrease: float


@dataclass(frozen=True, eq=False)
class _Point:
    x: Array
    value: float
    gradient: Array


class Descent:
    """Each rule moves `x` downhill for at most a number of steps, and says whether it is done.

    Done means that ‖step‖/α, the projected gradient, fell below `accuracy`.
    """

    def __init__(
        self,
        function: Callable[[Array], tuple[float, Array]],
        region: Polyhedron,
        start: Array,
        search: LineSearch,
        accuracy: float,
        seconds: float | None,
    ) -> None:
        self._function, self._region, self._search = function, region, search
        self._accuracy = accuracy
        self._deadline = time.monotonic() + (np.inf if seconds is None else seconds)
        self._best = self._at(start)
        self.steps = 0

    @property
    def x(self) -> Array:
        return self._best.x

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self._deadline

    def _at(self, x: Array) -> _Point:
        x = self._region.clip(x)
        value, gradient = self._function(x)
        is_defined = np.isfinite(value + gradient.sum()) and (
            not len(self._region.limits) or self._region.holds(x)
        )
        return _Point(x, value if is_defined else np.inf, gradient)

    def _projected(self, point: _Point, length: float) -> Array:
        return self._region.step(point.x, -length * point.gradient)

    def _falls(self, old: _Point, new: _Point, share: float) -> bool:
        return bool(new.value - old.value <= share * (old.gradient @ (new.x - old.x)))

    def _is_flat(self, point: _Point) -> bool:
        return bool(np.linalg.norm(self._projected(point, 1.0)) < self._accuracy)

    def by_powers(self, most_steps: int) -> bool:
        """The paper's rule: α is a power of β that meets (3.15), and (3.16) if it is below γ."""
        search, length = self._search, 1.0
        for _ in range(most_steps):
            point = self._best

            def trial(length: float, point: _Point = point) -> _Point:
                return self._at(point.x + self._projected(point, length))

            # The last α is nearly right; coming down from 1 can take hundreds of trials.
            new = trial(length)
            while length < search.long_step and self._falls(point, new, search.decrease):
                longer = trial(length / search.shrink)
                is_still = np.array_equal(longer.x, point.x)
                if not (is_still or self._falls(point, longer, search.longer_decrease)):
                    break
                new, length = longer, length / search.shrink
            while not self._falls(point, new, search.decrease):
                length *= search.shrink
                if length < 1e-300 or self.is_late:
                    return False
                new = trial(length)
            self._best, self.steps = new, self.steps + 1
            if np.array_equal(new.x, point.x):
                return self._is_flat(new)
            if np.linalg.norm(new.x - point.x) < self._accuracy * length:
                return True
            if self.is_late:
                break
        return False

    def by_spectral_steps(self, most_steps: int) -> bool:
        """Barzilai–Borwein lengths, with (3.15) measured from the largest recent value."""
        point, recent = self._best, deque([self._best.value], _MEMORY)
        length = 1 / max(np.abs(point.gradient).max(), 1.0)
        for _ in range(most_steps):
            direction = self._projected(point, length)
            slope, share, ceiling = point.gradient @ direction, 1.0, max(recent)
            for _ in range(_MOST_TRIALS):
                new = self._at(point.x + share * direction)
                if new.value <= ceiling + self._search.decrease * share * slope:
                    break
                # The minimum of the parabola through what is known, within limits.
                bend = new.value - point.value - share * slope
                share *= min(max(-share * slope / (2 * bend), 0.1), 0.5, self._search.shrink)
            else:
                return False
            step, change = new.x - point.x, new.gradient - point.gradient
            point, self.steps = new, self.steps + 1
            recent.append(new.value)
            is_flat = self._is_flat(new)
            if is_flat or new.value < self._best.value:
                self._best = new
            if is_flat or not step.any() or self.is_late:
                return is_flat
            bending = step @ change
            length = min(step @ step / bending if bending > 0 else 10 * length, 1e20)
        return False

    def by_scaled_steps(self, most_steps: int, basis: Array, least_gain: float) -> Array:
        """Projected gradient steps in the coordinates of `basis`, which BFGS updates and returns.

        basis·basisᵀ estimates the inverse Hessian, and stays positive definite in this form. A run
        of steps that each gain less than `least_gain` ends it.
        """
        idle, patience = 0, _MEMORY + len(basis)
        for _ in range(most_steps):
            point = self._best
            scaled = self._region.scaled_step(point.x, -basis.T @ point.gradient, basis)
            direction = basis @ scaled
            if not point.gradient @ direction < 0:
                break
            self._best = new = self._bracket(point, direction)
            self.steps += 1
            idle = 0 if point.value - new.value > least_gain + _NOISE * abs(new.value) else idle + 1
            step, change = new.x - point.x, new.gradient - point.gradient
            if (bending := step @ change) > 0:
                unit = scaled / np.linalg.norm(scaled)
                basis = basis + np.outer(step, unit / np.sqrt(bending) - basis.T @ change / bending)
            if new is point or idle > patience or self._is_flat(new) or self.is_late:
                break
        return basis

    def _bracket(self, point: _Point, direction: Array) -> _Point:
        """A point that meets (3.15) and lies past the steepest part, or the best found."""
        slope, reach = point.gradient @ direction, self._region.reach(point.x, direction)
        best, short, long, length = point, 0.0, np.inf, 1.0
        decrease = min(self._search.decrease, 0.1)
        for _ in range(_MOST_TRIALS):
            new = self._at(point.x + length * direction)
            if not new.value - point.value <= decrease * length * slope + _NOISE * abs(point.value):
                long = length
            elif new.gradient @ direction < _FLATTER * slope and length < reach:
                best, short = new, length
            else:
                return new
            length = (short + long) / 2 if long < np.inf else min(4 * length, reach)
            if -(long - short) * slope < 0.1 * _NOISE * abs(point.value):
                break
        return best
