"""Turn what users pass into CasADi expressions and NumPy arrays, or say why it can't be."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from sip_model.errors import ModelError, user_line
from transcriptions.expressions.batch import Array
from transcriptions.expressions.instructions import instructions

NAN_ADVICE = (
    "math.sin(x), float(x) and the like turn a symbol into NaN: "
    "use casadi.sin(x) and its kin, and check your data for NaN"
)


class InputError(Exception):
    """What is wrong with an input; `blaming` adds which input it is and where it was written."""


class ForeignInputError(InputError):
    """An input is neither numbers nor CasADi expressions."""


@contextmanager
def blaming(subject: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ModelError(f"{subject} at {user_line()}: {error}.") from None


def as_data(value: Any, what: str) -> Array | ca.SX:
    """An array if `value` is all numbers, else an expression. Nested lists are rows."""
    if isinstance(value, ca.SX):
        return value if value.is_dense() else ca.densify(value)
    if isinstance(value, ca.MX):
        raise ForeignInputError(
            f"{what} is a casadi.MX, but models are written in casadi.SX: "
            "build it from m.variable, m.parameter and m.index, or convert an Opti with from_opti"
        )
    if isinstance(value, ca.DM):
        value = value.full()
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        if all(type(item) in (int, float) for item in value):
            return as_data(_as_floats(value, what), what)
        return _stacked([as_data(item, what) for item in value], what)
    if not isinstance(value, int | float | np.number | np.ndarray):
        if not hasattr(value, "to_numpy"):
            raise ForeignInputError(
                f"{what} must be numbers or casadi.SX expressions, not {type(value).__name__}"
                + " (for no bound, write np.inf)" * (value is None)
                + " (take its abs, .real, .imag or .angle())" * hasattr(value, "imag")
            )
        return as_data(value.to_numpy(), what)
    if isinstance(value, int):
        value = _as_floats(value, what)
    if np.asarray(value).dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, not {np.asarray(value).dtype}")
    array = np.array(value, dtype=float)
    if np.isnan(array).any():
        raise InputError(f"{what} holds NaN. {NAN_ADVICE}")
    return array


def _as_floats(numbers: Any, what: str) -> Array:
    try:
        return np.array(numbers, dtype=float)
    except OverflowError:
        raise InputError(
            f"{what} holds a number that is too large for a float (for no bound, write np.inf)"
        ) from None


def _stacked(items: list[Any], what: str) -> Array | ca.SX:
    if all(isinstance(item, np.ndarray) for item in items):
        if len({item.shape for item in items}) > 1:
            raise InputError(f"the rows of {what} differ in shape")
        return np.array(items, dtype=float)
    rows = [ca.vec(ca.SX(item)).T for item in items]
    if len({row.numel() for row in rows}) > 1:
        raise InputError(f"the rows of {what} differ in shape")
    return ca.vcat(rows)


def as_expression(value: Any, what: str) -> ca.SX:
    data = as_data(value, what)
    if isinstance(data, ca.SX):
        return data
    if data.ndim > 2:
        raise InputError(f"{what} has shape {data.shape}, and CasADi has at most two axes")
    return ca.SX(ca.DM(data))


def as_numbers(value: Any, shape: tuple[int, int], what: str) -> Array:
    """`value` broadcast to `shape`, and flattened column by column as CasADi does."""
    if isinstance(value, float) and not math.isnan(value):
        return np.full(shape[0] * shape[1], value)
    data = as_data(value, what)
    if isinstance(data, ca.SX):
        if not data.is_constant():
            raise InputError(f"{what} must be numbers; write a symbolic limit as a constraint")
        return as_numbers(ca.DM(data), shape, what)
    if shape[1] == 1 and data.ndim == 1:
        data = data[:, None]
    try:
        return np.broadcast_to(data, shape).flatten(order="F")
    except ValueError:
        raise InputError(
            f"{what} has shape {np.shape(value)}, which doesn't fit the shape {shape}"
        ) from None


def as_finite_numbers(value: Any, shape: tuple[int, int], what: str) -> Array:
    numbers = as_numbers(value, shape, what)
    if not np.isfinite(numbers).all():
        raise InputError(f"{what} must be finite")
    return numbers


def as_shape(shape: Any) -> tuple[int, int]:
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not 1 <= len(sizes) <= 2 or not all(is_count(size) for size in sizes):
        raise InputError(f"the shape must be a positive int or (rows, columns), not {shape!r}")
    return int(sizes[0]), int(sizes[1]) if len(sizes) == 2 else 1


def is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value >= 1)


def entries(expression: ca.SX) -> list[ca.SX]:
    """The scalar entries, column by column."""
    return [expression] if expression.is_scalar() else ca.vertsplit(ca.vec(expression))


def column(items: list[ca.SX]) -> ca.SX:
    if len(items) == 1:
        return items[0]
    return ca.vcat(items) if items else ca.SX(0, 1)


def operations(expression: ca.SX) -> set[int]:
    """The codes of the operations in `expression`, which must hold no NaN constant."""
    function = ca.Function("scan", [], [expression], {"allow_free": True})
    steps = list(instructions(function))
    if any(step.code == ca.OP_CONST and math.isnan(step.data) for step in steps):
        raise InputError(f"it holds a NaN constant. {NAN_ADVICE}")
    return {step.code for step in steps}
