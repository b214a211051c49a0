"""Read the points that users pass: one to check, or one to start from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sip_model.inputs.values import InputError, as_finite_numbers
from transcriptions.expressions.batch import Array
from transcriptions.problem import Problem


def as_point(problem: Problem, values: Any, *, partial: bool) -> Array:
    """x from values by variable name. With `partial`, the others keep their usual start."""
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise InputError("pass a dict from the names of variables to values, as in {'x': [1, 2]}")
    blocks = {block.name: block for block in problem.variables}
    if unknown := [name for name in values if name not in blocks]:
        raise InputError(f"{unknown[0]!r} is not a variable; the variables are {list(blocks)[:20]}")
    if not partial and (missing := [name for name in blocks if name not in values]):
        raise InputError(f"there is no value for the variable {missing[0]!r}")
    x = problem.start.copy()
    for name, value in values.items():
        block = blocks[name]
        x[block.entries] = as_finite_numbers(value, block.shape, f"the value of {name!r}")
    return x
