"""The grid method with integers: one master on fixed nodes, with the usual check afterwards."""

from __future__ import annotations

from sip_model.driver import endings as common
from sip_model.driver.candidate import Candidate
from sip_model.driver.endings import Ending
from sip_model.driver.starts import Start
from sip_model.solvers.masters.master import Verdict
from sip_model.strategies.bounding.rounds import Rounds
from sip_model.worst_case.search import Point
from transcriptions import Grid
from transcriptions.nlp.flat import Exit
from transcriptions.problem import Iterate


class GridRound(Rounds):
    name = Grid.name

    def begin(self, relaxed: Start | None) -> None:
        assert isinstance(self._method, Grid)
        first, tol = self._latest, self._settings.tol
        iterate = Iterate(first.x, first.objective, first.violation, tol, (), tuple(first.seeds))
        for position, nodes in enumerate(self._method.start(self._problem, iterate)):
            self.relaxation.add_nodes(position, nodes)

    def _advance(self, point: Point) -> bool:
        if point.violation <= self._settings.tol:
            self._polish(point)
        if not self.bracket.has_point:
            # The grid's own answer is what is asked for, however good the start was.
            self.bracket.best = Candidate(point)
        self._latest = self.bracket.offer(Candidate(point, residual=self._residual))
        return False

    def _ending(self, verdict: Verdict, is_stalled: bool, is_false: bool) -> Ending | None:
        ending = super()._ending(verdict, is_stalled, is_false)
        is_coarse = max(self._latest.violation, self._latest.tight.violation) > self._settings.tol
        if verdict.exit is Exit.SOLVED and is_coarse:
            return common.TOO_COARSE.saying(method=self.name)
        return ending
