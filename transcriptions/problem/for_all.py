"""The interface of a for-all constraint, which is all that methods, search and driver see of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from transcriptions.expressions.batch import Array
from transcriptions.problem.domain import Domain
from transcriptions.problem.iterate import Peaks

# Central differences of this relative step balance truncation against rounding.
_STEP = 1e-5


@dataclass(frozen=True)
class Origin:
    """Where a family or a finite row came from.

    `constraint` is a position among the model's constraints, and `entry` counts column by column
    within a vector or matrix constraint. A row that `bounds_objective` is f(x, u) less the last
    entry of x. The row times `unit` is in the user's units.
    """

    label: str
    constraint: int
    entry: int = 0
    is_equality: bool = False
    dual_sign: float = 1.0
    bounds_objective: bool = False
    unit: float = 1.0


class Extension(Protocol):
    """An NLP's room for more variables and rows."""

    def variable(
        self,
        name: str,
        size: int = 1,
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        start: ArrayLike = 0.0,
    ) -> ca.SX: ...

    def constrain(
        self, name: str, rows: ca.SX, *, lower: ArrayLike = -np.inf, upper: ArrayLike = 0.0
    ) -> None: ...


@dataclass(frozen=True, eq=False)
class Scope:
    """What a constraint imposes itself on: x and p as expressions and as numbers, and the `nlp`.

    Constraints that need the same variables, such as the states at one node, meet in `shared`.
    If the NLP `is_relaxation`, nothing that holds only near the start may be imposed.
    """

    nlp: Extension
    x: ca.SX
    p: ca.SX
    start: Array
    parameter_values: Array
    shared: dict[Any, Any] = field(default_factory=dict)
    is_relaxation: bool = False


class Allowance(Protocol):
    """A proof's budget. `spend` raises once the work or the time has run out."""

    def spend(self, units: float) -> None: ...


@dataclass(frozen=True, eq=False)
class Enclosure:
    """g ≤ `bound` on the whole domain, in exact arithmetic.

    If that is above the tolerance, `obstacle` is a clause that says why. `counterexamples` are
    points of the domain, one a row, at which g evaluates above the tolerance or to NaN.
    """

    bound: float = np.inf
    obstacle: str = ""
    counterexamples: Array | None = None


@dataclass(frozen=True, eq=False)
class Inquiry:
    """What a search asks of a kind that finds its own peaks.

    `seeds` are points worth trying, and a `thorough` answer decides whether x is feasible within
    `tol`. All families share the `memory`, which lasts for one solve. `deadline` is a value of
    `time.monotonic`.
    """

    seeds: Array
    thorough: bool
    tol: float
    seed: int
    memory: dict[Any, Any]
    deadline: float | None = None


