"""One round's NLP, as a method builds it."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from transcriptions.expressions.batch import Array
from transcriptions.lower_level.reduction import Curvature, reduced_curvature
from transcriptions.nlp.flat import Answer, FlatNLP
from transcriptions.nlp.subexpressions import with_named_subexpressions
from transcriptions.problem import Block, ForAll, Iterate, Measure, Problem, Scope, Step


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows g(x, node) − limit ≤ allowance of the family at `position`.

    If it `is_equality` they are = 0, and stand for the next family too, which is the other side.
    """

    position: int
    nodes: Array
    limit: ca.SX | None
    allowance: float
    is_equality: bool = False


@dataclass(frozen=True, eq=False)
class _Part:
    """A named run of variables or of rows."""

    name: str
    expression: ca.SX
    lower: Array
    upper: Array
    start: Array
    is_integer: bool = False


class _Parts:
    """Variables and rows, in the order in which they were added."""

    def __init__(self) -> None:
        self._variables: list[_Part] = []
        self._rows: list[_Part] = []

    def variable(
        self,
        name: str,
        size: int = 1,
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        start: ArrayLike = 0.0,
    ) -> ca.SX:
        """Add a vector of variables, and return its symbol."""
        symbol = ca.SX.sym(name, size)
        self._variables.append(_part(name, symbol, lower, upper, start))
        return symbol

    def constrain(
        self, name: str, rows: ca.SX, *, lower: ArrayLike = -np.inf, upper: ArrayLike = 0.0
    ) -> None:
        """Add the rows lower ≤ `rows` ≤ upper."""
        self._rows.append(_part(name, rows, lower, upper, 0.0))


