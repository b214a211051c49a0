"""Read a call of an interpolant into a graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from sip_model.worst_case.proof import scalars
from sip_model.worst_case.proof.graph import Graph, Value
from sip_model.worst_case.proof.surfaces import MOST_MONOMIALS, Surface
from transcriptions.expressions.tables import table_of

_ENTRY_COST = 20


def table_outputs(
    graph: Graph, function: ca.Function, inputs: Sequence[Value], operate: Callable[..., Value]
) -> list[Value] | None:
    """None unless it is a table with a fixed grid, and with coefficients that hold no index."""
    table = table_of(function)
    if table is None or table.knots is None or table.fits:
        return None
    point, _, data = table.split(inputs)
    is_fixed = all(isinstance(entry, tuple) for entry in data)
    if not is_fixed or math.prod(degree + 1 for degree in table.degrees) > MOST_MONOMIALS:
        return None
    graph.work.spend(_ENTRY_COST * table.size)
    if table.coefficients is None:
        coefficients = np.array([table.arranged(ends) for ends in np.array(data).T])
    else:
        coefficients = np.array([table.coefficients] * 2)
    if not np.isfinite(coefficients).all():
        return None
    outputs = [
        graph.look_up(Surface(table, own), point) for own in np.moveaxis(coefficients, -1, 0)
    ]
    for axis in range(0 if table.extrapolates else table.dim):
        first, last = map(scalars.of, table.breaks(axis)[[0, -1]].tolist())
        for low, high in ((first, point[axis]), (point[axis], last)):
            is_inside = operate(graph, "le", low, high)
            outputs = [operate(graph, "if_else_zero", is_inside, output) for output in outputs]
    return outputs
