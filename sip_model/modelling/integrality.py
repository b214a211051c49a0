"""Read which entries of a variable must be whole numbers, and fit its bounds and start to that."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sip_model.inputs.values import InputError, as_numbers
from sip_model.modelling.declarations import Variable

# A bound such as 0.3 / 0.1 misses its whole number by rounding alone.
_ROUNDING = 1e-9


def with_integers(variable: Variable, integer: Any) -> Variable:
    """An entry whose bounds hold no whole number keeps them, and a solve says `infeasible`."""
    if integer is False or integer is None:
        return variable
    mask = as_numbers(integer, variable.shape, "integer")
    if not np.isin(mask, (0, 1)).all():
        raise InputError("integer must be True, False, or a mask of those, not a list of positions")
    lower, upper = np.ceil(variable.lower - _ROUNDING), np.floor(variable.upper + _ROUNDING)
    fits = (mask == 1) & (lower <= upper)
    start = np.clip(np.round(variable.start), lower, upper)
    return replace(
        variable,
        lower=np.where(fits, lower + 0.0, variable.lower),
        upper=np.where(fits, upper, variable.upper),
        start=np.where(fits, start + 0.0, variable.start),
        integers=tuple(np.flatnonzero(mask).tolist()),
    )
