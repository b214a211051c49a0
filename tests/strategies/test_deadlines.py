"""One time limit for all starts, whatever the workers' clocks and queues."""

import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pytest import approx

import sip_model as sm
from sip_model.strategies import deadline, tasks


class Clocks:
    """Stands in for the module `time` of a machine whose clocks we set."""

    def __init__(self, wall, since_boot):
        self.wall, self.since_boot, self.elapsed = wall, since_boot, 0.0

    def time(self):
        return self.wall + self.elapsed

    def monotonic(self):
        return self.since_boot + self.elapsed


@pytest.mark.parametrize("skew", [-3600, 0, 3600])
def test_a_worker_with_other_clocks_gets_the_time_left_less_its_own_queue(skew, monkeypatch):
    monkeypatch.setattr(deadline, "time", Clocks(1e9, 500))
    sent = deadline.Deadline.after(10)
    deadline._first_seen.cache_clear()
    monkeypatch.setattr(deadline, "time", worker := Clocks(1e9 + skew, 77))
    assert sent.seconds_left() == 10
    worker.elapsed = 7
    assert sent.seconds_left() == 3
    worker.elapsed = 11
    assert sent.seconds_left() == 0


def test_a_worker_on_this_machine_also_counts_the_wait_for_its_first_task(monkeypatch):
    monkeypatch.setattr(deadline, "time", here := Clocks(1e9, 500))
    sent = deadline.Deadline.after(10)
    deadline._first_seen.cache_clear()
    here.elapsed = 4
    assert sent.seconds_left() == 6


def test_starts_succeed_on_a_worker_whose_wall_clock_is_ahead(tangent, monkeypatch):
    class Ahead(Executor):
        def submit(self, function, *arguments):
            future, now = Future(), time.time
            with monkeypatch.context() as patch:
                patch.setattr(time, "time", lambda: now() + 3600)
                future.set_result(function(*arguments))
            return future

    sol = tangent.solve(starts=2, executor=Ahead(), time_limit=600)
    assert sol.success and "2 of 2 starts" in sol.message


def test_tasks_that_never_leave_the_queue_are_cancelled_at_the_limit(tangent, monkeypatch):
    class Busy(Executor):
        def submit(self, function, *arguments):
            waiting.append(Future())
            return waiting[-1]

    waiting = []
    monkeypatch.setattr(tasks, "_PATIENCE", 0)
    assert tangent.solve(starts=3, executor=Busy(), time_limit=0.05).status == "time_limit"
    assert len(waiting) == 3 and all(future.cancelled() for future in waiting)


def test_a_pyomo_solver_serves_many_starts_on_threads(highest, capfd):
    with ThreadPoolExecutor(2) as pool:
        solver = pyo.SolverFactory("scip_direct")
        sol = highest(sm.Interval(0, 2), lambda t: t, starts=2, executor=pool, solver=solver)
    assert sol.objective == approx(2) and "2 of 2 starts" in sol.message
    assert capfd.readouterr() == ("", "")
