"""The collocation equations as variables and rows of an NLP, once for each scenario."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from sip_model.dynamics.simulator import Simulators
from sip_model.dynamics.system import Probe, System
from sip_model.dynamics.trajectory import Grid, Trajectory
from sip_model.worst_case.natural_sizes import power_of_two
from transcriptions.expressions.batch import Array
from transcriptions.expressions.operations import KINKS, holds
from transcriptions.problem import Scope


@dataclass(frozen=True, eq=False)
class Collocated:
    """`table` is the system's point at each node of each element, one a column."""

    grid: Grid
    table: ca.SX

    def at(self, shares: Array) -> ca.SX:
        """One column a share."""
        (elements, places), width = self.grid.locate(shares), self.grid.scheme.degree + 1
        basis = self.grid.scheme.basis(places)
        columns, nodes = (np.abs(basis) > 1e-100).nonzero()
        triplet = elements[columns] * width + nodes, columns, basis[columns, nodes]
        return ca.mtimes(self.table, _sparse(*triplet, (self.table.size2(), len(shares))))


def probed(scope: Scope, simulators: Simulators, probe: Probe, scenario: Array) -> ca.SX:
    """The column of a probe's values at its one instant."""
    whole = collocated(scope, simulators, probe.system, scenario)
    reading = simulators.read(probe, scope.start, scope.parameter_values, scenario)
    shares = np.array([reading.share])
    if isinstance(share := simulators.share(probe), float) or reading.drift is None:
        return whole.at(shares)
    # An instant that moves with x is read from the polynomial that holds it at the start.
    element, width = int(whole.grid.locate(shares)[0][0]), whole.grid.scheme.degree + 1
    offset = share.function(scope.x, scope.p)[0] - whole.grid.edges[element]
    basis = whole.grid.scheme.symbolic_basis(offset / whole.grid.lengths[element])
    return ca.mtimes(whole.table[:, element * width : (element + 1) * width], basis)


def collocated(scope: Scope, simulators: Simulators, system: System, scenario: Array) -> Collocated:
    simulator = simulators.of(system)
    if (key := (system, scenario[simulator.indices].tobytes())) not in scope.shared:
        constants = ca.vertcat(
            entries_of(scope.x, simulator.design),
            *(probed(scope, simulators, probe, scenario) for probe in system.probes),
            entries_of(scope.p, simulator.parameters),
            ca.DM(scenario[simulator.indices]),
        )
        start = simulator.run(scope.start, scope.parameter_values, scenario)
        name = f"collocation_{len(scope.shared)}"
        scope.shared[key] = Collocated(start.grid, _table(scope, name, start, constants))
    return scope.shared[key]


def entries_of(vector: ca.SX, places: Array) -> ca.SX:
    return vector[places.tolist(), 0] if len(places) else ca.SX(0, 1)


def _table(scope: Scope, name: str, start: Trajectory, constants: ca.SX) -> ca.SX:
    """Adds the variables, which begin at the simulation `start`, and their equations."""
    system, grid, scheme = start.system, start.grid, start.grid.scheme
    count, width = grid.nodes.shape
    moving, states = system.state_count - system.integral_count, system.state_count
    controls = _controls(scope.x, grid)
    if not system.unknown_count:
        return controls
    units = power_of_two(start.sizes)
    stages = _stages(scope, name, start, units)
    # Node 0 of each element is the last stage of the one before, or else the initial value.
    earlier = (np.arange(count)[:, None] * scheme.degree + np.arange(width)).ravel().tolist()
    initial = system.initial_values.function(constants)
    differential = ca.horzcat(initial[:moving, 0], stages[:moving, :])[:, earlier]
    extended = np.column_stack([scheme.to_start, np.eye(scheme.degree)])
    algebraic = ca.mtimes(stages[moving:, :], _each_element(count, extended))

    def table(integrals: ca.SX) -> ca.SX:
        return ca.vertcat(differential, ca.repmat(integrals, 1, count * width), algebraic, controls)

    at_stages = np.flatnonzero(np.arange(count * width) % width).tolist()
    fields = system.field.function(
        constants,
        table(ca.SX.zeros(system.integral_count))[:, at_stages],
        ca.DM(grid.nodes[:, 1:].ravel()).T,
        _columns(np.repeat(start.widths, scheme.degree, axis=0)),
    )
    lengths = ca.diag(ca.DM(np.repeat(grid.lengths, scheme.degree)))
    gains = ca.mtimes(fields[:states, :], lengths)
    rises = ca.mtimes(differential, _each_element(count, scheme.slopes[1:].T))
    defects = ca.mtimes(ca.diag(ca.DM(1 / units[:moving])), rises - gains[:moving, :])
    if (rows := ca.vec(ca.vertcat(defects, fields[states:, :]))).numel():
        scope.nlp.constrain(name, rows, lower=0.0)
    shares = ca.mtimes(gains[moving:, :], _each_element(count, scheme.weights[:, None]))
    return table(_totals(scope, f"{name}_integral", start, shares, units[moving:states]))


