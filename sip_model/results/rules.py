"""Decision rules in the user's own indices, and the way to and from their variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from sip_model.inputs.values import InputError, as_expression, as_finite_numbers, blaming
from sip_model.modelling.declarations import Declarations, Recourse
from sip_model.reformulations.stages.decision_rules import Polynomial
from transcriptions.expressions.batch import Array, Single, dense
from transcriptions.problem import Problem


@dataclass(frozen=True, eq=False)
class Rule:
    """The recourse constant + linear @ y + y @ quadratic @ y.

    y holds what it observes side by side: by default all indices, as they were declared.

    Attributes:
        constant: in the shape of the recourse.
        linear: with one more axis, for y. None at order 0.
        quadratic: with two more axes, in which it is symmetric. None below order 2.
    """

    constant: Any
    linear: Any = None
    quadratic: Any = None

    def __call__(self, points: Any) -> Any:
        """The recourse at one y, or at each row of a table. A single index can be a vector."""
        y, constant = np.asarray(points, dtype=float), np.asarray(self.constant, dtype=float)
        if self.linear is None:
            return np.broadcast_to(constant, (*y.shape[: y.ndim > 1], *constant.shape))[()]
        linear = np.reshape(self.linear, (*constant.shape, -1))
        y = y[..., None] if linear.shape[-1] == 1 and y.ndim < 2 else y
        with blaming("Rule"):
            if y.ndim not in (1, 2) or y.shape[-1] != linear.shape[-1]:
                raise InputError(
                    f"its points have shape {y.shape}, but need {linear.shape[-1]} entries a row"
                )
        values = constant + np.tensordot(y, linear, (-1, -1))
        if self.quadratic is not None:
            quadratic = np.reshape(self.quadratic, (*linear.shape, -1))
            values += np.tensordot(y[..., None] * y[..., None, :], quadratic, ((-2, -1), (-2, -1)))
        return values[()]


def read_rule(declared: Declarations, problem: Problem, x: Array, recourse: Any) -> Rule:
    """`recourse` is a symbol or its name."""
    polynomial = _polynomial_of(declared, recourse)
    blocks = {block.name: block for block in problem.variables}
    size, shape = polynomial.symbols.numel(), polynomial.recourse.shape
    parts = [x[blocks[v.name].entries].reshape(-1, size).T for v in polynomial.coefficients]
    center, half_width = _frame(polynomial, problem)
    scaled = [parts[0][:, 0], *parts[1:2]]
    if len(parts) > 2:
        upper = np.zeros((size, len(center), len(center)))
        upper[:, *np.triu_indices(len(center))] = parts[2]
        scaled.append((upper + upper.swapaxes(1, 2)) / 2)
    axes = () if shape == (1, 1) else shape[: 1 + (shape[1] > 1)]
    found = _recentred(scaled, -center / half_width, 1 / half_width)
    return Rule(*(part.reshape(axes + part.shape[1:], order="F")[()] for part in found))


def with_coefficients(declared: Declarations, problem: Problem, values: Any) -> Any:
    """`values` by name, with the rule or the constant of each recourse given as its variables."""
    rules = {d.recourse.name: d for d in declared.definitions if isinstance(d, Polynomial)}
    if not isinstance(values, Mapping):
        return values
    others = {symbol.name for symbol in (*declared.states, *declared.recourse)} - rules.keys()
    for name in others & values.keys():
        raise InputError(f"{name!r} follows from the variables and the indices: give it no value")
    found = {name: value for name, value in values.items() if name not in rules}
    for name in rules.keys() & values.keys():
        rule = values[name] if isinstance(values[name], Rule) else Rule(values[name])
        found |= _coefficients(rules[name], problem, rule)
    return found


def _coefficients(polynomial: Polynomial, problem: Problem, rule: Rule) -> dict[str, Array]:
    recourse, variables = polynomial.recourse, polynomial.coefficients
    (center, half_width), size = _frame(polynomial, problem), len(recourse.start)
    parts = [as_finite_numbers(rule.constant, recourse.shape, f"the value of {recourse.name!r}")]
    for degree, part in enumerate((rule.linear, rule.quadratic), start=1):
        shape = size, *[len(center)] * degree
        if part is not None and (degree >= len(variables) or np.size(part) != np.prod(shape)):
            raise InputError(
                f"the rule for {recourse.name!r} doesn't fit recourse of shape {recourse.shape} "
                f"and order {len(variables) - 1} in {len(center)} indices"
            )
        if degree < len(variables):
            parts.append(np.zeros(shape) if part is None else np.reshape(part, shape, order="F"))
    scaled = _recentred(parts, center, half_width)
    if len(scaled) > 2:
        first, second = np.triu_indices(len(center))
        scaled[2] = (scaled[2] + scaled[2].swapaxes(1, 2))[:, first, second] / (
            1 + (first == second)
        )
    return {v.name: part.reshape(size, -1) for v, part in zip(variables, scaled, strict=True)}


def _recentred(parts: list[Array], origin: Array, size: Array) -> list[Array]:
    """A polynomial's parts by degree in s, from those in t = origin + size·s."""
    if len(parts) == 1:
        return parts
    constant, linear = parts[0] + parts[1] @ origin, parts[1]
    if len(parts) == 2:
        return [constant, linear * size]
    slopes = (parts[2] + parts[2].swapaxes(1, 2)) @ origin
    return [
        constant + slopes @ origin / 2,
        (linear + slopes) * size,
        parts[2] * np.outer(size, size),
    ]


def _frame(polynomial: Polynomial, problem: Problem) -> list[Array]:
    both = dense(ca.vertcat(polynomial.center, polynomial.half_width))
    return np.split(Single([problem.p], both)(problem.parameter_values), 2)


def _polynomial_of(declared: Declarations, recourse: Any) -> Polynomial:
    if isinstance(recourse, str):
        found = [declared.named(recourse)]
    else:
        # By name, so that the symbols of a pickled copy are known too.
        text = str(as_expression(recourse, "the recourse"))
        found = [candidate for candidate in declared.recourse if str(candidate.symbol) == text]
    if not found or not isinstance(found[0], Recourse):
        raise InputError("it takes a whole recourse, as returned by m.recourse, or its name")
    for definition in declared.definitions:
        if isinstance(definition, Polynomial) and definition.recourse is found[0]:
            return definition
    raise InputError(f"{found[0].name!r} has order=None, and so no rule: use value with at=...")
