"""The record of a round, and the log that prints it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Round:
    """One NLP solve, and the search at its answer.

    Attributes:
        number: counts from 1.
        method: the method that built the NLP.
        objective: the model's objective at the round's point.
        max_violation: the largest violation that the search found there.
        nodes: how many index points the NLP held.
        iterations: the NLP solver's.
        seconds: since the solve began.
        parameters: the method's own figures, such as {"rho": 40.0}.
        note: what was unusual about the round, if anything.
        best: with integers or a gap, the objective of the best checked point so far.
        bound: likewise the best bound. Both are infinite until there is one.
    """

    number: int
    method: str
    objective: float
    max_violation: float
    nodes: int
    iterations: int
    seconds: float
    parameters: Mapping[str, float]
    note: str = ""
    best: float | None = None
    bound: float | None = None


def relative_gap(objective: float, bound: float) -> float:
    distance = abs(objective - bound)
    return distance / max(1.0, abs(objective)) if math.isfinite(distance) else math.inf


def log_header(first: Round) -> str:
    sides = "" if first.bound is None else f"{'best':>15} {'bound':>15} {'gap':>9} "
    return f"round       objective  violation {sides}  nodes  iter  seconds  method"


def log_line(record: Round) -> str:
    figures = "".join(f" {name}={value:.3g}" for name, value in record.parameters.items())
    sides = ""
    if record.best is not None and record.bound is not None:
        gap = relative_gap(record.best, record.bound)
        sides = f"{record.best:15.8g} {record.bound:15.8g} {gap:9.1e} "
    return (
        f"{record.number:5d} {record.objective:15.8g} {record.max_violation:10.2e} {sides}"
        f"{record.nodes:7d} {record.iterations:5d} {record.seconds:8.3f}  "
        f"{record.method}{figures}{f' ({record.note})' if record.note else ''}"
    )
