"""Where along each coordinate g has a kink or a table has a break: the best places to cut a box."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from sip_model.worst_case.proof.graph import UNIT, Graph
from sip_model.worst_case.proof.intervals import EPSILON
from transcriptions.expressions.batch import Array


def kinks_of(graph: Graph, nodes: Iterable[int]) -> dict[int, Array]:
    """Sorted values, by axis, for the arguments that are affine in one coordinate."""
    found: dict[int, list[Array]] = defaultdict(list)
    for node in (graph.nodes[position] for position in nodes):
        if node.operation == "fabs" and (line := _line(graph, node.arguments[0])):
            axis, slope, constant = line
            found[axis].append(np.array([-constant / slope]))
        for argument, breaks in zip(
            node.arguments, node.surface.breaks if node.surface else (), strict=False
        ):
            if line := _line(graph, argument):
                axis, slope, constant = line
                # A cut on each side leaves no wide box that rounding spreads over two cells.
                margin = 8 * EPSILON * (np.abs(breaks) + abs(constant)) * (argument > graph.dim)
                found[axis] += [(breaks - constant + side * margin) / slope for side in (-1, 1)]
    return {axis: np.unique(np.concatenate(places)) for axis, places in found.items()}


def _line(graph: Graph, node: int) -> tuple[int, float, float] | None:
    """Roughly the axis, the slope and the constant, if the node is affine in one coordinate."""
    if UNIT < node <= graph.dim:
        return node - 1, 1.0, 0.0
    found = graph.nodes[node]
    if found.operation == "div" and (divisor := graph.constant_of(found.arguments[1])):
        weights = {found.arguments[0]: 1 / divisor[0] if divisor[0] else 0.0}
    elif found.operation == "sum":
        weights = {k: weight[0] for k, weight in zip(found.arguments, found.weights, strict=True)}
    else:
        return None
    constant = weights.pop(UNIT, 0.0)
    if len(weights) != 1:
        return None
    ((inner, weight),) = weights.items()
    line = _line(graph, inner)
    if line is None or not 0 < abs(weight * line[1]) < np.inf:
        return None
    return line[0], weight * line[1], weight * line[2] + constant
