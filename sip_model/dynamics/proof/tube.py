"""A tube around a polynomial curve that is certain to hold a system's true solution.

The curve comes from a finer collocation, but nothing about it is trusted: its defect is enclosed
by Taylor models, and `growth` bounds what that defect can add up to.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from sip_model.dynamics.proof import models as tm
from sip_model.dynamics.proof.growth import error_bounds
from sip_model.dynamics.ranges import range_of
from sip_model.dynamics.system import Positions, System
from sip_model.dynamics.trajectory import Trajectory
from sip_model.inputs.values import column
from sip_model.worst_case.natural_sizes import power_of_two
from sip_model.worst_case.proof import intervals as iv
from sip_model.worst_case.proof.intervals import EPSILON, Interval
from sip_model.worst_case.proof.taylor import Model
from transcriptions.expressions.batch import Array, dense
from transcriptions.expressions.instructions import NAMES, interpret

# The Jacobian is enclosed this far around the curve, relative to the states' sizes. The solution
# must then turn out to stay closer than that.
_RADIUS = 1e-5


class OutOfReach(Exception):
    """The message is a clause that says why there is no tube."""


@dataclass(frozen=True, eq=False)
class Tube:
    """`coefficients` has the axes (state, power, element), for a place in [−1, 1] on the element.

    The true states are within `errors` of it, which has the axes (state, element).
    """

    curve: Trajectory
    coefficients: Array
    errors: Array

    def share(self, elements: Positions, place: Model) -> Model:
        """The true edges are the exact knots, which the floats miss by a rounding."""
        edges = self.curve.grid.edges
        first, last = (
            tm.polynomial(e[None], EPSILON * e) for e in (edges[elements], edges[elements + 1])
        )
        return tm.between(first, last, tm.multiply(tm.number(0.5), tm.add(place, tm.number(1.0))))

    def point(self, elements: Positions, place: Model) -> list[Model]:
        """The system's point on stretches of these elements."""
        states = []
        for coefficients, errors in zip(self.coefficients, self.errors, strict=True):
            total = tm.number(coefficients[-1, elements])
            for coefficient in coefficients[-2:0:-1]:
                total = tm.add(tm.multiply(total, place), tm.number(coefficient[elements]))
            first = tm.polynomial(coefficients[:1, elements], errors[elements])
            states.append(tm.add(tm.multiply(total, place), first))
        return states + self.controls(elements, self.share(elements, place))

    def controls(self, elements: Positions, share: Model) -> list[Model]:
        grid, models = self.curve.grid, []
        values = iter(self.curve.x[grid.columns[elements]].transpose(2, 1, 0))
        for signal in self.curve.system.controls:
            piece = signal.locate(grid.nodes[elements].mean(axis=1), grid.nodes[elements])[0]
            blend = tm.subtract(tm.multiply(share, tm.number(signal.pieces)), tm.number(piece))
            for _ in range(signal.symbol.numel()):
                first, second = map(tm.number, next(values))
                models.append(tm.between(first, second, blend) if signal.order else first)
        return models

    def at(self, share: Interval) -> list[Model]:
        """The point at one instant, which is known to lie in this tiny range of shares."""
        grid = self.curve.grid
        low, high = share + 4 * EPSILON * np.abs(share) * np.array([-1, 1])
        (elements,) = ((grid.edges[1:] >= low) & (grid.edges[:-1] <= high)).nonzero()
        if not len(elements):
            raise OutOfReach("an instant may lie outside its interval")
        places = 2 * (np.array([[low], [high]]) - grid.edges[elements]) / grid.lengths[elements] - 1
        places = (places + 8 * EPSILON * np.array([[-1], [1]])).clip(-1, 1)
        ranges = np.array([tm.bounds(model) for model in self.point(elements, tm.within(places))])
        # At a knot a control has the value of the piece that begins there.
        ranges[len(self.errors) :] = ranges[len(self.errors) :, :, -1:]
        return [tm.within(np.array([[own[0].min()], [own[1].max()]])) for own in ranges]


