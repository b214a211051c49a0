"""The record of a round, and the log that prints it."""

from __future__ import annotations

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


LOG_HEADER = "round       objective  violation   nodes  iter  seconds  method"


def log_line(record: Round) -> str:
    figures = "".join(f" {name}={value:.3g}" for name, value in record.parameters.items())
    return (
        f"{record.number:5d} {record.objective:15.8g} {record.max_violation:10.2e} "
        f"{record.nodes:7d} {record.iterations:5d} {record.seconds:8.3f}  "
        f"{record.method}{figures}{f' ({record.note})' if record.note else ''}"
    )
