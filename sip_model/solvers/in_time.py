"""Keep to the time limit when even writing an NLP out for its solver may take longer."""

from __future__ import annotations

import math
import pickle
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sip_model.pickling import pack, unpack
from sip_model.solvers.child import ChildError, in_child
from sip_model.solvers.effort import GRACE, own_solver_seconds
from transcriptions.nlp.builder import NLP
from transcriptions.nlp.flat import Answer, Exit

_Solver = Callable[[NLP, float | None], Answer]


def solve_in_time(
    solve: _Solver, nlp: NLP, seconds: float | None, estimate: Callable[[NLP], float]
) -> Answer:
    """In a process that is ended on time, if the `estimate` of its preparation is too long."""
    if seconds is None or seconds == math.inf or estimate(nlp) <= seconds + GRACE:
        return solve(nlp, seconds)
    deadline = time.monotonic() + seconds
    try:
        work = partial(_solve_packed, pack((solve, nlp)), deadline)
    except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):
        return solve(nlp, seconds)  # it holds a user's own function, which can't be sent
    try:
        return in_child(work, deadline + GRACE / 2)
    except TimeoutError:  # the solve ends here, so nobody reads the multipliers
        return Answer(Exit.LIMIT, nlp.start, np.zeros(0), "the time ran out")
    except ChildError:  # it may hold a class from the user's script, which no other process knows
        return solve(nlp, max(deadline - time.monotonic(), 0.0))


def by_its_own_solver(nlp: NLP, seconds: float | None) -> Answer:
    assert nlp.solver is not None
    return solve_in_time(nlp.solver, nlp, seconds, own_solver_seconds)


def _solve_packed(packed: Any, deadline: float) -> Answer:
    solve: _Solver
    try:
        solve, nlp = unpack(packed)
    except (AttributeError, ImportError) as error:
        raise ChildError(str(error)) from None
    with np.errstate(all="ignore"):
        return solve(nlp, max(deadline - time.monotonic(), 0.0))