class NLP(_Parts):
    """Starts as min f(x) within the bounds and the finite constraints; a method adds the rest.

    Its variables are x and then the method's own. Its rows are the finite constraints if they are
    kept, the samples, and then the method's own. What the constraints add to impose themselves
    comes last in both.

    With `step_radius`, the driver keeps each xᵢ within that multiple of ``max(1, |xᵢ|)`` of the
    last accepted point, and lets the box grow until the method asks for another radius.
    A method that brings its own solver sets `solver`, which
    takes this NLP and the seconds left, if limited. `keep_sparse` names its wide `subexpressions`,
    and `name_norms` its 2-norms.
    """

    def __init__(
        self,
        problem: Problem,
        iterate: Iterate,
        *,
        keep_finite: bool = True,
        step_radius: float | None = None,
    ) -> None:
        super().__init__()
        self.problem = problem
        self.iterate = iterate
        self.keep_finite = keep_finite
        self.step_radius = step_radius
        self.objective: ca.SX = problem.objective
        self.start, self.lower, self.upper = iterate.x, problem.lower, problem.upper
        self.is_warm = iterate.step is not None
        self.keep_sparse = self.name_norms = self.is_relaxation = False
        self.max_iterations = 600
        self.samples: list[Sample] = []
        self.curvature: Curvature | None = None
        self.solver: Callable[[NLP, float | None], Answer] | None = None
        self._parameters: dict[str, tuple[ca.SX, float]] = {}

    def parameter(self, name: str, value: float) -> ca.SX:
        """A number that can change between rounds with no new solver. It shows in the history."""
        self._parameters[name] = ca.SX.sym(name), float(value)
        return self._parameters[name][0]

    def binaries(self, name: str, size: int) -> ca.SX:
        """Variables that are 0 or 1. Only the solvers of masters take them."""
        symbol = ca.SX.sym(name, size)
        self._variables.append(replace(_part(name, symbol, 0.0, 1.0, 0.0), is_integer=True))
        return symbol

    def sample(self, position: int, nodes: Array, limit: ca.SX | None = None) -> None:
        """Add g(x, nodeᵢ) ≤ limitᵢ for the family at `position`; with no limit, ≤ 0."""
        family = self.problem.families[position]
        origin, listed = family.origin, family.domain.points
        if limit is None:
            nodes = self._without_idle(family, nodes)
        if not len(nodes):
            return
        if origin.is_equality and limit is None and listed is not None and len(listed) == 1:
            if origin.dual_sign > 0:
                self.samples.append(Sample(position, nodes, None, 0.0, is_equality=True))
            return
        # The two sides of an equality would leave an interior-point solver no interior.
        allowance = 0.01 * self.iterate.tol if origin.is_equality else 0.0
        self.samples.append(Sample(position, nodes, limit, allowance))

    def _without_idle(self, family: ForAll, nodes: Array) -> Array:
        """A row that holds whatever x is, but only just, leaves a solver no feasible point."""
        if (is_idle := family.is_constant_at(nodes)).any():
            values = family.evaluate(self.start, self.problem.parameter_values, nodes[is_idle])
            is_idle[is_idle] = values <= self.iterate.tol
        return nodes[~is_idle]

    def at_nodes(self, family: ForAll, nodes: Array) -> ca.SX:
        """The column of a family's values at fixed nodes, for a method's own rows."""
        return family.impose(self._scope(self), nodes)

    def _scope(self, parts: _Parts) -> Scope:
        problem = self.problem
        values = self.start, problem.parameter_values
        return Scope(parts, problem.x, problem.p, *values, is_relaxation=self.is_relaxation)

    def add_curvature(self) -> None:
        """Let the objective account for how the active points move with x: see `reduction`."""
        self.curvature = reduced_curvature(self.problem, self.iterate)

    @property
    def is_discretization(self) -> bool:
        """Whether this is the problem itself on some nodes, with nothing of a method's own."""
        has_own = self._variables or self._rows or any(s.limit is not None for s in self.samples)
        return self.keep_finite and self.objective is self.problem.objective and not has_own

    @property
    def own_rows(self) -> ca.SX:
        """All rows from `constrain`, in one column."""
        return ca.vcat([ca.SX(0, 1), *(part.expression for part in self._rows)])

    @property
    def _finite_count(self) -> int:
        return len(self.problem.finite.origins) if self.keep_finite else 0

    def no_masses(self) -> tuple[Measure, ...]:
        """For each family, an empty set of nodes with multipliers."""
        dims = [family.domain.dim for family in self.problem.families]
        return tuple(Measure(np.zeros((0, dim)), np.zeros(0)) for dim in dims)

    def read(self, answer: Answer, **figures: float) -> Step:
        """The answer with the multipliers of the finite constraints and of the samples."""
        offset = self._finite_count
        duals = np.zeros(len(self.problem.finite.origins))
        duals[:offset] = answer.multipliers[:offset]
        masses = list(self.no_masses())
        for sample in self.samples:
            signed = answer.multipliers[offset : offset + len(sample.nodes)]
            weights = np.maximum(signed, 0)
            if sample.is_equality:
                masses[sample.position + 1] = Measure(sample.nodes, weights - signed)
            earlier = masses[sample.position]
            masses[sample.position] = Measure(
                np.concatenate([earlier.points, sample.nodes]),
                np.concatenate([earlier.weights, weights]),
            )
            offset += len(sample.nodes)
        size = len(self.start)
        settings = {name: value for name, (_, value) in self._parameters.items()}
        values = _by_name(self._variables, answer.variables[size:])
        return Step(answer.variables[:size], tuple(masses), duals, settings | figures, values)

    def own_multipliers(self, answer: Answer) -> dict[str, Array]:
        """The multipliers of the rows from `constrain`, by name."""
        offset = self._finite_count + sum(len(sample.nodes) for sample in self.samples)
        return _by_name(self._rows, answer.multipliers[offset:])

    def rows_of(self, sample: Sample) -> slice:
        """Where the rows of `sample` stand among all rows."""
        earlier = self.samples[: self.samples.index(sample)]
        first = self._finite_count + sum(len(other.nodes) for other in earlier)
        return slice(first, first + len(sample.nodes))

    def flatten(self, without: Collection[Sample] = ()) -> FlatNLP:
        """The samples in `without` have 0 in place of g, for a solver that adds g itself."""
        problem, added = self.problem, _Parts()
        scope = self._scope(added)
        parts = [self._sampled_rows(s, scope, s in without) for s in self.samples]
        parts += self._rows + added._rows
        own = self._variables + added._variables
        names = [name for part in parts for name in _block(part, 0).entry_names()]
        if self._finite_count:
            lower = np.where(problem.finite.is_equality, 0.0, -np.inf)
            parts.insert(0, _part("", problem.finite.rows, lower, 0.0, 0.0))
            names[:0] = [f"{o.label}[{o.entry}]" for o in problem.finite.origins]
        variables = [_part("", problem.x, self.lower, self.upper, self.start), *own]
        offsets = np.cumsum([len(part.start) for part in variables]).tolist()
        blocks = [Block("worst_case", (1, 1), offsets[0] - 1)] if problem.has_epigraph else []
        blocks += map(_block, own, offsets)
        spans = zip(own, offsets, offsets[1:], strict=False)
        binaries = (k for part, start, stop in spans if part.is_integer for k in range(start, stop))
        extra = 0 if self.curvature is None else self.curvature.term(problem.x)
        settings = self._parameters.values()
        flat = FlatNLP(
            variables=ca.vcat([part.expression for part in variables]),
            parameters=ca.vcat([problem.p, *(symbol for symbol, _ in settings)]),
            objective=ca.densify(self.objective + extra),
            rows=ca.densify(ca.vcat([ca.SX(0, 1), *(part.expression for part in parts)])),
            start=np.concatenate([np.clip(v.start, v.lower, v.upper) for v in variables]),
            lower=np.concatenate([part.lower for part in variables]),
            upper=np.concatenate([part.upper for part in variables]),
            row_lower=np.concatenate([[], *(part.lower for part in parts)]),
            row_upper=np.concatenate([[], *(part.upper for part in parts)]),
            parameter_values=np.concatenate([problem.parameter_values, [v for _, v in settings]]),
            user_blocks=problem.variables,
            method_blocks=tuple(blocks),
            row_names=tuple(names),
            maximize=problem.maximize,
            integers=(*problem.integers, *binaries),
        )
        if self.keep_sparse or self.name_norms or problem.may_kink_in_x:
            return with_named_subexpressions(
                flat, problem.cache, wide_sums=self.keep_sparse, norms=self.name_norms
            )
        return flat

    def _sampled_rows(self, sample: Sample, scope: Scope, is_left_out: bool) -> _Part:
        family = self.problem.families[sample.position]
        rows = ca.SX.zeros(len(sample.nodes)) if is_left_out else family.impose(scope, sample.nodes)
        if sample.limit is not None:
            rows = rows - sample.limit
        lower = 0.0 if sample.is_equality else -np.inf
        return _part(family.origin.label, rows, lower, sample.allowance, 0.0)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "solver": None}


def _part(
    name: str, expression: ca.SX, lower: ArrayLike, upper: ArrayLike, start: ArrayLike
) -> _Part:
    size = expression.numel()
    low, high, first = (np.full(size, a, dtype=float) for a in (lower, upper, start))
    return _Part(name, expression, low, high, first)


def _block(part: _Part, start: int) -> Block:
    return Block(part.name, (len(part.start), 1), start)


def _by_name(parts: list[_Part], vector: Array) -> dict[str, Array]:
    ends = accumulate(len(part.start) for part in parts)
    return {p.name: vector[end - len(p.start) : end] for p, end in zip(parts, ends, strict=True)}
