"""The rounds of a solve by masters: bound, search at the master's point, find a feasible one."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from sip_model.driver import endings as common
from sip_model.driver.candidate import Candidate
from sip_model.driver.endings import Ending, StopError
from sip_model.driver.history import Round
from sip_model.driver.run import Context
from sip_model.driver.starts import Start
from sip_model.relaxation.nodes import Relaxation
from sip_model.relaxation.solving import MasterSolver
from sip_model.solvers.masters.master import Verdict
from sip_model.solvers.plugins import HORIZON
from sip_model.status import Status
from sip_model.strategies.bounding import endings
from sip_model.strategies.bounding.bracket import Bracket
from sip_model.strategies.bounding.points import Restriction, local_solve, rounded, with_integers_at
from sip_model.strategies.feasibility import has_linear_constraints
from sip_model.strategies.methods import Method
from sip_model.worst_case.search import Point
from transcriptions.expressions.batch import Array
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Exit

# Without a gap to reach, the two sides meet within this share of tol, relative to the objective.
_SHARE_OF_TOL = 0.1
# In natural units, an objective below this counts as zero.
_SMALLEST_OBJECTIVE = 1e-3
# While masters' points are still cut off, each is solved only to this share of the gap.
_LOOSE = 0.02
# Shares of the time left: a master leaves some for a check, or for finding a first point.
_SHARE_WITH_POINT, _SHARE_WITHOUT_POINT = 0.9, 0.5
# If there is a point but no local optimum, so many rounds go to each restricted master.
_RESTRICT_EVERY = 4
# The rounds between local solves that nothing else calls for grow by this factor.
_POLISH_BACKOFF = 4
# Masters' points that differ by less are the same.
_SAME = 1e-8


class Rounds:
    """On the scaled problem, whose objective times `unit` is the user's."""

    name = "exchange"

    def __init__(self, first: Point, method: Method, context: Context, unit: float) -> None:
        self._method, self._context, self._unit = method, context, unit
        self._search, self._settings, self._budget = (
            context.search,
            context.settings,
            context.budget,
        )
        self._problem, self._latest = first.problem, first
        self.bracket = Bracket(first, context)
        self.relaxation = Relaxation(first.problem, self._settings.tol)
        self.solver = MasterSolver(self.relaxation, needs_bound=self._settings.gap is not None)
        self.nlp: NLP | None = None
        self._restriction = Restriction(first.problem)
        self._visited: list[Array] = []
        # Values of the integers: those tried, and those that no continuous values can go with.
        self._polished, self._hopeless = set[bytes](), set[bytes]()
        self._next_polish, self._radius, self._was_cut_off = _POLISH_BACKOFF, 10.0, False
        # The latest value of a master that was solved in full: a bound only by local standards.
        self._estimate = -math.inf

    def begin(self, relaxed: Start | None) -> None:
        """Try the start, and the point at which a local solve without integers has ended."""
        points = [self._latest]
        if relaxed is not None and np.abs(relaxed.x).max() < HORIZON**0.5:
            self.relaxation.add_peaks(near := self._search.at(relaxed.x, relaxed.seeds))
            points.append(self._search.at(rounded(self._problem, near.x), near.seeds))
        self._latest = points[-1].tight
        self.relaxation.spread(self._search, self._latest.x)
        for point in reversed(points):
            is_promising = point is points[-1] or point.tight.violation <= self._settings.tol
            if is_promising and point.tight.objective + self._target() < self.bracket.upper:
                self._use(point.tight, may_polish=True)

    def finish(self) -> Ending:
        while True:
            self._budget.require_round()
            accuracy = self._accuracy()
            verdict = self._solve_master(accuracy)
            self.bracket.raise_bound(verdict.bound)
            point = None if verdict.point is None else self._at(verdict.point)
            is_cut_off = self._was_cut_off = point is not None and self._advance(point)
            self._cut_off(verdict.others)
            is_exact = verdict.exit is Exit.SOLVED and accuracy <= self._target() / 2
            if point is not None and is_exact:
                self._estimate = point.objective
            is_false = self.bracket.is_contradicted
            if is_false:
                self.bracket.drop_bound()
            self._record(verdict, point, is_false)
            if (ending := self._ending(verdict, is_exact and not is_cut_off, is_false)) is not None:
                return ending

    @property
    def gap(self) -> float:
        upper, lower = self.bracket.upper, self.bracket.lower
        return (upper - lower) / max(abs(upper), 1 / self._unit) if upper < math.inf else math.inf

    def _target(self) -> float:
        """How near the two sides must come."""
        size = abs(self.bracket.upper if self.bracket.has_point else self._latest.objective)
        size = size if math.isfinite(size) else 0.0
        if self._settings.gap is None:
            return _SHARE_OF_TOL * self._settings.tol * max(size, _SMALLEST_OBJECTIVE)
        return self._settings.gap * max(size, 1 / self._unit)

    def _accuracy(self) -> float:
        width = self.bracket.upper - self.bracket.lower
        loose = _LOOSE * width if self._was_cut_off and width < math.inf else 0.0
        return max(self._target() / 4, loose)

    def _seconds(self) -> float:
        left = self._budget.seconds_left
        share = _SHARE_WITH_POINT if self.bracket.has_point else _SHARE_WITHOUT_POINT
        return math.inf if left is None else max(share * left, min(left, 0.2))

    def _center(self) -> Array:
        return (self.bracket.best.point.tight if self.bracket.has_point else self._latest).x

    def _at(self, variables: Array) -> Point:
        return self._search.at(variables[: len(self._problem.start)], self._latest.seeds)

    def _solve_master(self, accuracy: float) -> Verdict:
        """One that is unbounded for want of nodes still gives a point, within a box."""
        self.nlp = self.relaxation.nlp(self._center())
        verdict = self.solver.solve(flat := self.nlp.flatten(), accuracy, self._seconds())
        is_open = np.isinf(self._problem.upper - self._problem.lower).any()
        while is_open and verdict.exit in (Exit.UNBOUNDED, Exit.FAILED) and self._radius < HORIZON:
            boxed = self.solver.solve(flat, accuracy, self._seconds(), self._radius)
            if boxed.exit is not Exit.INFEASIBLE:
                return replace(verdict, point=boxed.point)
            self._radius *= 100
        return verdict

    def _advance(self, point: Point) -> bool:
        """Learn from a master's point, and say whether the next master must give another."""
        size, upper = self.relaxation.size, self.bracket.upper
        is_repeat = any(np.allclose(point.x, x, _SAME, _SAME) for x in self._visited)
        self._visited.append(point.x)
        may_polish = self._is_worth_polishing(point)
        self._latest = point = self._use(point, may_polish)
        is_violated = point.tight.violation > self._settings.tol
        if is_repeat or self.relaxation.size == size:
            size = self.relaxation.size
            self.relaxation.exclude(point, self._integers_of(point) in self._hopeless)
        is_cut_off = point.violation > 0 and self.relaxation.size > size
        if is_violated and not (is_cut_off or may_polish) and point.is_defined:
            # Only its solver's tolerance keeps this point from being feasible.
            self._polish(point)
        is_turn = not self.bracket.is_polished and len(self._visited) % _RESTRICT_EVERY == 0
        is_due = is_turn or not self.bracket.has_point
        if is_violated and is_due and self.bracket.upper == upper and not self._is_closed():
            self._restrict(point)
        return is_cut_off

    def _cut_off(self, others: tuple[Array, ...]) -> None:
        """Any point of this master that would keep the gap open saves a round if it goes now."""
        # Alternatives are too costly for that, with their binaries.
        for variables in () if self.relaxation.has_optional_rows else others:
            x, p = variables[: len(self._problem.start)], self._problem.parameter_values
            if self._problem.finite.values(x, p)[0] < self.bracket.upper - self._target():
                self._use(self._at(variables), may_polish=False)

    def _use(self, point: Point, may_polish: bool) -> Point:
        """Take a point's peaks as nodes, and it or the local optimum near it as the best."""
        polished = self._polish(point) if may_polish and point.is_defined else None
        objective = point.tight.objective
        # A master's point can beat a true optimum by using up its solver's tolerance.
        if polished is None or objective < polished - self._settings.tol * max(abs(polished), 1.0):
            checked = self.bracket.offer(Candidate(point, residual=self._residual))
            self.relaxation.add_peaks(point)
            point = checked if checked.tight.violation > point.tight.violation else point
        self.relaxation.add_peaks(point)
        return point

    @property
    def _residual(self) -> float:
        """Of the first-order conditions at a master's point: none without continuous variables."""
        return 0.0 if len(self._problem.integers) == len(self._problem.start) else math.inf

    def _is_worth_polishing(self, point: Point) -> bool:
        """A feasible point is, new integers are, and other points ever more seldom."""
        is_new = self._integers_of(point) not in self._polished
        if is_due := len(self._visited) >= self._next_polish:
            self._next_polish = _POLISH_BACKOFF * len(self._visited)
        is_better = point.violation <= self._settings.tol and point.objective < self.bracket.upper
        return is_new or is_due or is_better

    def _integers_of(self, point: Point) -> bytes:
        return point.x[list(self._problem.integers)].tobytes()

    def _polish(self, point: Point) -> float | None:
        """The objective of the local optimum with the point's integers, if one is found."""
        if self._residual == 0:
            return None
        x = point.tight.x
        self._polished.add(self._integers_of(point))
        fixed, start = with_integers_at(self._problem, x), Start(x, tuple(point.seeds))
        result = local_solve(fixed, self._method, start, self._settings, self._budget)
        if result.message.startswith(common.INTERRUPTED.message):
            raise StopError(common.INTERRUPTED)
        found = replace(result.best, point=replace(result.best.point, problem=self._problem))
        if result.status is Status.unbounded:
            self.bracket.best, self.bracket.has_point = found, True
            raise StopError(common.UNBOUNDED)
        if result.status is Status.infeasible and has_linear_constraints(self._problem):
            self._hopeless.add(self._integers_of(point))
        checked = self.bracket.offer(found, is_polished=result.status is Status.optimal)
        self.relaxation.add_peaks(checked)
        is_optimum = result.status is Status.optimal and checked.violation <= self._settings.tol
        return checked.tight.objective if is_optimum else None

    def _restrict(self, violated: Point) -> None:
        if not (margins := self._restriction.margins(violated)).any():
            return
        flat = self.relaxation.nlp(self._center(), margins).flatten()
        accuracy = max(
            self._accuracy(), _LOOSE * abs(violated.objective) * (not self.bracket.has_point)
        )
        verdict = self.solver.solve(flat, accuracy, _SHARE_WITHOUT_POINT * self._seconds())
        if verdict.point is not None:
            point = self._at(verdict.point)
            is_feasible = point.tight.violation <= self._settings.tol
            if self._use(point, may_polish=is_feasible).tight.violation > self._settings.tol:
                return
        self._restriction.ease()

    def _is_closed(self) -> bool:
        if self._settings.gap is not None:
            return self.gap <= self._settings.gap
        return self._meets(self._target())

    def _meets(self, distance: float) -> bool:
        """Whether the best point is that near to the bound, or to the last master's value."""
        bracket = self.bracket
        return bracket.has_point and bracket.upper - max(bracket.lower, self._estimate) <= distance

    def _ending(self, verdict: Verdict, is_stalled: bool, is_false: bool) -> Ending | None:
        bracket, solver = self.bracket, self.solver.name
        if is_false:
            self._estimate = -math.inf
            if self.solver.become_wary():
                return None
            return self._given_up(endings.FALSE_BOUND.format(solver=solver))
        if bracket.lower == math.inf:
            whole = " with whole numbers" if self._problem.integers else ""
            return endings.INFEASIBLE.saying(solver=solver, whole=whole)
        is_near = self._settings.gap is None and self._meets(self._tolerated())
        if self._is_closed() or (is_stalled and is_near):
            return self._converged()
        if verdict.exit is Exit.LIMIT and self._budget.deadline is not None:
            return None
        if verdict.exit is Exit.INFEASIBLE and verdict.point is None:
            cause = endings.LOCAL_ONLY if self.relaxation.is_valid else endings.NOT_A_RELAXATION
            return self._given_up(cause.format(message=verdict.message, flaw=self.relaxation.flaw))
        if verdict.point is None:
            return self._given_up(verdict.message)
        if verdict.exit is not Exit.SOLVED:
            return self._beyond_box(verdict)
        return self._given_up(endings.NO_CUT) if is_stalled else None

    def _tolerated(self) -> float:
        return self._settings.tol * max(abs(self.bracket.upper), self._context.objective_floor)

    def _beyond_box(self, verdict: Verdict) -> Ending | None:
        """The box grows while the best point within it is feasible."""
        if self._latest.tight.violation > self._settings.tol and self._was_cut_off:
            return None
        self._radius *= 100
        is_far = self.bracket.has_point and np.abs(self.bracket.best.point.x).max() >= HORIZON
        if verdict.exit is Exit.UNBOUNDED and is_far:
            return common.UNBOUNDED
        return self._given_up(verdict.message) if self._radius > HORIZON else None

    def _converged(self) -> Ending:
        bracket = self.bracket
        if (
            self._settings.gap is not None
            or bracket.upper - bracket.lower <= 10 * self._tolerated()
        ):
            return endings.GAP_CLOSED.saying(gap=self.gap, solver=self.solver.name)
        if not bracket.is_polished and self._residual > 0:
            return common.NOT_STATIONARY.saying(residual=bracket.best.residual)
        advice = ": pass gap=1e-4 for one" if self.relaxation.is_valid else ""
        return endings.BEST_NEARBY.saying(solver=self.solver.name, advice=advice)

    def _given_up(self, cause: str) -> Ending:
        if self.bracket.has_point:
            return endings.GAP_OPEN.saying(gap=self.gap, cause=cause)
        return endings.NO_POINT.saying(cause=cause)

    def _record(self, verdict: Verdict, point: Point | None, is_false: bool) -> None:
        unit = -self._unit if self._problem.maximize else self._unit
        shown = self._context.as_reported(point or self._latest).tight
        notes = {verdict.message: verdict.exit is not Exit.SOLVED, "a false bound": is_false}
        record = Round(
            number=len(self._budget.history) + 1,
            method=self.name,
            objective=-shown.objective if self._problem.maximize else shown.objective,
            max_violation=shown.violation,
            nodes=self.relaxation.size,
            iterations=verdict.iterations,
            seconds=self._budget.elapsed,
            parameters={},
            note=", ".join(note for note, applies in notes.items() if applies),
            best=unit * self.bracket.upper,
            bound=unit * self.bracket.lower,
        )
        self._budget.record(record)
