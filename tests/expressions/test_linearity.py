"""The one test of linearity, which a zero second derivative doesn't fool."""

import casadi as ca
import pytest

from transcriptions.expressions.operations import JUMPS, is_affine, may_switch

x, p = ca.SX.sym("x", 2), ca.SX.sym("p")


@pytest.mark.parametrize(
    "expression",
    [
        x[0] - ca.floor(x[0]),
        ca.ceil(x[1]),
        ca.sign(x[0]) + x[1],
        ca.fmod(x[0], 2),
        ca.remainder(x[0], 2),
        ca.if_else(x[0] > p, 1, 2),
        ca.copysign(1, x[0]),
        ca.atan2(x[0], -1),
        ca.interpolant("table", "linear", [[0, 1]], 1)(p, x),
    ],
    ids=str,
)
def test_what_jumps_is_not_affine(expression):
    assert may_switch(expression, x, JUMPS) and not is_affine(expression, x)


@pytest.mark.parametrize("expression", [ca.fabs(x[0]), ca.fmax(x[0], x[1]), x[0] * x[1]], ids=str)
def test_what_bends_is_not_affine(expression):
    assert not is_affine(expression, x)


@pytest.mark.parametrize(
    "expression",
    [3 * x - 1, ca.floor(p) * x[0], ca.if_else(p > 0, x[0], x[1]), ca.atan2(p, -1) + x[0]],
    ids=str,
)
def test_jumps_in_other_symbols_leave_it_affine(expression):
    assert is_affine(expression, x)
