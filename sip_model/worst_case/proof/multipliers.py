"""Guess Lagrange multipliers from linear programs. A poor guess weakens a bound, but no more."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sip_model.worst_case.proof.work import Work
from transcriptions.expressions.batch import Array


class Guess(NamedTuple):
    multipliers: Array
    vertices: Array


def solve_linear(slopes: Array, normals: Array, offsets: Array, work: Work) -> Guess:
    """Multipliers ≥ 0 and a maximizer of slopes·e over e ∈ [−1, 1]ᵈ with offsets + normals·e ≤ 0.

    The first axis of each array runs over programs, which a dual simplex method solves side by
    side. An infeasible program gets large multipliers, whose bound is far below zero.
    """
    count, rows, dim = normals.shape
    work.spend(5e4 + 10 * count * dim * (dim + rows))
    lengths = np.abs(normals).sum(axis=2) + 1e-200
    faces = np.broadcast_to(np.vstack([np.eye(dim), -np.eye(dim)]), (count, 2 * dim, dim))
    normals = np.concatenate([normals / lengths[:, :, None], faces], axis=1)
    limits = np.concatenate([-offsets / lengths, np.ones((count, 2 * dim))], axis=1)

    # Start from the best corner.
    members = rows + np.arange(dim) + dim * (slopes < 0)
    inverse = np.where(slopes < 0, -1.0, 1.0)[:, None, :] * np.eye(dim)
    duals = np.zeros_like(limits)
    live, vertices = np.arange(count), np.zeros((count, dim))
    duals[live[:, None], members] = np.abs(slopes)
    for _ in range(4 * dim + 8):
        work.spend(9e4 + len(live) * (400 + 8 * dim * (2 * dim + rows)))
        vertex = inverse @ limits[live[:, None], members][:, :, None]
        vertices[live] = vertex[:, :, 0]
        excess = (normals[live] @ vertex)[:, :, 0] - limits[live]
        entering, worst = excess.argmax(axis=1), excess.max(axis=1)
        go_on = worst > 1e-14
        if not go_on.any():
            break
        live, members, inverse, entering, worst = (
            array[go_on] for array in (live, members, inverse, entering, worst)
        )
        rates = (normals[live, entering][:, None] @ inverse)[:, 0]
        ratios = np.where(rates > 1e-10, duals[live[:, None], members] / rates, np.inf)
        leaving, step = ratios.argmin(axis=1), ratios.min(axis=1)
        go_on = step < np.inf
        step = np.where(go_on, step, 1e3 * (1 + np.abs(slopes[live]).sum(axis=1)) / worst)
        duals[live[:, None], members] -= step[:, None] * rates
        duals[live, entering] += step
        each = np.arange(len(live))
        column = inverse[each, :, leaving] / rates[each, leaving, None]
        inverse -= column[:, :, None] * rates[:, None, :]
        inverse[each, :, leaving], members[each, leaving] = column, entering
        live, members, inverse = live[go_on], members[go_on], inverse[go_on]
    multipliers = duals[:, :rows] / lengths
    is_usable = np.isfinite(multipliers) & (multipliers > 0)
    return Guess(np.where(is_usable, multipliers, 0.0), np.nan_to_num(vertices))
