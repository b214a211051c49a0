"""How a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """Only `optimal` is a success, and it means locally optimal, or globally with `gap`.

    `feasible` is a point that passed the final check, but was not shown to be optimal.
    """

    optimal = "optimal"
    feasible = "feasible"
    infeasible = "infeasible"
    unbounded = "unbounded"
    iteration_limit = "iteration_limit"
    time_limit = "time_limit"
    not_proven = "not_proven"
    failed = "failed"
