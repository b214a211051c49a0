"""The nodes of the masters, which only ever grow, so that the bounds only ever rise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from sip_model.relaxation.alternatives import Alternatives, Reach, at_peak, other_integers
from sip_model.solvers.masters.master import Master
from sip_model.worst_case.search import Point, Search
from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP
from transcriptions.problem import ForAll, Iterate, Problem

# A linear row costs its solver little, and any other a good deal at each node of its tree.
_FIRST_LINEAR_NODES, _FIRST_NONLINEAR_NODES = 33, 5
# Each of these brings binaries with it.
_MOST_NEW_ALTERNATIVES = 2


class Relaxation:
    """Every feasible x is feasible in the masters, if it `is_valid`; if not, `flaw` says why."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self._tol = problem, tol
        families = problem.families
        self._nodes = [np.zeros((0, family.domain.dim)) for family in families]
        self._alternatives: list[Alternatives] = []
        self._visited: set[tuple[int, bytes]] = set()
        depends = [
            f.domain.moves or (f.domain.has_conditions and self.reach.can_empty(f))
            for f in families
        ]
        self._is_conditional = [
            on_x and family.closed_form is not None
            for on_x, family in zip(depends, families, strict=True)
        ]
        flaws = (_flaw(*pair) for pair in zip(families, depends, strict=True))
        self.flaw = next(filter(None, flaws), "")
        self.is_valid = not self.flaw

    @cached_property
    def reach(self) -> Reach:
        return Reach(self.problem)

    @property
    def has_optional_rows(self) -> bool:
        return any(len(found.ways) > 1 for found in self._alternatives)

    @property
    def size(self) -> int:
        return sum(map(len, self._nodes)) + len(self._alternatives)

    def spread(self, search: Search, x: Array) -> None:
        """Cover each set that stays where it is."""
        p = self.problem.parameter_values
        for position, family in enumerate(self.problem.families):
            if not self._is_conditional[position]:
                nodes = None if self.is_valid else family.first_nodes(x, p)
                if nodes is None:
                    nodes = search.spread(family.domain, x, _first_count(family))
                self.add_nodes(position, nodes[np.isfinite(family.evaluate(x, p, nodes))])

    def add_nodes(self, position: int, nodes: Array) -> None:
        if not self._is_conditional[position]:
            new = [node for node in nodes if self._is_new(position, node)]
            self._nodes[position] = np.vstack([self._nodes[position], *new])

    def add_peaks(self, point: Point) -> None:
        """Those that are violated, and those that are as near to being active."""
        pairs = zip(self.problem.families, point.peaks, strict=True)
        for position, (family, peaks) in enumerate(pairs):
            # No x mends a linear constraint that is undefined, and no solver takes its row.
            is_wanted = np.isnan(peaks.values) & (not family.is_linear)
            is_wanted |= peaks.values >= -max(2 * np.nan_to_num(peaks.top), 100 * self._tol)
            nodes, heights = peaks.points[is_wanted], peaks.values[is_wanted]
            self.add_nodes(position, nodes[: 20 + 2 * len(family.support)])
            if self._is_conditional[position]:
                for node, height in zip(nodes[:_MOST_NEW_ALTERNATIVES], heights, strict=False):
                    self._add_alternatives(position, point.x, node, height)

    def exclude(self, point: Point, is_hopeless: bool) -> None:
        """Rule out the integers of a point that no node cuts off, if they alone make it fail.

        They do if a violated family holds nothing else, or if the point `is_hopeless`.
        """
        whole, pairs = (
            set(self.problem.integers),
            zip(self.problem.families, point.peaks, strict=True),
        )
        held = [_variables_of(family) for family, peaks in pairs if not peaks.top <= self._tol]
        culprits = [entries for entries in held if entries <= whole] + [whole] * is_hopeless
        if culprits and culprits[0]:
            self._alternatives.append(other_integers(self.reach, sorted(culprits[0]), point.x))

    def limits(self, entry: int, with_nodes: bool) -> tuple[float, float]:
        """Of a variable, by the finite linear constraints and perhaps the linear for-all ones."""
        reach, x = self.reach, self.problem.x[entry]
        if with_nodes:
            nlp, pairs = (
                self.nlp(self.problem.start),
                zip(self.problem.families, self._nodes, strict=True),
            )
            rows = [nlp.at_nodes(f, nodes) for f, nodes in pairs if f.is_linear and len(nodes)]
            reach = Reach(self.problem, rows)
        return -reach.highest(-x), reach.highest(x)

    def nlp(self, x: Array, margins: Sequence[float] | Array = ()) -> NLP:
        """The master, to start from x. With `margins`, each family must hold by that much more."""
        iterate = Iterate(x, np.nan, np.nan, self._tol, (), tuple(self._nodes))
        nlp = NLP(self.problem, iterate)
        nlp.is_relaxation = self.is_valid
        margins = margins if len(margins) else np.zeros(len(self._nodes))
        for position, (nodes, margin) in enumerate(zip(self._nodes, margins, strict=True)):
            nlp.sample(position, nodes, -margin if margin else None)
        for found in self._alternatives:
            found.impose(nlp, 0.0 if found.position is None else margins[found.position])
        return nlp

    def continuous_master(self, x: Array) -> Master:
        """With no integers. A linear one is made of numbers, at a tiny share of the cost."""
        problem, p = self.problem, self.problem.parameter_values
        finite, families = problem.finite, problem.families
        if self._alternatives or not (finite.is_linear and all(f.is_linear for f in families)):
            master = Master.of(self.nlp(x).flatten())
            return replace(master, is_integer=np.zeros_like(master.is_integer))
        values, slopes = (
            [np.hstack(finite.values(x, p))],
            [sparse.csr_matrix(finite.gradients(x, p))],
        )
        for family, nodes in zip(families, self._nodes, strict=True):
            if len(nodes):
                heights, gradients = family.linearize(x, p, nodes)
                spread = sparse.identity(len(x), format="csr")[family.support]
                values.append(heights)
                slopes.append(sparse.csr_matrix(gradients) @ spread)
        count = sum(map(len, values)) - 1
        floors = np.where(np.pad(finite.is_equality, (0, count))[:count], 0.0, -np.inf)
        limits = problem.lower, problem.upper, floors, np.zeros(count)
        return Master.of_numbers(sparse.vstack(slopes), np.concatenate(values), x, *limits)

    def _add_alternatives(self, position: int, x: Array, peak: Array, height: float) -> None:
        is_violated = height > self._tol
        if self._is_new(position, np.append(np.round(peak, 7), x if is_violated else [])):
            height = height if is_violated else 0.0
            self._alternatives += at_peak(self.reach, self.problem, position, x, peak, height)

    def _is_new(self, position: int, node: Array) -> bool:
        count = len(self._visited)
        self._visited.add((position, node.tobytes()))
        return len(self._visited) > count


def _variables_of(family: ForAll) -> set[int]:
    domain = family.domain
    of_set = ca.jacobian_sparsity(ca.vertcat(domain.rows, domain.conditions), domain.x).get_col()
    return {*family.support.tolist(), *family.jumping, *of_set}


def _flaw(family: ForAll, depends_on_x: bool) -> str:
    if not family.is_exact_at_nodes:
        return f"{family.origin.label!r} is only approximated at its nodes"
    if depends_on_x and family.closed_form is None:
        return f"{family.origin.label!r} has no closed form, and x can take nodes out of its set"
    return ""


def _first_count(family: ForAll) -> int:
    if family.is_linear:
        return max(_FIRST_LINEAR_NODES, min(3 * len(family.support), len(family.support) + 300))
    return _FIRST_NONLINEAR_NODES
