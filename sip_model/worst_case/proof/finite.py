"""Bound the constraints that hold no index."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.graph import Graph, Value
from sip_model.worst_case.proof.reading import read
from sip_model.worst_case.proof.tape import Tape
from sip_model.worst_case.proof.work import Work
from transcriptions.expressions.batch import Array
from transcriptions.problem import FinitePart, Problem


def bound_excess(problem: Problem, x: Array) -> Array:
    """At least by how much each entry of x breaks its bounds; −∞ if it has none."""
    below = iv.subtract(iv.point(problem.lower), iv.point(x))[1]
    above = iv.subtract(iv.point(x), iv.point(problem.upper))[1]
    return np.maximum(
        np.where(problem.lower == -np.inf, -np.inf, below),
        np.where(problem.upper == np.inf, -np.inf, above),
    )


def row_excess(
    finite: FinitePart, x: Array, parameters: Sequence[Value], work: Work
) -> tuple[Array, Callable[[int], str]]:
    """At least by how much each row is broken, or NaN, and a way to name what a row lacks."""
    # With x as the coordinates, like operations of all rows are enclosed in one call.
    graph = Graph(len(x), work)
    function = ca.Function("rows", [finite.x, finite.p], [ca.densify(finite.rows)])
    nodes = list(map(graph.node_of, read(graph, function, [graph.coordinates(), parameters])))
    tape = Tape(graph, nodes)
    work.spend(tape.cost().of(1))
    ranges = tape.ranges(tape.unlimited(iv.point(x[:, None])))
    rows = ranges[:, [tape.slot_of[node] for node in nodes], 0]
    excess = np.where(finite.is_equality, iv.magnitude(rows), rows[1])
    return excess, lambda row: graph.unknown_below([nodes[row]])
