"""Solve the collocation equations element after element, inside CasADi."""

from __future__ import annotations

import casadi as ca
import numpy as np

from sip_model.dynamics.radau import Radau
from sip_model.dynamics.system import System
from sip_model.dynamics.trajectory import Grid
from transcriptions.expressions.batch import Array, Call
from transcriptions.expressions.clock import require_time

# A step of Newton's method this small, relative to the states' sizes, is rounding noise.
NEWTON_TOLERANCE = 1e-13
_NEWTON_STEPS = 25
# A change from zero by less than this share of a size is nothing but rounding.
_AT_REST = 1e-15
# A residual this far below its equation's terms counts as solved.
_SOLVED = 1e-9
# Elements go through CasADi in runs of these lengths; the last is filled with empty elements.
_RUNS = (64, 16, 4)


class Stepper:
    """For one thread, since it owns the memory of its calls."""

    def __init__(self, system: System, scheme: Radau) -> None:
        self._system, self._scheme = system, scheme
        self._step = _step(system, scheme)
        self._calls: dict[int, Call] = {}

    def stages(
        self, grid: Grid, controls: Array, widths: Array, constants: Array, sizes: Array
    ) -> Array:
        """Both kinds of state with the axes (element, node, entry); NaN from a failure on."""
        system, count = self._system, len(grid.lengths)
        first = system.initial_values(constants)
        carry = np.concatenate([first, _consistent(system, constants, first, controls[0, 0])])
        shared = np.broadcast_to(np.append(constants, sizes), (count, len(constants) + len(sizes)))
        data = np.column_stack(
            [grid.lengths, grid.nodes[:, 1:], controls[:, 1:].reshape(count, -1), widths, shared]
        )
        table = np.full((count, self._scheme.degree + 1, system.unknown_count), np.nan)
        done = 0
        while done < count and np.isfinite(carry).all():
            require_time()
            stages = self._run(carry, data[done:])
            table[done : done + len(stages), 1:] = stages
            done, carry = done + len(stages), stages[-1, -1]
        return with_starts(table, first, self._scheme)

    def _run(self, carry: Array, data: Array) -> Array:
        length = next((run for run in _RUNS if 4 * len(data) > 3 * run), _RUNS[-1])
        if length not in self._calls:
            shapes = [(length, self._step.nnz_out(k)) for k in range(3)]
            inputs = [carry.shape, (length, data.shape[1])]
            self._calls[length] = Call(self._step.mapaccum(length), inputs, shapes)
        call, used = self._calls[length], min(length, len(data))
        call.inputs[0][:], call.inputs[1][:used] = carry, data[:used]
        call.inputs[1][used:] = data[used - 1]
        call.inputs[1][used:, 0] = 0.0
        call.run()
        stages = call.outputs[1][:used].reshape(used, self._scheme.degree, -1).copy()
        stages[~np.logical_and.accumulate(call.outputs[2][:used, 0] > 0)] = np.nan
        return stages


def with_starts(table: Array, first: Array, scheme: Radau) -> Array:
    """Fill in each element's node 0: states are continuous, while algebraic ones may jump."""
    count = len(first)
    table[0, 0, :count], table[1:, 0, :count] = first, table[:-1, -1, :count]
    table[:, 0, count:] = scheme.to_start @ table[:, 1:, count:]
    return table


def collocation_rows(
    system: System, scheme: Radau, start: ca.SX, stages: ca.SX, fields: ca.SX, length: ca.SX
) -> ca.SX:
    """What must vanish on one element. `stages` and `fields` have one column a stage."""
    count = system.state_count
    rises = stages[:count, :] - ca.repmat(start, 1, scheme.degree)
    defects = ca.mtimes(rises, ca.DM(scheme.slopes[1:, 1:].T)) - length * fields[:count, :]
    return ca.vertcat(defects, fields[count:, :])


def _step(system: System, scheme: Radau) -> ca.Function:
    """(both kinds of state, the element's data) → those at its end, the stages, and success."""
    count, size, degree = system.state_count, system.unknown_count, scheme.degree
    carry, sizes, length = ca.SX.sym("carry", size), ca.SX.sym("size", size), ca.SX.sym("h")
    shares, widths = ca.SX.sym("s", 1, degree), system.softened.widths
    controls = ca.SX.sym("u", system.point.numel() - size, degree)
    data = ca.vertcat(length, shares.T, ca.vec(controls), widths, system.constants, sizes)

    # The unknowns are the changes over the element, relative to the states' sizes.
    changes, units = ca.SX.sym("change", size, degree), sizes + ca.fabs(carry)
    stages = ca.repmat(carry, 1, degree) + ca.repmat(units, 1, degree) * changes
    fields = system.field.function(system.constants, ca.vertcat(stages, controls), shares, widths)
    rows = collocation_rows(system, scheme, carry[:count, 0], stages, fields, length)
    row_units = ca.vertcat(units[:count, 0], ca.SX.ones(size - count))
    rows, unknowns = ca.vec(rows / ca.repmat(row_units, 1, degree)), ca.vec(changes)
    terms = ca.mtimes(ca.fabs(ca.jacobian(rows, unknowns)), 1 + ca.fabs(unknowns))
    is_solved = ca.logic_all(ca.fabs(rows) <= _SOLVED * terms)

    options = {"abstol": 0.0, "abstolStep": NEWTON_TOLERANCE, "max_iter": _NEWTON_STEPS}
    options |= {"error_on_fail": False, "show_eval_warnings": False}
    equations = ca.Function("equations", [unknowns, carry, data], [rows])
    newton = ca.rootfinder("newton", "fast_newton", equations, options)
    # Rounding in the linear solves would stir a state that is exactly at rest.
    rests = ca.logic_and(ca.repmat(carry, 1, degree) == 0, ca.fabs(changes) < _AT_REST)
    stages = ca.if_else(rests, 0, stages)
    results = [stages[:, -1], ca.vec(stages), ca.densify(is_solved)]
    finish = ca.Function("finish", [unknowns, carry, data], results)
    arguments = [ca.MX.sym("carry", size), ca.MX.sym("data", data.numel())]
    return ca.Function("step", arguments, finish(newton(0, *arguments), *arguments))


def _consistent(system: System, constants: Array, states: Array, controls: Array) -> Array:
    """The algebraic states at the start, by damped Newton steps from their guess."""
    count, size, values = system.state_count, system.unknown_count, system.guess
    if count == size:
        return values
    instant = np.zeros((1, 1)), np.zeros((1, system.softened.widths.numel()))

    def linearized(algebraic: Array) -> tuple[Array, Array]:
        point = np.concatenate([states, algebraic, controls])[None]
        field, slopes = system.field_slopes(constants, point, *instant)
        return field[0, count:], slopes.reshape(size, -1)[count:, count:size]

    for _ in range(4 * _NEWTON_STEPS):
        residual, jacobian = linearized(values)
        if not (np.isfinite(jacobian).all() and np.isfinite(residual).all()):
            break
        inverse = np.linalg.pinv(jacobian, 1e-30)
        step = -inverse @ residual
        if (np.abs(step) <= _SOLVED * np.abs(values)).all():
            break
        # A step is good if the next would be shorter, whatever the units of the equations.
        trials = (values + step / 2**halvings for halvings in range(30))
        length = np.linalg.norm(step)
        better = (t for t in trials if np.linalg.norm(inverse @ linearized(t)[0]) < length)
        if (trial := next(better, None)) is None:
            break
        values = trial
    return values
