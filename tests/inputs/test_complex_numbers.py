import operator

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sip_model as sm

NUMBERS = st.complex_numbers(min_magnitude=0.5, max_magnitude=2)
BINARY = st.sampled_from([operator.add, operator.sub, operator.mul, operator.truediv])
UNARY = st.sampled_from(
    [np.conj, operator.neg, lambda z: z**3, lambda z: z**-2, lambda z: np.exp(z / (1 + abs(z)))]
)
FORMS = st.sampled_from([complex, np.complex128, np.array, lambda z: sm.Complex(z.real, z.imag)])


@pytest.fixture(scope="module")
def known():
    """A complex symbol, a real one, and the point at which they are 0.6 + 0.7j and 1.3."""
    m = sm.Model()
    x = m.variable("x", 3)
    return sm.Complex(x[0], x[1]), x[2], m.check({"x": [0.6, 0.7, 1.3]})


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(UNARY, BINARY, NUMBERS, FORMS, st.integers(0, 3)), max_size=4))
def test_any_chain_of_operations_agrees_with_python(known, steps):
    z, x, point = known
    expected = 0.6 + 0.7j
    for unary, binary, number, form, case in steps:
        ours, theirs = (form(number), number) if case < 2 else (x, 1.3)
        order = (-1) ** case
        z = binary(*(unary(z), ours)[::order])
        expected = binary(*(unary(expected), theirs)[::order])
        if not 1e-3 < abs(expected) < 1e3:
            return
    assert point.value(z) == pytest.approx(expected)
    assert point.value(abs(z)) == pytest.approx(abs(expected))
    assert np.exp(1j * point.value(z.angle())) == pytest.approx(expected / abs(expected))


def test_matrices_agree_with_numpy(known):
    z, x, point = known
    A, c = np.array([[1, 2j], [3 - 1j, 4]]), np.array([1j, 2])
    column, value = z ** np.arange(1, 3), (0.6 + 0.7j) ** np.arange(1, 3)
    assert point.value(A @ column) == pytest.approx(A @ value)
    assert point.value(c @ column) == pytest.approx(c @ value)
    assert point.value(column.T @ ca.vertcat(x, 1)) == pytest.approx(value @ [1.3, 1])
    assert point.value(column @ column.conj().T) == pytest.approx(np.outer(value, value.conj()))
    assert point.value(abs(A / z)) == pytest.approx(abs(A / value[0]))
    assert point.value(np.sum(c * column) - column[1]) == pytest.approx(c @ value - value[1])
    assert point.value(np.polyval(c, z)) == pytest.approx(np.polyval(c, value[0]))
    assert point.value(np.polyval([x, 3], z)) == pytest.approx(1.3 * value[0] + 3)


def test_an_equality_holds_for_both_parts(m):
    z = sm.Complex(m.variable("re"), m.variable("im"))
    m.subject_to((1 + 1j) * z == 2j)
    assert m.solve().value(z) == pytest.approx(1 + 1j)


def test_mistakes_say_what_to_write(m):
    z = sm.j * m.variable("x", 2)
    for mistake, advice in [
        (lambda: z <= 1, "compare abs"),
        (lambda: m.minimize(z[0]), "take its abs"),
        (lambda: z**0.5, "whole number"),
        (lambda: z @ z, r"\.T makes a row"),
        (lambda: np.sin(z), "numpy.sin"),
        (lambda: sm.Complex([1, 2], [1, 2, 3]), "shapes"),
    ]:
        with pytest.raises(sm.ModelError, match=advice):
            mistake()
