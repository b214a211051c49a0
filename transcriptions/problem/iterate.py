"""What is known about a problem at one point."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from transcriptions.expressions.batch import Array


@dataclass(frozen=True, eq=False)
class Peaks:
    """A family's local maxima at some x, highest first; there are none if its set is empty.

    `multipliers` are the lower level's γ, one column for each of the domain's rows. Unless
    `is_settled`, the highest climb broke off, and the true peak may be far above it. A kind
    with another reason to be unsure gives it as `doubt`, a clause to follow the family's name.
    """

    points: Array
    values: Array
    multipliers: Array
    is_settled: bool = True
    doubt: str = ""

    @property
    def top(self) -> float:
        return float(self.values[0]) if len(self.values) else -np.inf


@dataclass(frozen=True, eq=False)
class Measure:
    """A family's multiplier, a sum of point masses: the weight λᵢ ≥ 0 sits at the point uᵢ."""

    points: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Step:
    """An NLP's answer in the problem's terms: ∇f + Σ λᵢ·∇g(x, uᵢ) + Σ duals·∇c = 0 within bounds.

    `figures` go into the history, and `values` holds the method's own variables by name.
    """

    x: Array
    masses: tuple[Measure, ...]
    duals: Array
    figures: Mapping[str, float] = field(default_factory=dict)
    values: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point with all that the driver knows about it. Tuples have one item a family.

    `violation` is the largest over the whole of every set, and `nodes` already hold the peaks
    that matter. `step` led here, and is None at the start.
    """

    x: Array
    objective: float
    violation: float
    tol: float
    peaks: tuple[Peaks, ...]
    nodes: tuple[Array, ...]
    step: Step | None = None
