"""The one loop, which every method runs in."""

from __future__ import annotations

from sip_model.driver.endings import Ending
from sip_model.driver.run import Run


def run_rounds(run: Run) -> Ending:
    """Transcribe, solve, find the worst case and update, until the run reaches an ending."""
    method, problem = run.method, run.problem
    state = method.start(problem, run.iterate)
    while True:
        run.begin_round()
        nlp = method.build(problem, run.iterate, state)
        answer = run.solve(nlp)
        step = method.read(nlp, answer, state)
        trial = run.search(nlp, answer, step)
        update = method.update(problem, trial.outcome, state)
        if ending := run.judge(trial, update):
            return ending
        run.advance(trial)
        state = update.state