def tube_around(curve: Trajectory, constants: Sequence[Model]) -> Tube:
    system, grid = curve.system, curve.grid
    size, elements = system.state_count, np.arange(len(grid.lengths))
    monomials = np.linalg.inv(np.vander(2 * grid.scheme.nodes - 1, increasing=True))
    coefficients = (monomials @ curve.rises[..., :size]).transpose(2, 1, 0)
    coefficients[:, 0] += curve.table[:, 0, :size].T
    bare = Tube(curve, coefficients, np.zeros((size, len(elements))))
    if not size:
        return bare

    data = ca.vertcat(system.start, system.end, system.initial)
    start, end, *initial = tm.run(
        ca.Function("data", [system.constants], [dense(data)]), [constants]
    )
    share = bare.share(elements, tm.polynomial(np.array([[0.0], [1.0]])))
    states = [tm.polynomial(own) for own in coefficients]
    others = [*bare.controls(elements, share), tm.between(start, end, share)]
    length = tm.polynomial(grid.lengths[None], 3 * EPSILON * grid.edges[1:])
    length = tm.multiply(length, tm.subtract(end, start))
    rates = tm.run(_rates(system), [constants, states + others])
    defects = [
        iv.magnitude(tm.bounds(tm.subtract(_velocity(own), tm.multiply(length, rate))))
        for own, rate in zip(coefficients, rates, strict=True)
    ]
    if not np.isfinite(defects).all():
        raise OutOfReach("its equations have no enclosure along the trajectory")

    # Powers of two change the units exactly.
    units = power_of_two(curve.sizes[:size])
    wide = [
        tm.polynomial(own, _RADIUS * unit) for own, unit in zip(coefficients, units, strict=True)
    ]
    jacobians = _jacobians(system, [*constants, *wide, *others], len(elements))
    jacobians = iv.multiply(jacobians, tm.bounds(length)[..., None, None]) * (
        units / units[:, None]
    )
    if not np.isfinite(jacobians).all():
        raise OutOfReach("its equations have no bounded slope along the trajectory")
    errors = error_bounds(
        jacobians, np.transpose(defects) / units, _jumps(coefficients, initial) / units
    )
    if not (errors < _RADIUS).all():
        raise OutOfReach("the bound on the trajectory's error grows too fast")
    return Tube(curve, coefficients, (errors * units).T)


def _rates(system: System) -> ca.Function:
    varying = ca.vertcat(system.point, system.time)
    return ca.Function("rates", [system.constants, varying], [dense(system.rates)])


def _velocity(coefficients: Array) -> Model:
    """The derivative by a time that runs from 0 to 1 on each element."""
    terms = 2 * np.arange(1, len(coefficients))[:, None] * coefficients[1:]
    return tm.polynomial(terms, 2 * EPSILON * np.abs(terms).sum(axis=0))


def _jumps(coefficients: Array, initial: Sequence[Model]) -> Array:
    """By how much the curve misses what went before, at the start of each element."""
    signs = (-1.0) ** np.arange(coefficients.shape[1])[:, None]
    starts, ends = (iv.total(iv.point(c), 2) for c in (coefficients * signs, coefficients))
    first = np.stack([tm.bounds(model) for model in initial], axis=1)
    return iv.magnitude(iv.subtract(starts, np.concatenate([first, ends[..., :-1]], axis=2))).T


def _jacobians(system: System, arguments: Sequence[Model], count: int) -> Interval:
    """Of the rates in the states, with the axes (end, element, rate, state).

    CasADi rounds the constants that it folds while differentiating, so they are symbols by then.
    """
    symbols: dict[float, ca.SX] = {}

    def apply(code: int, *operands: ca.SX) -> ca.SX:
        return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(code, *operands)

    def constant(value: float) -> Interval:
        # The rules themselves hold whole numbers, and the 2/√π of erf.
        error = 0.0 if value.is_integer() else 4 * EPSILON * abs(value)
        return np.array([[value - error], [value + error]])

    function = _rates(system)
    inputs = [system.constants, ca.vertcat(system.point, system.time)]
    terms = [[ca.SX(entry) for entry in own.nonzeros()] for own in inputs]
    rates = interpret(
        function, terms, lambda v: symbols.setdefault(v, ca.SX.sym("c")), apply, _refuse
    )
    jacobian = ca.jacobian(column(rates), system.states)
    slopes = ca.Function("slopes", [ca.vertcat(*inputs, *symbols.values())], [jacobian])
    ranges = [*map(tm.bounds, arguments), *(np.full((2, 1), value) for value in symbols)]
    found = interpret(slopes, [ranges], constant, lambda c, *a: range_of(NAMES[c], *a), _refuse)
    jacobians = np.zeros((2, count, *jacobian.shape))
    for row, entry, values in zip(*jacobian.sparsity().get_triplet(), found, strict=True):
        jacobians[:, :, row, entry] = values
    return jacobians


def _refuse(called: ca.Function, _: object) -> list[Interval]:
    raise OutOfReach(f"the call to {called.name()!r} has no interval enclosure")
