"""One of CasADi's operations on interval arrays."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.intervals import Interval
from sip_model.worst_case.proof.ranges import RANGES, enclose

_REWRITES: dict[str, Callable[..., Interval]] = {
    "assign": lambda a: a,
    "add": iv.add,
    "sub": iv.subtract,
    "neg": iv.negate,
    "twice": lambda a: iv.add(a, a),
    "lt": lambda a, b: enclose("negative", iv.subtract(a, b)),
    "le": lambda a, b: enclose("not", enclose("positive", iv.subtract(a, b))),
    "eq": lambda a, b: enclose("not", iv.subtract(a, b)),
    "ne": lambda a, b: enclose("not", enclose("not", iv.subtract(a, b))),
    "copysign": lambda a, b: iv.multiply(iv.absolute(a), enclose("side", b)),
}


def range_of(name: str, *operands: Interval) -> Interval:
    """NaN where it may be undefined, or has no enclosure."""
    if len(operands) > 1 and operands[0].shape != operands[1].shape:
        operands = tuple(np.broadcast_arrays(*operands))
    if name in _REWRITES:
        return _REWRITES[name](*operands)
    return enclose(name, *operands) if name in RANGES else np.full_like(operands[0], np.nan)
