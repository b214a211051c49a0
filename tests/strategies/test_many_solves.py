"""Many starts, sweeps, executors and pickling."""

import copy
import itertools
import multiprocessing
import pickle
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import sip_model as sm


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        from dask.distributed import Client, LocalCluster

        local = {"host": "127.0.0.1", "dashboard_address": None}
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
            Client(cluster) as client,
        ):
            yield client.get_executor()
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    else:
        with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
            yield pool


@pytest.fixture
def disc(m):
    x, radius = m.variable("x", 2), m.parameter("radius", value=1)
    t = m.index("t", sm.Interval(0, 2 * np.pi))
    m.maximize(3 * x[0] + 4 * x[1])
    m.subject_to(x[0] * ca.cos(t) + x[1] * ca.sin(t) <= radius, name="disc")
    return m


def test_many_starts_find_the_best_well():
    model = sm.problems.load("cosine_wells")
    sol = model.solve(starts=32)
    assert sol.success and sol.objective == approx(1.837548, abs=1e-6)
    objectives = [local.objective for local in sol.local_solutions]
    assert objectives == sorted(objectives) and len(objectives) > 3
    points = {tuple(local.value(model["x"]).round(3)) for local in sol.local_solutions}
    assert len(points) == len(objectives)


class Dawdling(sm.Exchange):
    """Notes which thread is at work, and leaves the others every chance to cut in."""

    threads = []

    def build(self, *arguments):
        for _ in range(2):
            self.threads.append(threading.get_ident())
            time.sleep(0.02)
        return super().build(*arguments)


def test_threads_take_turns_since_casadi_would_crash(disc):
    with ThreadPoolExecutor(3) as pool:
        solutions = disc.sweep("radius", [1, 2, 3], method=Dawdling(), executor=pool)
    assert [sol.objective for sol in solutions] == approx([5, 10, 15], abs=1e-5)
    assert len(list(itertools.groupby(Dawdling.threads))) <= 3


def test_an_executor_gives_the_serial_result(executor, disc):
    model = sm.problems.load("cosine_wells")
    serial, spread = model.solve(starts=8), model.solve(starts=8, executor=executor)
    assert [s.objective for s in spread.local_solutions] == [
        s.objective for s in serial.local_solutions
    ]
    assert (spread.value(model["x"]) == serial.value(model["x"])).all()

    swept = disc.sweep("radius", [2, -1, 3], executor=executor)
    assert [s.status for s in swept] == ["optimal", "infeasible", "optimal"]
    assert [s.objective for s in swept] == [s.objective for s in disc.sweep("radius", [2, -1, 3])]
    assert swept[2].objective == approx(15) and swept[2].value(disc["radius"]) == 3
    assert swept[2].active("disc").multipliers == approx([5], abs=1e-4)
    assert disc.solve().objective == approx(5)


def test_a_start_that_raises_is_survived(tangent):
    unlucky = []

    class Fragile(sm.Exchange):
        def start(self, problem, iterate):
            if iterate.x[0] > 0:
                unlucky.append(iterate.x)
                raise RuntimeError("out of luck")
            return super().start(problem, iterate)

    sol = tangent.solve(Fragile(), starts=5)
    assert unlucky and sol.success and f"{5 - len(unlucky)} of 5 starts succeeded" in sol.message


def test_a_wrong_method_is_still_an_error(tangent):
    with pytest.raises(sm.MethodError):
        tangent.solve("nonsense", starts=3)


def test_a_progress_bar_only_when_asked(disc, capfd):
    disc.solve(starts=3)
    assert capfd.readouterr() == ("", "")
    disc.sweep("radius", [1, 2, 3], verbose=True)
    assert "3/3" in capfd.readouterr().err


@pytest.mark.parametrize("name", ["tangent_3", "largest_disc", "degenerate_both", "network_flow"])
def test_models_and_solutions_pickle(name):
    model = sm.problems.load(name)
    sol = model.solve(certify=False)
    model_copy, sol_copy = pickle.loads(pickle.dumps(model)), pickle.loads(pickle.dumps(sol))
    assert model_copy.solve(certify=False).objective == sol.objective
    assert sol_copy.value(2 * model["x"]) == approx(2 * sol.value("x"))
    assert str(sol_copy) == str(sol) and repr(sol_copy.nlp) == repr(sol.nlp)
    assert model.solve(warm_start=sol_copy, certify=False).success


def test_a_copy_is_a_model_of_its_own(disc):
    twin = copy.deepcopy(disc)
    twin.subject_to(twin["x"][0] <= 0)
    twin.set_value("radius", 2)
    assert (twin.solve().objective, disc.solve().objective) == approx((8, 5))
