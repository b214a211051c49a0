"""Find brief pulses, which every sample and every error estimate may step over.

Interval arithmetic can't step over anything. Where some term of an expression has a much wider
range on a stretch of time than its samples show, the stretch is divided. A range that was only
overestimated then shrinks with it, while a pulse keeps its height until a sample lands on it.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from transcriptions.expressions.batch import Array
from transcriptions.expressions.instructions import NAMES, codes, interpret

# A polynomial of modest degree hides nothing between its samples.
_PLAIN = {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NEG, ca.OP_SQ, ca.OP_TWICE}
_PLAIN |= {ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT}
_PARTS = 8
# A stretch's last sample stays short of its end, where a control may already have jumped.
_PLACES = np.linspace(0, 1 - 1e-6, _PARTS + 1)
_MOST_LEVELS = 14
_MOST_STRETCHES = 400
# A range that exceeds the samples by this share of the term's largest size is suspect.
_SUSPECT = 0.25
# A pulse is found once samples confirm this share of that excess.
_CONFIRMED = 0.02
# An endless or undefined range counts as this many times the term's largest size.
_ENDLESS = 1e6
# A table has no enclosure, so this many samples of it stand in for one.
_TABLE_SAMPLES = 40_000

Arguments = Callable[[Array], list[Array]]


def pulse_edges(function: ca.Function, arguments: Arguments, edges: Array) -> Array:
    """More edges, which close in on each pulse that the elements between `edges` hide.

    `arguments` gives the function's inputs at some shares: one row a share, or one for all.
    """
    if codes(function) <= _PLAIN:
        return edges[:0]
    starts, lengths, found = edges[:-1], np.diff(edges), [edges[:0]]
    seen, excess = _survey(function, arguments, starts, lengths)
    sizes = np.nan_to_num(np.abs(seen), posinf=0.0).max(axis=(0, 2))[:, None]
    ceiling = _ENDLESS * sizes + 1 / _ENDLESS
    excess = np.where(excess < np.inf, excess, ceiling)
    claims = np.where(excess > _SUSPECT * sizes, excess, 0.0)
    for _ in range(_MOST_LEVELS):
        urgency = (claims / (sizes + 1e-300)).max(axis=0, initial=0.0)
        if not len(chosen := np.argsort(-urgency)[: min((urgency > 0).sum(), _MOST_STRETCHES)]):
            break
        parents = np.repeat(chosen, _PARTS)
        lengths = lengths[parents] / _PARTS
        starts = starts[parents] + lengths * np.tile(np.arange(_PARTS), len(chosen))
        before, claims = seen[..., parents], claims[:, parents]
        seen, excess = _survey(function, arguments, starts, lengths)
        surprise = np.nan_to_num(np.maximum(before[0] - seen[0], seen[1] - before[1]), nan=np.inf)
        is_found = ((claims > 0) & (surprise > _CONFIRMED * claims + _SUSPECT * sizes)).any(axis=0)
        found.append(_closing_in(starts[is_found], lengths[is_found], edges))
        excess = np.where(excess < np.inf, excess, ceiling)
        claims = np.where((claims > 0) & (excess > claims / 2), excess, 0.0)
    return np.setdiff1d(np.concatenate(found), edges)


def _closing_in(starts: Array, lengths: Array, edges: Array) -> Array:
    """Edges at growing distances from each stretch, so that no long element holds a tail."""
    steps = np.append(np.linspace(0, 0.5, 3), 4.0 ** np.arange(2 * _MOST_LEVELS) + 0.5)
    middles = starts + lengths / 2
    cuts = middles[:, None] + lengths[:, None] * np.concatenate([-steps, steps])
    owners = edges[1:-1].searchsorted(middles)
    return cuts[(cuts > edges[owners, None]) & (cuts < edges[owners + 1, None])].round(15)


def _survey(
    function: ca.Function, arguments: Arguments, starts: Array, lengths: Array
) -> tuple[Array, Array]:
    """Each term's sampled range on each stretch, and how far its enclosure goes beyond that.

    A term is an interval array with the axes (end, stretch, slot). Slot 0 is the whole stretch,
    and the others are its samples.
    """
    from sip_model.dynamics.ranges import range_of

    count, ranges, excesses = len(starts), [], []

    def term(values: Array) -> Array:
        if values.size == 1:
            return np.full((2, 1, 1), values)
        samples = values.reshape(count, -1)
        return np.array(
            [np.column_stack([end(samples, axis=1), samples]) for end in (np.min, np.max)]
        )

    def noted(result: Array) -> Array:
        if result.shape[2] > 1:
            low, high = result[0, :, 1:].min(axis=1), result[1, :, 1:].max(axis=1)
            ranges.append([low, high])
            excess = np.maximum(low - result[0, :, 0], result[1, :, 0] - high)
            # A branch that is undefined at the samples themselves is one that isn't taken.
            excesses.append(np.where(np.isnan(low), 0.0, excess))
        return result

    inputs = arguments((starts[:, None] + lengths[:, None] * _PLACES).ravel())
    interpret(
        function,
        [[term(entry) for entry in table.T] for table in inputs],
        lambda value: np.full((2, 1, 1), value),
        lambda code, *operands: noted(range_of(NAMES[code], *operands)),
        lambda called, operands: [noted(result) for result in _table_terms(called, operands)],
    )
    seen = np.reshape(ranges, (-1, 2, count)).swapaxes(0, 1)
    return seen, np.reshape(excesses, (-1, count))


def _table_terms(table: ca.Function, operands: list[list[Array]]) -> list[Array]:
    """The results of a call, such as of an interpolant, from many samples of its operands."""
    shape = np.broadcast_shapes(*(term.shape for operand in operands for term in operand))
    between = np.linspace(0, 1, max(_TABLE_SAMPLES // shape[1], 2) if shape[2] > 1 else 1)

    def samples(term: Array) -> Array:
        low, high = np.broadcast_to(term, shape)
        return np.hstack([low[:, 1:], low[:, :1] + (high - low)[:, :1] * between]).ravel()

    inputs = [np.array([samples(term) for term in operand]) for operand in operands]
    rows = np.vstack([result.full() for result in table.call([ca.DM(a) for a in inputs])])
    return [
        np.array(
            [
                np.column_stack([end(row, axis=1), row[:, : shape[2] - 1]])
                for end in (np.min, np.max)
            ]
        )
        for row in rows.reshape(len(rows), shape[1], -1)
    ]
