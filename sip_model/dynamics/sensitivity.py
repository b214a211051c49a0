"""Exact first and second derivatives of a collocated trajectory with respect to x.

An element depends on x only through a few local values: the states at its start, two values of
each control, and the system's inputs. Its equations are solved for those, and the chain rule links
the elements, forwards for gradients and backwards for Hessians.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sip_model.dynamics.system import Positions
from sip_model.dynamics.trajectory import Reading, Trajectory
from transcriptions.expressions.batch import Array


def sensitivity(trajectory: Trajectory) -> Sensitivity:
    if Sensitivity not in trajectory.derived:
        trajectory.derived[Sensitivity] = Sensitivity(trajectory)
    return trajectory.derived[Sensitivity]


def reading_slopes(reading: Reading) -> Array:
    """The Jacobian in x of a probe's values."""
    trajectory, size = reading.trajectory, reading.trajectory.table.shape[2]
    shares = np.full(size, reading.share)
    slopes = sensitivity(trajectory).gradients(shares, np.eye(size))
    if reading.drift is not None:
        slopes += np.outer(trajectory.velocity(shares[:1])[0], reading.drift)
    return slopes


class Sensitivity:
    def __init__(self, trajectory: Trajectory) -> None:
        # A copy without `derived`, since a cycle would keep these large arrays alive.
        self._trajectory = replace(trajectory, derived={})
        system, self._grid = trajectory.system, trajectory.grid
        self._states, self._unknowns = system.state_count, system.unknown_count
        self._entries = trajectory.table.shape[2]
        self._first_input = self._states + 2 * (self._entries - self._unknowns)
        selection = np.arange(len(trajectory.x)) == trajectory.design[:, None]
        self._of_inputs = np.vstack([selection, *map(reading_slopes, trajectory.readings)]) * 1.0
        is_rate = np.arange(self._unknowns) < self._states
        self._row_factors = np.where(is_rate, self._grid.lengths[:, None, None], 1.0)
        self._local = self._local_slopes()
        self._of_starts = self._start_slopes()

    def _local_slopes(self) -> Array:
        """Of (point, inputs) by the local values, with the axes (element, node, entry, value)."""
        states, unknowns, entries = self._states, self._unknowns, self._entries
        grid, inputs = self._grid, len(self._of_inputs)
        local = np.zeros((*grid.nodes.shape, entries + inputs, self._first_input + inputs))
        controls = np.arange(entries - unknowns)
        local[:, :, unknowns + controls, states + controls] = 1 - grid.blends
        local[:, :, unknowns + controls, states + len(controls) + controls] = grid.blends
        local[:, :, entries:, self._first_input :] = np.eye(inputs)
        local[:, 0, :states, :states] = np.eye(states)
        if unknowns:
            local[:, 1:, :unknowns] = self._stage_slopes(local[:, 1:, unknowns:])
            extrapolated = np.tensordot(grid.scheme.to_start, local[:, 1:, states:unknowns], (0, 1))
            local[:, 0, states:unknowns] = extrapolated
        return local

    def _stage_slopes(self, of_given: Array) -> Array:
        trajectory, scheme, size = self._trajectory, self._grid.scheme, self._unknowns
        count, degree = len(of_given), scheme.degree
        arguments = trajectory.table[:, 1:], self._grid.nodes[:, 1:]
        slopes = trajectory.sample(trajectory.system.field_slopes, *arguments)[1]
        slopes = slopes.reshape(count, degree, size, -1) * self._row_factors[..., None]
        identity = np.diag(np.arange(size) < self._states) * 1.0
        matrix = np.tile(np.kron(scheme.slopes[1:, 1:], identity), (count, 1, 1))
        for stage in range(degree):
            block = slice(stage * size, (stage + 1) * size)
            matrix[:, block, block] -= slopes[:, stage, :, :size]
        forces = slopes[..., size:] @ of_given
        forces[..., : self._states] -= scheme.slopes[1:, :1, None] * identity[:, : self._states]
        try:
            self._inverse = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            self._inverse = np.full_like(matrix, np.nan)
        return (self._inverse @ forces.reshape(count, degree * size, -1)).reshape(forces.shape)

    def _start_slopes(self) -> Array:
        """Of the states at each element's start by x, with the axes (element, state, x)."""
        trajectory, states, first = self._trajectory, self._states, self._first_input
        ends, (inputs, size) = self._local[:-1, -1, :states], self._of_inputs.shape
        self._of_initial = trajectory.system.initial_slopes(trajectory.constants)
        self._of_initial = self._of_initial.reshape(states, inputs)
        slopes = np.empty((len(self._local), states, size))
        slopes[0] = self._of_initial @ self._of_inputs
        np.matmul(ends[..., first:], self._of_inputs, out=slopes[1:])
        later = np.arange(1, len(slopes))
        for k, columns in enumerate(self._grid.columns[:-1].reshape(len(later), -1).T):
            slopes[later, :, columns] += ends[:, :, states + k]
        for k, transition in enumerate(ends[..., :states]):
            slopes[k + 1] += transition @ slopes[k]
        return slopes

    def _by_x(self, elements: Positions, rows: Array) -> Array:
        """Gradients in x, from gradients in the local values of these elements."""
        gradients = rows[:, self._first_input :] @ self._of_inputs
        for state in np.flatnonzero(rows[:, : self._states].any(axis=0)):
            gradients += rows[:, state, None] * self._of_starts[elements, state]
        everyone = np.arange(len(rows))
        for k, columns in enumerate(self._grid.columns[elements].reshape(len(rows), -1).T):
            gradients[everyone, columns] += rows[:, self._states + k]
        return gradients

    def gradients(self, shares: Array, weights: Array) -> Array:
        """For each share and row of weights, the gradient of weights·point."""
        elements, places = self._grid.locate(shares)
        nodal = self._grid.scheme.basis(places)[:, :, None] * weights[:, None]
        rows = np.einsum("pne,pnev->pv", nodal, self._local[elements, :, : self._entries])
        return self._by_x(elements, rows)

    def hessian(self, shares: Array, weights: Array) -> Array:
        """The Hessian of the sum of weights·point over the shares."""
        trajectory, size = self._trajectory, len(self._trajectory.x)
        if not self._unknowns:
            return np.zeros((size, size))
        nodal, initial = self._adjoint(shares, weights)
        hessian, of_inputs = self._of_equations(nodal), self._of_inputs
        if not len(of_inputs):
            return hessian
        if self._states:
            bending = trajectory.system.initial_hessian(trajectory.constants, initial)
            hessian += of_inputs.T @ bending.reshape(len(of_inputs), -1) @ of_inputs
        pulls = np.tensordot(nodal, self._local[:, :, : self._unknowns, self._first_input :], 3)
        pulls = (pulls + initial @ self._of_initial)[len(trajectory.design) :]
        for reading in trajectory.readings:
            own, pulls = np.split(pulls, [len(reading.values)])
            hessian += sensitivity(reading.trajectory).hessian(np.array([reading.share]), own[None])
        return hessian

    def _adjoint(self, shares: Array, weights: Array) -> tuple[Array, Array]:
        """The sum's slopes in all nodal states, with what follows each, and in the initial ones."""
        grid, states, unknowns = self._grid, self._states, self._unknowns
        elements, places = grid.locate(shares)
        nodal = np.zeros((*grid.nodes.shape, unknowns))
        spread = grid.scheme.basis(places)[:, :, None] * weights[:, None, :unknowns]
        np.add.at(nodal, elements, spread)
        adjoint = np.einsum("kne,knev->kv", nodal, self._local[:, :, :unknowns, :states])
        transitions = self._local[:, -1, :states, :states]
        for k in range(elements.max() - 1, -1, -1):
            adjoint[k] += adjoint[k + 1] @ transitions[k]
        nodal[:-1, -1, :states] += adjoint[1:]
        return nodal, adjoint[0]

    def _of_equations(self, nodal: Array) -> Array:
        """The curvature that the collocation equations add, weighted by their multipliers."""
        trajectory, states, local = self._trajectory, self._states, self._local[:, 1:]
        count, degree, entries, values = local.shape
        stages = nodal[:, 1:].copy()
        stages[..., states:] += self._grid.scheme.to_start[:, None] * nodal[:, :1, states:]
        multipliers = (stages.reshape(count, 1, -1) @ self._inverse).reshape(stages.shape)
        arguments = trajectory.table[:, 1:], self._grid.nodes[:, 1:]
        each = trajectory.sample(
            trajectory.system.field_hessians, *arguments, multipliers * self._row_factors
        )[0]
        if not each.any():
            return np.zeros((len(trajectory.x),) * 2)
        each = each.reshape(count, degree, entries, entries)
        blocks = (local.swapaxes(2, 3) @ each @ local).sum(axis=1)
        owners = np.repeat(np.arange(count), values)
        by_x = self._by_x(owners, np.tile(np.eye(values), (count, 1)))
        return by_x.T @ (blocks @ by_x.reshape(count, values, -1)).reshape(by_x.shape)