class ForAll(ABC):
    """One scalar constraint g(x, p, u) ≤ 0 for every u in `domain`; also called a family.

    A kind of constraint must `evaluate` and `impose` itself. Derivatives default to central
    differences, and the flags to what is safe when nothing is known. `points` have one u a row.
    A for-all equality h = 0 is the two families h ≤ 0 and −h ≤ 0.
    """

    domain: Domain
    origin: Origin

    def __init__(self, domain: Domain, origin: Origin) -> None:
        self.domain, self.origin = domain, origin

    @abstractmethod
    def evaluate(self, x: Array, p: Array, points: Array) -> Array:
        """g at each point, as a new vector; NaN where it is undefined."""

    @abstractmethod
    def impose(self, scope: Scope, nodes: Array) -> ca.SX:
        """The column of g at the nodes, in terms of the scope's x and p and of new variables."""

    def linearize(self, x: Array, p: Array, points: Array) -> tuple[Array, Array]:
        """g, and ∇ₓg on `support` with one row a point."""
        slopes = self._by_x(lambda at: self.evaluate(at, p, points), x)
        return self.evaluate(x, p, points), slopes.reshape(len(self.support), len(points)).T

    def design_hessians(self, x: Array, p: Array, points: Array) -> Array:
        """∇ₓ²g on `support`, flattened to one row a point."""
        count = len(self.support)
        slopes = self._by_x(lambda at: self.linearize(at, p, points)[1], x)
        hessians = slopes.reshape(count, len(points), count).transpose(1, 0, 2)
        return (hessians + hessians.transpose(0, 2, 1)).reshape(len(points), -1) / 2

    def weighted_hessian(self, x: Array, p: Array, points: Array, weights: Array) -> Array:
        """Σ weightᵢ·∇ₓ²g(x, pointᵢ) on `support`."""
        return (weights @ self.design_hessians(x, p, points)).reshape(len(self.support), -1)

    def mixed_slopes(self, x: Array, p: Array, points: Array) -> Array:
        """The derivative of ∇ₓg on `support` by each coordinate of u in turn, one row a point."""
        return self._by_u(lambda at: self.linearize(x, p, at)[1], points)

    def index_model(
        self, x: Array, p: Array, points: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        """g, ∇ᵤg, and the flattened Hessian in u of g − multipliers·(the domain's rows)."""

        def slopes(at: Array) -> Array:
            return self._by_u(lambda near: self.evaluate(x, p, near), at)

        hessians = (
            self._by_u(slopes, points) - self.domain.row_hessians(x, p, points, multipliers)[0]
        )
        return self.evaluate(x, p, points), slopes(points), hessians

    def along_line(self, x: Array, p: Array) -> Callable[[float], list[float]]:
        """For an interval: u → g and its first two derivatives."""
        none = np.zeros((1, 0))
        return lambda u: [a.item() for a in self.index_model(x, p, np.array([[u]]), none)]

    def rounding(self, x: Array, p: Array, points: Array) -> Array:
        """About how far rounding puts `evaluate` off at each point; NaN if that is unknown."""
        return np.full(len(points), np.nan)

    def find_peaks(self, x: Array, p: Array, inquiry: Inquiry) -> Peaks | None:
        """The local maxima, from a kind that knows where to look; None leaves it to the search.

        A kind that approximates g makes the approximation good enough at x before it answers.
        """
        return None

    def first_nodes(self, x: Array, p: Array) -> Array | None:
        """Nodes to start from, if an even spread over the domain would serve badly."""
        return None

    def is_constant_at(self, points: Array) -> NDArray[np.bool_]:
        """Where x is known to have no say in g, as at the given start of a trajectory."""
        return np.zeros(len(points), dtype=bool)

    def enclose(self, x: Array, p: Array, tol: float, work: Allowance, hints: Array) -> Enclosure:
        """Try to prove g ≤ tol, for a kind with no `closed_form`. `hints` are the known peaks."""
        return Enclosure(obstacle="its kind of constraint has no interval enclosure")

    def describe_undefined(self, x: Array, p: Array, point: Array) -> str:
        """What a NaN at `point` means, to follow the constraint's name."""
        return "is undefined (NaN or inf)"

    def describe_violation(self, x: Array, p: Array, point: Array) -> str | None:
        """What a violation at `point` means, if it is more than g being too large there."""
        return None

    def restated(self, change: Restatement, origin: Origin) -> ForAll:
        """The same constraint in the terms of a reformulated problem."""
        return _Restated(self, change, origin)

    @property
    def closed_form(self) -> ca.SX | None:
        """g as one expression of the domain's x, p and u, if it is one."""
        return None

    @cached_property
    def support(self) -> NDArray[np.intp]:
        """The entries of x that g may depend on."""
        return np.arange(self.domain.x.numel())

    @cached_property
    def jumping(self) -> list[int]:
        """The entries of x that act through a jump, whose effect no derivative shows."""
        return []

    @cached_property
    def cost(self) -> float:
        """About how many operations one point takes."""
        return 1000.0

    @cached_property
    def overhead(self) -> float:
        """About how many operations a new x takes, however few the points."""
        return 1e4

    @cached_property
    def evidence(self) -> str:
        """What a success rests on if there is no proof."""
        return "a search"

    @cached_property
    def is_linear(self) -> bool:
        """Whether g is known to be affine in x."""
        return False

    @cached_property
    def is_exact_at_nodes(self) -> bool:
        """Whether every feasible x meets what `impose` adds to a relaxation, as a bound needs."""
        return self.closed_form is not None

    @cached_property
    def is_lifted(self) -> bool:
        """Whether `impose` keeps its rows sparse with variables of its own, though ∇ₓg is dense."""
        return False

    @cached_property
    def is_logarithm(self) -> bool:
        """Whether `linearize` stands for exp(g) in place of g, and so holds only near g = 0."""
        return False

    @cached_property
    def must_be_imposed(self) -> bool:
        """Whether g has kinks in x that `impose` resolves, as the value of a linear program has."""
        return False

    @cached_property
    def index_slope(self) -> Callable[[Array, Array], Array] | None:
        """(x, p) → the gradient in u, if g is known to be affine in u."""
        return None

    def has(self, operations: frozenset[int], of_index: bool) -> bool:
        """Whether u in g or in the set, or else x in g, is known to feed such an operation."""
        return False

    def _by_x(self, function: Callable[[Array], Array], x: Array) -> Array:
        steps = np.diag(_STEP * np.maximum(np.abs(x), 1.0))[self.support]
        return np.array([(function(x + d) - function(x - d)) / (2 * d.sum()) for d in steps])

    def _stencil(self, points: Array) -> tuple[Array, Array, Array]:
        """The steps of differences in u, and the bounds beyond which g may be undefined."""
        lower, upper = self.domain.lower, self.domain.upper
        return _STEP * np.minimum(upper - lower, np.maximum(np.abs(points), 1.0)), lower, upper

    def _by_u(self, function: Callable[[Array], Array], points: Array) -> Array:
        steps, lower, upper = self._stencil(points)
        columns = []
        for axis, unit in enumerate(np.eye(self.domain.dim)):
            ahead, behind = (np.clip(points + s * steps * unit, lower, upper) for s in (1, -1))
            rise = (function(ahead) - function(behind)).reshape(len(points), -1)
            columns.append(rise / np.maximum((ahead - behind)[:, [axis]], 1e-300))
        return np.hstack(columns)


@dataclass(frozen=True, eq=False)
class Restatement:
    """An affine change of a family: the new g(x, u) is factor·old g + slope·x + constant.

    The old x is `x_origin` + `x_size`·(the first entries of x), and the old u likewise. `domain` is
    in the new terms.
    """

    domain: Domain
    x_origin: Array
    x_size: Array
    u_origin: Array
    u_size: Array
    factor: float = 1.0
    slope: Array | None = None
    constant: float = 0.0

    def old_x(self, x: Any) -> Any:
        return self.x_origin + self.x_size * x[: len(self.x_size)]

    def old_u(self, u: Any) -> Any:
        return self.u_origin + self.u_size * u

    def new_u(self, u: Array) -> Array:
        return (u - self.u_origin) / self.u_size

    def shift(self, x: Any) -> Any:
        terms = (
            []
            if self.slope is None
            else [self.slope[k] * x[k] for k in self.slope.nonzero()[0].tolist()]
        )
        return sum(terms, self.constant)


class _Restated(ForAll):
    def __init__(self, old: ForAll, change: Restatement, origin: Origin) -> None:
        super().__init__(change.domain, origin)
        self._old, self._change = old, change
        self._slope = np.zeros(change.domain.x.numel()) if change.slope is None else change.slope
        self.support = np.union1d(old.support, self._slope.nonzero()[0]).astype(np.intp)
        self.jumping, self.cost, self.is_linear = old.jumping, old.cost, old.is_linear
        self.is_lifted, self.is_exact_at_nodes = old.is_lifted, old.is_exact_at_nodes
        self.must_be_imposed = old.must_be_imposed
        self.overhead, self.evidence = old.overhead, old.evidence
        self._places = self.support.searchsorted(old.support)

    def _spread(self, slopes: Array) -> Array:
        """Takes derivatives on the old support, along the last axis, to those on the new."""
        spread = np.zeros((*slopes.shape[:-1], len(self.support)))
        spread[..., self._places] = slopes * self._change.x_size[self._old.support]
        return spread

    def _spread_twice(self, hessians: Array) -> Array:
        return self._change.factor * self._spread(self._spread(hessians).swapaxes(-1, -2))

    def _as_before(self, x: Array, p: Array, points: Array) -> tuple[Array, Array, Array]:
        return self._change.old_x(x), p, self._change.old_u(points)

    def _new(self, values: Any, x: Any) -> Any:
        return self._change.factor * values + self._change.shift(x)

    def evaluate(self, x: Array, p: Array, points: Array) -> Array:
        return self._new(self._old.evaluate(*self._as_before(x, p, points)), x)

    def impose(self, scope: Scope, nodes: Array) -> ca.SX:
        change = self._change
        before = replace(scope, x=change.old_x(scope.x), start=change.old_x(scope.start))
        return self._new(self._old.impose(before, change.old_u(nodes)), scope.x)

    def linearize(self, x: Array, p: Array, points: Array) -> tuple[Array, Array]:
        values, slopes = self._old.linearize(*self._as_before(x, p, points))
        slopes = self._change.factor * self._spread(slopes) + self._slope[self.support]
        return self._new(values, x), slopes

    def design_hessians(self, x: Array, p: Array, points: Array) -> Array:
        size, old = len(self._places), self._old.design_hessians(*self._as_before(x, p, points))
        return self._spread_twice(old.reshape(len(points), size, size)).reshape(len(points), -1)

    def weighted_hessian(self, x: Array, p: Array, points: Array, weights: Array) -> Array:
        old = self._old.weighted_hessian(*self._as_before(x, p, points), weights)
        return self._spread_twice(old)

    def mixed_slopes(self, x: Array, p: Array, points: Array) -> Array:
        old = self._old.mixed_slopes(*self._as_before(x, p, points))
        mixed = self._spread(old.reshape(len(points), self.domain.dim, len(self._places)))
        return (self._change.factor * self._change.u_size[:, None] * mixed).reshape(len(points), -1)

    def index_model(
        self, x: Array, p: Array, points: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        factor, size = self._change.factor, self._change.u_size
        before = self._as_before(x, p, points)
        values, slopes, hessians = self._old.index_model(*before, multipliers / factor)
        sizes = np.outer(size, size).ravel()
        return self._new(values, x), factor * size * slopes, factor * sizes * hessians

    def find_peaks(self, x: Array, p: Array, inquiry: Inquiry) -> Peaks | None:
        change = self._change
        old_x, _, seeds = self._as_before(x, p, inquiry.seeds)
        before = replace(inquiry, seeds=seeds, tol=inquiry.tol / change.factor)
        if (old := self._old.find_peaks(old_x, p, before)) is None:
            return None
        return replace(
            old,
            points=change.new_u(old.points),
            values=self._new(old.values, x),
            multipliers=change.factor * old.multipliers,
        )

    def first_nodes(self, x: Array, p: Array) -> Array | None:
        nodes = self._old.first_nodes(self._change.old_x(x), p)
        return None if nodes is None else self._change.new_u(nodes)

    def is_constant_at(self, points: Array) -> NDArray[np.bool_]:
        return self._old.is_constant_at(self._change.old_u(points)) & ~self._slope.any()

    def enclose(self, x: Array, p: Array, tol: float, work: Allowance, hints: Array) -> Enclosure:
        change, shift = self._change, self._change.shift(x)
        old_x, _, old_hints = self._as_before(x, p, hints)
        # Reformulations scale by powers of two, so only the shift rounds.
        rounding = 1e-15 * (abs(shift) + tol) if shift else 0.0
        old = self._old.enclose(
            old_x, p, (tol - shift - 2 * rounding) / change.factor, work, old_hints
        )
        points = old.counterexamples
        points = None if points is None else change.new_u(points)
        return Enclosure(self._new(old.bound, x) + rounding, old.obstacle, points)

    def describe_undefined(self, x: Array, p: Array, point: Array) -> str:
        return self._old.describe_undefined(*self._as_before(x, p, point))

    def describe_violation(self, x: Array, p: Array, point: Array) -> str | None:
        return self._old.describe_violation(*self._as_before(x, p, point))

    def has(self, operations: frozenset[int], of_index: bool) -> bool:
        return self._old.has(operations, of_index)
