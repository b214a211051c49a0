"""The same trajectory by SUNDIALS, whose BDF steps and error control owe nothing to collocation."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace

import casadi as ca
import numpy as np

from sip_model.dynamics.radau import radau
from sip_model.dynamics.simulator import Simulator, Simulators
from sip_model.dynamics.stepper import with_starts
from sip_model.dynamics.trajectory import Trajectory
from sip_model.solvers.muting import muted
from sip_model.solvers.plugins import is_interrupt
from transcriptions.expressions.batch import Array
from transcriptions.expressions.clock import require_time

# The integrator reports at the nodes of this degree, which lie between those of the collocation.
_DEGREE = 8
_MOST_STEPS = 20_000
# Time begins this far inside an element, since an integrand may be singular at its edge.
_INSIDE = 1e-14


class Reference:
    """Integrates with this relative tolerance, starting anew at each edge of the mesh.

    So it never steps over a control's jump, nor over a pulse that the mesh has found.
    """

    def __init__(self, simulators: Simulators, tolerance: float) -> None:
        self._simulators, self.tolerance = simulators, tolerance

    def __call__(self, collocated: Trajectory) -> Trajectory:
        """Its states are NaN from where the integrator gave up."""
        if not collocated.system.unknown_count:
            return collocated
        if (key := (Reference, self.tolerance)) not in collocated.derived:
            collocated.derived[key] = self._integrated(collocated)
        return collocated.derived[key]

    def _integrated(self, collocated: Trajectory) -> Trajectory:
        system, simulator = collocated.system, self._simulators.of(collocated.system)
        readings = tuple(replace(r, trajectory=self(r.trajectory)) for r in collocated.readings)
        constants = collocated.constants.copy()
        probed = np.concatenate([[], *(reading.values for reading in readings)])
        constants[len(collocated.design) :][: len(probed)] = probed
        grid = simulator.grid(collocated.grid.edges, radau(_DEGREE))
        controls, count = grid.controls(collocated.x), len(grid.lengths)
        units = collocated.sizes[: system.unknown_count]
        units = np.where(units > 0, units, 1.0)
        data = np.column_stack(
            [grid.edges[:-1], grid.lengths, controls[:, 0], controls[:, -1]]
            + [np.tile(np.append(constants, units), (count, 1))]
        )
        first = system.initial_values(constants)
        guesses = collocated.table[:, 0, : system.unknown_count] / units
        # No option keeps IDAS from printing why it gives up.
        with muted() if system.algebraic.numel() else nullcontext():
            stages = self._stages(simulator, first / units[: len(first)], guesses, data) * units
        table = np.concatenate([with_starts(stages, first, grid.scheme), controls], axis=2)
        return replace(
            collocated, grid=grid, table=table, constants=constants, readings=readings, derived={}
        )

    def _stages(self, simulator: Simulator, states: Array, guesses: Array, data: Array) -> Array:
        integrator, count = _integrator(simulator, self.tolerance), len(states)
        table = np.full((len(data), _DEGREE + 1, guesses.shape[1]), np.nan)
        for k, own in enumerate(data):
            require_time()
            try:
                # CVODES needs a state, so there is always a spare one.
                result = integrator(x0=np.append(states, 0.0), z0=guesses[k, count:], p=own)
            except RuntimeError as error:
                if is_interrupt(error):
                    raise
                break
            table[k, 1:, :count] = result["xf"].full().T[:, :-1]
            if count < table.shape[2]:
                table[k, 1:, count:] = result["zf"].full().T
            states = table[k, -1, :count]
        return table


def _integrator(simulator: Simulator, tolerance: float) -> ca.Function:
    """Over one element, with its time running from 0 to 1 and the states divided by `units`."""
    if (key := (Reference, tolerance)) in simulator.derived:
        return simulator.derived[key]
    system = simulator.system
    count, size = system.state_count, system.unknown_count
    place, start, length = ca.SX.sym("place"), ca.SX.sym("start"), ca.SX.sym("length")
    first, last = (ca.SX.sym(name, system.point.numel() - size) for name in ("first", "last"))
    scaled, units = ca.SX.sym("scaled", size), ca.SX.sym("units", size)
    point = ca.vertcat(scaled * units, first + place * (last - first))
    field = system.exact(system.constants, point, start + ca.fmax(place, _INSIDE) * length)
    equations = {
        "t": place,
        "x": ca.vertcat(scaled[:count, 0], ca.SX.sym("spare")),
        "z": scaled[count:, 0],
        "p": ca.vertcat(start, length, first, last, system.constants, units),
        "ode": ca.densify(ca.vertcat(length * field[:count, 0] / units[:count, 0], 0)),
        "alg": field[count:, 0],
    }
    options = {"reltol": tolerance, "abstol": 0.1 * tolerance, "max_num_steps": _MOST_STEPS}
    options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
    plugin, outputs = "cvodes" if count == size else "idas", radau(_DEGREE).nodes[1:].tolist()
    simulator.derived[key] = ca.integrator("reference", plugin, equations, 0.0, outputs, options)
    return simulator.derived[key]
