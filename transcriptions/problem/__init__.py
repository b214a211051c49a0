"""The frozen problem, its domains, and the kinds of for-all constraint."""

from transcriptions.problem.domain import Domain, Factor, Shape
from transcriptions.problem.explicit import Explicit
from transcriptions.problem.finite import FinitePart
from transcriptions.problem.for_all import (
    Allowance,
    Enclosure,
    Extension,
    ForAll,
    Origin,
    Restatement,
    Scope,
)
from transcriptions.problem.iterate import Iterate, Measure, Peaks, Step
from transcriptions.problem.problem import Block, Problem

__all__ = [
    "Allowance",
    "Block",
    "Domain",
    "Enclosure",
    "Explicit",
    "Extension",
    "Factor",
    "FinitePart",
    "ForAll",
    "Iterate",
    "Measure",
    "Origin",
    "Peaks",
    "Problem",
    "Restatement",
    "Scope",
    "Shape",
    "Step",
]
