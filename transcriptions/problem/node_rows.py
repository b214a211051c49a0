"""The rows of a long expression, or of one with a table, at fixed nodes, as expressions of x."""

from __future__ import annotations

import casadi as ca

from transcriptions.expressions.batch import Array, Batch
from transcriptions.problem.domain import Domain

# From this many instructions on, writing g out anew for every node takes seconds.
LONG = 3_000


class LongRows:
    """Evaluates the parts of g that hold no x as numbers, and remembers the last call's rows.

    Most of a spline's basis functions are zero at any one node, and their terms then drop out. A
    table becomes its value. With `keeps_parameters`, the parts that hold p stay expressions too.
    """

    def __init__(self, g: ca.SX, domain: Domain, keeps_parameters: bool = False) -> None:
        fixed = domain.u if keeps_parameters else ca.vertcat(domain.u, domain.p)
        self._free = ca.vertcat(domain.x, domain.p) if keeps_parameters else domain.x
        rest, symbols, parts = ca.extract_parametric(g, fixed)
        self._parts = Batch([domain.p], [domain.u], [ca.vertcat(fixed, *parts)])
        self._rest = ca.Function("rest", [self._free, ca.vertcat(fixed, *symbols)], [rest])
        self._known: dict[bytes, ca.SX] = {}

    def at(self, nodes: Array, p: Array) -> ca.SX:
        keys = [node.tobytes() + p.tobytes() for node in nodes]
        rows = {key: self._known[key] for key in keys if key in self._known}
        new = [k for k, key in enumerate(keys) if key not in rows]
        for start in range(0, len(new), 256):
            chosen = new[start : start + 256]
            numbers = ca.DM(self._parts(p, nodes[chosen])[0].T)
            written = ca.horzsplit(self._rest(self._free, numbers))
            rows.update(zip((keys[k] for k in chosen), written, strict=True))
        self._known = rows
        return ca.vcat([rows[key] for key in keys])
