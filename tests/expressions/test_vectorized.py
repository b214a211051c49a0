"""Large batches run on NumPy columns, and must give what CasADi gives."""

import casadi as ca
import numpy as np
import pytest

import sip_model as sm

UNARY = (
    "exp log sqrt sin cos tan asin acos atan sinh cosh tanh floor ceil fabs sign log1p expm1 erf"
)
BINARY = "plus minus times rdivide power fmin fmax fmod hypot copysign atan2 lt le eq ne"
LOGIC = "logic_and logic_or if_else"
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, -3.0, 1e-300, 1e300, 800.0]


@pytest.mark.parametrize("name", f"{UNARY} {BINARY} {LOGIC}".split())
def test_an_operation_on_many_points(m, name):
    m.variable("x")
    y = m.index("y", sm.Box([0, 0], 1))
    values = np.concatenate([SPECIAL, np.random.default_rng(0).normal(size=20)])
    points = np.array(np.meshgrid(values, values)).reshape(2, -1).T
    # The second row passes infinities and NaN, by operations that every library rounds alike.
    arguments = [ca.vertcat(y[0], 1 / y[0] + ca.sqrt(y[1])), ca.vertcat(y[1], -1 / ca.sqrt(y[1]))]
    count = 1 if name in UNARY.split() else 3 if name == "if_else" else 2
    expression = getattr(ca, name)(*[*arguments, y][:count])
    expected = ca.Function("f", [y], [expression])(points.T).full().T
    found = m.check({"x": 0}).value(expression, at={"y": points})
    np.testing.assert_allclose(found, expected, rtol=1e-13)
