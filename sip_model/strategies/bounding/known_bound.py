"""The bound that a solution reports."""

from __future__ import annotations

import math

import numpy as np

from sip_model.driver.final_check import search_for
from sip_model.driver.settings import Settings
from sip_model.reformulations.scaling import Scaling
from sip_model.reformulations.sizes import natural_sizes
from sip_model.relaxation.linear_bound import linear_bound, may_be_linear
from sip_model.status import Status
from sip_model.strategies.bounding.bracket import TOLERATED
from sip_model.strategies.solve import Result


def known_bound(result: Result, tol: float) -> float | None:
    """The solve's own bound, or else the one that a linear model has at little cost."""
    if result.status in (Status.infeasible, Status.unbounded):
        return None
    point = result.best.point.tight
    bound = result.bound if math.isfinite(result.bound) else _linear_bound(result, tol)
    if point.is_defined and point.violation <= tol:
        is_false = bound - point.objective > TOLERATED * max(abs(point.objective), 1.0)
        bound = -math.inf if is_false else min(bound, point.objective)
    return float(bound) if math.isfinite(bound) else None


def _linear_bound(result: Result, tol: float) -> float:
    point = result.best.point.tight
    if not (point.is_defined and may_be_linear(point.problem)):
        return -math.inf
    with np.errstate(all="ignore"):
        scaling = Scaling(point.problem, result.sizes or natural_sizes(point.problem, point.x))
        search = search_for(scaling.problem, Settings(tol=tol), None)
        scaled = search.at(scaling.scaled_x(point.x), scaling.scaled_seeds(tuple(point.seeds)))
        step = scaling.scaled_step(result.best.step)
        bound = linear_bound(search, scaled, step, tol)
    return scaling.sizes.objective * bound
