"""An NLP as solvers and file formats take it, and a solver's answer."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from enum import StrEnum

import casadi as ca

from transcriptions.expressions.batch import Array
from transcriptions.problem import Block


@dataclass(frozen=True, eq=False)
class FlatNLP:
    """minimize `objective` subject to lower ≤ variables ≤ upper, row_lower ≤ rows ≤ row_upper.

    `variables` holds the `user_blocks` first, then the `method_blocks`. A method's block may have
    the same name as a user's, and row names may repeat. With `maximize`, the objective is the
    negative of what the user wants largest. `integers` are the variables that must be whole.
    """

    variables: ca.SX
    parameters: ca.SX
    objective: ca.SX
    rows: ca.SX
    start: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    parameter_values: Array
    user_blocks: tuple[Block, ...]
    method_blocks: tuple[Block, ...]
    row_names: tuple[str, ...]
    maximize: bool = False
    integers: tuple[int, ...] = ()

    @property
    def discrete(self) -> list[bool]:
        """Which variables must be whole, as CasADi's solvers are told."""
        whole = set(self.integers)
        return [position in whole for position in range(len(self.start))]


def fingerprint(function: ca.Function) -> bytes:
    """The same for two functions that were built alike, though from different symbols."""
    return hashlib.blake2b(function.serialize().encode()).digest()


class Exit(StrEnum):
    """How a solver ended."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    LIMIT = "limit"
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class Answer:
    """A solver's last point, with multipliers such that ∇objective + Σ multiplier·∇row = 0."""

    exit: Exit
    variables: Array
    multipliers: Array
    message: str = ""
    iterations: int = 0