def _stages(scope: Scope, name: str, start: Trajectory, units: Array) -> ca.SX:
    """The states of both kinds but for the integrals, one column a stage."""
    system, (count, width) = start.system, start.grid.nodes.shape
    moving = system.state_count - system.integral_count
    own = np.r_[:moving, system.state_count : system.unknown_count]
    if not len(own):
        return ca.SX(0, count * (width - 1))
    values = _filled(start)[:, 1:, own] / units[own]
    scaled = scope.nlp.variable(name, values.size, start=values.ravel())
    return ca.mtimes(ca.diag(ca.DM(units[own])), ca.reshape(scaled, len(own), -1))


def _totals(scope: Scope, name: str, start: Trajectory, shares: ca.SX, units: Array) -> ca.SX:
    """The integrals, from each element's share of them."""
    system = start.system
    if not len(units) or holds(system.exact, KINKS):
        # In a plain sum it still shows which kinks can only hurt, so that they can be lifted.
        return ca.sum2(shares)
    # Partial sums keep every row short, on which CasADi's derivatives depend for their speed.
    values = _filled(start)[:, -1, system.state_count - len(units) : system.state_count] / units
    sums = scope.nlp.variable(name, values.size, start=values.ravel())
    sums = ca.reshape(sums, len(units), -1)
    steps = sums - ca.horzcat(ca.SX.zeros(len(units)), sums[:, :-1])
    rows = steps - ca.mtimes(ca.diag(ca.DM(1 / units)), shares)
    scope.nlp.constrain(name, ca.vec(rows), lower=0.0)
    return ca.DM(units) * sums[:, -1]


def _filled(start: Trajectory) -> Array:
    """The table, kept level from where the simulation failed."""
    table, solved = start.table.copy(), start.solved_count
    table[solved:] = table[solved - 1, -1] if solved else np.nan_to_num(table[0, 0])
    return table


def _controls(x: ca.SX, grid: Grid) -> ca.SX:
    count, width, size = grid.blends.shape
    rows = np.tile(np.arange(grid.blends.size), 2)
    columns = [np.repeat(grid.columns[:, [k]], width, axis=1).ravel() for k in (0, 1)]
    weights = np.concatenate([1 - grid.blends.ravel(), grid.blends.ravel()])
    used = np.abs(weights) > 1e-13
    triplet = rows[used], np.concatenate(columns)[used], weights[used]
    values = ca.mtimes(_sparse(*triplet, (grid.blends.size, x.numel())), x)
    return ca.reshape(values, size, count * width) if size else ca.SX(0, count * width)


def _each_element(count: int, block: Array) -> ca.DM:
    return ca.kron(ca.DM.eye(count), ca.sparsify(ca.DM(block)))


def _sparse(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> ca.DM:
    return ca.DM.triplet(rows.tolist(), columns.tolist(), ca.DM(values), *shape)


def _columns(rows: Array) -> ca.DM:
    return ca.DM(rows.T) if rows.size else ca.DM(0, 1)
