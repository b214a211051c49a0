"""The clock, the turns and the tables that all parts of the benchmark share."""

import multiprocessing
import resource
import time

import numpy as np

REPEATS = 15


def clock():
    """Processor seconds, with those of child processes that have ended, such as outside solvers."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(call):
    """The call's result and its seconds."""
    began = clock()
    return call(), clock() - began


def median_seconds(calls, budget=0.3):
    """The calls take turns, so that a busy moment slows them all alike.

    Each is repeated until it has had `budget` seconds. One that is None gets NaN.
    """
    times = {name: [] for name, call in calls.items() if call}
    for _ in range(REPEATS):
        for name, taken in times.items():
            if sum(taken) < budget:
                taken.append(timed(calls[name])[1])
    return {name: np.median(times.get(name, np.nan)) for name in calls}


def in_child(function, *arguments, timeout=None):
    """In a fresh process; NaN if it takes too long."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(timeout)
        except multiprocessing.TimeoutError:
            return np.nan


def figure(value, digits=1):
    return "–" if np.isnan(value) else f"{value:,.{digits}f}"


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
