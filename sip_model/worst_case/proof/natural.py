"""Plain interval arithmetic on one box, for callers outside the proof."""

from __future__ import annotations

import casadi as ca
import numpy as np

from sip_model.worst_case.proof.graph import Graph
from sip_model.worst_case.proof.intervals import Interval
from sip_model.worst_case.proof.reading import read
from sip_model.worst_case.proof.tape import Tape
from sip_model.worst_case.proof.work import Work


def natural_ranges(function: ca.Function, box: Interval) -> Interval:
    """Of the outputs of a function of one vector; NaN for one that may be undefined in the box."""
    graph = Graph(box.shape[1], Work(np.inf))
    with np.errstate(all="ignore"):
        nodes = [graph.node_of(value) for value in read(graph, function, [graph.coordinates()])]
        tape = Tape(graph, nodes)
        ranges = tape.ranges(tape.unlimited(box[:, :, None]))
    return ranges[:, [tape.slot_of[node] for node in nodes], 0]
